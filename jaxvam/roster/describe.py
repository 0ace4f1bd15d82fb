"""What a roster holds, as text to read before fitting."""

import itertools
import textwrap
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxvam.data.rows import Memberships
from jaxvam.roster.guards.joins import find_joins
from jaxvam.roster.roster import Roster
from jaxvam.tables.table import counted, listing

WIDTH = 100
PATTERNS, PATTERNS_SHOWN = "Patterns of scores (x: has a score, .: has none)", 10


def describe(roster: Roster) -> str:
    sections = {
        f"How {roster.origin.name} was read": _paragraphs([*roster.notes, *_model(roster)]),
        f"What became of its {counted(len(roster.origin.rows), 'row')}": _aligned(
            [[f"{count:,}", phrase] for phrase, count in roster.origin.accounting.items()], left=1
        ),
        "Students, teachers and class sizes": _by_test(roster),
        "Do the years join?": _joins(roster),
        PATTERNS: _patterns(roster),
        "How classes mix": _mixing(roster),
        "Warnings": _paragraphs(roster.warnings or ["None."]),
    }
    if roster.options.score is None:
        del sections["Do the years join?"], sections[PATTERNS]
    return "\n\n".join(
        "\n".join([title, *(f"  {line}".rstrip() for line in lines)])
        for title, lines in sections.items()
    )


def _model(roster: Roster) -> list[str]:
    fixed = counted(len(roster.fixed.names), "fixed effect")
    names = f": {listing(roster.fixed.names, 8)}" if roster.fixed.names else ""
    found = [f"The formula {roster.fixed.formula} has {fixed}{names}."] * bool(roster.fixed.formula)
    if events := roster.events:
        found.append(
            f"Of {len(events.is_yes):,} events, {events.is_yes.mean():.1%} are a yes. Their probit "
            f"has {counted(len(events.names), 'fixed effect')}: {listing(events.names, 8)}."
        )
    return found


def _by_test(roster: Roster) -> list[str]:
    links, keys = roster.teachers, _key_names(roster)
    header = [*keys, "students", "scores", "mean", "sd", "teachers", "smallest", "median"]
    rows = [[*header, "largest", *roster.groups]]
    of_scores = roster.tests.number(roster.scores)
    points = roster.tests.as_given(roster.scores)
    of_links = {name: roster.tests.number(each) for name, each in roster.links.items()}
    shape = (roster.tests.n_subjects, len(roster.tests.stages), len(roster.tests.years))
    for test in np.unique(np.concatenate([pd.unique(t) for t in (of_scores, *of_links.values())])):
        scores, taught = points[of_scores == test], of_links["teacher"] == test
        present = np.union1d(roster.scores.student[of_scores == test], links.student[taught])
        sizes, *others = (
            np.unique(np.asarray(each.member[of_links[name] == test]), return_counts=True)[1]
            for name, each in roster.links.items()
        )
        place = dict(zip(("subject", "grade", "year"), np.unravel_index(test, shape), strict=True))
        row = [str(labels[place[name]]) for name, labels in keys.items()]
        row += [f"{len(present):,}", f"{len(scores):,}"]
        row += [f"{scores.mean():.5g}", f"{scores.std():.4g}"] if len(scores) else ["-"] * 2
        row += [f"{len(sizes):,}"]
        row += [f"{n:,g}" for n in np.quantile(sizes, [0, 0.5, 1])] if len(sizes) else ["-"] * 3
        rows.append(row + [f"{len(other):,}" for other in others])
    total = (
        f"In all: {counted(len(roster.students), 'student')}, {counted(len(roster.scores.y), 'score')}, "
        f"{counted(len(links.names), 'teacher ID')}, {counted(len(links.member), 'link')}."
    )
    return [*_aligned(rows, left=0), total]


def _joins(roster: Roster) -> list[str]:
    keys = ["year", "grade"][: 1 + (roster.tests.grades is not None)]
    rows = [
        [
            *keys,
            "scored",
            "with a teacher",
            "next tests",
            "scored then",
            "in the due grade",
            "with a teacher",
        ]
    ]
    for join in find_joins(roster) if len(roster.scores.y) else ():
        row = [str(roster.tests.years[join.year]), str(roster.tests.stages[join.stage])][
            : len(keys)
        ]
        row += [f"{join.n_students:,}", f"{join.n_taught / join.n_students:.0%}"]
        then = (join.n_seen, join.went[join.due] * (join.due >= 0), join.n_taught_later)
        if join.due < 0 and 4 * join.n_seen < join.n_students:
            rows.append(row + ["-"] * 4)
        else:
            rows.append(
                [
                    *row,
                    str(roster.tests.years[join.later]),
                    *(f"{n / join.n_students:.0%}" for n in then),
                ]
            )
    if roster.tests.grades is None:
        rows = [row[:-2] + row[-1:] for row in rows]
    return [*_aligned(rows), "A dash: the data has no test that these students should go on to."]


def _key_names(roster: Roster) -> dict[str, pd.Index]:
    keys = {
        "subject": roster.tests.subjects,
        "grade": roster.tests.grades,
        "year": roster.tests.years,
    }
    return {name: labels for name, labels in keys.items() if labels is not None}


def _patterns(roster: Roster) -> list[str]:
    """By year, with a score in any subject."""
    bits = np.zeros(len(roster.students), np.int64)
    np.bitwise_or.at(bits, roster.scores.student, 1 << roster.scores.year)
    patterns, counts = np.unique(bits, return_counts=True)
    order = np.argsort(-counts, kind="stable")
    rows = [[*map(str, roster.tests.years), "students", "share"]]
    for index in order[:PATTERNS_SHOWN]:
        marks = [
            "x" if patterns[index] >> year & 1 else "." for year in range(len(roster.tests.years))
        ]
        rows.append([*marks, f"{counts[index]:,}", f"{counts[index] / len(bits):.1%}"])
    lines = _aligned(rows)
    if len(rest := order[PATTERNS_SHOWN:]):
        others = counted(len(rest), "other pattern")
        lines.append(f"{others}: {counted(counts[rest].sum(), 'student')}.")
    return lines


def _mixing(roster: Roster) -> list[str]:
    """For each pair of successive stages, how far a class is spread over the next one's."""
    rows = [
        [
            f"{roster.tests.stage_word}s",
            "students in both",
            "next classes per class",
            "classmates kept",
        ]
    ]
    for subject in range(roster.tests.n_subjects):
        links = roster.teachers.take(roster.teachers.subject == subject)
        name = "" if roster.tests.subjects is None else f"{roster.tests.subjects[subject]} "
        for earlier, later in itertools.pairwise(np.unique(links.stage)):
            before, after = (_main_class(roster, links, stage) for stage in (earlier, later))
            both = (before >= 0) & (after >= 0)
            _, moves = np.unique(before[both] * (after.max() + 1) + after[both], return_counts=True)
            _, sizes = np.unique(before[both], return_counts=True)
            pairs = np.sum(sizes * (sizes - 1))
            rows.append(
                [
                    f"{name}{roster.tests.stages[earlier]} to {roster.tests.stages[later]}",
                    f"{both.sum():,}",
                    f"{len(moves) / len(sizes):.1f}" if len(sizes) else "-",
                    f"{np.sum(moves * (moves - 1)) / pairs:.0%}" if pairs else "-",
                ]
            )
    if len(rows) == 1:
        return [f"Only one {roster.tests.stage_word} has teachers."]
    meaning = (
        "Classmates kept is the share of pairs of classmates who share a class again. Near 100%, "
        "a teacher's lasting effect cannot be told from the next teacher's."
    )
    return [*_aligned(rows, left=0), *_paragraphs([meaning])]


def _main_class(roster: Roster, links: Memberships, stage: int) -> Int[np.ndarray, " students"]:
    """The teacher and year with each student's largest share at this stage, or -1."""
    chosen = np.flatnonzero(links.stage == stage)
    chosen = chosen[np.lexsort((-links.share[chosen], links.student[chosen]))]
    chosen = chosen[np.diff(links.student[chosen], prepend=-1) != 0]
    taught = np.full(len(roster.students), -1)
    taught[links.student[chosen]] = (
        links.member[chosen] * len(roster.tests.years) + links.year[chosen]
    )
    return taught


def _paragraphs(texts: Sequence[str]) -> list[str]:
    return [
        line
        for text in texts
        for line in textwrap.wrap(text, WIDTH - 2, subsequent_indent="  ", break_on_hyphens=False)
    ]


def _aligned(rows: list[list[str]], left: int | None = None) -> list[str]:
    """Columns aligned to the right, except for the column `left`."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(
            cell.ljust(width) if position == left else cell.rjust(width)
            for position, (cell, width) in enumerate(zip(row, widths, strict=True))
        )
        for row in rows
    ]
