"""The --out folder. Files that are written together arrive together, or not at all."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path

import filelock

from jaxvam.cli import console
from jaxvam.errors import DataError

LOCK, SCRATCH = ".jaxvam.lock", ".jaxvam-"


class OutFolder:
    """Checked when it is made, so that a long fit is not lost to a mistyped path."""

    def __init__(self, path: str, names: Collection[str], inputs: Iterable[str | None]) -> None:
        """`names` are the files that the run will write. `inputs` are never touched."""
        if not path:
            raise DataError(
                "--out is empty. Name a folder, such as --out results.", code="bad-option"
            )
        self.path, self.names = Path(os.path.expanduser(path)), list(names)
        self._inputs = [Path(os.path.expanduser(each)) for each in inputs if each is not None]
        self.written: list[str] = []
        self._made: list[Path] = []
        with self._refusing():
            for name in names:
                if self._is_input(name):
                    raise DataError(
                        f"The results would overwrite {self.path / name}, which this run reads. "
                        "Give --out another folder, or rename that file.",
                        code="cannot-write",
                    )
                if (self.path / name).is_dir():
                    raise DataError(
                        f"{self.path / name} is a folder, where a result must go. Move it, or give "
                        "--out another folder.",
                        code="cannot-write",
                    )
            self._made = [each for each in (self.path, *self.path.parents) if not each.exists()]
            self.path.mkdir(parents=True, exist_ok=True)
            self._scratch().rmdir()
            self._lock = filelock.FileLock(self.path / LOCK, thread_local=False)
            try:
                self._lock.acquire(timeout=0)
            except filelock.Timeout:
                raise DataError(
                    f"Another run is writing to {self.path}. Wait for it, or give --out another "
                    "folder.",
                    code="cannot-write",
                ) from None
            except NotImplementedError:  # some network file systems have no locks
                console.warn(f"{self.path} cannot be locked. Let no other run write to it.")

    def __enter__(self) -> "OutFolder":
        return self

    def __exit__(self, *exception: object) -> None:
        """A run that wrote nothing leaves no empty folder behind."""
        with contextlib.suppress(OSError):
            (self.path / LOCK).unlink()  # while it is held, so that nobody locks a removed file
        self._lock.release()
        with contextlib.suppress(OSError):
            for folder in self._made:
                folder.rmdir()

    @contextlib.contextmanager
    def staging(self, earlier: Iterable[str] = ()) -> Iterator[Path]:
        """Yield a folder for some of `names`. They then replace the `earlier` run's files."""
        with console.tidy_if_ended(), self._refusing():
            new = self._scratch()
            try:
                yield new
                self._swap(new, [name for name in earlier if not self._is_input(name)])
            finally:
                shutil.rmtree(new, ignore_errors=True)

    def listing(self, stage: Path) -> list[str]:
        """This run's files, once those in `stage` have arrived."""
        return [name for name in self.names if name in self.written or (stage / name).exists()]

    def _swap(self, new: Path, earlier: list[str]) -> None:
        written, arriving = self.listing(new), [n for n in self.names if (new / n).exists()]
        leaving = [self.path / name for name in dict.fromkeys([*reversed(arriving), *earlier])]
        old = self._scratch()
        moves = [(path, old / path.name) for path in leaving if path.is_file()]
        moves += [(new / name, self.path / name) for name in arriving]
        begun = []
        try:
            for source, target in moves:
                begun.append((source, target))
                source.replace(target)
        except BaseException:
            for source, target in reversed(begun):
                if not os.path.lexists(source) and os.path.lexists(target):
                    target.replace(source)
            old.rmdir()
            raise
        self.written = written
        for each in self.path.glob(f"{SCRATCH}*") if self._lock.is_locked else [old]:
            shutil.rmtree(each, ignore_errors=True)  # also what a run that was killed has left

    def _scratch(self) -> Path:
        # Inside the folder, because a rename is atomic only within one file system.
        return Path(tempfile.mkdtemp(prefix=SCRATCH, dir=self.path))

    def _is_input(self, name: str) -> bool:
        path = self.path / name
        return any(
            os.path.realpath(path) == os.path.realpath(each)
            or (os.path.exists(path) and os.path.exists(each) and path.samefile(each))
            for each in self._inputs
        )

    @contextlib.contextmanager
    def _refusing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            cause = "it is a file" if os.path.isfile(self.path) else error.strerror or error
            raise DataError(
                f"Cannot write to {self.path}: {cause}. Give --out a folder that has room, and "
                "that you may write to.",
                code="cannot-write",
            ) from error
