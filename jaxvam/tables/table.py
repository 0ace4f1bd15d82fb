"""A table as it was read, which can find a column by name and point at rows in a message."""

import hashlib
import operator
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jaxvam.errors import DataError, Message

FRAME = "DataFrame"
INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))


@dataclass
class Table:
    frame: pd.DataFrame
    source: str
    title: str  # what messages call it
    untyped: bool = False  # text and spreadsheets, where a column has no type
    lines: Int[np.ndarray, " rows"] | None = None  # each row's number in the file
    line_word: str = "row"
    delimiter: str | None = None
    decimal: str | None = None
    sheet: str | None = None  # the name of the sheet, or of an R workspace's frame
    heeded: set[str] = field(default_factory=set)  # which of encoding, decimal and sheet counted
    stored_dates: dict[str, pd.Series] = field(default_factory=dict)  # as Stata and R count them
    unreadable: dict[str, str] = field(default_factory=dict)  # why, by the column's header
    file_digest: str | None = None
    notes: list[Message] = field(default_factory=list)
    warnings: list[Message] = field(default_factory=list)
    used: set[int] = field(default_factory=set)
    ids: set[int] = field(default_factory=set)  # the columns of students, teachers and scores
    whole: "Table | None" = None  # what it was before `keep`
    kept: Bool[np.ndarray, " all_rows"] | None = None
    left_by: pd.Categorical | None = None  # for each of the other rows, the column that it failed

    def __len__(self) -> int:
        return len(self.frame)

    def aside(self, rows: Bool[np.ndarray, " rows"]) -> "Table":
        """Some rows, whose reading leaves no mark on this table."""
        lines = None if self.lines is None else self.lines[rows]
        return replace(
            self, frame=self.frame[rows], lines=lines, notes=[], warnings=[], used=set(),
            heeded=set(), whole=None,
        )  # fmt: skip

    def keep(self, left_by: pd.Categorical) -> None:
        """The rows that failed no column."""
        rows = left_by.codes < 0
        self.whole, self.kept = replace(self, notes=[], warnings=[]), rows
        self.left_by = left_by[~rows]
        self.frame, self.lines = self.frame[rows], None if self.lines is None else self.lines[rows]

    def has(self, name: str | None) -> bool:
        return name is not None and self.find(name) is not None

    def find(self, name: str) -> int | None:
        """The column's position. Case and stray spaces count only where they tell two apart."""
        headers = [str(header) for header in self.frame.columns]
        found = [i for i, header in enumerate(headers) if header == name]
        found = found or [i for i, header in enumerate(headers) if fold(header) == fold(name)]
        if len(found) > 1:
            raise DataError(
                f"{self.title} has {len(found)} columns called {name!r} "
                f"(columns {listing(i + 1 for i in found)}). Rename or remove all but one.",
                code="bad-columns",
            )
        return found[0] if found else None

    def column(self, name: str, remedy: str) -> pd.Series:
        position = self.find(name)
        if position is None:
            if name in self.frame.index.names:
                remedy = "It is in the index: call reset_index() first."
            headers = listing(map(str, self.frame.columns), most=20) or "none"
            raise DataError(
                f"{self.title} has no column {name!r}; it has {headers}. {remedy}",
                code="missing-column",
            )
        header = str(self.frame.columns[position])
        if header in self.unreadable:
            raise DataError(
                f"Column {header!r} of {self.title} cannot be read: {self.unreadable[header]}",
                code="unreadable-file",
            )
        if header != name and position not in self.used:
            self.notes.append(
                Message("reading", f"Column {header!r} of {self.title} is used for {name!r}.")
            )
        self.used.add(position)
        return self.frame.iloc[:, position].rename(header)

    def role(self, argument: str, name: str) -> pd.Series:
        """The column that an option names."""
        remedy = f"Name the {argument} column with {argument}= (--{argument})."
        if argument in ("year", "score"):
            remedy += " For a table with a column per year, see jaxvam.from_wide."
        return self.column(name, remedy)

    def where(self, rows: Bool[np.ndarray, " rows"] | Int[np.ndarray, " some"]) -> str:
        """Rows as their owner would look them up: by line in a file, by label in a frame."""
        positions = np.flatnonzero(rows) if rows.dtype == bool else np.sort(rows)
        labels = (self.frame.index if self.lines is None else self.lines)[positions[:5]]
        word = self.line_word + ("s" if len(positions) > 1 else "")
        return f"{word} {listing(labels, total=len(positions))} of {self.title}"

    def is_categorical(self, column: pd.Series) -> bool:
        """Whether its owner declared it so. A text file's cells are categorical only for speed."""
        return not self.untyped and isinstance(column.dtype, pd.CategoricalDtype)

    def note_unused_columns(self) -> None:
        headers = [str(name) for i, name in enumerate(self.frame.columns) if i not in self.used]
        if unused := [header for header in headers if header]:
            self.notes.append(
                Message(
                    "reading", f"Columns of {self.title} that are not used: {listing(unused, 10)}."
                )
            )

    def digest(self) -> str:
        if self.file_digest is not None:
            return self.file_digest
        columns = self.frame.iloc[:, sorted(self.used)]
        hashes = pd.util.hash_pandas_object(columns, index=False)
        return hashlib.sha256(hashes.to_numpy().tobytes()).hexdigest()


def fold(header: object) -> str:
    return " ".join(str(header).translate(INVISIBLE).replace("_", " ").split()).casefold()


def listing(values: Iterable[object], most: int = 5, total: int | None = None) -> str:
    values = list(values)
    shown = [repr(str(v)[:60]) if isinstance(v, str) else str(v) for v in values[:most]]
    rest = (len(values) if total is None else total) - len(shown)
    return ", ".join(shown) + (f" and {rest:,} more" if rest else "")


def counted(count: int | np.integer, noun: str) -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


def find_header(rows: Sequence[Sequence[object]], wanted: Iterable[str]) -> tuple[int, int, int]:
    """The header among a file's first rows: its position, wanted names and filled cells.

    It is the first row with the most wanted names or, failing that, with the most cells.
    """
    names = {fold(name) for name in wanted}
    hits = [len(names.intersection(map(fold, row))) for row in rows]
    filled = [sum(bool(str(cell).strip()) for cell in row) for row in rows]
    # One name alone may be a line of a preamble, such as "Year,2019".
    measure = hits if max(hits) > 1 else list(map(operator.add, hits, filled))
    position = measure.index(max(measure))
    return position, hits[position], filled[position]


def table_below_header(
    cells: pd.DataFrame, header: Sequence[object], header_line: int, source: str, line_word: str
) -> Table:
    """The rows of a text file or sheet, without empty rows and repeats of the header."""
    notes = []
    if header_line > 1:
        notes.append(
            Message(
                "reading",
                f"{source}: the header is {line_word} {header_line}; what is above is unused.",
            )
        )
    width = cells.shape[1]
    padded = [*header, *[""] * (width - len(header))]
    keep = np.ones(len(cells), bool)
    for pattern, noun in (([""] * width, "empty row"), (padded, "repeated header")):
        matching = np.flatnonzero(cells[0].array == pattern[0])
        for position in range(1, width):
            if len(matching):
                matching = matching[cells[position].array[matching] == pattern[position]]
        if len(matching):
            keep[matching] = False
            notes.append(Message("reading", f"{source}: {counted(len(matching), noun)} skipped."))
    frame = cells if keep.all() else cells[keep].reset_index(drop=True)
    frame.columns = pd.Index([str(name).strip() for name in padded], dtype=object)
    lines = np.flatnonzero(keep) + header_line + 1
    return Table(frame, source, source, True, lines, line_word, notes=notes)
