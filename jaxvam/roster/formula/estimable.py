"""Checks that a formula's fixed effects can be estimated: X must be finite and of full rank."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import sparse

from jaxvam.annotations import Json
from jaxvam.errors import DataError, Message, Private
from jaxvam.roster.formula.derived import as_written
from jaxvam.roster.formula.matrix import Regression, build_regression
from jaxvam.roster.formula.parse import Formula, mistaken_arithmetic
from jaxvam.roster.keys import ScoreRows
from jaxvam.roster.roster import Roster
from jaxvam.tables.numeric import LARGEST
from jaxvam.tables.table import Table, count_of, listing

COLLINEAR = 1e-7  # the share of a column's length that the columns before it must leave over
NO_RESIDUAL = 1e-12  # the same, of the scores


def checked_regression(
    table: Table, formula: Formula, values: pd.DataFrame, row: ScoreRows
) -> Regression:
    """Return the formula's regression, or refuse an X that is not finite. Its rank is not checked.

    Any notes and warnings about the formula are added to `table`.
    """
    regression = build_regression(formula, values)
    table.warnings += mistaken_arithmetic(formula)
    if row_bound := regression.encoding["row_bound"]:
        text = (
            f"The formula's {listing(row_bound)} depends on other rows. It is computed over those "
            "that give a score, in order of student and year, and predict cannot repeat it."
        )
        table.notes.append(Message("row-bound-term", text))
    x = regression.x
    require_finite(table, x.rest, [regression.names[n] for n in x.places[x.n_cells :]], row)
    return regression


def with_regression(
    roster: Roster, formula: Formula, regression: Regression, encoding: Json
) -> Roster:
    """Return the roster with the regression's X, and with `encoding` added to its own."""
    _require_spare_scores(*regression.x.shape)
    names = [as_written(name, formula.derived) for name in regression.names]
    encoding = roster.fixed.encoding | regression.encoding | encoding
    fixed = replace(roster.fixed, x=regression.x, names=names, encoding=encoding)
    return replace(roster, fixed=fixed)


def require_finite(
    table: Table, matrix: np.ndarray | sparse.csr_array, names: list[str], row: ScoreRows
) -> None:
    """Refuse a matrix, whose columns have these `names`, if it has an infinite or NaN entry."""
    entries = matrix if isinstance(matrix, np.ndarray) else matrix.data
    if entries.size and not (entries.min() >= -LARGEST and entries.max() <= LARGEST):
        dense = matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
        is_faulty = ~(abs(dense) <= LARGEST)
        column = is_faulty.any(axis=0).argmax()
        raise DataError(
            f"The formula gives an infinite or undefined value for {names[column]} on "
            f"{table.where(row[is_faulty[:, column]])}. Correct those rows, or change the formula.",
            code="bad-formula",
        )


def _require_spare_scores(n_scores: int, n_fixed: int) -> None:
    if n_fixed >= n_scores:
        raise DataError(
            f"There are {count_of(n_fixed, 'fixed effect')} and only "
            f"{count_of(n_scores, 'score')}. A fit needs more scores than fixed effects: simplify "
            "the formula, or add data.",
            code="not-estimable",
        )


def of_full_rank(
    table: Table, regression: Regression, optional: Collection[int] = (), what: str = "score"
) -> Regression:
    """Return the regression without the columns that are combinations of those before them.

    Such a column is dropped if it is `optional`, or if it comes from categories that never occur
    together. Any other is refused, and so is an X that gives exactly `what` is fitted.
    """
    names, x = regression.names, regression.x
    # The QR triangle has the lengths and angles of the columns of X and y. They are scaled to a
    # length of 1, so that units of measurement do not matter.
    triangle = x.triangle(regression.y)[:, [*np.argsort(x.places), -1]]
    lengths = np.linalg.norm(triangle, axis=0)
    _require_spare_scores(len(regression.y), int(np.sum(lengths[:-1] > 0)))
    scaled = triangle / np.where(lengths < 1 / LARGEST, np.inf, lengths)
    kept, repeats = [], []
    aliases: list[list] = []
    basis = np.empty((len(scaled), 0))  # orthonormal, and spanning the kept columns
    for place, column in enumerate(scaled.T[:-1]):
        residual = _residual(column, basis)
        if np.linalg.norm(residual) >= COLLINEAR:
            kept.append(place)
            basis = np.column_stack([basis, residual / np.linalg.norm(residual)])
        elif place in optional:
            repeats.append(place)
        else:
            weights = np.linalg.solve(basis.T @ scaled[:, kept], basis.T @ column).tolist()
            partners = {n: w for n, w in zip(kept, weights, strict=True) if abs(w) > 1e-5}
            _require_empty_cell(regression, place, list(partners))
            unscaled = [[n, w * lengths[place] / lengths[n]] for n, w in partners.items()]
            aliases.append([place, unscaled])
    if np.linalg.norm(_residual(scaled[:, -1], basis)) < NO_RESIDUAL:
        raise DataError(
            f"The covariates ({listing(names, 10)}) give the {what}s exactly, so there is no "
            f"variation to explain. Remove the covariate that is made from the {what}.",
            code="not-estimable",
        )
    if len(kept) == len(names):
        return regression
    if aliases:
        dropped = count_of(len(aliases), "fixed-effect column")
        text = f"Dropped {dropped}, since some combinations of categories have no score"
        examples = Private(f": {listing(names[place] for place, _ in aliases)}")
        table.notes.append(Message("left-out", text, examples, "."))
    encoding = regression.encoding | {"aliases": aliases, "repeats": repeats}
    return regression._replace(x=x.select(kept), names=[names[n] for n in kept], encoding=encoding)


def _residual(column: Float[np.ndarray, " n"], basis: Float[np.ndarray, "n kept"]) -> np.ndarray:
    for _ in range(2):  # the second pass takes off the rounding errors of the first
        column = column - basis @ (basis.T @ column)
    return column


def _require_empty_cell(regression: Regression, place: int, partners: list[int]) -> None:
    """Refuse a column that is a combination of its `partners`, unless an empty cell is the cause.

    An *empty cell* is a combination of an interaction's categories that has no score. It is the
    cause if all the partners belong to that interaction, or to terms within it.
    """
    names, factors = regression.names, regression.factors
    is_interaction = len(factors[place].intersection(regression.encoding["categories"])) > 1
    if is_interaction and all(factors[partner] <= factors[place] for partner in partners):
        return
    cause = f"is a combination of {listing(names[n] for n in partners)}"
    raise DataError(
        f"The covariates are collinear: {names[place]!r} "
        f"{cause if partners else 'is 0 for every score'}. Remove it from the formula, or center() "
        "a covariate that hardly varies around a large mean.",
        code="not-estimable",
    )
