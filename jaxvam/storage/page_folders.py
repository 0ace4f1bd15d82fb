"""A folder with a page for each teacher or school, in which no old page stays among the new."""

import contextlib
import csv
import re
from collections.abc import Iterator
from pathlib import Path

from jaxvam.annotations import PathLike
from jaxvam.errors import DataError
from jaxvam.storage.container import made_folder, scratch_beside
from jaxvam.tables.table import listing

# Every page that jaxvam has ever written begins with this security policy.
PAGE_START = re.compile(rb"<!doctype html>.*default-src \S+; img-src data:; style-src ", re.DOTALL)
START_BYTES = 1000


def is_page(path: Path) -> bool:
    """Tell whether the file is a page that jaxvam wrote."""
    with contextlib.suppress(OSError), path.open("rb") as file:
        return PAGE_START.match(file.read(START_BYTES)) is not None
    return False


@contextlib.contextmanager
def renewing(path: PathLike, kind: str) -> Iterator[Path]:
    """Yield a scratch folder. Once it is written, its files replace the last run's pages in `path`.

    `kind` is whose pages they are, such as "teacher". Nothing goes that jaxvam did not put there.
    """
    is_new = not Path(path).expanduser().exists()
    folder = made_folder(path)
    list_of_pages = folder / f"{kind}_pages.csv"
    try:
        with scratch_beside(list_of_pages, is_folder=True) as staged:
            yield staged
            names = {file.name for file in staged.iterdir()}
            # The list is the last to go and the first to come, so that it always names every page.
            for page in _earlier_pages(folder, kind, names):
                page.unlink()
            for name in sorted(names, key=lambda name: name != list_of_pages.name):
                (staged / name).replace(folder / name)
    finally:
        if is_new:
            with contextlib.suppress(OSError):
                folder.rmdir()  # only if it is still empty


def _earlier_pages(folder: Path, kind: str, new_names: set[str]) -> list[Path]:
    """Return the pages to be replaced or removed, and refuse a file that may be the user's own."""
    listed = set(new_names)
    with contextlib.suppress(OSError, ValueError, csv.Error):
        text = (folder / f"{kind}_pages.csv").read_text("utf-8-sig")
        listed |= {row.get("file", "") for row in csv.DictReader(text.splitlines())}
    files = sorted(folder.glob("*.html"))
    pages = {file for file in files if is_page(file)}
    if foreign := [file.name for file in files if file.name in new_names and file not in pages]:
        raise DataError(
            f"The pages would overwrite {listing(foreign)} in {folder}, which jaxvam did not "
            "write. Move that, or name another folder.",
            code="cannot-write",
        )
    unlisted = (page.name for page in pages if page.name not in listed)
    if stale := sorted(name for name in unlisted if name.startswith(f"{kind}-")):
        raise DataError(
            f"{folder} holds old ratings that its {kind}_pages.csv does not list, and that may be "
            f"copies of your own: {listing(stale)}. Move them, or name another folder.",
            code="stale-pages",
        )
    return [page for page in pages if page.name in listed]
