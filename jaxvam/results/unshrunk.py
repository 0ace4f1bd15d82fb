"""Classes' effects with no shrinkage, and their corrected variance. docs/ranks.md defines both.

They come from a regression of *adjusted* scores on a dummy for each class. An adjusted score is the
score less the fit's prediction of all but its current effects. The regression estimates again the
slopes that are *free*, so the fit's values of those drop out. Whatever else was taken off is
*held*. It is uncertain, and draws from the posterior tell what that does to the figures.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from scipy import sparse

from jaxvam.data.dummies import ByDummy, ByScore, Dummies, Regression
from jaxvam.data.keys import numbered, positions
from jaxvam.results.effects import NUMBER, POINTS, addressed_effects, current_numbers
from jaxvam.results.pooling import row_of_each, weight_matrix
from jaxvam.results.ratings.weights import scored_links
from jaxvam.results.record import FitRecord
from jaxvam.roster.roster import TEACHER

N_DRAWS = 256
LEAST_WITHIN = 0.01  # the share of a covariate's variance that must lie within classes to free it
ROUNDING = 1e-9


class _Adjustment:
    """Takes β and u to adjusted scores. `numbers` has the effect of each column of `shares`."""

    def __init__(self, record: FitRecord) -> None:
        roster, theta = record.roster, record.estimates.theta
        links, matrices = roster.teachers, record.posterior.matrices
        score = roster.scores_of(links)
        number = np.where(links.share > 0, current_numbers(record, TEACHER, links), -1)
        self.numbers = np.unique(number[(score >= 0) & (number >= 0)])
        shape = (len(roster.scores), len(self.numbers))
        self.shares = weight_matrix(links.share, score, positions(self.numbers, number), shape)
        self.to_effects = record.effects.loadings(theta)[self.numbers]
        self._x = roster.fixed.x
        self._z = matrices.z(theta)
        stages = record.structure.timetable.stages

        def to_surprises(covariance: np.ndarray, measures: np.ndarray) -> np.ndarray:
            return _without_past(covariance, stages[measures])

        def variances(covariance: np.ndarray, measures: np.ndarray) -> np.ndarray:
            return to_surprises(covariance, measures) @ covariance * np.eye(len(measures))

        self._to_surprises = matrices.of_residuals(theta, to_surprises)
        self.variances = matrices.of_residuals(theta, variances).diagonal()

    def __call__(
        self, y: ByScore | float, beta: Float[np.ndarray, " fixed"], u: Float[np.ndarray, " latent"]
    ) -> ByScore:
        surprises = self._to_surprises @ (y - self._x @ beta - self._z @ u)
        return self.shares @ (self.to_effects @ u) + surprises


def _without_past(
    covariance: Float[np.ndarray, "*records m m"], stages: Int[np.ndarray, " m"]
) -> Float[np.ndarray, "*records m m"]:
    """Return the matrix that takes from each residual its regression on those of earlier years."""
    matrix = np.zeros_like(covariance) + np.eye(len(stages))
    for stage in np.unique(stages)[1:]:
        now = np.flatnonzero(stages == stage)[:, None]
        past = np.flatnonzero(stages < stage)
        among_past = covariance[..., past[:, None], past]
        matrix[..., now, past] = -np.linalg.solve(among_past, covariance[..., now, past].mT).mT
    return matrix


def _free_columns(record: FitRecord, dummies: Dummies) -> tuple[sparse.csr_array, np.ndarray]:
    """Return the columns of X whose slopes are taken from within classes, and their places in X."""
    roster, fixed = record.roster, record.roster.fixed.x
    rows = np.arange(len(roster.scores))
    if record.is_corrected or record.structure.timetable.span > 1 or record.model.recurring:
        return sparse.csr_array((len(rows), 0)), fixed.places[:0]
    x = fixed.as_sparse()
    test = numbered(roster.tests.number(roster.scores))[1]
    tests = Dummies(weight_matrix(1.0, rows, test, (len(rows), test.max() + 1)), dummies.weight)
    within_tests = tests.swept_gram(x)[1].diagonal()
    within_classes = dummies.swept_gram(x)[1].diagonal()
    is_mean = within_tests < ROUNDING * (dummies.weight @ x.power(2))
    is_free = is_mean | (within_classes > LEAST_WITHIN * within_tests)
    return x[:, is_free], np.flatnonzero(is_free)


def _holds_something(record: FitRecord, adjust: _Adjustment, free: np.ndarray) -> bool:
    """Tell whether anything is held, by whether the adjusted scores move with it."""
    if len(free) < len(record.estimates.beta):
        return True
    u = np.random.default_rng(0).standard_normal(record.estimates.mean.size)
    moved = adjust(0.0, np.zeros(len(free)), u)
    return bool((abs(moved) > ROUNDING * np.sqrt(adjust.variances)).any())


@dataclass(frozen=True)
class _Classes:
    """The rated classes' keys and figures, in points."""

    keys: pd.DataFrame
    size: ByDummy  # the sum of the students' shares, or 0 if the class has no estimate
    estimate: ByDummy
    error_variance: ByDummy
    square: ByDummy  # an unbiased estimate of the square of the true effect


def _estimate(record: FitRecord) -> _Classes:
    roster, estimates = record.roster, record.estimates
    adjust = _Adjustment(record)
    dummies = Dummies(adjust.shares, 1 / adjust.variances)
    x, free = _free_columns(record, dummies)
    is_rated: Bool[np.ndarray, " dummies"] = np.isin(adjust.numbers, scored_links(record).effect)
    size = adjust.shares.sum(0) * (is_rated & dummies.is_identified)
    entries = adjust.shares.tocoo()
    example = roster.scores.take(entries.row[row_of_each(entries.col)])
    test = example.subject if record.model.recurring else roster.tests.number(example)
    regression = Regression(dummies, x, numbered(test)[1], size)

    adjusted = adjust(roster.scores.y, estimates.beta, estimates.mean.ravel())
    estimate, leave_out = regression.fit(adjusted)
    square = estimate**2
    error_variance = regression.variances(adjust.variances)
    if _holds_something(record, adjust, free):
        rng = np.random.default_rng(record.run.seed)
        for beta, u in record.posterior.departures(N_DRAWS, rng):
            beta[free] = 0
            change, of_scores = regression.fit(adjust(0.0, beta, u))
            effect = regression.centred(adjust.to_effects @ u)
            square += change**2 / N_DRAWS
            leave_out += of_scores / N_DRAWS
            error_variance += (2 * effect - change) * change / N_DRAWS
    square -= regression.variances(np.where(np.isnan(leave_out), adjust.variances, leave_out))

    rows = addressed_effects(record, TEACHER)
    rows = rows[rows[NUMBER].isin(adjust.numbers[is_rated])].reset_index(drop=True)
    dummy = np.searchsorted(adjust.numbers, rows[NUMBER])
    points = np.where(size[dummy] > 0, rows[POINTS], np.nan)
    return _Classes(
        keys=rows.filter([TEACHER, "year", "grade", "subject"]),
        size=size[dummy],
        estimate=estimate[dummy] * points,
        error_variance=error_variance[dummy].clip(0) * points**2,
        square=square[dummy] * points**2,
    )


def unshrunk_table(record: FitRecord) -> pd.DataFrame:
    """Return the table of `Fit.unshrunk`."""
    classes = _estimate(record)
    return classes.keys.assign(estimate=classes.estimate, std_error=np.sqrt(classes.error_variance))


def corrected_variance_table(record: FitRecord) -> pd.DataFrame:
    """Return the table of `Fit.corrected_variance`."""
    classes = _estimate(record)
    by = ["subject"] if record.model.recurring else [record.roster.tests.stage_word, "subject"]
    keys = classes.keys.filter(by)
    squares = {"variance": classes.square, "uncorrected": classes.estimate**2}
    terms = keys.join(pd.DataFrame(squares).mul(classes.size, axis=0))
    terms = terms.assign(size=classes.size, n_classes=classes.size > 0)
    groups = list(keys) or np.zeros(len(keys))
    table = terms.groupby(groups, sort=False, observed=True).sum()
    table[list(squares)] = table[list(squares)].div(table.pop("size"), axis=0)
    table.insert(1, "std_dev", np.sqrt(table["variance"].clip(lower=0)))
    return table.reset_index(drop=not list(keys))
