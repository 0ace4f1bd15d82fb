"""The first look at a user's input: which rows are kept, and each one's keys and score.

That is enough to choose a model, which decides how the rest is read.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxvam.annotations import Source
from jaxvam.errors import DataError
from jaxvam.options.reading import ReadOptions
from jaxvam.roster.formula.parse import Formula
from jaxvam.roster.keys import ONLY_YEAR, Cells, mark_ids, read_keys
from jaxvam.roster.link_table import open_links
from jaxvam.roster.missing_scores import without_codes
from jaxvam.tables.numeric import read_numbers
from jaxvam.tables.selection import select_rows
from jaxvam.tables.sources import load_table
from jaxvam.tables.table import Table, listing

NOT_A_SCORE = "Correct it; or if it is missing, leave it blank or name it in missing_scores=."


class KeyedRows(NamedTuple):
    """The keys and the scores of the data's rows."""

    keys: Cells
    responses: dict[str, Float[np.ndarray, " rows"]]  # the columns on the formula's left side
    is_scored: Bool[np.ndarray, " rows"]  # with `score=None`, every row that has its keys


def open_tables(
    data: Source, links: Source | None, formula: Formula, options: ReadOptions
) -> list[Table]:
    """Return the table of the data, and after it that of the links if there are any."""
    table = load_table(data, "data", [*options.key_columns, *formula.responses], options)
    return [table] if links is None else [table, open_links(links, options)]


def read_keyed_rows(tables: list[Table], formula: Formula, options: ReadOptions) -> KeyedRows:
    """Apply `where=` to the tables, and read the data's students, years, subjects and scores."""
    table = tables[0]
    select_rows(tables, options)
    keys = read_keys(table, options, ONLY_YEAR)

    def column(name: str) -> pd.Series:
        if options.formula is None:
            return table.role("score", name)
        return table.column(name, "Name the score on the formula's left side.")

    responses = {
        name: read_numbers(
            table, without_codes(table, column(name), keys.subject, options), NOT_A_SCORE
        )
        for name in formula.responses
    }
    mark_ids(table, options, *responses, *filter(None, [options.weight, options.outcome]))
    if options.score is None:
        return KeyedRows(keys, responses, keys.placed)
    is_scored = np.logical_and.reduce([~np.isnan(values) for values in responses.values()])
    if not is_scored.any():
        raise DataError(
            f"Column {listing(formula.responses)} of {table.title} holds no scores. "
            "Name the column of scores with score= (--score).",
            code="bad-scores",
        )
    return KeyedRows(keys, responses, is_scored)
