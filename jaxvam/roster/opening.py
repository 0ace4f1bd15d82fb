"""The first look at a user's input: which rows are kept, and each one's keys and score.

That is enough to choose a model, which decides how the rest is read.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxvam.annotations import Source
from jaxvam.errors import DataError, Message
from jaxvam.options.reading import ReadOptions
from jaxvam.roster.formula.parse import Formula
from jaxvam.roster.keys import ONLY_YEAR, Cells, RowMask, RowValues, mark_ids, read_keys
from jaxvam.roster.terms import TermRoles, find_term_roles
from jaxvam.tables.ids import Coded, distinct, match_subjects, texts
from jaxvam.tables.numeric import parse_numbers, read_numbers
from jaxvam.tables.selection import select_rows
from jaxvam.tables.sources import load_table
from jaxvam.tables.table import Table, count_of, listing
from jaxvam.tables.terms import add_years_of_terms
from jaxvam.tables.times import NUMBER
from jaxvam.tables.years import year_key

NOT_A_SCORE = "Correct it; or if it is missing, leave it blank or name it in missing_scores=."


class KeyedRows(NamedTuple):
    """The keys and the scores of the data's rows."""

    keys: Cells
    responses: dict[str, RowValues]  # the columns on the formula's left side
    is_scored: RowMask  # with `score=None`, every row that has its keys
    terms: TermRoles | None = None  # with them, only a year's last score `is_scored`

    @property
    def has_score(self) -> RowMask:
        """Whether each row has a score that is used: a year's last, or with terms its first."""
        return self.is_scored if self.terms is None else self.is_scored | self.terms.is_start

    def without_scores(self, rows: RowMask) -> "KeyedRows":
        """Return the same keys, with the scores of these rows missing."""
        responses = {name: np.where(rows, np.nan, y) for name, y in self.responses.items()}
        terms = self.terms and TermRoles._make(role & ~rows for role in self.terms)
        return KeyedRows(self.keys, responses, self.is_scored & ~rows, terms)


def open_tables(
    data: Source, links: Source | None, responses: list[str], options: ReadOptions
) -> list[Table]:
    """Return the table of the data, which has these score columns, and then that of any links."""
    keys = options.key_columns
    tables = [load_table(data, "data", [*keys, *responses], options)]
    if links is not None:
        tables.append(load_table(links, "links", [*keys, options.weight_column], options))
    return tables


def read_keyed_rows(tables: list[Table], formula: Formula, options: ReadOptions) -> KeyedRows:
    """Apply `where=` to the tables in place, and read the data's keys and scores."""
    table = tables[0]
    for source in tables:
        add_years_of_terms(source, options.term, options.year)
    select_rows(tables, options)
    keys = read_keys(table, options, ONLY_YEAR)
    responses = {name: read_scores(table, name, keys, options) for name in formula.responses}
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
    if options.term is None:
        return KeyedRows(keys, responses, is_scored)
    terms = find_term_roles(table, options.term, keys, responses[formula.responses[0]], is_scored)
    return KeyedRows(keys, responses, terms.is_last, terms)


def read_scores(table: Table, name: str, keys: Cells, options: ReadOptions) -> RowValues:
    """Read a column of scores, with NaN for a blank and for each code of `missing_scores=`."""
    if options.formula is None:
        column = table.role("score", name)
    else:
        column = table.column(name, "Name the score on the formula's left side.")
    if options.missing_scores:
        is_code = _are_codes(table, column, keys.subject, options.missing_scores)
        blanked = f"{count_of(is_code.sum(), 'cell')} of column {column.name!r}"
        table.notes.append(Message("reading", f"missing_scores= makes {blanked} missing."))
        column = column.mask(is_code)
    return read_numbers(table, column, NOT_A_SCORE)


def _are_codes(table: Table, column: pd.Series, subject: Coded | None, entries: tuple) -> RowMask:
    """Tell which cells hold one of these numbers or words. "math=0" holds for one subject."""
    codes, labels = distinct(table, column)
    spellings = np.array([*map(year_key, texts(labels)), None], object)
    numbers = parse_numbers(replace(table, notes=[]), column)[0]
    subjects = pd.Index([]) if subject is None else subject.labels
    is_missing = np.zeros(len(column), bool)
    for entry in entries:
        name, _, code = entry.rpartition("=")
        has_code = (spellings == year_key(code))[codes]
        if NUMBER.fullmatch(code):  # a number matches however it is written
            has_code |= numbers == float(code)
        if name:
            if subject is None or (position := match_subjects(pd.Index([name]), subjects)[0]) < 0:
                text = f"missing_scores= names {name!r}, which is no subject. Check subject=."
                raise DataError(text, code="bad-option")
            has_code &= subject.codes == position
        is_missing |= has_code
    return is_missing
