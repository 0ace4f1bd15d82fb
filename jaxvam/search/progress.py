"""The progress display."""

import contextlib
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import jax

T = TypeVar("T")


def _bar(progress: bool | None, **layout: Any) -> contextlib.AbstractContextManager:
    """A tqdm bar, or None. By default it shows only to someone who is watching."""
    if progress is None:
        watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        progress = watched and jax.process_index() == 0
    if not progress:
        return contextlib.nullcontext()
    from tqdm import tqdm

    # A notebook paints standard error red.
    stream = sys.stdout if "ipykernel" in sys.modules else sys.stderr
    return tqdm(leave=False, file=stream, delay=0.5 * (stream is sys.stdout), **layout)


@contextlib.contextmanager
def display(progress: bool | None) -> Iterator[Callable[[float], None]]:
    with _bar(progress, bar_format="fitting: {n} E-steps in {elapsed}{postfix}") as bar:

        def show(loglik: float) -> None:
            if bar is not None:
                bar.set_postfix_str(f"log-likelihood {loglik:.4f}", refresh=False)
                bar.update()

        yield show


def counting(items: Iterable[T], total: int, task: str, progress: bool | None) -> Iterator[T]:
    with _bar(progress, total=total, desc=task, unit="") as bar:
        for item in items:
            yield item
            if bar is not None:
                bar.update()
