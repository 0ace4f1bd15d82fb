"""One look at the data: a table with a row for each test, and for each school within it.

Most bad exports show in it, as a row that stands far from its neighbours. `guards.rows` looks for
such rows, and `jaxvam check` prints the table.

A score's *earlier score* is the student's, from the last year with tests: in the same subject, or
else the mean of the others. With terms, it is the year's first score where there is one.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxvam.data.keys import numbered, positions
from jaxvam.data.rows import Memberships, Observations
from jaxvam.roster.roster import STRAY_SHARE, Roster, Survey

ByScore = Float[np.ndarray, " scores"]
ScoreMask = Bool[np.ndarray, " scores"]


class Past(NamedTuple):
    """What is known of each score's student from the years before."""

    is_new: ScoreMask  # the ID has no score in any earlier year
    is_seen: ScoreMask  # it has one in the last year with tests
    is_promoted: ScoreMask  # and has gone up by one grade a year since
    earlier: ByScore  # in deviations of its test; NaN if there is none


def take_survey(roster: Roster) -> Survey:
    """Return the two tables of a roster whose scores and errors are still as they were read."""
    tests, scores = roster.tests, roster.observations
    test = tests.number(scores)
    mean, deviation = _moments(scores.y, test, len(tests))
    z = _standardised(scores.y, test, len(tests))
    past = _find_past(roster, z)
    is_paired = np.isfinite(past.earlier)
    now, earlier = np.zeros((2, len(scores)))
    now[is_paired] = z[is_paired]
    earlier[is_paired] = _standardised(past.earlier[is_paired], test[is_paired], len(tests))

    schools = schools_of(roster)
    school = np.full(len(scores), -1) if schools is None else member_of_scores(roster, schools)
    n_codes = int(school.max(initial=-1)) + 2
    keys, row = numbered(test.astype(np.int64) * n_codes + school + 1)

    def total(values: ByScore | ScoreMask | None) -> Float[np.ndarray, " rows"]:
        return np.bincount(row, values, len(keys))

    has_error = np.zeros(len(scores), bool) if scores.error is None else np.isfinite(scores.error)
    sums = pd.DataFrame(
        {
            "scores": total(None),
            "z": total(z),
            "z*z": total(z * z),
            "errors": total(has_error),
            "error": 0.0 if scores.error is None else total(np.nan_to_num(scores.error)),
            "taught": total(member_of_scores(roster, roster.teachers) >= 0),
            "new": total(past.is_new),
            "seen": total(past.is_seen),
            "promoted": total(past.is_promoted),
            "pairs": total(is_paired),
            "now": total(now),
            "earlier": total(earlier),
            "now*now": total(now * now),
            "earlier*earlier": total(earlier * earlier),
            "now*earlier": total(now * earlier),
        }
    )
    sums.insert(0, "test", keys // n_codes)
    by_test = _figures(sums.groupby("test", as_index=False).sum(), roster, mean, deviation)
    by_school = _figures(sums, roster, mean, deviation).assign(school=keys % n_codes - 1)
    by_school = by_school[by_school["school"] >= 0].reset_index(drop=True)
    return Survey(by_test.set_index("test"), by_school.assign(shift=_shifts(by_school, by_test)))


def schools_of(roster: Roster) -> Memberships | None:
    """Return the links to the schools, or else to the districts, if the roster has either."""
    column = roster.options.school_key or roster.options.district
    return None if column is None else roster.memberships[column]


def member_of_scores(roster: Roster, links: Memberships) -> Int[np.ndarray, " scores"]:
    """Return the first member that each observation is linked to, or -1."""
    if links.student is roster.observations.student:  # there is one link for each
        return links.member
    link = positions(roster.tests.cells(links), roster.tests.cells(roster.observations))
    return np.append(links.member, -1)[link]


def last_tested_years(roster: Roster) -> Int[np.ndarray, " years"]:
    """Return, for each year, the last one before it that has more than stray scores, or -1."""
    counts = np.bincount(roster.observations.year, minlength=len(roster.tests.years))
    tested = np.flatnonzero(counts > STRAY_SHARE * counts.max())
    return np.append(tested, -1)[np.searchsorted(tested, np.arange(len(counts))) - 1]


def _moments(y: ByScore, test: Int[np.ndarray, " scores"], n_tests: int) -> tuple[np.ndarray, ...]:
    """Return the mean and the deviation of each test's values."""
    counts = np.bincount(test, minlength=n_tests).clip(1)
    mean = np.bincount(test, y, n_tests) / counts
    return mean, np.sqrt(np.bincount(test, (y - mean[test]) ** 2, n_tests) / counts)


def _standardised(y: ByScore, test: Int[np.ndarray, " scores"], n_tests: int) -> ByScore:
    mean, deviation = _moments(y, test, n_tests)
    return (y - mean[test]) / np.where(deviation > 0, deviation, 1.0)[test]


def _find_past(roster: Roster, z: ByScore) -> Past:
    """Look up each score's student in the last year with tests. `z` has the standardised scores."""
    tests, scores = roster.tests, roster.observations
    last_year = last_tested_years(roster)[scores.year]
    # Scores are sorted by student and year, so each student's year is one run of them.
    student_year = scores.student * len(tests.years) + scores.year
    starts_run = np.diff(student_year, prepend=-1) > 0
    run = starts_run.cumsum() - 1
    first = np.flatnonzero(starts_run)
    is_new = (np.diff(scores.student[first], prepend=-1) > 0)[run]
    years_back = scores.year - last_year
    last_run = positions(student_year[first], (student_year - years_back)[first])[run]
    is_seen = (last_run >= 0) & (last_year >= 0)
    cohort = tests.cohorts[scores.year[first], scores.stage[first]]
    is_promoted = is_seen & (cohort[last_run] == cohort[run])

    cells = tests.cells(scores)
    in_subject = positions(cells, cells - years_back * tests.n_subjects)
    of_year = (np.bincount(run, z) / np.bincount(run))[last_run]
    earlier = np.where(is_promoted, np.where(in_subject >= 0, z[in_subject], of_year), np.nan)
    if roster.starts is not None:
        earlier = _with_starts(roster, roster.starts, earlier)
    return Past(is_new, is_seen, is_promoted, earlier)


def _with_starts(roster: Roster, starts: Observations, earlier: ByScore) -> ByScore:
    tests = roster.tests
    start = positions(tests.cells(starts), tests.cells(roster.observations))
    z = _standardised(starts.y, tests.number(starts), len(tests))
    return np.where(start >= 0, z[start], earlier)


def _figures(
    sums: pd.DataFrame,
    roster: Roster,
    mean: Float[np.ndarray, " tests"],
    deviation: Float[np.ndarray, " tests"],
) -> pd.DataFrame:
    """Turn each row's sums into the columns that `Survey` describes."""
    test = sums["test"].to_numpy()
    subject, stage, year = np.unravel_index(test, roster.tests.shape)
    of_scores = sums.div(sums["scores"], axis=0)
    of_pairs = sums.div(sums["pairs"], axis=0)
    variance = (of_pairs["now*now"] - of_pairs["now"] ** 2).clip(0)
    earlier_variance = (of_pairs["earlier*earlier"] - of_pairs["earlier"] ** 2).clip(0)
    covariance = of_pairs["now*earlier"] - of_pairs["now"] * of_pairs["earlier"]
    product = variance * earlier_variance
    return pd.DataFrame(
        {
            "test": test,
            "subject": subject,
            "stage": stage,
            "year": year,
            "scores": sums["scores"].astype(int),
            "pairs": sums["pairs"].astype(int),
            "mean": mean[test] + deviation[test] * of_scores["z"],
            "sd": deviation[test] * np.sqrt((of_scores["z*z"] - of_scores["z"] ** 2).clip(0)),
            "correlation": covariance / np.sqrt(product.where(product > 1e-12)),
            "error": sums["error"] / sums["errors"] / deviation[test],
            **{name: of_scores[name] for name in ("taught", "new", "seen", "promoted")},
            "now": of_pairs["now"],
            "earlier": of_pairs["earlier"],
            "gain_variance": (variance + earlier_variance - 2 * covariance).clip(0),
        }
    )


def _shifts(by_school: pd.DataFrame, by_test: pd.DataFrame) -> pd.Series:
    """Return how far each school's scores have moved against those of its test's middle school.

    Students who were picked for their scores fall back towards the mean, and those who were picked
    for their ability do not. A school is given the benefit of whichever explains more of its move.
    """
    test = by_school["test"]
    slope = test.map(by_test.set_index("test")["correlation"]).fillna(1.0)

    def from_middle(gain: pd.Series) -> pd.Series:
        ascending = by_school.assign(gain=gain).sort_values("gain")
        pairs = ascending.groupby("test")["pairs"]
        upper_half = ascending[2 * pairs.cumsum() >= pairs.transform("sum")]
        return gain - test.map(upper_half.groupby("test")["gain"].first())

    falling_back = from_middle(by_school["now"] - slope * by_school["earlier"])
    staying = from_middle(by_school["now"] - by_school["earlier"])
    shift = falling_back.where(falling_back.abs() < staying.abs(), staying)
    # A shift widens the test's deviation, which is its unit, so that part is taken out again.
    weight = by_school["pairs"] / by_school.groupby("test")["pairs"].transform("sum")
    centred = shift - (weight * shift).groupby(test).transform("sum")
    widening = (weight * centred**2).groupby(test).transform("sum")
    return shift / np.sqrt((1 - widening).clip(0.01))
