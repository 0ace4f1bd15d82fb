"""Other scores for a fit's rows: drawn from it, or given by a user."""

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxvam.errors import DataError, Message, warn
from jaxvam.model.draws import Sampler
from jaxvam.results.effects import NUMBER, POINTS, addressed_effects, keys_by_draw
from jaxvam.results.record import Record
from jaxvam.roster.formula.matrix import response
from jaxvam.roster.formula.parse import parse_formula, quoted
from jaxvam.roster.formula.standardize import standard_scores
from jaxvam.roster.roster import Roster
from jaxvam.tables.table import counted

SAME_MEAN, SAME_SPREAD = 0.75, 0.2  # in deviations; and as a logarithm of their ratio


class Drawn:
    """Draws of a fit's scores, made on demand. Draw k does not depend on how many there are."""

    def __init__(self, record: Record, seed: int) -> None:
        if record.is_corrected:
            raise DataError(
                "Scores cannot be drawn from a fit that corrects its earlier scores for error, "
                "since it does not model their true values. Draw whole data with jaxvam.simulate "
                "and error=; refit takes any scores.",
                code="unsuitable-model",
            )
        found = record.estimates
        self.sampler = Sampler(record.units, record.link_matrix, found.theta, found.beta)
        self.fixed, self.seed = record.roster.fixed.x @ record.estimates.beta, seed

    def generator(self, k: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, k])

    def __getitem__(self, k: int) -> Float[np.ndarray, " scores"]:
        return self.fixed + self.sampler.draw(self.generator(k))


def simulated_scores(record: Record, n: int, seed: int) -> pd.DataFrame:
    roster, drawn = record.roster, Drawn(record, seed)
    values = np.empty((n, len(roster.origin.rows)))
    for k in range(n):
        values[k] = np.append(roster.tests.in_points(drawn[k], roster.scores), np.nan)[
            roster.origin.row_score
        ]
    return pd.DataFrame(values.T, roster.origin.rows, pd.RangeIndex(n, name="draw"), copy=False)


def true_effects(record: Record, n: int, seed: int) -> pd.DataFrame:
    """Those behind `simulated_scores`."""
    rows, drawn = addressed_effects(record, "teacher"), Drawn(record, seed)
    loadings = record.effects.loadings(record.estimates.theta)[rows[NUMBER].to_numpy()]
    values = [loadings @ drawn.sampler.latent(drawn.generator(k)).ravel() for k in range(n)]
    effects = np.ravel(values * rows[POINTS].to_numpy())
    return keys_by_draw(rows, pd.RangeIndex(n, name="draw")).assign(effect=effects)


def read_scores(
    record: Record, scores: pd.DataFrame | pd.Series | ArrayLike
) -> tuple[pd.Index, Float[np.ndarray, "columns scores"]]:
    """Each column's name and scores. Rows that gave one score between them are averaged."""
    roster = record.roster
    table = _in_row_order(scores, roster.origin.rows)
    if not table.columns.is_unique or table.columns.nlevels > 1 or table.shape[1] == 0:
        raise DataError(
            "refit needs one or more columns of scores, each with a name of its own.",
            code="bad-columns",
        )
    if texts := [name for name, kind in table.dtypes.items() if kind.kind not in "fiu"]:
        raise DataError(
            f"Column {texts[0]!r} does not hold numbers. Give refit only columns of scores, as "
            "fit.simulate() does.",
            code="bad-value",
        )
    values, is_used = table.to_numpy(float, na_value=np.nan).T, roster.origin.row_score >= 0
    if n_unused := int((~np.isnan(values[:, ~is_used])).any(0).sum()):
        warn(
            Message(
                "unused-values",
                f"refit leaves out the values in {counted(n_unused, 'row')} that gave the fit no "
                "score. To use them, fit data in which those rows have scores.",
            )
        )
    score, columns = roster.origin.row_score[is_used], np.empty((len(values), len(roster.scores.y)))
    for column, given in zip(columns, values, strict=True):
        column[:] = np.bincount(score, given[is_used])
    columns /= np.bincount(score)
    if table.columns.name != "draw":
        columns = np.array([_on_the_fits_scale(roster, column) for column in columns])
    if roster.tests.scales is not None:
        columns = roster.tests.scales.standardise(columns, roster.tests.number(roster.scores))
    return table.columns.rename("draw"), columns


def _on_the_fits_scale(
    roster: Roster, y: Float[np.ndarray, " scores"]
) -> Float[np.ndarray, " scores"]:
    """Scores that look like the fit's own stay. Others pass its left side and `standardize=`."""
    (name, *others), scale = roster.fixed.encoding["responses"], roster.options.standardize
    left = roster.fixed.formula.partition("~")[0].strip()
    is_bare = left in (name, quoted(name), f"`{name}`")
    if (is_bare and scale is None) or not np.isfinite(y).all():
        return y
    test = roster.tests.number(roster.scores)
    given, own = (
        pd.Series(each).groupby(test) for each in (y, roster.tests.as_given(roster.scores))
    )
    gap = np.sqrt(np.mean((given.transform("mean") - own.transform("mean")) ** 2))
    spread, usual = (np.sqrt(each.transform("var").mean()) for each in (given, own))
    if gap < SAME_MEAN * usual and abs(np.log(spread / usual + 1e-300)) < SAME_SPREAD + 3 / np.sqrt(
        len(y)
    ):
        return y
    if not is_bare and (others or not roster.fixed.is_trusted):
        cause = "it needs several columns" if others else "a saved formula is never run"
        warn(
            Message(
                "different-scales",
                f"These scores do not look like the fit's, which are of {left}. refit cannot work "
                f"that out, since {cause}, and takes them as they are. Give them on that scale.",
            )
        )
        return y
    if not is_bare:
        y = response(parse_formula(roster.fixed.formula, name), pd.DataFrame({name: y}))
    if scale is None:
        return y
    y = standard_scores(y, test, scale)
    if roster.is_lagged:  # the scores that count are only a part of each test
        y = np.array(
            own.transform("mean") + own.transform("std").fillna(0) * standard_scores(y, test, "z")
        )
    return y


def _in_row_order(scores: pd.DataFrame | pd.Series | ArrayLike, rows: pd.Index) -> pd.DataFrame:
    advice = "Give a row for each row of the fit's data, with its label, as fit.simulate() does."
    try:
        table = pd.DataFrame(scores)
    except (TypeError, ValueError) as error:
        raise DataError(
            f"refit takes a frame, not this {type(scores).__name__}. {advice}", code="bad-option"
        ) from error
    if len(table) != len(rows):
        raise DataError(
            f"The scores have {len(table):,} rows, and not {len(rows):,}. {advice}",
            code="bad-table",
        )
    if not isinstance(scores, pd.DataFrame | pd.Series) or table.index.equals(rows):
        return table
    if not (rows.is_unique and table.index.is_unique and rows.isin(table.index).all()):
        raise DataError(
            f"The scores' row labels are not those of the fit's data. {advice}", code="bad-table"
        )
    return table.reindex(rows)
