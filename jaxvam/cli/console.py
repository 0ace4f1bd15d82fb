"""The command's side of the terminal: text, warnings, Ctrl-C and exit statuses."""

import contextlib
import io
import math
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from types import FrameType
from typing import Any, TextIO

from jaxvam.errors import DataError, FitWarning

DONE, FAILED, BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 0, 1, 2, 3, 130
REPEAT_SECONDS = 1.0


class _Forgiving:
    """A stream that never raises, and keeps the reason why it could not be written."""

    def __init__(self, stream: TextIO | None) -> None:
        self._stream = stream or io.StringIO()
        self.failure = None if stream else "it is closed"

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        encoding = getattr(self._stream, "encoding", None) or "utf-8"
        try:
            self._stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
            self._stream.flush()
        except (OSError, ValueError) as error:
            if not isinstance(error, BrokenPipeError):  # `| head` has had all that it wants
                self.failure = getattr(error, "strerror", None) or str(error)
            # What is left in the buffer would fail again as Python exits.
            with contextlib.suppress(OSError, ValueError), open(os.devnull, "w") as nowhere:
                os.dup2(nowhere.fileno(), self._stream.fileno())
        return len(text)

    def flush(self) -> None:
        """Each write has flushed."""


@contextlib.contextmanager
def forgiving_streams() -> Iterator[None]:
    """Neither a narrow encoding, a closed pipe nor a full disk under a log may cost the results."""
    # A closed stream's number would go to the next file opened, and C++ would log into that.
    while (spare := os.open(os.devnull, os.O_RDWR)) <= 2:
        pass
    os.close(spare)
    with (
        contextlib.redirect_stdout(_Forgiving(sys.stdout)),
        contextlib.redirect_stderr(_Forgiving(sys.stderr)),
    ):
        yield


def say(text: object, is_only_copy: bool = True) -> None:
    """Print. A result that is kept nowhere else goes to standard error if it must."""
    print(text)
    if (failure := getattr(sys.stdout, "failure", None)) is None:
        return
    if is_only_copy:
        print(text, file=sys.stderr)
        raise DataError(
            f"Cannot write to standard output ({failure}), so the result is above. Send the "
            "output to a place that has room.",
            code="cannot-write",
        )
    warnings.warn(f"Cannot write to standard output ({failure}).", stacklevel=1)


def status_of(*fits: Any) -> int:
    return DONE if all(each.converged for each in fits) else NOT_CONVERGED


def complain(text: str) -> None:
    print(f"jaxvam: {text}", file=sys.stderr, flush=True)


def warn(text: str) -> None:
    complain(f"warning: {text}")


@contextlib.contextmanager
def plain_warnings() -> Iterator[None]:
    """Show each warning once, without its source line. A fit's own stand in its summary."""
    shown = set()

    def show(message: Warning | str, *where: object, **more: object) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            warn(str(message))

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        warnings.showwarning = show
        yield


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    """Keep Ctrl-C a KeyboardInterrupt: inside a callback or an import it becomes another error."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    pressed = -math.inf

    def interrupt(number: int, frame: FrameType | None) -> None:
        nonlocal pressed
        # A supervised process hears one press twice: from the terminal and from its parent.
        if time.monotonic() > pressed + REPEAT_SECONDS:
            pressed = time.monotonic()
            raise KeyboardInterrupt

    signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    except Exception as error:
        if pressed > -math.inf:
            raise KeyboardInterrupt from error
        raise
    finally:
        time.sleep(REPEAT_SECONDS / 5 if pressed > -math.inf else 0)  # let the repeat arrive
        signal.signal(signal.SIGINT, signal.default_int_handler)


class _Ended(BaseException):
    """By the signal that is its argument."""


@contextlib.contextmanager
def tidy_if_ended() -> Iterator[None]:
    """SIGTERM or SIGHUP still ends the process, but only once its scratch files are removed."""
    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    is_main = threading.current_thread() is threading.main_thread()
    numbers = [n for n in numbers if is_main and signal.getsignal(n) is signal.SIG_DFL]
    heard: list[int] = []

    def end(number: int, frame: FrameType | None) -> None:
        heard.append(number)
        if len(heard) == 1:
            raise _Ended(number)

    try:
        for number in numbers:
            signal.signal(number, end)
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)
        if heard:
            signal.raise_signal(heard[0])
