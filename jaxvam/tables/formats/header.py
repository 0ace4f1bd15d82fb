"""Finding the header of a text file or a sheet, which may stand below a title."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxvam.errors import Message
from jaxvam.tables.table import Table, count_of, fold

HEADER_SEARCH_ROWS = 60

Rows: TypeAlias = Sequence[Sequence[object]]


class Header(NamedTuple):
    position: int  # among the rows, from 0
    n_wanted: int  # how many of the wanted column names it has
    n_filled: int  # how many of its cells are not blank


def find_header(rows: Rows, wanted: Iterable[str]) -> Header:
    """Return the first row with the most wanted names or, failing that, with the most cells."""
    wanted_names = set(map(fold, wanted))
    candidates = [
        Header(
            position,
            n_wanted=len(wanted_names.intersection(map(fold, row))),
            n_filled=sum(str(cell).strip() != "" for cell in row),
        )
        for position, row in enumerate(rows)
    ]
    best = max(candidates, key=lambda row: row.n_wanted)
    if best.n_wanted > 1:  # one name alone may be part of a title, such as "Year,2019"
        return best
    return max(candidates, key=lambda row: row.n_wanted + row.n_filled)


def table_below_header(
    cells: pd.DataFrame, header: Sequence[object], lines: np.ndarray, file_name: str, line_word: str
) -> Table:
    """Return the cells below a header as a table, less empty rows and repeats of the header.

    `lines` has the number of the header and then of each row, counted from 1 as an editor does.
    """
    notes = []
    if lines[0] > 1:
        notes.append(f"the header is {line_word} {lines[0]}; what is above is unused.")
    width = cells.shape[1]
    header = [*header, *[""] * (width - len(header))]
    is_kept = np.ones(len(cells), bool)
    for skipped_row, noun in (([""] * width, "empty row"), (header, "repeated header")):
        matching = np.arange(len(cells))
        for (_, column), text in zip(cells.items(), skipped_row, strict=True):
            matching = matching[column.array[matching] == text]
        if len(matching):
            is_kept[matching] = False
            notes.append(f"{count_of(len(matching), noun)} skipped.")
    frame = cells if is_kept.all() else cells[is_kept].reset_index(drop=True)
    # A column headed 2019 is the number 2019.0 in a sheet.
    names = [f"{name:.15g}" if isinstance(name, float) else str(name).strip() for name in header]
    frame.columns = pd.Index(names, dtype=object)
    return Table(
        frame,
        source=file_name,
        title=file_name,
        untyped=True,
        lines=lines[1:][is_kept],
        line_word=line_word,
        notes=[Message("reading", f"{file_name}: {note}") for note in notes],
    )
