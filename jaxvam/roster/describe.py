"""What a roster holds, as text to read before fitting."""

import textwrap
from collections.abc import Sequence

import numpy as np
from jaxtyping import Int

from jaxvam.roster.roster import Links, Roster
from jaxvam.tables.table import counted, listing

WIDTH = 100
PATTERNS_SHOWN = 10


def describe(roster: Roster) -> str:
    sections = {
        f"How {roster.source} was read": _paragraphs([*roster.notes, *_model(roster)]),
        f"What became of its {counted(len(roster.rows), 'row')}": _aligned(
            [[f"{count:,}", phrase] for phrase, count in roster.accounting.items()], left=1
        ),
        "Students, teachers and class sizes": _by_year(roster),
        "Patterns of scores (x: has a score, .: has none)": _patterns(roster),
        "How classes mix": _mixing(roster),
        "Warnings": _paragraphs(roster.warnings or ["None."]),
    }
    return "\n\n".join(
        "\n".join([title, *(f"  {line}".rstrip() for line in lines)])
        for title, lines in sections.items()
    )


def _model(roster: Roster) -> list[str]:
    fixed = counted(len(roster.fixed_names), "fixed effect")
    names = f": {listing(roster.fixed_names, 8)}" if roster.fixed_names else ""
    return [f"The formula {roster.formula} has {fixed}{names}."]


def _by_year(roster: Roster) -> list[str]:
    links = roster.teachers
    header = ["year", "students", "scores", "mean", "sd", "teachers", "smallest", "median"]
    rows = [[*header, "largest", *roster.groups]]
    for year, label in enumerate(roster.years):
        scores, taught = roster.y[roster.year == year], links.year == year
        present = np.zeros(len(roster.students), bool)
        present[roster.student[roster.year == year]] = present[links.student[taught]] = True
        sizes = _class_sizes(links, year)
        row = [str(label), f"{present.sum():,}", f"{len(scores):,}"]
        row += [f"{scores.mean():.5g}", f"{scores.std():.4g}"] if len(scores) else ["-"] * 2
        row += [f"{len(sizes):,}"]
        row += [f"{n:,g}" for n in np.quantile(sizes, [0, 0.5, 1])] if len(sizes) else ["-"] * 3
        rows.append(row + [f"{len(_class_sizes(g, year)):,}" for g in roster.groups.values()])
    total = (
        f"In all: {counted(len(roster.students), 'student')}, {counted(len(roster.y), 'score')}, "
        f"{counted(len(links.names), 'teacher ID')}, {counted(len(links.unit), 'link')}."
    )
    return [*_aligned(rows, left=0), total]


def _class_sizes(links: Links, year: int) -> Int[np.ndarray, " classes"]:
    sizes = np.bincount(links.unit[links.year == year])
    return sizes[sizes > 0]


def _patterns(roster: Roster) -> list[str]:
    bits = np.bincount(roster.student, 2.0**roster.year, len(roster.students)).astype(np.int64)
    patterns, counts = np.unique(bits, return_counts=True)
    order = np.argsort(-counts, kind="stable")
    rows = [[*map(str, roster.years), "students", "share"]]
    for index in order[:PATTERNS_SHOWN]:
        marks = ["x" if patterns[index] >> year & 1 else "." for year in range(len(roster.years))]
        rows.append([*marks, f"{counts[index]:,}", f"{counts[index] / len(bits):.1%}"])
    lines = _aligned(rows)
    if len(rest := order[PATTERNS_SHOWN:]):
        others = counted(len(rest), "other pattern")
        lines.append(f"{others}: {counted(counts[rest].sum(), 'student')}.")
    return lines


def _mixing(roster: Roster) -> list[str]:
    """For each pair of successive years, how far a class is spread over the next year's."""
    links = roster.teachers
    years = np.flatnonzero(np.bincount(links.year)).tolist()
    rows = [["years", "students in both", "next classes per class", "classmates kept"]]
    for earlier, later in zip(years, years[1:], strict=False):
        before, after = (
            _main_teacher(links, year, len(roster.students)) for year in (earlier, later)
        )
        both = (before >= 0) & (after >= 0)
        _, moves = np.unique(before[both] * len(links.names) + after[both], return_counts=True)
        _, sizes = np.unique(before[both], return_counts=True)
        pairs = np.sum(sizes * (sizes - 1))
        rows.append(
            [
                f"{roster.years[earlier]} to {roster.years[later]}",
                f"{both.sum():,}",
                f"{len(moves) / len(sizes):.1f}" if len(sizes) else "-",
                f"{np.sum(moves * (moves - 1)) / pairs:.0%}" if pairs else "-",
            ]
        )
    if len(rows) == 1:
        return ["Only one year has teachers."]
    meaning = (
        "Classmates kept is the share of pairs of classmates who share a class again. Near 100%, "
        "a teacher's lasting effect cannot be told from the next teacher's."
    )
    return [*_aligned(rows, left=0), *_paragraphs([meaning])]


def _main_teacher(links: Links, year: int, n_students: int) -> Int[np.ndarray, " students"]:
    """Each student's teacher with the largest share of the year, or -1."""
    chosen = np.flatnonzero(links.year == year)
    chosen = chosen[np.lexsort((-links.weight[chosen], links.student[chosen]))]
    chosen = chosen[np.diff(links.student[chosen], prepend=-1) != 0]
    teacher = np.full(n_students, -1)
    teacher[links.student[chosen]] = links.unit[chosen]
    return teacher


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
