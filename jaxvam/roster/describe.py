"""What a roster holds, as the text that `jaxvam check` prints before a fit."""

import itertools
import textwrap
from collections.abc import Sequence

import numpy as np

from jaxvam.roster.guards.joins import find_joins
from jaxvam.roster.roster import Roster
from jaxvam.tables.table import count_of, listing

WIDTH = 100


def describe(roster: Roster) -> str:
    """Return an account of how the input was read and what it holds, in titled sections."""
    origin = roster.origin
    fates = [[f"{count:,}", fate] for fate, count in origin.accounting.items()]
    sections = {
        f"How {origin.name} was read": _wrapped([*roster.notes, *_fixed_effects(roster)]),
        f"What became of its {count_of(len(origin.rows), 'row')}": _aligned(fates, left=1),
        "Students, teachers and class sizes": _counts_by_test(roster),
    }
    if roster.options.score is not None:
        sections["Do the years join?"] = _joins(roster)
    sections["Warnings"] = _wrapped(roster.warnings or ["None."])
    return "\n\n".join(
        "\n".join([title, *(f"  {line}".rstrip() for line in lines)])
        for title, lines in sections.items()
    )


def _fixed_effects(roster: Roster) -> list[str]:
    """Return a sentence on the fixed effects of the scores, and one on those of any events."""

    def listed(names: list[str]) -> str:
        return count_of(len(names), "fixed effect") + (f": {listing(names, 8)}." if names else ".")

    sentences = []
    if roster.fixed.formula:
        sentences.append(f"The formula {roster.fixed.formula} has {listed(roster.fixed.names)}")
    if events := roster.events:
        of_events = f"Of {len(events):,} events, {events.is_yes.mean():.1%} are a yes."
        sentences.append(f"{of_events} Their probit has {listed(events.names)}")
    return sentences


def _counts_by_test(roster: Roster) -> list[str]:
    """Tabulate each test's students, scores, teachers and class sizes."""
    tests, scores, teachers = roster.tests, roster.scores, roster.teachers
    axes = {"subject": tests.subjects, "grade": tests.grades, "year": tests.years}
    header = [name for name, labels in axes.items() if labels is not None]
    header += ["students", "scores", "mean", "sd", "teachers", "smallest", "median", "largest"]
    rows = [header]
    all_points = tests.as_given(scores)
    score_test = tests.number(scores)
    link_test = tests.number(teachers)
    for test in np.flatnonzero(tests.count(scores) + tests.count(teachers)):
        is_scored = score_test == test
        is_taught = link_test == test
        points = all_points[is_scored]
        students = np.union1d(scores.student[is_scored], teachers.student[is_taught])
        sizes = np.unique(teachers.member[is_taught], return_counts=True)[1]
        place = zip(axes.values(), np.unravel_index(test, tests.shape), strict=True)
        row = [str(labels[code]) for labels, code in place if labels is not None]
        row += [f"{len(students):,}", f"{len(points):,}"]
        row += [f"{points.mean():.5g}", f"{points.std():.4g}"] if len(points) else ["-"] * 2
        row += [f"{len(sizes):,}"]
        row += [f"{n:,g}" for n in np.quantile(sizes, [0, 0.5, 1])] if len(sizes) else ["-"] * 3
        rows.append(row)
    totals = {"student": roster.students, "score": scores, "teacher ID": teachers.names}
    listed = ", ".join(count_of(len(things), noun) for noun, things in totals.items())
    return [*_aligned(rows, left=0), f"In all: {listed}, {count_of(len(teachers), 'link')}."]


def _joins(roster: Roster) -> list[str]:
    """Tabulate what became of the students of each year and grade, in the next year with tests."""
    tests = roster.tests
    header = ["year", "grade", "scored", "with a teacher"]
    header += ["next tests", "scored then", "in the due grade", "with a teacher"]
    rows = [header]
    for join in find_joins(roster):
        row = [str(tests.years[join.year]), str(tests.stages[join.stage]), f"{join.n_students:,}"]
        row.append(f"{join.n_taught / join.n_students:.0%}")
        if join.due_stage < 0 and 4 * join.n_seen < join.n_students:
            row += ["-"] * 4
        else:
            counts = (join.n_seen, join.n_promoted, join.n_taught_next)
            row.append(str(tests.years[join.next_year]))
            row += [f"{n / join.n_students:.0%}" for n in counts]
        rows.append(row)
    if tests.grades is None:
        is_shown = ["grade" not in title for title in header]
        rows = [list(itertools.compress(row, is_shown)) for row in rows]
    return [*_aligned(rows), "A dash: the data has no test that these students should go on to."]


def _wrapped(paragraphs: Sequence[str]) -> list[str]:
    wrapper = textwrap.TextWrapper(WIDTH - 2, subsequent_indent="  ", break_on_hyphens=False)
    return [line for paragraph in paragraphs for line in wrapper.wrap(paragraph)]


def _aligned(rows: list[list[str]], left: int | None = None) -> list[str]:
    """Return a table's lines, with every column but the one at `left` aligned to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    formats = [f"{{:{'<' if n == left else '>'}{width}}}" for n, width in enumerate(widths)]
    return ["  ".join(formats).format(*row) for row in rows]
