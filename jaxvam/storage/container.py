"""The container of saved fits and checkpoints: a zip of one JSON header and .npy arrays."""

import contextlib
import json
import os
import secrets
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from jaxvam.annotations import Json, PathLike
from jaxvam.errors import DataError

HEADER = "header.json"
ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, OSError, EOFError, RuntimeError)


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path. Once it is written and on disk, it takes the place of `path`."""
    target = Path(path).expanduser()
    scratch = target.parent / f".{target.name}.{secrets.token_hex(4)}.tmp"
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        scratch.replace(target)
    except OSError as error:
        raise DataError(
            f"Cannot write {target}: {error.strerror}. Close it if another program has it open, "
            "or name a file in a folder that exists, has room, and that you may write to.",
            code="cannot-write",
        ) from error
    finally:
        with contextlib.suppress(OSError):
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
    """Write a file of this `kind`, "fit" or "checkpoint". A failure leaves an earlier one whole."""
    text = json.dumps({"format": f"jaxvam {kind}", "version": version, **header}, allow_nan=False)
    with replacing(path) as scratch, zipfile.ZipFile(scratch, "x") as archive:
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
