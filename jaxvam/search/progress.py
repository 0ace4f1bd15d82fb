"""The progress display."""

import contextlib
import sys
from collections.abc import Callable, Iterator

import jax


@contextlib.contextmanager
def display(progress: bool | None) -> Iterator[Callable[[float], None]]:
    if progress is None:
        watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        progress = watched and jax.process_index() == 0
    if not progress:
        yield lambda loglik: None
        return
    from tqdm import tqdm

    layout = "fitting: {n} E-steps in {elapsed}{postfix}"
    # A notebook paints standard error red.
    stream = sys.stdout if "ipykernel" in sys.modules else sys.stderr
    with tqdm(
        bar_format=layout, leave=False, file=stream, delay=0.5 * (stream is sys.stdout)
    ) as bar:

        def show(loglik: float) -> None:
            bar.set_postfix_str(f"log-likelihood {loglik:.4f}", refresh=False)
            bar.update()

        yield show
