"""What every reader is given: the file's name, and what the user said about reading it."""

import importlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from types import ModuleType

import charset_normalizer

from jaxvam.errors import DataError, Message, Private, missing_extra
from jaxvam.tables.formats.header import Rows, find_header
from jaxvam.tables.table import listing

SPREADSHEET_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252"]  # the first that fits is taken


@dataclass
class FileRequest:
    """A request to read one file. It collects the warnings, and the options that had an effect."""

    file_name: str
    wanted: Sequence[str]  # the column names by which a header and a sheet are recognised
    sheet: str | int | None = None
    encoding: str | None = None
    warnings: list[Message] = field(default_factory=list)
    heeded: set[str] = field(default_factory=set)

    def encoding_of(self, raw: bytes) -> str:
        """Return the encoding that a byte-order mark declares, or the user's, or one that fits.

        A guess of cp1252 adds a warning to the request. If none fits, this raises UnicodeError.
        """
        # The library's threshold and ranking judge prose, and not a table of codes and names.
        matches = charset_normalizer.from_bytes(
            raw, cp_isolation=SPREADSHEET_ENCODINGS, threshold=float("inf")
        )
        match = min(matches, key=lambda m: SPREADSHEET_ENCODINGS.index(m.encoding), default=None)
        if self.encoding and not (match and match.bom):
            self.heeded.add("encoding")
            return self.encoding
        is_guess = match is not None and match.encoding == "cp1252" and not raw.isascii()
        # In a file that is partly UTF-8, one teacher's name would be read in two ways.
        if match is None or (is_guess and not raw.decode(errors="ignore").isascii()):
            raise UnicodeError("it is wholly in neither Unicode nor Windows-1252")
        if is_guess and not self.warnings:
            sample = next(line for line in str(match).splitlines() if not line.isascii())
            self.warnings.append(
                Message(
                    "guessed-encoding",
                    f"{self.file_name} is not UTF-8 and was read as cp1252",
                    Private(f", so that it has {sample[:200]!r}"),
                    ". If names are misspelt, give encoding= (--encoding).",
                )
            )
        return match.encoding

    def decode(self, values: list[bytes]) -> list[str]:
        """Return the values of a column whose file declares no encoding, as text."""
        encoding = self.encoding_of(b"\n".join(values))
        return [value.decode(encoding) for value in values]

    def choose(self, names: list[str], first_rows: Callable[[str], Rows], noun: str) -> str:
        """Return the name of the sheet to read, or of the data frame in an R workspace.

        It is the one that `sheet=` names or, by default, the one with the most wanted columns.
        """
        if self.sheet is not None:
            asked = str(self.sheet).casefold()
            matches = [name for name in names if name.casefold() == asked]
            matches += names[int(asked) :] if asked.isdecimal() else []
            if matches:
                self.heeded.add("sheet")
                return str(self.sheet) if self.sheet in matches else matches[0]
        if len(names) == 1:  # sheet= may be meant for another file of the same call
            return names[0]
        if self.sheet is not None:
            raise DataError(
                f"{self.file_name} has no {noun} {self.sheet!r}. Give sheet= one of "
                f"{listing(names, 20)}.",
                code="which-sheet",
            )
        n_wanted = {
            name: find_header(rows, self.wanted).n_wanted
            for name in names
            if (rows := first_rows(name))
        }
        best = [name for name in n_wanted if n_wanted[name] == max(n_wanted.values())]
        if len(best) > 1:
            raise DataError(
                f"{self.file_name} has more than one {noun} that could be meant: "
                f"{listing(best, 20)}. Choose one with sheet= (--sheet).",
                code="which-sheet",
            )
        return (best or names)[0]


def import_reader(module: str, kind: str) -> ModuleType:
    """Import a library of the `formats` extra, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise DataError(
            missing_extra(f"Reading {kind} files", "formats"), code="missing-extra"
        ) from None
