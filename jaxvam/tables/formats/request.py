"""What every reader is given."""

import importlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from types import ModuleType

from jaxvam.errors import DataError, missing_extra
from jaxvam.tables.formats.decoding import Decoder
from jaxvam.tables.table import find_header, listing


@dataclass
class Request:
    source: str  # the file's name
    wanted: Sequence[str]  # the names by which a header, a delimiter and a sheet are recognised
    sheet: str | int | None
    decoder: Decoder
    found_sheet: bool = field(default=False, init=False)

    def choose(
        self, names: list[str], top: Callable[[str], Sequence[Sequence[object]]], noun: str
    ) -> str:
        """The sheet asked for, or else the one with the wanted names among its `top` rows."""
        if self.sheet is None and len(names) > 1:
            hits = {n: find_header(rows, self.wanted)[1] for n in names if (rows := top(n))}
            names = [name for name in hits if hits[name] == max(hits.values())] or names[:1]
        if self.sheet is not None:
            asked = str(self.sheet)
            found = [name for name in names if name == asked]
            found += [name for name in names if name.casefold() == asked.casefold()]
            found += names[int(asked) :] if asked.isdecimal() else []
            if found:
                self.found_sheet = True
                return found[0]
        if len(names) == 1:  # sheet= may be meant for the roster's other file
            return names[0]
        if self.sheet is None:
            raise DataError(
                f"{self.source} has more than one {noun} that could be meant: "
                f"{listing(names, 20)}. Choose one with sheet= (--sheet).",
                code="which-sheet",
            )
        raise DataError(
            f"{self.source} has no {noun} {self.sheet!r}. Give sheet= one of {listing(names, 20)}.",
            code="which-sheet",
        )

    def locked(self) -> DataError:
        return DataError(
            f"{self.source} is protected by a password. Save a copy without one.",
            code="unreadable-file",
        )


def import_reader(module: str, kind: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise DataError(
            missing_extra(f"Reading {kind} files", "formats"), code="missing-extra"
        ) from None
