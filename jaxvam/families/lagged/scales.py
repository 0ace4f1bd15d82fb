"""The scale of each test, which the ratings model takes off before it fits.

A *test* is one subject at one stage in one year. In deviations from each test's mean, no level can
depend on how a test is scored. Results are put back in points afterwards.

A ceiling hides the growth of the strongest students, and a floor the losses of the weakest. So
where scores pile up at an end, they count as the mean of the normal tail that was cut off there.
"""

from dataclasses import replace
from statistics import NormalDist

import numpy as np
from jaxtyping import Float, Int

from jaxvam.data.rows import Observations
from jaxvam.data.tests import Tests, TestScales
from jaxvam.roster.roster import Roster

LEAST_PILE = 3  # scores at a test's lowest or highest value, for that to be a floor or a ceiling
LEAST_PILE_SHARE = 0.005  # the same, as a share of the test's scores
LEAST_INSIDE = 0.5  # the share between the piles, from which the normal curve is found

ByScore = Float[np.ndarray, " scores"]
ByTest = Float[np.ndarray, " tests"]
Ends = Float[np.ndarray, "2 tests"]  # the lower end, and the upper


def standardised(roster: Roster) -> Roster:
    """Return the roster with its scores and errors in deviations from their test's mean."""
    observations, scales = _standardised(roster.tests, roster.observations)
    starts = None if roster.starts is None else _standardised(roster.tests, roster.starts)[0]
    tests = replace(roster.tests, scales=scales)
    return replace(roster, observations=observations, starts=starts, tests=tests)


def _standardised(tests: Tests, scores: Observations) -> tuple[Observations, TestScales]:
    test = tests.number(scores)
    n_tests = len(tests)
    ends = np.repeat([[np.inf], [-np.inf]], n_tests, axis=1)
    np.minimum.at(ends[0], test, scores.y)
    np.maximum.at(ends[1], test, scores.y)
    counted_ends = _counted_ends(scores.y, test, ends)
    unscaled = TestScales(np.zeros(n_tests), np.ones(n_tests), *ends, *counted_ends)
    counts, mean, variance = _moments(unscaled.standardise(scores.y, test), test, n_tests)

    # A test whose scores are all alike, as one score is, borrows its subject's deviation.
    varies = ends[0] < ends[1]
    weights = (counts * varies).reshape(tests.n_subjects, -1)
    usual = (weights * variance.reshape(weights.shape)).sum(1) / weights.sum(1).clip(1)
    usual = np.where(usual > 0, usual, 1.0).repeat(weights.shape[1])
    deviation = np.sqrt(np.where(varies, variance, usual))
    scales = unscaled._replace(mean=mean, deviation=deviation)
    error = None if scores.error is None else scores.error / deviation[test]
    by_test = TestScales._make(column.reshape(tests.shape) for column in scales)
    return replace(scores, y=scales.standardise(scores.y, test), error=error), by_test


def _moments(
    y: ByScore, test: Int[np.ndarray, " scores"], n_tests: int
) -> tuple[Int[np.ndarray, " tests"], ByTest, ByTest]:
    """Return each test's number of scores, their mean and their variance."""
    counts = np.bincount(test, minlength=n_tests)
    mean = np.bincount(test, y, n_tests) / counts.clip(1)
    return counts, mean, np.bincount(test, (y - mean[test]) ** 2, n_tests) / (counts - 1).clip(1)


def _counted_ends(y: ByScore, test: Int[np.ndarray, " scores"], ends: Ends) -> Ends:
    """Return what each test's lowest and highest scores count as. It is never further inside."""
    n_tests = ends.shape[1]
    is_at_end = y == ends[:, test]
    piles = np.stack([np.bincount(test[is_at], minlength=n_tests) for is_at in is_at_end])
    is_inside = ~is_at_end.any(0)
    n_inside, mean, variance = _moments(y[is_inside], test[is_inside], n_tests)
    counts = np.bincount(test, minlength=n_tests)
    is_pile = piles >= np.maximum(LEAST_PILE, LEAST_PILE_SHARE * counts)
    counted = ends.copy()
    for n in np.flatnonzero(is_pile.any(0) & (n_inside >= LEAST_INSIDE * counts)):
        low, high = mean[n] + np.sqrt(variance[n]) * _tail_means(piles[:, n] / counts[n])
        outer = min(low, ends[0, n]), max(high, ends[1, n])
        counted[:, n] = np.where(is_pile[:, n], outer, ends[:, n])
    return counted


def _tail_means(tails: Float[np.ndarray, "2"]) -> Float[np.ndarray, "2"]:
    """Return the means of a normal curve's two tails, which hold these shares of it.

    They are in deviations of the part between the tails, from that part's mean.
    """
    normal = NormalDist()
    cuts = np.array([normal.inv_cdf(tails[0]), normal.inv_cdf(1 - tails[1])])
    density = np.array([normal.pdf(cut) for cut in cuts])
    inside = 1 - tails.sum()
    mean = (density[0] - density[1]) / inside
    variance = 1 + (cuts[0] * density[0] - cuts[1] * density[1]) / inside - mean**2
    return (density / tails * [-1, 1] - mean) / np.sqrt(variance)
