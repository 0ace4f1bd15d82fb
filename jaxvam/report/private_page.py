"""What only a teacher's private page shows: the students, and the steps from them to the rating."""

import itertools

import numpy as np
import pandas as pd

from jaxvam.annotations import Json
from jaxvam.errors import Message
from jaxvam.report.people import People
from jaxvam.report.words import in_figures, natural_order
from jaxvam.results.ratings.tables import Rated
from jaxvam.results.steps import ADJUSTMENTS, PARTS_OF_EXPECTED, steps
from jaxvam.results.students import students
from jaxvam.roster.roster import TEACHER

# For each column of `Fit.steps`, its name on the page and what it means.
STEPS = {
    "score": ("Students’ mean score", "Over all the scores that count. They are listed below."),
    "expected": ("Expected of them", "Their mean score with the average {one}."),
    "from_past": ("of which, from their past", "What students with the same earlier scores get."),
    "fading": (
        "of which, fading",
        "Earlier teaching wears off, so less is expected after a good year, and more after a poor.",
    ),
    "section": (
        "of which, single sections’ luck",
        "A good or a bad year in one section alone is put down to chance, and not to the {one}.",
    ),
    "groups": ("of which, the {modelled}’s", "This is estimated apart from the {one}’s rating."),
    "difference": ("Difference", "The mean score, less what was expected."),
    "ceiling": (
        "Scores at the test’s limit",
        "On a harder test a top score might be higher, and on an easier one a bottom score lower.",
    ),
    "rescaling": (
        "Into the latest test’s points",
        "A point was worth a little more or less on another year’s or subject’s test.",
    ),
    "shared_students": (
        "Students shared with others",
        "Other {many} get their part, and the rest is scaled to a whole year.",
    ),
    "student_mix": (
        "Mix of students",
        "The rating is for one standard kind of student, whatever the mix in the {group}.",
    ),
    "weighting": (
        "Surer scores count more",
        "Some students’ scores say more than others’, as when all their earlier ones are known.",
    ),
    "pull_to_average": (
        "Pull towards average",
        "Part of any difference is luck, so it is moved towards 0: further with few students.",
    ),
    "same_year": (
        "The year’s other results",
        "The same students’ other subjects, and other {groups}, help to tell luck from teaching.",
    ),
    "other_years": (
        "Borrowed from other years",
        "Teaching tends to last, so each year is moved towards the {one}’s other years.",
    ),
    "school_part": (
        "Borrowed from the school",
        "One class tells little, and colleagues tend to do alike, so their results count too.",
    ),
    "grade_part": (
        "Borrowed from the grade",
        "A grade tends to do alike each year, so it is moved towards that grade’s results.",
    ),
    "district_part": (
        "Borrowed from the district",
        "A district’s schools tend to do alike, so each is moved towards the district’s results.",
    ),
    "later_scores": (
        "Former students’ later scores",
        "How any of the {one}’s students did in a later year says a little about the teaching.",
    ),
    "estimate": ("Rating", "The difference, with all the adjustments."),
}
TOTALS = ("score", "expected", "difference", "estimate")  # which stand even if they are 0
TEST_KEYS = ("year", "subject", "grade")


class PrivatePages:
    """The students and the steps of all teachers, worked out once for any number of pages."""

    def __init__(self, people: People) -> None:
        self.people = people
        self._students = _by_teacher(students(people.record, None, people.options))
        self._steps = _by_teacher(steps(people.record, None, people.options))
        self._hidden_effects = people.suppression.hidden_effects()
        self.warnings: list[Message] = self._students.warnings

    def values(self, teacher: int, is_rated: bool) -> Json:
        """Return what `students.html` shows. Without a rating there are no steps."""
        values: Json = {"tests": self._student_rows(teacher), "pooled": None}
        if not is_rated:
            return values
        rows = _rows_of(self._steps, teacher)
        *classes, pooled = self._steps.table.iloc[rows].to_dict("records")
        is_hidden = np.isin(self._steps.codes["effect"][rows][:-1], self._hidden_effects)
        shown = [
            row | {"test": _test_name(row), "lines": self._lines(row, "Effect")}
            for row, hidden in zip(classes, is_hidden, strict=True)
            if not hidden and row["n_students"] >= self.people.options.min_students
        ]
        lines = self._lines(pooled, "Rating")
        # What only a single class's table shows needs its meaning too.
        others = {line["name"]: line for row in shown for line in row["lines"]}
        for line in lines:
            others.pop(line["name"], None)
        return values | {
            "pooled": lines,
            "classes": shown[::-1] if len(classes) > 1 else [],
            "other_lines": list(others.values()),
            "n_hidden": len(classes) - len(shown) if len(classes) > 1 else 0,
        }

    def _lines(self, row: Json, result: str) -> list[Json]:
        """Return a row of `Fit.steps` as the lines of a sum, without those that round to 0."""
        people = self.people
        groups = set(people.record.model.groups) - {people.record.roster.options.section}
        words = people.words._asdict() | {"modelled": " and ".join(sorted(groups))}
        names = [name for name in STEPS if name in TOTALS or round(row[name], people.decimals)]
        if not set(names) & set(PARTS_OF_EXPECTED[1:]):  # then "from_past" is all of it
            names = [name for name in names if name != "from_past"]
        lines = []
        for name in names:
            label, meaning = (text.format_map(words) for text in STEPS[name])
            sign = "" if name in ("score", "from_past", "expected") else "+"
            kind = "adjustment" if name in ADJUSTMENTS else "total" if name in TOTALS else "part"
            line = {"name": name, "kind": kind, "meaning": meaning}
            line["label"] = result if name == "estimate" else label
            lines.append(line | {"figure": in_figures(row[name], people.decimals, sign)})
        return lines

    def _student_rows(self, teacher: int) -> list[tuple[str, list[Json]]]:
        """Return the name of each test, the latest first, with its students in the order of IDs."""
        chosen = _rows_of(self._students, teacher)
        codes, decimals = self._students.codes, self.people.decimals
        table = self._students.table.iloc[chosen]
        within_year = [codes[key][chosen] for key in ("grade", "subject") if key in codes]
        by_id = np.argsort(np.argsort(list(map(natural_order, table["student"]))))
        rows = table.iloc[np.lexsort([by_id, *within_year, -codes["year"][chosen]])].to_dict(
            "records"
        )
        for row in rows:
            row["score_text"] = in_figures(row["score"], decimals)
            row["expected_text"] = in_figures(row["expected"], decimals)
            row["difference"] = in_figures(row["score"] - row["expected"], decimals, "+")
        return [(name, list(of_test)) for name, of_test in itertools.groupby(rows, _test_name)]


def _by_teacher(rated: Rated) -> Rated:
    order = np.argsort(rated.codes[TEACHER], kind="stable")
    codes = {key: values[order] for key, values in rated.codes.items()}
    return rated._replace(table=rated.table.iloc[order], codes=codes)


def _rows_of(by_teacher: Rated, teacher: int) -> slice:
    return slice(*np.searchsorted(by_teacher.codes[TEACHER], [teacher, teacher + 1]))


def _test_name(row: Json) -> str:
    keys = [key for key in TEST_KEYS if pd.notna(row.get(key))]
    return ", ".join(f"grade {row[key]}" if key == "grade" else str(row[key]) for key in keys)
