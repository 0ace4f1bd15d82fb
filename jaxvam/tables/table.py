"""A table as it was read, which can find a column by name and point at rows in a message."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jaxvam.errors import DataError, Message

FRAME = "DataFrame"  # the source of a table that came from no file
# For str.translate, to delete byte-order marks, zero-width spaces and marks of direction.
INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))


@dataclass
class Table:
    """The user's data or links, with where each row came from and what was noticed in reading.

    Any function that is given a table may add to its `notes` and `warnings`, for the user.
    """

    frame: pd.DataFrame
    source: str  # the file's name, or FRAME
    title: str  # what messages call it

    untyped: bool = False  # true of text files and sheets, whose columns have no type
    lines: Int[np.ndarray, " rows"] | None = None  # each row's number in the file
    line_word: str = "row"  # what messages call those numbers
    delimiter: str | None = None
    decimal: str | None = None  # the decimal mark, if the user gave it
    sheet: str | None = None  # the name of the sheet, or of the frame in an R workspace
    stored_dates: dict[str, pd.Series] = field(default_factory=dict)  # as Stata or R counts them
    file_digest: str | None = None

    # These are filled in as the columns are read.
    notes: list[Message] = field(default_factory=list)
    warnings: list[Message] = field(default_factory=list)
    heeded: set[str] = field(default_factory=set)  # which of encoding, decimal and sheet mattered
    used: set[int] = field(default_factory=set)  # the positions of the columns that were read
    ids: set[int] = field(default_factory=set)  # those of IDs and scores, which guards pass over

    # These are set if `where=` has left out any rows.
    whole: "Table | None" = None  # the table with all of its rows
    kept: Bool[np.ndarray, " all_rows"] | None = None
    left_by: pd.Categorical | None = None  # for each row left out, the column that it failed on

    def __len__(self) -> int:
        return len(self.frame)

    def aside(self, rows: Bool[np.ndarray, " rows"]) -> "Table":
        """Return some rows as a new table, whose reading adds no notes or warnings to this one."""
        return replace(
            self,
            frame=self.frame[rows],
            lines=None if self.lines is None else self.lines[rows],
            notes=[],
            warnings=[],
            heeded=set(),
            used=set(),
            whole=None,
        )

    def keep(self, left_by: pd.Categorical) -> None:
        """Drop, in place, each row for which `left_by` names a column whose condition it failed."""
        rows = left_by.codes < 0
        self.whole = replace(self, notes=[], warnings=[])
        self.kept = rows
        self.left_by = left_by[~rows]
        self.frame = self.frame[rows]
        if self.lines is not None:
            self.lines = self.lines[rows]

    def has(self, name: str | None) -> bool:
        return name is not None and self.find(name) is not None

    def find(self, name: str) -> int | None:
        """Return a column's position. Case and spacing matter only where they tell two apart."""
        headers = [str(header) for header in self.frame.columns]
        positions = [i for i, header in enumerate(headers) if header == name]
        if not positions:
            positions = [i for i, header in enumerate(headers) if fold(header) == fold(name)]
        if len(positions) > 1:
            raise DataError(
                f"{self.title} has {len(positions)} columns called {name!r} "
                f"(columns {listing(i + 1 for i in positions)}). Rename or remove all but one.",
                code="bad-columns",
            )
        return positions[0] if positions else None

    def column(self, name: str, remedy: str) -> pd.Series:
        """Return a column and mark it as used. If it is absent, the error ends with `remedy`."""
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
        if header != name and position not in self.used:
            self.notes.append(
                Message("reading", f"Column {header!r} of {self.title} is used for {name!r}.")
            )
        self.used.add(position)
        return self.frame.iloc[:, position].rename(header)

    def role(self, argument: str, name: str) -> pd.Series:
        """Return the column `name`, which the user gave as `argument`, such as "teacher"."""
        remedy = f"Name the {argument} column with {argument}= (--{argument})."
        if argument in ("year", "score"):
            remedy += " For a table with a column per year, see jaxvam.from_wide."
        return self.column(name, remedy)

    def where(self, rows: Bool[np.ndarray, " rows"] | Int[np.ndarray, " some"]) -> str:
        """Return words for a message that locate rows, such as "lines 4, 7 of scores.csv"."""
        positions = np.flatnonzero(rows) if rows.dtype == bool else np.sort(rows)
        labels = (self.frame.index if self.lines is None else self.lines)[positions[:5]]
        word = self.line_word + ("s" if len(positions) > 1 else "")
        return f"{word} {listing(labels, total=len(positions))} of {self.title}"

    def is_categorical(self, column: pd.Series) -> bool:
        """Return whether the user made a column categorical. Text files' columns never count."""
        return not self.untyped and isinstance(column.dtype, pd.CategoricalDtype)

    def note_unused_columns(self) -> None:
        headers = [str(name) for i, name in enumerate(self.frame.columns) if i not in self.used]
        if unused := listing(filter(None, headers), 10):
            self.notes.append(
                Message("reading", f"Columns of {self.title} that are not used: {unused}.")
            )

    def digest(self) -> str:
        """Return the SHA-256 of the file or, for a frame, of the columns that were used."""
        if self.file_digest is not None:
            return self.file_digest
        columns = self.frame.iloc[:, sorted(self.used)]
        hashes = pd.util.hash_pandas_object(columns, index=False)
        return hashlib.sha256(hashes.to_numpy().tobytes()).hexdigest()


def fold(header: object) -> str:
    """Return the spelling by which column names are compared: "Student_ID " is "student id"."""
    return " ".join(str(header).translate(INVISIBLE).replace("_", " ").split()).casefold()


def listing(values: Iterable[object], most: int = 5, total: int | None = None) -> str:
    """Return the first few values for a message, as in "'a', 'b' and 3 more".

    `total` is how many there are in all, if `values` has only the first of them.
    """
    values = list(values)
    shown = [repr(str(v)[:60]) if isinstance(v, str) else str(v) for v in values[:most]]
    n_more = (len(values) if total is None else total) - len(shown)
    return ", ".join(shown) + (f" and {n_more:,} more" if n_more else "")


def count_of(count: int | np.integer, noun: str) -> str:
    """Return a count with its noun, as in "1 row" or "1,200 rows"."""
    return f"{count:,} {noun}" + ("" if count == 1 else "s")
