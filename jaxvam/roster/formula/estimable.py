"""Refusals of scores and covariates from which nothing could be estimated."""

import numpy as np
from jaxtyping import Float, Int

from jaxvam.errors import DataError
from jaxvam.roster.formula.matrix import Regression
from jaxvam.tables.ids import Coded
from jaxvam.tables.numeric import LARGEST
from jaxvam.tables.table import Table, counted, listing

COLLINEAR = 1e-7  # the share of a column's length that the columns before it must leave over
NO_RESIDUAL = 1e-12
CODES_FOR_MISSING = (-9999, -999, -99, -9, -1, 0, 99, 999, 9999)
BLOCK = 20_000


def require_finite(
    table: Table, matrix: Float[np.ndarray, "n k"], names: list[str], row: Int[np.ndarray, " n"]
) -> None:
    if matrix.size and not (matrix.min() >= -LARGEST and matrix.max() <= LARGEST):
        faulty = ~(abs(matrix) <= LARGEST)
        column = faulty.any(axis=0).argmax()
        raise DataError(
            f"The formula gives an infinite or undefined value for {names[column]} on "
            f"{table.where(row[faulty[:, column]])}. Correct those rows, or change the formula."
        )


def check_scores(
    table: Table, y: Float[np.ndarray, " n"], year: Coded, row: Int[np.ndarray, " n"], column: str
) -> None:
    if not np.ptp(y) > 1 / LARGEST:
        raise DataError(
            f"Every score in column {column!r} is {y[0]:g}, so there is no variation to explain. "
            "Check that score= or the formula names the column of scores."
        )
    for position, label in enumerate(year.labels):
        within = year.codes == position
        scores = y[within]
        if len(scores) == 1:
            table.warnings.append(
                f"Year {label} has a single score ({table.where(row[within])}), which cannot "
                "give its variance. Check that row's year."
            )
        elif len(scores) and np.ptp(scores) == 0:
            raise DataError(
                f"Every score of year {label} in column {column!r} is {scores[0]:g} "
                f"({table.where(row[within])}). If that year had no test, leave its scores blank."
            )
    for code in {y.min(), y.max()}.intersection(CODES_FOR_MISSING):
        others = y[y != code]
        if len(others) > 20 and abs(others - code).min() > 3 * others.std() > 0:
            table.warnings.append(
                f"The score {code:g} on {table.where(row[y == code])} is far from all others, and "
                "is used as a real score. If it means missing, leave it blank."
            )


def check_size(regression: Regression) -> None:
    scores, fixed = regression.x.shape
    if fixed >= scores:
        raise DataError(
            f"There are {counted(fixed, 'fixed effect')} and only {counted(scores, 'score')}. "
            "A fit needs more scores than fixed effects: simplify the formula, or add data."
        )


def check_rank(regression: Regression) -> None:
    """Judged on columns of unit length, so that units of measurement do not matter."""
    names, fixed = regression.names, len(regression.names)
    triangle = np.empty((0, fixed + 1))
    for start in range(0, len(regression.y), BLOCK):  # in blocks, to spare a copy of x
        rows = slice(start, start + BLOCK)
        block = np.column_stack([regression.x[rows], regression.y[rows]])
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, block]), mode="r"))
    lengths = np.linalg.norm(triangle, axis=0)
    if empty := [names[index] for index in np.flatnonzero(lengths[:fixed] < 1 / LARGEST)]:
        raise DataError(
            f"The fixed-effect column {listing(empty)} is 0 for every score, so it cannot be "
            "estimated. Remove it from the formula, or merge categories that never occur together."
        )
    triangle = triangle / lengths
    left_over = abs(np.diag(triangle))
    for index in np.flatnonzero(left_over[:fixed] < COLLINEAR)[:1]:
        weights = np.linalg.solve(triangle[:index, :index], triangle[:index, index])
        partners = [names[other] for other in np.flatnonzero(abs(weights) > 1e-5)]
        raise DataError(
            f"The covariates are collinear: {names[index]!r} is a combination of "
            f"{listing(partners, 10)}. Remove one of them from the formula, or center() a "
            "covariate that hardly varies around a large mean."
        )
    if left_over[fixed] < NO_RESIDUAL:
        raise DataError(
            f"The covariates ({listing(names, 10)}) give the scores exactly, so there is no "
            "variation to explain. Remove the covariate that is made from the score."
        )
