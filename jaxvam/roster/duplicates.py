"""One score for each *cell* (a student, year and subject), where the data has several rows."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxvam.errors import DataError, Message, Private
from jaxvam.options.reading import ReadOptions
from jaxvam.roster.guards.shared import few_valued_columns
from jaxvam.roster.keys import Cells, RowCodes, RowMask, RowValues, ScoreRows, has_years
from jaxvam.tables.table import Table, listing

# In the search for a column, such as the subject, that tells a cell's rows apart:
MOST_EXAMINED = 10_000  # cells
MOST_VALUES = 12  # of such a column
TOLD_APART = 0.9  # of the clashing cells; real files have retests as well


class Scores(NamedTuple):
    """The scores, sorted by cell, and the rows that they came from."""

    values: pd.DataFrame  # each score's variables: its own column, and the covariates
    row: ScoreRows
    row_score: RowCodes  # the score that each row gave, or -1
    set_aside: RowMask  # the rows that lost to their cell's first, last or highest score


def one_score_each(
    table: Table,
    cells: Cells,
    variables: pd.DataFrame,
    is_scored: RowMask,
    is_complete: RowMask,
    responses: list[str],
    rule: str,
) -> Scores:
    """Return one score for each cell, from the rows that have a score and all their covariates.

    Rows that agree in all `variables` count once. Others are settled by the `rule` of
    `duplicates=`. `responses` are the variables that hold the score.
    """
    if rule == "error" and np.any(is_scored & ~is_complete):
        # A retest is a retest even if one of its rows lacks a covariate.
        _RowsByCell(table, cells, np.flatnonzero(is_scored)).refuse_clashes(variables[responses])
    preferred = np.flatnonzero(is_scored & is_complete)
    if rule == "last":
        preferred = preferred[::-1]
    elif rule == "highest" and responses:
        heights = variables[responses[0]].to_numpy()[preferred]
        preferred = preferred[np.argsort(-heights, kind="stable")]
    grouped = _RowsByCell(table, cells, preferred)
    row_score = np.full(len(table), -1, np.int32)
    row_score[grouped.rows] = grouped.score
    values = variables.iloc[grouped.chosen].reset_index(drop=True)
    set_aside = np.zeros(len(table), bool)
    is_widespread = rule != "error" and 2 * len(grouped.others) > len(grouped.chosen)
    if is_widespread and (advice := grouped.advice(grouped.others)):
        text = "duplicates= made one score of several for many students"
        table.notes.append(Message("duplicates-merged", text, Private(f": {advice}", ".")))
    if rule == "error":
        grouped.refuse_clashes(variables)
    elif rule == "mean":
        numeric = [name for name in variables if variables[name].dtype.kind == "f"]
        grouped.refuse_clashes(variables.drop(columns=numeric))
        for name in numeric:
            values[name] = grouped.mean(variables[name].to_numpy())
    else:
        for name in variables:
            set_aside[grouped.differing(variables[name])] = True
        row_score[set_aside] = -1
    return Scores(values, grouped.chosen, row_score, set_aside)


def require_one_occasion(
    table: Table, cells: Cells, scores: pd.DataFrame, is_scored: RowMask, options: ReadOptions
) -> None:
    """Refuse data with no column of years in which a student has several different `scores`.

    The column may have another name, and `duplicates=` must not merge the years in silence.
    """
    if options.year is None or has_years(table, options):
        return
    try:
        _RowsByCell(table, cells, np.flatnonzero(is_scored)).refuse_clashes(scores)
    except DataError as clash:
        raise DataError(
            f"{table.title} has no column 'year'. Name the year column with year= (--year). A file "
            f"of one occasion needs none, but then: {clash}",
            code="missing-column",
        ) from None


class _RowsByCell:
    """Some rows, grouped by cell. In each cell, the one that comes first in `rows` is chosen."""

    def __init__(self, table: Table, cells: Cells, rows: Int[np.ndarray, " some"]) -> None:
        self.table = table
        self.cells = cells
        self.cell = cells.number()
        self.rows = rows[np.argsort(self.cell[rows], kind="stable")]
        is_first = np.diff(self.cell[self.rows], prepend=-1) != 0
        self.score = is_first.cumsum() - 1  # for each of `self.rows`, its position in `chosen`
        self.chosen = self.rows[is_first]
        self.others = self.rows[~is_first]
        self.chosen_for_others = self.chosen[self.score[~is_first]]

    def differing(self, column: pd.Series) -> Int[np.ndarray, " some"]:
        """Return the rows whose value is not that of their cell's chosen row."""
        others, chosen = column.iloc[self.others], column.iloc[self.chosen_for_others]
        are_blank = others.isna().to_numpy() & chosen.isna().to_numpy()
        return self.others[(others.to_numpy() != chosen.to_numpy()) & ~are_blank]

    def mean(self, values: RowValues) -> Float[np.ndarray, " scores"]:
        ascending = np.lexsort((values[self.rows], self.score))  # the same sum in any row order
        return np.bincount(self.score, values[self.rows][ascending]) / np.bincount(self.score)

    def refuse_clashes(self, variables: pd.DataFrame) -> None:
        """Refuse the data if the rows of one cell differ in any of these variables."""
        for name in variables:
            differing = self.differing(variables[name])
            if len(clashes := np.unique(self.cell[differing])):
                rows = self.rows[self.cell[self.rows] == clashes[0]]
                remedy = 'correct them, or choose with duplicates= (--duplicates), such as "last".'
                raise DataError(
                    f"Column {name!r} has different values for {self.cells.name(clashes[0])}: "
                    f"{listing(variables[name].iloc[rows])} on {self.table.where(rows)}. A "
                    f"{self.cells.noun} has one score, and rows differ in {len(clashes):,}: "
                    f"{self.advice(differing) or remedy}",
                    code="duplicate-scores",
                )

    def advice(self, repeats: Int[np.ndarray, " some"]) -> str | None:
        """Return a remedy if some column tells apart the rows in the cells of these `repeats`."""
        examined = np.unique(self.cell[repeats])[:MOST_EXAMINED]
        rows = self.rows[np.isin(self.cell[self.rows], examined)]
        # Other rows are looked at too, since on a few clashing ones any column has few values.
        sample = np.append(rows, np.arange(0, len(self.table), 1 + len(self.table) // 2000))
        telling = []
        for name, (codes, labels) in few_valued_columns(self.table, sample, MOST_VALUES):
            n_values = pd.Series(codes[: len(rows)]).groupby(self.cell[rows]).nunique()
            if (told_apart := np.mean(n_values > 1)) >= TOLD_APART:
                # Among equals, fewer values are better, and words are better than numbers.
                rank = (-round(told_apart, 2), len(labels), labels.dtype.kind != "O")
                telling.append((rank, name, sorted(labels.tolist(), key=str)))
        if not telling:
            return None
        _, name, values = min(telling)
        text = f"column {name!r} tells these rows apart, with {listing(values)}. "
        if self.cells.subject is None:
            text += f"If those are subjects, give subject={name!r} (--subject). "
        return (
            f"{text}If they are terms, give term={name!r} (--term), or keep one, as in "
            f"where={{{name!r}: {values[0]!r}}} (--where). If they are retests, choose with "
            "duplicates=."
        )
