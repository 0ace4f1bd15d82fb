"""Writing files whole or not at all, and the container of saved fits and checkpoints.

The container is a zip of one JSON header and .npy arrays.
"""

import contextlib
import functools
import json
import os
import secrets
import shutil
import sys
import time
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from jaxvam.annotations import Json, PathLike
from jaxvam.errors import DataError

HEADER = "header.json"
ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, OSError, EOFError, RuntimeError)
SCRATCH_SUFFIX = ".jaxvam-tmp"
PRIVATE, SHARED = 0o600, 0o666  # of a new file; the umask or the folder may take away from these


@contextlib.contextmanager
def replacing(path: PathLike, is_private: bool = False) -> Iterator[Path]:
    """Yield an empty scratch file. Once it is written and on disk, it takes the place of `path`.

    A file with students' data `is_private`: only its owner can read it, from the first byte.
    """
    target = Path(path).expanduser()
    with scratch_beside(target, is_private=is_private) as scratch:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        scratch.replace(target)


@contextlib.contextmanager
def scratch_beside(
    target: Path, is_private: bool = False, is_folder: bool = False
) -> Iterator[Path]:
    """Yield a new hidden file or folder, which is removed afterwards unless it has been moved.

    It is locked meanwhile. So one that is not locked was left by a run that was killed, and the
    next write to the same folder removes it.
    """
    try:
        _remove_abandoned(target.parent.absolute(), int(time.monotonic()))
        with contextlib.ExitStack() as cleaning:
            is_ours = False
            while not is_ours:  # another run may remove it before it is locked
                scratch = target.parent / f".{target.name}.{secrets.token_hex(4)}{SCRATCH_SUFFIX}"
                cleaning.callback(_remove, scratch)
                if is_folder:
                    scratch.mkdir()
                else:
                    scratch.touch(PRIVATE if is_private else SHARED, exist_ok=False)
                with contextlib.suppress(OSError):  # some file systems have no locks
                    cleaning.enter_context(_locked(scratch, waits=True))
                is_ours = scratch.exists()
            yield scratch
    except OSError as error:
        raise DataError(
            f"Cannot write {target}: {error.strerror}. Close it if another program has it open, "
            "or name a file in a folder that exists, has room, and that you may write to.",
            code="cannot-write",
        ) from error


@contextlib.contextmanager
def _locked(path: Path, waits: bool) -> Iterator[None]:
    """Hold a lock that ends with the process. Windows needs none, as it removes no open file."""
    if sys.platform == "win32":
        yield
        return
    import fcntl

    descriptor = os.open(path, (os.O_RDONLY if path.is_dir() else os.O_RDWR) | os.O_NOFOLLOW)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if waits else fcntl.LOCK_NB))
        yield
    finally:
        os.close(descriptor)


@functools.lru_cache(maxsize=1)
def _remove_abandoned(folder: Path, second: int) -> None:
    """Remove what killed runs left in a folder; once a `second`, as it may get many pages."""
    for scratch in folder.glob(f".*{SCRATCH_SUFFIX}"):
        with contextlib.suppress(OSError), _locked(scratch, waits=False):
            _remove(scratch)


def _remove(scratch: Path) -> None:
    with contextlib.suppress(OSError):
        if scratch.is_dir():
            shutil.rmtree(scratch)
        else:
            scratch.unlink()


def made_folder(path: PathLike) -> Path:
    """Make a folder if it is not there, and return its path."""
    folder = Path(path).expanduser()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise DataError(
            f"Cannot make the folder {folder}: {error.strerror}. Name one that you may write to.",
            code="cannot-write",
        ) from error
    return folder


def write_archive(
    path: PathLike, kind: str, version: int, header: dict, arrays: Mapping[str, np.ndarray]
) -> None:
    """Write a private "fit" or "checkpoint", as `kind` says. A failure leaves an old one whole."""
    text = json.dumps({"format": f"jaxvam {kind}", "version": version, **header}, allow_nan=False)
    with replacing(path, is_private=True) as scratch, zipfile.ZipFile(scratch, "w") as archive:
        archive.writestr(HEADER, text)
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


def read_archive(path: PathLike, kind: str, latest: int) -> tuple[Json, dict[str, np.ndarray]]:
    """Return the header and the arrays of a file of this `kind`, up to format version `latest`."""
    try:
        with zipfile.ZipFile(Path(path).expanduser()) as archive:
            header = json.loads(archive.read(HEADER))
            if header["format"] != f"jaxvam {kind}":
                raise ValueError(f"it is a {header['format']}")
            if header["version"] > latest:
                raise DataError(
                    f"{path} has format version {header['version']}, from a later jaxvam; this one "
                    f"reads up to version {latest}. Upgrade jaxvam.",
                    code="later-format",
                )
            arrays = {}
            for name in set(archive.namelist()) - {HEADER}:
                with archive.open(name) as member:
                    array = np.lib.format.read_array(member, allow_pickle=False)
                arrays[name.removesuffix(".npy")] = array
    except DataError:
        raise
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise DataError(
            f"Cannot read {path}: {error.strerror}. Check the path.", code="unreadable-file"
        ) from error
    except (*ZIP_ERRORS, KeyError, TypeError, ValueError) as error:
        raise damaged(path, kind, error) from error
    return header, arrays


def damaged(path: PathLike, kind: str, error: Exception) -> DataError:
    """Return the refusal of a file whose reading ended in `error`."""
    return DataError(
        f"{path} is truncated, damaged, or not a jaxvam {kind} ({error}). Restore it from a copy, "
        "or fit again.",
        code="damaged-file",
    )
