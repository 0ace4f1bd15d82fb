"""A guard against several cohorts fitted as one, which would rank teachers by their grade.

Without `grade=`, each column of few values is tried as the grades, to see what cohorts it shows.
"""

from collections.abc import Iterator, Sequence
from typing import Literal

import numpy as np

from jaxvam.data.rows import Sittings
from jaxvam.errors import Message
from jaxvam.roster.guards.shared import Codes, InputTable, Values, few_valued_columns
from jaxvam.roster.roster import Roster
from jaxvam.tables.grades import parse_grade, parse_grades
from jaxvam.tables.ids import Coded
from jaxvam.tables.table import listing
from jaxvam.tables.times import NUMBER
from jaxvam.tables.years import year_key

SAMPLE = 20_000  # scores
MOST_SPELLINGS = 40
HIGHEST_GRADE = 13
NEARLY_ALL = 0.9  # of the scores, which must have a grade in the column
MATERIAL = 0.1  # of the scores; fewer in another cohort are students who repeated a grade
MOSTLY = 0.7

# A column may show one cohort, several in classes of their own, several in mixed classes, or none.
Cohorts = Literal["one", "apart", "mixed"] | None


def several_cohorts(
    sources: list[InputTable], roster: Roster, classes: Codes, modelled: Sequence[str]
) -> list[Message]:
    """Warn if a column that is not `modelled` looks like grades, with several in one year."""
    sample = np.flatnonzero(roster.scores.student % (1 + len(roster.scores) // SAMPLE) == 0)
    warnings: dict[Cohorts, Message] = {}
    for source in sources:
        chosen = sample[source.row[sample] >= 0]
        for name, labels, grade in _grade_columns(source, roster, chosen, modelled):
            graded = chosen[grade <= HIGHEST_GRADE]
            cohorts = _cohorts(roster, graded, grade[grade <= HIGHEST_GRADE], classes, labels)
            text = (
                f"Column {name!r} looks like grades ({listing(labels, 14)}), with several in one "
                "year. Fitted as one cohort, teachers are ranked by the grade that they teach. "
                f"Give grade={name!r} (--grade). That needs the grades as numbers, in the scores."
            )
            warnings.setdefault(cohorts, Message("several-cohorts", text))
    # Years of enrolment also rise by one a year. The true grades then show a single cohort.
    telling: Cohorts = "apart" if "apart" in warnings or "one" in warnings else "mixed"
    return [warnings[telling]] if telling in warnings else []


def _grade_columns(
    source: InputTable, roster: Roster, chosen: Codes, modelled: Sequence[str]
) -> Iterator[tuple[str, list, Values]]:
    """Yield each column that may be grades: its name, its ordered labels and each score's grade."""
    table, row = source
    for name, column in few_valued_columns(table, row[chosen], MOST_SPELLINGS, modelled):
        grades = np.array([*parse_grades(column.labels), None], float)
        if np.mean(grades[column.codes] <= HIGHEST_GRADE) < NEARLY_ALL:
            grades = _ranks_by_succession(roster.scores.take(chosen), column)
        if np.mean(grades[column.codes] <= HIGHEST_GRADE) >= NEARLY_ALL:
            labels = [column.labels[n] for n in np.argsort(grades) if grades[n] <= HIGHEST_GRADE]
            yield name, labels, grades[column.codes]


def _ranks_by_succession(scores: Sittings, column: Coded) -> Values:
    """Rank the labels in the order in which students pass through them, with NaN for the rest."""
    n_labels = len(column.labels)
    goes_on = (np.diff(scores.student) == 0) & (np.diff(scores.year) == 1)
    moves = np.zeros((n_labels + 1, n_labels + 1))  # from one label to another; the last is none
    np.add.at(moves, (column.codes[:-1][goes_on], column.codes[1:][goes_on]), 1)
    moves = moves[:-1, :-1] * (1 - np.eye(n_labels))
    ranks = np.full(n_labels + 1, np.nan)
    label = (moves.sum(0) - MATERIAL * moves.sum(1)).argmin()  # the one that students only leave
    for rank in range(n_labels):
        ranks[label] = rank
        has_successor = moves[label].max() > MOSTLY * moves[label].sum()
        label = moves[label].argmax()
        if not has_successor or np.isfinite(ranks[label]):
            break
    return ranks


def _cohorts(roster: Roster, chosen: Codes, grade: Values, classes: Codes, labels: list) -> Cohorts:
    """Return the cohorts that the chosen scores show, if they are in these grades."""
    scores = roster.scores.take(chosen)
    goes_on = (np.diff(scores.student) == 0) & (np.diff(scores.year) != 0)
    # Where no student goes on, labels such as 3rd and K are still grades. A bare 3 may be anything.
    keys = [year_key(label) for label in labels]
    is_worded = None not in map(parse_grade, keys) and not all(map(NUMBER.fullmatch, keys))
    # Years whose labels are codes still follow each other, so even steps are tried too.
    for times in (roster.tests.times, np.arange(len(roster.tests.times))):
        cohort = np.unique((times[scores.year] - grade).round(), return_inverse=True)[1]
        advances = np.mean(np.diff(cohort)[goes_on] == 0) > MOSTLY if goes_on.any() else is_worded
        if not advances:
            continue
        shares = np.bincount(cohort) / len(cohort)
        if 1 - shares.max() < MATERIAL:
            return "one"
        by_class = np.argsort(classes[chosen], kind="stable")
        in_order = classes[chosen][by_class]
        are_classmates = (np.diff(in_order) == 0) & (in_order[1:] >= 0)
        differ = np.diff(cohort[by_class])[are_classmates] != 0
        if len(differ) and differ.mean() < (1 - MOSTLY) * (1 - shares @ shares):
            return "apart"
        # An age advances too. But one cohort has two ages, and has both in every class.
        return "mixed" if 1 - np.sort(shares)[-2:].sum() > 0.25 else None
    return None
