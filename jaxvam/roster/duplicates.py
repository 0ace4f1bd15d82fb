"""One score per student, year and subject, and what became of the other rows."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxvam.errors import DataError, Message, Private
from jaxvam.options.reading import ReadOptions
from jaxvam.roster.formula.parse import Formula
from jaxvam.roster.guards.subjects import name_the_difference
from jaxvam.roster.keys import ONLY_YEAR, Cells, has_years
from jaxvam.tables.table import Table, counted, listing

MOST_EXAMINED = 10_000  # cells, in the search for a column that tells their rows apart


class Scores(NamedTuple):
    values: pd.DataFrame  # the formula's variables, sorted by cell
    row: Int[np.ndarray, " scores"]  # the input row that stands for each score
    row_score: Int[np.ndarray, " rows"]  # -1 where the row gave none
    set_aside: Bool[np.ndarray, " rows"]  # rows that lost to the first, the last or the highest


def one_score_each(
    table: Table,
    cells: Cells,
    variables: pd.DataFrame,
    scored: Bool[np.ndarray, " rows"],
    complete: Bool[np.ndarray, " rows"],
    responses: list[str],
    rule: str,
) -> Scores:
    """Rows that agree in score and covariates count once; `rule` settles the others."""
    cell = cells.number()
    if rule == "error" and np.any(scored & ~complete):
        # A retest is a retest even if one of its rows lacks a covariate.
        _Repeats(cell, scored, "first").refuse_differences(table, cells, variables[responses])
    repeats = _Repeats(cell, scored & complete, rule, variables[responses].to_numpy())
    row_score = np.full(len(table), -1, np.int32)
    row_score[repeats.rows] = repeats.score
    values = variables.iloc[repeats.chosen].reset_index(drop=True)
    set_aside = np.zeros(len(table), bool)
    is_widespread = rule != "error" and 2 * len(repeats.others) > len(repeats.chosen)
    if is_widespread and (hint := repeats.hint(table, cells, repeats.others)):
        table.notes.append(
            Message(
                "duplicates-merged",
                "duplicates= made one score of several for many students",
                Private(f": {hint}", "."),
            )
        )
    if rule == "error":
        repeats.refuse_differences(table, cells, variables)
    elif rule == "mean":
        numeric = [name for name in variables if variables[name].dtype.kind == "f"]
        repeats.refuse_differences(table, cells, variables.drop(columns=numeric), averaging=True)
        for name in numeric:
            values[name] = repeats.mean(variables[name].to_numpy())
    else:
        for name in variables:
            set_aside[repeats.differing(variables[name])] = True
        row_score[set_aside] = -1
    return Scores(values, repeats.chosen, row_score, set_aside)


def require_one_occasion(
    table: Table,
    cells: Cells,
    frame: pd.DataFrame,
    scored: Bool[np.ndarray, " rows"],
    formula: Formula,
    options: ReadOptions,
) -> None:
    """Unless year=None says so, `duplicates=` must not merge years whose column was not found."""
    if options.year is None or has_years(table, options):
        return
    names = formula.responses
    try:
        one_score_each(table, cells, frame[names], scored, scored, names, "error")
    except DataError as clash:
        headers = listing(map(str, table.frame.columns), 20)
        raise DataError(
            f"{table.title} has no column 'year'; it has {headers}. Name the year column with "
            "year= (--year). A file of one occasion needs none, but then: "
            + str(clash).replace(f" in year {ONLY_YEAR}", ""),
            code="missing-column",
        ) from None


def accounting(
    table: Table,
    scores: Scores,
    scored: Bool[np.ndarray, " rows"],
    complete: Bool[np.ndarray, " rows"],
    taught: Bool[np.ndarray, " rows"],
    rule: str,
) -> dict[str, int]:
    repeated = "averaged with another row's score" if rule == "mean" else "repeated another row"
    counts = {
        "gave a score": len(scores.row),
        repeated: np.sum(scores.row_score >= 0) - len(scores.row),
        f"set aside for the student's {rule} score of the year": np.sum(scores.set_aside),
        "lost the score to a missing covariate": np.sum(scored & ~complete),
        "had a teacher and no score": np.sum(~scored & taught),
        "had no teacher and no score": np.sum(~scored & ~taught),
        "left out by where=": 0 if table.whole is None else len(table.whole) - len(table),
    }
    return {phrase: int(count) for phrase, count in counts.items() if count}


class _Repeats:
    """Rows grouped by cell, with one chosen from each group."""

    def __init__(
        self,
        cell: Int[np.ndarray, " rows"],
        rows: Bool[np.ndarray, " rows"],
        rule: str,
        scores: Float[np.ndarray, "rows responses"] | None = None,
    ) -> None:
        positions = np.flatnonzero(rows)[:: -1 if rule == "last" else 1]
        if rule == "highest" and scores is not None and scores.size:
            positions = positions[np.argsort(-scores[positions, 0], kind="stable")]
        self.cell = cell
        self.rows = positions[np.argsort(cell[positions], kind="stable")]
        first = np.diff(cell[self.rows], prepend=-1) != 0
        self.score = first.cumsum() - 1
        self.chosen = self.rows[first]
        self.others = self.rows[~first]
        self.chosen_for_others = self.chosen[self.score[~first]]

    def differing(self, column: pd.Series) -> Int[np.ndarray, " some"]:
        ours, theirs = column.iloc[self.others], column.iloc[self.chosen_for_others]
        are_blank = ours.isna().to_numpy() & theirs.isna().to_numpy()
        return self.others[(ours.to_numpy() != theirs.to_numpy()) & ~are_blank]

    def mean(self, values: Float[np.ndarray, " rows"]) -> Float[np.ndarray, " scores"]:
        ascending = np.lexsort((values[self.rows], self.score))  # the same sum in any row order
        return np.bincount(self.score, values[self.rows][ascending]) / np.bincount(self.score)

    def hint(self, table: Table, cells: Cells, repeated: Int[np.ndarray, " some"]) -> str | None:
        """What to do, if a column tells apart the rows in the cells of these."""
        examined = np.unique(self.cell[repeated])[:MOST_EXAMINED]
        rows = self.rows[np.isin(self.cell[self.rows], examined)]
        return name_the_difference(table, cells, rows) if len(rows) else None

    def refuse_differences(
        self, table: Table, cells: Cells, variables: pd.DataFrame, averaging: bool = False
    ) -> None:
        if not len(self.others):
            return
        for name in variables:
            clashes = np.unique(self.cell[self.differing(variables[name])])
            if not len(clashes):
                continue
            rows = self.rows[self.cell[self.rows] == clashes[0]]
            more = ""
            if len(clashes) > 1:
                examples = "; ".join(cells.name(clash) for clash in clashes[1:4])
                more = (
                    f" So it is for {counted(len(clashes) - 1, f'more {cells.noun}')}: {examples}."
                )
            choices = '"first", "last"' + ', "mean"' * (not averaging) + ' or "highest"'
            remedy = f"correct the rows, or choose with duplicates={choices} (--duplicates)."
            if not averaging:
                remedy = self.hint(table, cells, self.differing(variables[name])) or remedy
            raise DataError(
                f"Column {name!r} has different values for {cells.name(clashes[0])}: "
                f"{listing(variables[name].iloc[rows])} on {table.where(rows)}.{more} A student "
                f"has one score a year{'' if cells.subject is None else ' in a subject'}: {remedy}",
                code="duplicate-scores",
            )
