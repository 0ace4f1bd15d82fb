"""Other scores for a fit's rows: drawn from it, or given by a user."""

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.typing import ArrayLike
from pandas.api.typing import SeriesGroupBy

from jaxvam.errors import DataError, Message, warn
from jaxvam.model.draws import Sampler
from jaxvam.results.effects import NUMBER, POINTS, addressed_effects, keys_by_draw
from jaxvam.results.record import FitRecord
from jaxvam.roster.formula.matrix import response
from jaxvam.roster.formula.parse import parse_formula, quoted
from jaxvam.roster.formula.standardize import standard_scores
from jaxvam.roster.roster import Roster
from jaxvam.tables.table import count_of

# How far scores may differ from the fit's, and still be taken to be on its scale.
SAME_MEAN = 0.75  # in deviations
SAME_SPREAD = 0.2  # the logarithm of the ratio of their deviations


class Drawn:
    """Draws of a fit's scores, made on demand. Draw k does not depend on how many there are."""

    def __init__(self, record: FitRecord, seed: int) -> None:
        if record.is_corrected:
            raise DataError(
                "Scores cannot be drawn from a fit that corrects its earlier scores for error, "
                "since it does not model their true values. Draw whole data with jaxvam.simulate "
                "and error=; refit takes any scores.",
                code="unsuitable-model",
            )
        estimates = record.estimates
        self.sampler = Sampler(record.units, record.link_matrix, estimates.theta, estimates.beta)
        self.fixed = record.roster.fixed.x @ estimates.beta
        self.seed = seed

    def generator(self, k: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, k])

    def __getitem__(self, k: int) -> Float[np.ndarray, " scores"]:
        return self.fixed + self.sampler.draw(self.generator(k))


def simulated_scores(record: FitRecord, n: int, seed: int) -> pd.DataFrame:
    """Return a column for each draw, with the rows of the fit's data and NaN where it had none."""
    roster = record.roster
    drawn = Drawn(record, seed)
    values = np.empty((n, len(roster.origin.rows)))
    for k in range(n):
        in_points = roster.tests.in_points(drawn[k], roster.scores)
        values[k] = np.append(in_points, np.nan)[roster.origin.row_score]
    return pd.DataFrame(values.T, roster.origin.rows, pd.RangeIndex(n, name="draw"), copy=False)


def true_effects(record: FitRecord, n: int, seed: int) -> pd.DataFrame:
    """Return the teachers' effects that lie behind `simulated_scores` with the same seed."""
    rows = addressed_effects(record, "teacher")
    drawn = Drawn(record, seed)
    loadings = record.effects.loadings(record.estimates.theta)[rows[NUMBER].to_numpy()]
    values = [loadings @ drawn.sampler.latent(drawn.generator(k)).ravel() for k in range(n)]
    effects = np.ravel(values * rows[POINTS].to_numpy())
    return keys_by_draw(rows, pd.RangeIndex(n, name="draw")).assign(effect=effects)


def read_scores(
    record: FitRecord, scores: pd.DataFrame | pd.Series | ArrayLike
) -> tuple[pd.Index, Float[np.ndarray, "columns scores"]]:
    """Return the columns' names and scores, on the fit's scale. A score's rows are averaged."""
    roster = record.roster
    table = _in_row_order(scores, roster.origin.rows)
    if not table.columns.is_unique or table.columns.nlevels > 1 or table.shape[1] == 0:
        raise DataError(
            "refit needs one or more columns of scores, each with a name of its own.",
            code="bad-columns",
        )
    if texts := [name for name, kind in table.dtypes.items() if kind.kind not in "fiu"]:
        raise DataError(
            f"Column {texts[0]!r} does not hold numbers. Give refit only columns of scores.",
            code="bad-value",
        )
    values = table.to_numpy(float, na_value=np.nan).T
    is_used = roster.origin.row_score >= 0
    if n_unused := int((~np.isnan(values[:, ~is_used])).any(0).sum()):
        warn(
            Message(
                "unused-values",
                f"refit leaves out the values in {count_of(n_unused, 'row')} that gave the fit no "
                "score. To use them, fit data in which those rows have scores.",
            )
        )
    score = roster.origin.row_score[is_used]
    columns = np.empty((len(values), len(roster.scores.y)))
    for column, by_row in zip(columns, values, strict=True):
        column[:] = np.bincount(score, by_row[is_used])
    columns /= np.bincount(score)
    if table.columns.name != "draw":
        columns = np.array([_on_the_fits_scale(roster, column) for column in columns])
    if roster.tests.scales is not None:
        columns = roster.tests.scales.standardise(columns, roster.tests.number(roster.scores))
    return table.columns.rename("draw"), columns


def _on_the_fits_scale(
    roster: Roster, y: Float[np.ndarray, " scores"]
) -> Float[np.ndarray, " scores"]:
    """Apply the formula's left side and `standardize=`, unless the scores look like the fit's."""
    name, *others = roster.fixed.encoding["responses"]
    scale = roster.options.standardize
    left = roster.fixed.formula.partition("~")[0].strip()
    is_bare = left in (name, quoted(name), f"`{name}`")
    if (is_bare and scale is None) or not np.isfinite(y).all():
        return y
    test = roster.tests.number(roster.scores)
    fitted = pd.Series(roster.tests.as_given(roster.scores)).groupby(test)
    if _look_alike(pd.Series(y).groupby(test), fitted, len(y)):
        return y
    if not is_bare and (others or not roster.fixed.is_trusted):
        warn(
            Message(
                "different-scales",
                f"These scores do not look like the fit's, which are of {left}. refit cannot work "
                "that out from one column, or for a loaded fit, and takes them as they are. Give "
                "them on that scale.",
            )
        )
        return y
    if not is_bare:
        y = response(parse_formula(roster.fixed.formula, name), pd.DataFrame({name: y}))
    if scale is None:
        return y
    y = standard_scores(y, test, scale)
    if roster.is_lagged:  # the scores that count are only a part of each test
        spread = fitted.transform("std").fillna(0)
        y = np.array(fitted.transform("mean") + spread * standard_scores(y, test, "z"))
    return y


def _look_alike(new: SeriesGroupBy, fitted: SeriesGroupBy, n_scores: int) -> bool:
    """Tell whether two sets of scores, grouped by test, have about the same means and spread."""
    gap = np.sqrt(np.mean((new.transform("mean") - fitted.transform("mean")) ** 2))
    spread = np.sqrt(fitted.transform("var").mean())
    log_ratio = np.log(np.sqrt(new.transform("var").mean()) / spread + 1e-300)
    return gap < SAME_MEAN * spread and abs(log_ratio) < SAME_SPREAD + 3 / np.sqrt(n_scores)


def _in_row_order(scores: pd.DataFrame | pd.Series | ArrayLike, rows: pd.Index) -> pd.DataFrame:
    try:
        table = pd.DataFrame(scores)
    except (TypeError, ValueError):
        table = pd.DataFrame()
    if len(table) == len(rows):
        if not isinstance(scores, pd.DataFrame | pd.Series) or table.index.equals(rows):
            return table
        if rows.is_unique and rows.isin(table.index).all():
            return table.reindex(rows)
    raise DataError(
        f"refit takes a frame with the {len(rows):,} rows of the fit's data, and the same row "
        "labels, as fit.simulate() gives.",
        code="bad-table",
    )
