"""Several cohorts, fitted without `grade=`, would rank teachers by the grade that they teach."""

import numpy as np
from jaxtyping import Float, Int

from jaxvam.roster.guards.candidates import few_valued, unused
from jaxvam.roster.roster import Roster
from jaxvam.tables.grades import parse_grade, parse_grades
from jaxvam.tables.table import Table, listing
from jaxvam.tables.years import NUMBER, year_key

SAMPLE = 20_000  # scores
MOST_SPELLINGS, HIGHEST_GRADE = 40, 13
MATERIAL = 0.1  # of the scores; fewer in another cohort are students who repeated a grade
MOSTLY = 0.7


def several_cohorts(
    table: Table,
    roster: Roster,
    row: Int[np.ndarray, " scores"],
    taught: Int[np.ndarray, " scores"],
) -> list[str]:
    """`row` is each score's row, and `taught` its class. A column in the model is known of."""
    chosen = np.flatnonzero(roster.student % (1 + len(roster.y) // SAMPLE) == 0)
    for name, (codes, labels) in few_valued(table, unused(table), row[chosen], MOST_SPELLINGS):
        numbers = np.array([*parse_grades(labels), None], float)
        is_grade = numbers[codes] <= HIGHEST_GRADE
        if is_grade.mean() < 0.9:
            continue
        scores, grade = chosen[is_grade], numbers[codes][is_grade]
        shown = [labels[n] for n in np.argsort(numbers) if numbers[n] <= HIGHEST_GRADE]
        if _looks_like_grades(roster, scores, grade, taught[scores], _is_worded(shown)):
            return [
                f"Column {name!r} looks like grades ({listing(shown, 14)}), with several in one "
                "year. Fitted as one cohort, teachers are ranked by the grade that they teach. "
                f"Give grade={name!r} (--grade)."
            ]
    return []


def _is_worded(labels: list) -> bool:
    """Whether they can only be grades, as 3rd and K can; a bare 3 may be anything."""
    keys = [year_key(label) for label in labels]
    return all(parse_grade(key) is not None for key in keys) and not all(
        map(NUMBER.fullmatch, keys)
    )


def _looks_like_grades(
    roster: Roster,
    scores: Int[np.ndarray, " n"],
    grade: Float[np.ndarray, " n"],
    taught: Int[np.ndarray, " n"],
    is_worded: bool,
) -> bool:
    year = roster.year[scores]
    # Years whose labels are codes still follow each other.
    for times in (roster.times, np.arange(len(roster.times))):
        cohort = np.unique((times[year] - grade).round(), return_inverse=True)[1]
        shares = np.bincount(cohort) / len(cohort)
        goes_on = (np.diff(roster.student[scores]) == 0) & (np.diff(year) != 0)
        advances = np.mean(np.diff(cohort)[goes_on] == 0) > MOSTLY if goes_on.any() else is_worded
        if advances and 1 - shares.max() >= MATERIAL:
            # An age advances too. But one cohort has two ages, and has both in every class.
            return _parts_classes(cohort, taught, shares) or 1 - np.sort(shares)[-2:].sum() > 0.25
    return False


def _parts_classes(cohort: np.ndarray, taught: np.ndarray, shares: np.ndarray) -> bool:
    order = np.argsort(taught, kind="stable")
    classmates = (np.diff(taught[order]) == 0) & (taught[order][1:] >= 0)
    differing = np.diff(cohort[order])[classmates] != 0
    return bool(classmates.any() and differing.mean() < (1 - MOSTLY) * (1 - shares @ shares))
