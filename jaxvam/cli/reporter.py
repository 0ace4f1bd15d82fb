"""A second process that writes the report from the saved fit.

Loading matplotlib is a fifth of a small run. A thread would wait for the GIL; a process loads it
on another core while the fit goes on.
"""

import contextlib
import gc
import json
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

Reporter = Callable[[Path, Path, dict[str, int]], bool]


@contextlib.contextmanager
def reporter() -> Iterator[Reporter | None]:
    """Gives `write(saved, report, options)`, which says whether it succeeded.

    The process fails in silence: the caller then writes the report itself, and sees the error.
    """
    try:
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},  # this very jaxvam
            stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL,
        )  # fmt: skip
    except OSError:
        yield None
        return

    def write(saved: Path, report: Path, options: dict[str, int]) -> bool:
        process.communicate(json.dumps([str(saved), str(report), options]).encode())
        return process.returncode == 0

    with process:
        try:
            yield write
        finally:
            process.kill()


def _serve() -> None:
    """If the command dies first, the request is empty, and this process ends too."""
    gc.disable()
    import jaxvam.report.figures  # noqa: F401
    from jaxvam.api.fit import load

    saved, report, options = json.load(sys.stdin)
    load(saved).report(report, **options)
    os._exit(0)  # the command is waiting, and unloading the modules is slow


if __name__ == "__main__":
    _serve()
