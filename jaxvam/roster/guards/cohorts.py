"""Several cohorts, fitted without `grade=`, would rank teachers by the grade that they teach."""

from collections.abc import Iterator, Sequence
from typing import Literal

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxvam.errors import Message
from jaxvam.roster.guards.candidates import Candidates, few_valued
from jaxvam.roster.roster import Roster
from jaxvam.tables.grades import parse_grade, parse_grades
from jaxvam.tables.table import listing
from jaxvam.tables.years import NUMBER, year_key

SAMPLE = 20_000  # scores
MOST_SPELLINGS, HIGHEST_GRADE = 40, 13
MATERIAL = 0.1  # of the scores; fewer in another cohort are students who repeated a grade
MOSTLY = 0.7

# What a column shows if it is taken for grades: cohorts in classes of their own, or in mixed ones.
Cohorts = Literal["one", "apart", "mixed"] | None


def several_cohorts(
    sources: list[Candidates],
    roster: Roster,
    taught: Int[np.ndarray, " scores"],
    modelled: Sequence[str],
) -> list[Message]:
    """`taught` is each score's class. A column that is in the model is known of."""
    found: dict[Cohorts, Message] = {}
    for source in sources:
        for name, shown, cohorts in _judged(source, roster, taught, modelled):
            remedy = "Give" if source is sources[0] else "Add it to the scores, and give"
            if None in parse_grades(pd.Index(shown)):
                remedy = f"Write them as numbers. {remedy}"
            found.setdefault(
                cohorts,
                Message(
                    "several-cohorts",
                    f"Column {name!r} looks like grades ({listing(shown, 14)}), with several in "
                    "one year. Fitted as one cohort, teachers are ranked by the grade that they "
                    f"teach. {remedy} grade={name!r} (--grade).",
                ),
            )
    # Years of enrolment also rise by one a year. The true grades then show a single cohort.
    telling: Cohorts = "apart" if "apart" in found or "one" in found else "mixed"
    return [found[telling]] if telling in found else []


def _judged(
    source: Candidates, roster: Roster, taught: np.ndarray, modelled: Sequence[str]
) -> Iterator[tuple[str, list, Cohorts]]:
    chosen = np.flatnonzero(roster.scores.student % (1 + len(roster.scores.y) // SAMPLE) == 0)
    chosen = chosen[source.row[chosen] >= 0]
    candidates = few_valued(source.table, source.row[chosen], MOST_SPELLINGS, modelled)
    for name, (codes, labels) in candidates:
        numbers = np.array([*parse_grades(labels), None], float)
        if np.mean(numbers[codes] <= HIGHEST_GRADE) < 0.9:
            numbers = _by_succession(roster, chosen, codes, len(labels))
        is_grade = numbers[codes] <= HIGHEST_GRADE
        if is_grade.mean() >= 0.9:
            scores, grade = chosen[is_grade], numbers[codes][is_grade]
            shown = [labels[n] for n in np.argsort(numbers) if numbers[n] <= HIGHEST_GRADE]
            yield name, shown, _cohorts(roster, scores, grade, taught[scores], _is_worded(shown))


def _by_succession(
    roster: Roster, scores: Int[np.ndarray, " n"], codes: Int[np.ndarray, " n"], n_labels: int
) -> Float[np.ndarray, " labels_and_none"]:
    """Labels that we cannot read are ranked if students pass through them all in one order."""
    goes_on = (np.diff(roster.scores.student[scores]) == 0) & (
        np.diff(roster.scores.year[scores]) == 1
    )
    moves, found = np.zeros((n_labels + 1, n_labels + 1)), np.full(n_labels + 1, np.nan)
    np.add.at(moves, (codes[:-1][goes_on], codes[1:][goes_on]), 1)
    moves = moves[:-1, :-1] * (1 - np.eye(n_labels))
    label = int((moves.sum(0) - MATERIAL * moves.sum(1)).argmin())
    for place in range(n_labels):
        found[label] = place
        if moves[label].max() <= MOSTLY * moves[label].sum() or np.isfinite(
            found[moves[label].argmax()]
        ):
            break
        label = int(moves[label].argmax())
    return found


def _is_worded(labels: list) -> bool:
    """Whether they can only be grades, as 3rd and K can; a bare 3 may be anything."""
    keys = [year_key(label) for label in labels]
    return all(parse_grade(key) is not None for key in keys) and not all(
        map(NUMBER.fullmatch, keys)
    )


def _cohorts(
    roster: Roster,
    scores: Int[np.ndarray, " n"],
    grade: Float[np.ndarray, " n"],
    taught: Int[np.ndarray, " n"],
    is_worded: bool,
) -> Cohorts:
    year = roster.scores.year[scores]
    # Years whose labels are codes still follow each other.
    for times in (roster.tests.times, np.arange(len(roster.tests.times))):
        cohort = np.unique((times[year] - grade).round(), return_inverse=True)[1]
        shares = np.bincount(cohort) / len(cohort)
        goes_on = (np.diff(roster.scores.student[scores]) == 0) & (np.diff(year) != 0)
        advances = np.mean(np.diff(cohort)[goes_on] == 0) > MOSTLY if goes_on.any() else is_worded
        if not advances:
            continue
        if 1 - shares.max() < MATERIAL:
            return "one"
        if _parts_classes(cohort, taught, shares):
            return "apart"
        # An age advances too. But one cohort has two ages, and has both in every class.
        return "mixed" if 1 - np.sort(shares)[-2:].sum() > 0.25 else None
    return None


def _parts_classes(cohort: np.ndarray, taught: np.ndarray, shares: np.ndarray) -> bool:
    order = np.argsort(taught, kind="stable")
    classmates = (np.diff(taught[order]) == 0) & (taught[order][1:] >= 0)
    differing = np.diff(cohort[order])[classmates] != 0
    return bool(classmates.any() and differing.mean() < (1 - MOSTLY) * (1 - shares @ shares))
