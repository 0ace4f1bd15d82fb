"""The checks across years, of whether a teacher's other years foretell a given year."""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxvam.data.keys import numbered
from jaxvam.results.evidence.classes import ByClass, Classes, Codes
from jaxvam.results.evidence.findings import (
    NO_SCHOOLS,
    NO_TEACHERS,
    Finding,
    Points,
    from_influence,
    slope,
)
from jaxvam.results.pooling import centred, group_means, row_of_each
from jaxvam.results.ratings import lasting

NO_LASTING = "it needs the part of an effect that lasts; fit with lasting='drift' or lasting=True"
NONE_LASTS = "too few teachers are rated in several years, or nothing lasts"


class Panel(NamedTuple):
    """Classes laid out by series and year. A *series* is, say, one teacher's in one subject."""

    series: Codes
    year: Codes  # a position in `years`
    years: Int[np.ndarray, " years"]  # those that have rated classes

    @classmethod
    def of(cls, classes: Classes, key: Codes) -> "Panel":
        """Return the panel with a series for each key and subject."""
        years, year = numbered(classes.year)
        n_subjects = classes.record.roster.tests.n_subjects
        return cls(numbered(key.astype(np.int64) * n_subjects + classes.subject)[1], year, years)

    def sums(self, values: ByClass) -> Float[np.ndarray, "series years"]:
        sums = np.zeros((self.series.max(initial=-1) + 1, len(self.years)))
        np.add.at(sums, (self.series, self.year), values)
        return sums

    def means(self, values: ByClass, weight: ByClass) -> Float[np.ndarray, "series years"]:
        """Return the weighted means of the values that are known, and NaN where there is none."""
        total = self.sums(weight * np.isfinite(values))
        return self.sums(weight * np.nan_to_num(values)) / np.where(total > 0, total, np.nan)

    def by_pair(self, codes: Codes) -> Int[np.ndarray, "series pairs"]:
        """Return the code of one class of each series, once for each pair of successive years."""
        return codes[row_of_each(self.series), None].repeat(max(0, len(self.years) - 1), 1)


def checks_across_years(classes: Classes) -> list[Finding]:
    return [stability(classes), forecast(classes), *switchers(classes)]


def stability(classes: Classes) -> Finding:
    """Return the correlation of a teacher's effects in successive years, each estimated alone."""
    panel = Panel.of(classes, classes.teacher)
    sizes = panel.sums(classes.size)
    smaller_size = np.minimum(sizes[:, :-1], sizes[:, 1:])
    has_both = smaller_size > 0
    if has_both.sum() < 3:
        return Finding("stability", lack="too few teachers are rated in two successive years")
    unshrunk, noise = classes.unshrunk
    shrunk = unshrunk * classes.prior_variance / (classes.prior_variance + noise)
    by_year = panel.means(shrunk / classes.deviation, classes.size)
    first, second = by_year[:, :-1][has_both], by_year[:, 1:][has_both]
    x, y = ((effects - effects.mean()) / effects.std() for effects in (first, second))
    correlation = np.mean(x * y)
    influence = (x * y - correlation * (x**2 + y**2) / 2) / len(x)
    cluster = panel.by_pair(classes.cluster)[has_both]
    points = Points(x, y, smaller_size[has_both])
    return from_influence("stability", correlation, influence, cluster, points)


def forecast(classes: Classes) -> Finding:
    """Return the slope of what each class showed on what its teacher's other classes foretold."""
    if not classes.record.model.lasting:
        return Finding("forecast", lack=NO_LASTING)
    foretold = lasting.left_out(classes.record).estimate[classes.effect_number]
    shown, _ = classes.unshrunk
    points = Points(foretold / classes.deviation, shown / classes.deviation, classes.size)
    return slope("forecast", points, classes.test, classes.cluster, NONE_LASTS)


def _foretold_without_two_years(classes: Classes) -> Float[np.ndarray, "2 classes"]:
    """Predict each class's lasting part twice: without its year and the next, or the one before.

    A prediction rests on the other classes' unshrunk effects, so that nothing of the two years can
    reach it. It is NaN for a teacher with no other year. The shared parts are left out: they stay
    when teachers go.
    """
    record = classes.record
    variances = record.effects.own_variances(record.estimates.theta)
    yearly_variance = variances[record.effects.kind[classes.effect_number]]
    unshrunk, noise = classes.unshrunk
    shared_part, shared_variance = classes.shared_part
    lasting_variance = classes.prior_variance - yearly_variance - shared_variance
    signal_to_noise = lasting_variance / (yearly_variance + noise)

    panel = Panel.of(classes, classes.teacher)
    precisions = panel.sums(signal_to_noise)
    evidence = panel.sums(signal_to_noise * (unshrunk - shared_part))
    is_taught = panel.sums(classes.size) > 0
    times = record.roster.tests.times[panel.years]
    correlation = lasting.yearly_correlation(record) ** abs(times[:, None] - times)
    foretold = np.full((2, *evidence.shape), np.nan)
    for first, second in itertools.pairwise(range(len(times))):
        is_kept = ~np.isin(np.arange(len(times)), (first, second))
        matrix = np.eye(len(times)) + (precisions * is_kept)[:, :, None] * correlation
        predicted = np.linalg.solve(matrix, (evidence * is_kept)[:, :, None])[:, :, 0] @ correlation
        predicted[~(is_taught & is_kept).any(1)] = np.nan
        foretold[0, :, first] = predicted[:, first]
        foretold[1, :, second] = predicted[:, second]
    return foretold[:, panel.series, panel.year]


def _why_no_switchers(classes: Classes) -> str:
    """Say what the fit lacks for the test of `switchers`, or return "" if it lacks nothing."""
    if not classes.have_teachers:
        return NO_TEACHERS
    if not classes.record.model.lasting:
        return NO_LASTING
    if classes.school is None:
        return NO_SCHOOLS
    fewest = min(len(np.unique(codes)) for codes in (classes.school, classes.year))
    if fewest < 3 or classes.record.roster.tests.grades is None:
        return "it needs three schools, three years of rated classes, and a fit with grade="
    return ""


def switchers(classes: Classes) -> list[Finding]:
    """Return Chetty, Friedman and Rockoff's (2014) test, and Rothstein's (2017) placebo.

    The test asks whether the mean score of a school's grade changes, from one year to the next, by
    what its change of teachers foretold. The placebo asks the same of the earlier scores. A class
    whose teacher has no other year is left out of the scores too.
    """
    if lack := _why_no_switchers(classes):
        return [Finding(name, lack=lack) for name in ("switchers", "placebo")]
    assert classes.school is not None
    tests, scores = classes.record.roster.tests, classes.record.roster.scores
    school_grade = (classes.school + 1) * len(tests.stages) + classes.stage
    panel = Panel.of(classes, school_grade)
    foretold = _foretold_without_two_years(classes)
    weight_before, weight_after = classes.size * (classes.school >= 0) * np.isfinite(foretold)

    def change(before: ByClass, after: ByClass) -> Float[np.ndarray, " pairs"]:
        first = panel.means(before / classes.deviation, weight_before)
        second = panel.means(after / classes.deviation, weight_after)
        return (second[:, 1:] - first[:, :-1]).ravel()

    n_before, n_after = panel.sums(weight_before)[:, :-1], panel.sums(weight_after)[:, 1:]
    size = (2 * n_before * n_after / (n_before + n_after).clip(1e-300)).ravel()
    measure = panel.by_pair(classes.subject.astype(int) * len(tests.stages) + classes.stage)
    test = (measure * len(panel.years) + np.arange(measure.shape[1])).ravel()
    cluster = panel.by_pair(classes.school if classes.are_clustered_by_school else school_grade)
    variance = group_means(centred(scores.y, tests.number(scores)) ** 2, scores.subject)
    class_means = {
        "switchers": classes.mean(scores.y),
        "placebo": classes.mean(classes.earlier_scores) * np.sqrt(variance)[classes.subject],
    }
    of_staff = change(*foretold)
    return [
        slope(name, Points(of_staff, change(means, means), size), test, cluster.ravel(), NONE_LASTS)
        for name, means in class_means.items()
    ]
