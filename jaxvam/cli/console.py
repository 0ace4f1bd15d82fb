"""The command's side of the terminal: text, warnings, signals and exit statuses."""

import contextlib
import functools
import io
import os
import signal
import sys
import warnings
from collections.abc import Iterator
from typing import Any, TextIO

from jaxvam.errors import DataError, FitWarning

DONE = 0
FAILED = 1
BAD_INPUT = 2
NOT_CONVERGED = 3
INTERRUPTED = 130


def status_of(*fits: Any) -> int:
    return DONE if all(fit.converged for fit in fits) else NOT_CONVERGED


def how_to_resume(checkpoint: str | None) -> str:
    """Return a sentence to end a message with, if there is a checkpoint to resume from."""
    if checkpoint is None or not os.path.isfile(os.path.expanduser(checkpoint)):
        return ""
    return f" Run the same command again to resume from {checkpoint}."


def prepare_streams() -> None:
    """Make printing safe under a narrow encoding, and where a standard stream is closed."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    # A closed stream's number would go to the next file opened, and JAX would log into a result.
    while (descriptor := os.open(os.devnull, os.O_RDWR)) <= 2:
        pass
    os.close(descriptor)


def say(text: object, is_only_copy: bool = True) -> None:
    """Print a result. If that fails, warn; but if it `is_only_copy`, use stderr and then refuse."""
    cause = _print(text, sys.stdout)
    if cause is None:
        return
    if is_only_copy:
        _print(text, sys.stderr)
        raise DataError(
            f"Cannot write to standard output ({cause}), so the result is above. Send the "
            "output to a place that has room.",
            code="cannot-write",
        )
    warn(f"Cannot write to standard output ({cause}).")


def complain(text: str) -> None:
    _print(f"jaxvam: {text}", sys.stderr)


def warn(text: str) -> None:
    complain(f"warning: {text}")


def _print(text: object, stream: TextIO | None) -> str | None:
    """Print `text`, and return the cause if that fails: a full log must not cost the results."""
    if stream is None:
        return "it is closed"
    try:
        print(text, file=stream, flush=True)
    except OSError as error:
        # What is left in the buffer would fail again as Python exits.
        with contextlib.suppress(OSError), open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
        if not isinstance(error, BrokenPipeError):  # `| head` has had all that it wants
            return error.strerror
    return None


@contextlib.contextmanager
def plain_warnings() -> Iterator[None]:
    """Show each warning once, without its source line, but leave a `FitWarning` to the summary."""
    warn_once = functools.cache(warn)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        warnings.showwarning = lambda message, *source, **more: warn_once(str(message))
        yield


@contextlib.contextmanager
def unwinding_on(*signal_names: str) -> Iterator[None]:
    """Let these signals first unwind the block, and only then have their usual effect.

    So SIGTERM leaves no scratch file of students' data behind, and Ctrl-C ends as a
    KeyboardInterrupt even where JAX or an import has turned it into another error.
    """
    received = []

    def unwind(number: int, frame: object) -> None:
        received.append(number)
        raise KeyboardInterrupt

    usual_handlers = {}
    for number in signal.Signals:
        is_default = signal.getsignal(number) in (signal.SIG_DFL, signal.default_int_handler)
        if number.name in signal_names and is_default:
            usual_handlers[number] = signal.signal(number, unwind)
    try:
        yield
    finally:
        for number, handler in usual_handlers.items():
            signal.signal(number, handler)
        if received:
            signal.raise_signal(received[0])
