"""The --out folder. Files that are written together arrive together, or not at all."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Self

import filelock

from jaxvam.cli import console
from jaxvam.errors import DataError

LOCK = ".jaxvam.lock"
SCRATCH_PREFIX = ".jaxvam-"
DIVERTED_PREFIX = "new-results-"


class OutFolder:
    """A folder of results, checked and locked at once, so that no long fit is lost to a bad path.

    Args:
        path: the folder, which is made if need be.
        names: the files that the run may write, in the order in which they are to arrive.
        inputs: the files that the run reads. They are never replaced or removed.
        outdated: an earlier run's files, which go when the first new ones arrive.
    """

    def __init__(
        self,
        path: str,
        names: Iterable[str],
        inputs: Iterable[str | None] = (),
        outdated: Iterable[str] = (),
    ) -> None:
        if not path:
            raise DataError("--out is empty. Name a folder, such as results.", code="bad-option")
        self.path = Path(path).expanduser()
        self.names = list(names)
        self.written: list[str] = []
        self._inputs = [Path(file).expanduser() for file in inputs if file is not None]
        self._diversion: str | None = None  # why the results are not where they were asked for
        with self._refusing():
            self._outdated = [name for name in outdated if not self._is_input(name)]
            for name in (*self.names, *self._outdated):
                self._require_replaceable(name)
            self._made = [part for part in (self.path, *self.path.parents) if not part.exists()]
            self.path.mkdir(parents=True, exist_ok=True)
            self._make_scratch().rmdir()
            self._lock = filelock.FileLock(self.path / LOCK, thread_local=False)
            try:
                self._lock.acquire(timeout=0)
            except filelock.Timeout:
                raise _refusal(f"Another run is writing to {self.path}. Wait for it") from None
            except NotImplementedError:  # some network file systems have no locks
                console.warn(f"{self.path} cannot be locked. Let no other run write to it.")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: type[BaseException] | None, *details: object) -> None:
        """Remove a new folder if the run wrote nothing, and raise if its results were diverted."""
        with contextlib.suppress(OSError):
            os.unlink(self._lock.lock_file)  # while it is held, so that nobody locks a removed file
        self._lock.release()
        with contextlib.suppress(OSError):
            for folder in self._made:
                folder.rmdir()
        if self._diversion is not None and failure is None:
            raise DataError(self._diversion, code="cannot-write")

    @contextlib.contextmanager
    def staging(self) -> Iterator[Path]:
        """Yield a scratch folder to write some of `names` to, and then move them all into place."""
        with console.unwinding_on("SIGTERM", "SIGHUP"), self._refusing():
            staged = self._make_scratch()
            try:
                yield staged
                written = self.listing(staged)
                try:
                    self._move_in(staged)
                except OSError as error:
                    self._divert(staged, error)
                self.written = written
                self._outdated = []
            finally:
                shutil.rmtree(staged, ignore_errors=True)

    def listing(self, staged: Path) -> list[str]:
        """Return the names of this run's files, as they will be once the `staged` ones arrive."""
        return [name for name in self.names if name in self.written or (staged / name).exists()]

    def announce(self) -> None:
        if self.written:
            console.say(f"\nWrote to {self.path}: {', '.join(self.written)}", is_only_copy=False)

    def _move_in(self, staged: Path) -> None:
        """Move the old files aside and the new ones in. If a move fails, undo the others."""
        arriving = [name for name in self.names if (staged / name).exists()]
        leaving = [self.path / name for name in dict.fromkeys([*arriving[::-1], *self._outdated])]
        aside = self._make_scratch()
        moves = [(path, aside / path.name) for path in leaving if path.is_file()]
        moves += [(staged / name, self.path / name) for name in arriving]
        begun = []
        try:
            for source, target in moves:
                begun.append((source, target))
                source.replace(target)
        except BaseException:
            for source, target in reversed(begun):
                if not os.path.lexists(source) and os.path.lexists(target):
                    target.replace(source)
            aside.rmdir()
            raise
        # Under the lock, any other scratch folder was left by a run that was killed.
        for scratch in self.path.glob(f"{SCRATCH_PREFIX}*") if self._lock.is_locked else [aside]:
            shutil.rmtree(scratch, ignore_errors=True)

    def _divert(self, staged: Path, error: OSError) -> None:
        """Keep files that could not be moved in as a subfolder, where the run then goes on."""
        for name in self.written:
            if not (staged / name).exists():
                shutil.copy(self.path / name, staged)
        subfolder = staged.rename(self.path / staged.name.replace(SCRATCH_PREFIX, DIVERTED_PREFIX))
        self._diversion = (
            f"{self._cannot_replace(error)} Nothing is lost: this run's results are in "
            f"{subfolder}. Close that file, then move them into {self.path}."
        )
        self.path = subfolder

    def _require_replaceable(self, name: str) -> None:
        path = self.path / name
        if self._is_input(name):
            raise _refusal(f"The results would overwrite {path}, which this run reads. Rename it")
        if path.is_dir() and name in self.names:
            raise _refusal(f"{path} is a folder, where a result must go. Move it")
        if path.is_file():
            try:
                path.rename(path)  # this changes nothing, but Windows refuses it for an open file
            except OSError as error:
                raise _refusal(f"{self._cannot_replace(error)} Close it") from error

    def _cannot_replace(self, error: OSError) -> str:
        return (
            f"Cannot replace {self.path / Path(error.filename).name}, which may be open in "
            f"another program, such as Excel ({error.strerror})."
        )

    def _make_scratch(self) -> Path:
        # It is inside the folder, because a rename is atomic only within one file system. On
        # Windows, files from `tempfile`'s folders would stay unreadable to colleagues once moved.
        scratch = self.path / f"{SCRATCH_PREFIX}{secrets.token_hex(4)}"
        scratch.mkdir()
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
        except OSError as error:
            cause = "it is a file" if os.path.isfile(self.path) else error.strerror or error
            raise DataError(
                f"Cannot write to {self.path}: {cause}. Give --out a folder that has room, and "
                "that you may write to.",
                code="cannot-write",
            ) from error


def _refusal(cause_and_remedy: str) -> DataError:
    return DataError(f"{cause_and_remedy}, or give --out another folder.", code="cannot-write")
