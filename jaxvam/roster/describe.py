"""What a roster holds, as the text that `jaxvam check` prints before a fit."""

import itertools
import textwrap
from collections.abc import Sequence

import numpy as np
from jaxtyping import Int

from jaxvam.data.rows import Memberships
from jaxvam.roster.guards.joins import find_joins
from jaxvam.roster.roster import TEACHER, Roster
from jaxvam.tables.table import counted, listing

WIDTH = 100
PATTERNS_SHOWN = 10


def describe(roster: Roster) -> str:
    """Return an account of how the input was read and what it holds, in titled sections."""
    origin = roster.origin
    fates = [[f"{count:,}", fate] for fate, count in origin.accounting.items()]
    sections = {
        f"How {origin.name} was read": _wrapped([*roster.notes, *_fixed_effects(roster)]),
        f"What became of its {counted(len(origin.rows), 'row')}": _aligned(fates, left=1),
        "Students, teachers and class sizes": _counts_by_test(roster),
    }
    if roster.options.score is not None:
        sections["Do the years join?"] = _joins(roster)
        sections["Patterns of scores (x: has a score, .: has none)"] = _patterns(roster)
    sections["How classes mix"] = _mixing(roster)
    sections["Warnings"] = _wrapped(roster.warnings or ["None."])
    return "\n\n".join(
        "\n".join([title, *(f"  {line}".rstrip() for line in lines)])
        for title, lines in sections.items()
    )


def _fixed_effects(roster: Roster) -> list[str]:
    """Return a sentence on the fixed effects of the scores, and one on those of any events."""

    def listed(names: list[str]) -> str:
        return counted(len(names), "fixed effect") + (f": {listing(names, 8)}." if names else ".")

    sentences = []
    if roster.fixed.formula:
        sentences.append(f"The formula {roster.fixed.formula} has {listed(roster.fixed.names)}")
    if events := roster.events:
        of_events = f"Of {len(events):,} events, {events.is_yes.mean():.1%} are a yes."
        sentences.append(f"{of_events} Their probit has {listed(events.names)}")
    return sentences


def _counts_by_test(roster: Roster) -> list[str]:
    """Tabulate each test's students, scores, class sizes and members of other groupings."""
    tests, scores, teachers = roster.tests, roster.scores, roster.teachers
    axes = {"subject": tests.subjects, "grade": tests.grades, "year": tests.years}
    header = [name for name, labels in axes.items() if labels is not None]
    header += ["students", "scores", "mean", "sd", "teachers", "smallest", "median", "largest"]
    rows = [[*header, *roster.groups]]
    all_points = tests.as_given(scores)
    score_test = tests.number(scores)
    link_test = {name: tests.number(links) for name, links in roster.links.items()}
    for test in np.flatnonzero(sum(map(tests.count, (scores, *roster.links.values())))):
        is_scored = score_test == test
        is_taught = link_test[TEACHER] == test
        points = all_points[is_scored]
        students = np.union1d(scores.student[is_scored], teachers.student[is_taught])
        sizes = np.unique(teachers.member[is_taught], return_counts=True)[1]
        place = zip(axes.values(), np.unravel_index(test, tests.shape), strict=True)
        row = [str(labels[code]) for labels, code in place if labels is not None]
        row += [f"{len(students):,}", f"{len(points):,}"]
        row += [f"{points.mean():.5g}", f"{points.std():.4g}"] if len(points) else ["-"] * 2
        row += [f"{len(sizes):,}"]
        row += [f"{n:,g}" for n in np.quantile(sizes, [0, 0.5, 1])] if len(sizes) else ["-"] * 3
        for name, links in roster.groups.items():
            row.append(f"{len(np.unique(links.member[link_test[name] == test])):,}")
        rows.append(row)
    totals = {"student": roster.students, "score": scores, "teacher ID": teachers.names}
    listed = ", ".join(counted(len(things), noun) for noun, things in totals.items())
    return [*_aligned(rows, left=0), f"In all: {listed}, {counted(len(teachers), 'link')}."]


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


def _patterns(roster: Roster) -> list[str]:
    """Tabulate the commonest sets of years in which a student has a score in any subject."""
    years = roster.tests.years
    year_bits = np.zeros(len(roster.students), np.int64)
    np.bitwise_or.at(year_bits, roster.scores.student, 1 << roster.scores.year)
    patterns, counts = np.unique(year_bits, return_counts=True)
    shown, others = np.split(np.argsort(-counts, kind="stable"), [PATTERNS_SHOWN])
    rows = [[*map(str, years), "students", "share"]]
    for pattern, count in zip(patterns[shown], counts[shown], strict=True):
        marks = ["x" if pattern >> year & 1 else "." for year in range(len(years))]
        rows.append([*marks, f"{count:,}", f"{count / len(year_bits):.1%}"])
    rest = f"{counted(len(others), 'other pattern')}: {counted(counts[others].sum(), 'student')}."
    return [*_aligned(rows), rest] if len(others) else _aligned(rows)


def _mixing(roster: Roster) -> list[str]:
    """Tabulate how far the classes of each stage are spread over those of the next."""
    tests = roster.tests
    header = ["students in both", "next classes per class", "classmates kept"]
    rows = [[f"{tests.stage_word}s", *header]]
    for subject in range(tests.n_subjects):
        links = roster.teachers.take(roster.teachers.subject == subject)
        name = "" if tests.subjects is None else f"{tests.subjects[subject]} "
        for earlier, later in itertools.pairwise(np.unique(links.stage)):
            before = _main_class(roster, links, earlier)
            after = _main_class(roster, links, later)
            in_both = (before >= 0) & (after >= 0)
            sizes = np.unique(before[in_both], return_counts=True)[1]
            # The sizes of the groups that go on together, from one class to one class.
            groups = np.unique((before * (after.max() + 1) + after)[in_both], return_counts=True)[1]
            n_pairs = np.sum(sizes * (sizes - 1))
            spread = f"{len(groups) / len(sizes):.1f}" if len(sizes) else "-"
            kept = f"{np.sum(groups * (groups - 1)) / n_pairs:.0%}" if n_pairs else "-"
            title = f"{name}{tests.stages[earlier]} to {tests.stages[later]}"
            rows.append([title, f"{in_both.sum():,}", spread, kept])
    if len(rows) == 1:
        return [f"Only one {tests.stage_word} has teachers."]
    meaning = (
        "Classmates kept is the share of pairs of classmates who share a class again. Near 100%, "
        "a teacher's lasting effect cannot be told from the next teacher's."
    )
    return [*_aligned(rows, left=0), *_wrapped([meaning])]


def _main_class(roster: Roster, links: Memberships, stage: int) -> Int[np.ndarray, " students"]:
    """Return a number for the class that has each student's largest share of this stage, or -1."""
    links = links.take(links.stage == stage)
    order = np.lexsort((-links.share, links.student))
    links = links.take(order[np.diff(links.student[order], prepend=-1) != 0])
    classes = np.full(len(roster.students), -1)
    classes[links.student] = links.member * len(roster.tests.years) + links.year
    return classes


def _wrapped(paragraphs: Sequence[str]) -> list[str]:
    wrapper = textwrap.TextWrapper(WIDTH - 2, subsequent_indent="  ", break_on_hyphens=False)
    return [line for paragraph in paragraphs for line in wrapper.wrap(paragraph)]


def _aligned(rows: list[list[str]], left: int | None = None) -> list[str]:
    """Return a table's lines, with every column but the one at `left` aligned to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    formats = [f"{{:{'<' if n == left else '>'}{width}}}" for n, width in enumerate(widths)]
    return ["  ".join(formats).format(*row) for row in rows]
