"""The --out folder. Files that are written together arrive together, or not at all."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Self

import filelock

from jaxvam.cli import console
from jaxvam.errors import DataError

SCRATCH_PREFIX = ".jaxvam-"


class OutFolder:
    """A folder of results, checked and locked at once, so that no long fit is lost to a bad path.

    Args:
        path: the folder, which is made if need be.
        names: the files that the run may write, in the order in which they are to arrive.
        inputs: the files that the run reads. They are never replaced or removed.
        outdated: an earlier run's files, which go when the first new ones arrive.
        writers: for each file that arrives with the first new ones, a function that writes it.
    """

    def __init__(
        self,
        path: str,
        names: Iterable[str],
        inputs: Iterable[str | None] = (),
        outdated: Iterable[str] = (),
        writers: Mapping[str, Callable[[Path], None]] | None = None,
    ) -> None:
        if not path:
            raise DataError("--out is empty. Name a folder, such as results.", code="bad-option")
        self.path = Path(path).expanduser()
        self.names = list(names)
        self.written: list[str] = []
        self._inputs = [Path(file).expanduser() for file in inputs if file is not None]
        self._writers = writers or {}
        with self._refusing():
            self._outdated = [name for name in outdated if not self._is_input(name)]
            for name in (*self.names, *self._outdated):
                self._require_replaceable(name)
            self._is_new = not self.path.exists()
            self._make_scratch().rmdir()
            self._lock = filelock.FileLock(self.path / ".jaxvam.lock", blocking=False)
            self._lock.acquire()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: object) -> None:
        """Unlock the folder, and say what was written. A new folder that is still empty goes."""
        with contextlib.suppress(OSError):
            os.unlink(self._lock.lock_file)  # while it is held, so that nobody locks a removed file
        self._lock.release()
        if self.written:
            console.say(f"\nWrote to {self.path}: {', '.join(self.written)}", is_only_copy=False)
        elif self._is_new:
            with contextlib.suppress(OSError):
                self.path.rmdir()

    @contextlib.contextmanager
    def staging(self) -> Iterator[Path]:
        """Yield a scratch folder to write some of `names` to, and then move them all into place."""
        with console.unwinding_on("SIGTERM", "SIGHUP"), self._refusing():
            staged = self._make_scratch()
            try:
                for name, write in self._writers.items():
                    write(staged / name)
                yield staged
                self._move_in(staged)
            finally:
                shutil.rmtree(staged, ignore_errors=True)

    def listing(self, staged: Path) -> list[str]:
        """Return the names of this run's files, as they will be once the `staged` ones arrive."""
        return [name for name in self.names if name in self.written or (staged / name).exists()]

    def _move_in(self, staged: Path) -> None:
        """Move the old files aside and the new ones in.

        If that fails, the old files go back, and the new are kept in a folder that the error names.
        """
        written = self.listing(staged)
        arriving = [name for name in self.names if (staged / name).exists()]
        leaving = [self.path / name for name in dict.fromkeys([*arriving[::-1], *self._outdated])]
        aside = self._make_scratch()
        moves = [(path, aside / path.name) for path in leaving if path.is_file()]
        moves += [(staged / name, self.path / name) for name in arriving]
        try:
            with contextlib.ExitStack() as undoing:
                undoing.callback(aside.rmdir)
                for source, target in moves:
                    undoing.callback(_move_back, source, target)  # first, as Ctrl-C may come next
                    source.replace(target)
                undoing.pop_all()
        except OSError as error:
            kept = staged.rename(self.path / staged.name.replace(SCRATCH_PREFIX, "new-results-"))
            raise DataError(
                f"Cannot replace {Path(error.filename).name}, which may be open in another program "
                f"({error.strerror}). Close it, and move the new files from {kept} to {self.path}.",
                code="cannot-write",
            ) from error
        self.written = written
        self._outdated = []
        self._writers = {}
        # Under the lock, any other scratch folder was left by a run that was killed.
        for scratch in self.path.glob(SCRATCH_PREFIX + "[0-9a-f]" * 8):
            shutil.rmtree(scratch, ignore_errors=True)

    def _require_replaceable(self, name: str) -> None:
        path = self.path / name
        if self._is_input(name):
            raise _refusal(f"The results would overwrite {path}, which this run reads. Rename it")
        if path.is_dir():
            raise _refusal(f"{path} is a folder, where a result must go. Move it")
        if path.is_file():
            try:
                path.rename(path)  # this changes nothing, but Windows refuses it for an open file
            except OSError as error:
                raise _refusal(f"{path} is open in another program. Close it") from error

    def _make_scratch(self) -> Path:
        # It is inside the folder, because a rename is atomic only within one file system. On
        # Windows, files from `tempfile`'s folders would stay unreadable to colleagues once moved.
        scratch = self.path / f"{SCRATCH_PREFIX}{secrets.token_hex(4)}"
        scratch.mkdir(parents=True)
        return scratch

    def _is_input(self, name: str) -> bool:
        path = self.path / name
        return any(
            os.path.realpath(path) == os.path.realpath(file)
            or (os.path.exists(path) and os.path.exists(file) and path.samefile(file))
            for file in self._inputs
        )

    @contextlib.contextmanager
    def _refusing(self) -> Iterator[None]:
        """Turn the system's errors into a refusal that names the folder."""
        try:
            yield
        except filelock.Timeout:
            raise _refusal(f"Another run is writing to {self.path}. Wait for it") from None
        except OSError as error:
            cause = "it is a file" if os.path.isfile(self.path) else error.strerror or error
            raise _refusal(f"Cannot write to {self.path}: {cause}. Mend that") from error


def _move_back(source: Path, target: Path) -> None:
    if not os.path.lexists(source):
        target.replace(source)


def _refusal(cause_and_remedy: str) -> DataError:
    return DataError(f"{cause_and_remedy}, or give --out another folder.", code="cannot-write")
