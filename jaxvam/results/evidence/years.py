"""The checks across years: whether a teacher's other years foretell this one."""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxvam.data.keys import numbered
from jaxvam.results.evidence.classes import ByClass, Classes, centred
from jaxvam.results.evidence.findings import Finding, Points, from_influence, slope
from jaxvam.results.evidence.intake import NO_SCHOOLS
from jaxvam.results.ratings import lasting

NONE_LASTS = "too few teachers are rated in several years, or nothing lasts"


class Panel(NamedTuple):
    """Classes by an owner and the year."""

    owner: Int[np.ndarray, " classes"]
    year: Int[np.ndarray, " classes"]  # among those with rated classes
    years: Int[np.ndarray, " years"]

    @classmethod
    def of(cls, classes: Classes, key: Int[np.ndarray, " classes"]) -> "Panel":
        years, year = numbered(classes.year)
        by_subject = key.astype(np.int64) * classes.record.roster.tests.n_subjects + classes.subject
        return cls(numbered(by_subject)[1], year, years)

    def sums(self, values: ByClass) -> Float[np.ndarray, "owners years"]:
        found = np.zeros((self.owner.max(initial=-1) + 1, len(self.years)))
        np.add.at(found, (self.owner, self.year), values)
        return found

    def means(self, values: ByClass, weight: ByClass) -> Float[np.ndarray, "owners years"]:
        """NaN where there is no class with a value."""
        total = self.sums(weight * np.isfinite(values))
        return self.sums(weight * np.nan_to_num(values)) / np.where(total > 0, total, np.nan)

    def one_of(self, codes: Int[np.ndarray, " classes"]) -> Int[np.ndarray, "owners pairs"]:
        """For each owner, repeated for each pair of successive years."""
        found = np.zeros(self.owner.max(initial=-1) + 1, int)
        found[self.owner] = codes
        return found[:, None].repeat(max(0, len(self.years) - 1), 1)


def stability(classes: Classes) -> Finding:
    panel = Panel.of(classes, classes.teacher)
    sizes = panel.sums(classes.size)
    both = (sizes[:, :-1] > 0) & (sizes[:, 1:] > 0)
    if both.sum() < 3:
        return Finding("stability", lack="too few teachers are rated in two successive years")
    mean, noise = classes.alone
    shrunk = mean * classes.variance / (classes.variance + noise) / classes.deviation
    by_year = panel.means(shrunk, classes.size)
    x, y = (each[both] - each[both].mean() for each in (by_year[:, :-1], by_year[:, 1:]))
    x, y = x / x.std(), y / y.std()
    estimate, points = np.mean(x * y), Points(x, y, np.minimum(sizes[:, :-1], sizes[:, 1:])[both])
    influence = (x * y - estimate * (x**2 + y**2) / 2) / len(x)
    return from_influence(
        "stability", estimate, influence, panel.one_of(classes.cluster)[both], points
    )


def _no_lasting(classes: Classes) -> str:
    remedy = "lasting='drift' or lasting=True"
    if classes.record.roster.options.event is not None:
        remedy += ", in place of outcome= or missing="
    return f"it needs the part of an effect that lasts; fit with {remedy}"


def forecast(classes: Classes) -> Finding:
    if not classes.record.model.lasting:
        return Finding("forecast", lack=_no_lasting(classes))
    left_out = lasting.left_out(classes.record).estimate[classes.number]
    points = Points(
        left_out / classes.deviation, classes.alone[0] / classes.deviation, classes.size
    )
    return slope("forecast", points, classes.test, classes.cluster, NONE_LASTS)


def _without_two_years(classes: Classes) -> Float[np.ndarray, "2 classes"]:
    """Each one's lasting part, from the years but its own and the next; and but the one before.

    It rests on the other classes' own means, so that nothing of the two years can reach it. It is
    NaN for a teacher with no other year. The school part stays when teachers go, so it is left out.
    """
    record, panel = classes.record, Panel.of(classes, classes.teacher)
    own = record.effects.own_variances(record.estimates.theta)[record.effects.kind[classes.number]]
    mean, noise = classes.alone
    school_part, school_variance = classes.school_part
    precision = (classes.variance - own - school_variance) / (own + noise)  # in the lasting part's
    precisions, weighed = panel.sums(precision), panel.sums(precision * (mean - school_part))
    is_taught = panel.sums(classes.size) > 0
    times = record.roster.tests.times[panel.years]
    correlation = lasting.kept_each_year(record) ** abs(times[:, None] - times)
    found = np.full((2, *weighed.shape), np.nan)
    for first, second in itertools.pairwise(range(len(times))):
        is_kept = ~np.isin(np.arange(len(times)), (first, second))
        matrix = np.eye(len(times)) + (precisions * is_kept)[:, :, None] * correlation
        predicted = np.linalg.solve(matrix, (weighed * is_kept)[:, :, None])[:, :, 0] @ correlation
        predicted[~(is_taught & is_kept).any(1)] = np.nan
        found[0, :, first], found[1, :, second] = predicted[:, first], predicted[:, second]
    return found[:, panel.owner, panel.year]


def switchers(classes: Classes) -> list[Finding]:
    """Return Chetty, Friedman and Rockoff's (2014) test, and Rothstein's (2017) placebo.

    As in their test, a class whose teacher has no other year is left out of the scores too.
    """
    roster, names = classes.record.roster, ("switchers", "placebo")
    lacks = {
        _no_lasting(classes): not classes.record.model.lasting,
        NO_SCHOOLS: classes.school is None,
        "it needs several schools": classes.school is not None
        and len(np.unique(classes.school)) < 3,
        "it needs several cohorts in a grade; fit with grade=": roster.tests.grades is None,
        "it needs three years of rated classes": len(np.unique(classes.year)) < 3,
    }
    if lack := next((text for text, applies in lacks.items() if applies), ""):
        return [Finding(name, lack=lack) for name in names]
    assert classes.school is not None
    panel = Panel.of(classes, (classes.school + 1) * len(roster.tests.stages) + classes.stage)
    weight = classes.size * (classes.school >= 0)

    foretold = _without_two_years(classes)
    weights = weight * np.isfinite(foretold)  # in the first year of a pair, and in the second

    def change(before: ByClass, after: ByClass) -> Float[np.ndarray, " pairs"]:
        first = panel.means(before / classes.deviation, weights[0])
        second = panel.means(after / classes.deviation, weights[1])
        return (second[:, 1:] - first[:, :-1]).ravel()

    scores = classes.mean(roster.scores.y)
    within = centred(
        roster.scores.y, roster.tests.number(roster.scores), np.ones(len(roster.scores.y))
    )
    spread = np.bincount(roster.scores.subject, within**2) / np.bincount(roster.scores.subject)
    earlier = classes.mean(classes.earlier) * np.sqrt(spread)[classes.subject]
    staff = change(*foretold)
    n_before, n_after = panel.sums(weights[0])[:, :-1], panel.sums(weights[1])[:, 1:]
    size = (2 * n_before * n_after / (n_before + n_after).clip(1e-300)).ravel()
    measure = panel.one_of(classes.subject.astype(int) * len(roster.tests.stages) + classes.stage)
    test = (measure * len(panel.years) + np.arange(measure.shape[1])).ravel()
    cluster = (
        classes.school
        if classes.by_school
        else classes.school * len(roster.tests.stages) + classes.stage
    )
    cluster = panel.one_of(cluster).ravel()
    return [
        slope(name, Points(staff, change(means, means), size), test, cluster, NONE_LASTS)
        for name, means in zip(names, (scores, earlier), strict=True)
    ]
