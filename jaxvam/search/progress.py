"""The progress display. It loads no JAX."""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

from jaxvam.engine import peers

T = TypeVar("T")

BRIEF = 1.0  # seconds; a shorter phase shows nothing
TICK = 0.5  # seconds between two updates of the clock


@contextlib.contextmanager
def _bar(progress: bool | None, delay: float = 0.0, **layout: Any) -> Iterator[Any]:
    """Yield a tqdm bar whose clock keeps running, or None: by default, if nobody is watching."""
    if progress is None:
        watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        progress = watched and peers.is_first()
    if not progress:
        yield None
        return
    from tqdm import tqdm

    # A notebook paints standard error red.
    stream = sys.stdout if "ipykernel" in sys.modules else sys.stderr
    if stream is sys.stdout:
        delay = max(delay, 0.5)
    is_over = threading.Event()
    with tqdm(leave=False, file=stream, delay=delay, miniters=0, smoothing=0, **layout) as bar:

        def tick() -> None:
            while not is_over.wait(TICK):
                with bar.get_lock():
                    bar.update(0)

        clock = threading.Thread(target=tick, daemon=True)
        clock.start()
        try:
            yield bar
        finally:
            is_over.set()
            clock.join()


def show_phase(task: str, progress: bool | None) -> contextlib.AbstractContextManager:
    """Show the time that a task of unknown length has taken, once that is noticeable."""
    return _bar(progress, BRIEF, desc=task, bar_format="{desc}: {elapsed}")


@contextlib.contextmanager
def display(progress: bool | None) -> Iterator[Callable[[float], None]]:
    """Yield a function that counts one E-step, and shows the log-likelihood that it is given."""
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
