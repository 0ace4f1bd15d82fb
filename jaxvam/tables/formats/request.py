"""What every reader is given: the file's name, and what the user said about reading it."""

import importlib
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from types import ModuleType

from jaxvam.errors import DataError, Message, Private, missing_extra
from jaxvam.tables.formats.header import Rows, find_header
from jaxvam.tables.table import listing

NOT_IN_CP1252 = re.compile(b"[\x81\x8d\x8f\x90\x9d]")


@dataclass
class FileRequest:
    """A request to read one file. It collects the warnings, and the options that had an effect."""

    file_name: str
    wanted: Sequence[str]  # the column names by which a header and a sheet are recognised
    sheet: str | int | None = None
    encoding: str | None = None
    warnings: list[Message] = field(default_factory=list)
    heeded: set[str] = field(default_factory=set)

    def decode(self, raw: bytes, declared: str | None = None) -> str:
        """Return bytes as text, in the encoding that the file declares or else the user's.

        With neither, text that is not UTF-8 is taken for Windows-1252, in which Excel saves CSV.
        A detector cannot do better: charset-normalizer takes a roster with one "Muñoz" for Big5.
        """
        encoding = declared or self.encoding or "utf-8"
        try:
            return raw.decode(encoding)
        except UnicodeError as error:
            start = getattr(error, "start", 0)
        line_start = raw.rfind(b"\n", 0, start) + 1
        sample = raw[max(line_start, start - 40) : start + 40].splitlines()[0]
        line_number = raw.count(b"\n", 0, start) + 1
        place = f"line {line_number}" if b"\n" in raw else "a value"
        # In a file that is partly UTF-8, one teacher's name would be read in two ways.
        is_partly_utf8 = not raw.decode(errors="ignore").isascii()
        if declared or self.encoding or is_partly_utf8 or NOT_IN_CP1252.search(raw):
            raise DataError(
                f"{self.file_name} is not {encoding} text: {place} has "
                f"{sample.decode('ascii', 'replace')!r}. Save it as UTF-8, or give its encoding "
                "with encoding= (--encoding).",
                code="unreadable-file",
            )
        if not self.warnings:
            example = f", so that {place} has {sample.decode('cp1252')!r}. If that is"
            self.warnings.append(
                Message(
                    "guessed-encoding",
                    f"{self.file_name} is not UTF-8 and was read as cp1252",
                    Private(example, ". If names are"),
                    " misspelt, give encoding= (--encoding).",
                )
            )
        return raw.decode("cp1252")

    def choose(self, names: list[str], first_rows: Callable[[str], Rows], noun: str) -> str:
        """Return the name of the sheet to read, or of the data frame in an R workspace.

        It is the one that `sheet=` names or, by default, the one with the most wanted columns.
        """
        if self.sheet is not None:
            asked = str(self.sheet)
            matches = [name for name in names if name == asked]
            matches += [name for name in names if name.casefold() == asked.casefold()]
            if asked.isdecimal():
                matches += names[int(asked) :]
            if matches:
                self.heeded.add("sheet")
                return matches[0]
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
