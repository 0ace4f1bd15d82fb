"""What a roster holds, as the text that `jaxvam check` prints before a fit."""

import textwrap
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxvam.roster.roster import Roster, Survey
from jaxvam.roster.survey import schools_of
from jaxvam.tables.table import count_of, listing

WIDTH = 100
MOST_ROWS = 100  # of the table of schools; of a longer one, only the furthest rows are shown
FURTHEST_ROWS = 20
FORMATS = {  # the survey's columns, by their titles
    "scores": "{:,}",
    "mean": "{:.5g}",
    "sd": "{:.4g}",
    "r": "{:.2f}",
    "error": "{:.2f}",
    "linked": "{:.0%}",
    "earlier": "{:.0%}",
    "new": "{:.0%}",
    "shift": "{:+.2f}",
}


def describe(roster: Roster) -> str:
    """Return an account of how the input was read and what it holds, in titled sections."""
    origin = roster.origin
    fates = [[f"{count:,}", fate] for fate, count in origin.accounting.items()]
    sections = {
        f"How {origin.name} was read": _wrapped([*roster.notes, *_fixed_effects(roster)]),
        f"What became of its {count_of(len(origin.rows), 'row')}": _aligned(fates, left=1),
        f"Students, {roster.options.rated}s and class sizes": _counts_by_test(roster),
    }
    if roster.options.score is not None and roster.survey is not None:
        sections |= _survey(roster, *roster.survey)
    sections["Warnings"] = _wrapped(roster.warnings or ["None."])
    return _titled(sections)


def describe_survey(roster: Roster, survey: Survey) -> str:
    """Return the survey's sections alone, which a roster that is not finished can give too."""
    return _titled(_survey(roster, *survey))


def _titled(sections: dict[str, list[str]]) -> str:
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
        count, mean = len(events), events.value.mean()
        if events.is_number:
            text = f"The {count:,} outcomes are numbers, with a mean of {mean:,.6g}. Their model"
        else:
            text = f"Of {count:,} events, {mean:.1%} are a yes. Their probit"
        sentences.append(f"{text} has {listed(events.names)}")
    return sentences


def _test_labels(roster: Roster, test: np.ndarray) -> dict[str, list[str]]:
    """Return the columns that name these numbered tests, by their titles."""
    tests = roster.tests
    axes = {"subject": tests.subjects, "grade": tests.grades, "year": tests.years}
    codes = np.unravel_index(test, tests.shape)
    return {
        title: list(map(str, labels[code]))
        for (title, labels), code in zip(axes.items(), codes, strict=True)
        if labels is not None
    }


def _counts_by_test(roster: Roster) -> list[str]:
    """Tabulate each test's students, scores, teachers and class sizes."""
    tests, scores, teachers = roster.tests, roster.observations, roster.teachers
    rated = roster.options.rated
    test = np.flatnonzero(tests.count(scores) + tests.count(teachers))
    is_first = np.diff(tests.cells(teachers), prepend=-1) > 0
    unscored = teachers.take(is_first & ~roster.are_scored(teachers))
    counts = {
        "students": tests.count(scores) + tests.count(unscored),
        "scores": tests.count(scores),
    }
    if roster.is_lagged:  # the other scores serve only as earlier ones
        counts["counted"] = tests.count(roster.scores)
    columns = _test_labels(roster, test)
    columns |= {title: [f"{n:,}" for n in count.ravel()[test]] for title, count in counts.items()}
    classes = pd.DataFrame({"test": tests.number(teachers), "member": teachers.member})
    sizes = classes.value_counts().groupby("test").agg(["size", "min", "median", "max"])
    for title, name in zip([f"{rated}s", "smallest", "median", "largest"], sizes, strict=True):
        columns[title] = _formatted(sizes[name].reindex(test), "{:,g}")
    totals = {"student": roster.students, "score": scores, f"{rated} ID": teachers.names}
    listed = ", ".join(count_of(len(things), noun) for noun, things in totals.items())
    return [*_tabulated(columns), f"In all: {listed}, {count_of(len(teachers), 'link')}."]


def _survey(roster: Roster, by_test: pd.DataFrame, by_school: pd.DataFrame) -> dict[str, list[str]]:
    """Return a section with the survey of the tests and, if there are schools, one of those."""
    legend = (
        "r: the correlation with the students' earlier scores. error: the mean error of "
        "measurement, over the test's sd. linked, earlier, new: the shares that have a "
        f"{roster.options.rated}, an earlier score, and an ID that no earlier year has."
    )
    sections = {"Each test": [*_figures(roster, by_test.reset_index()), *_wrapped([legend])]}
    schools = schools_of(roster)
    if schools is None or by_school["school"].nunique() < 2:
        return sections
    place = "school" if roster.options.school_key else "district"
    legend = f"shift: how far the {place} has moved against the test's middle one, in sds."
    if len(by_school) > MOST_ROWS:
        legend += f" These are the {FURTHEST_ROWS} furthest of {len(by_school):,} rows."
        certainty = by_school["shift"].abs() - 2 / np.sqrt(by_school["pairs"])
        by_school = by_school.loc[certainty.nlargest(FURTHEST_ROWS).index]
    by_school = by_school.sort_values(["school", "test"])
    names = {place: list(map(str, schools.names[by_school["school"]]))}
    lines = [*_figures(roster, by_school, names), *_wrapped([legend])]
    return sections | {f"Each test in each {place}": lines}


def _figures(roster: Roster, rows: pd.DataFrame, names: dict | None = None) -> list[str]:
    """Return the lines of some of the survey's rows, after any columns of `names`."""
    rows = rows.assign(
        r=rows["correlation"].where(rows["pairs"] > 2),
        linked=rows["taught"],
        earlier=rows["pairs"] / rows["scores"],
    )
    columns = (names or {}) | _test_labels(roster, rows["test"].to_numpy())
    for title, pattern in FORMATS.items():
        if title in rows and rows[title].notna().any():
            columns[title] = _formatted(rows[title], pattern)
    return _tabulated(columns)


def _formatted(values: pd.Series, pattern: str) -> list[str]:
    return ["-" if pd.isna(value) else pattern.format(value) for value in values]


def _tabulated(columns: dict[str, list[str]]) -> list[str]:
    return _aligned([list(columns), *map(list, zip(*columns.values(), strict=True))], left=0)


def _wrapped(paragraphs: Sequence[str]) -> list[str]:
    wrapper = textwrap.TextWrapper(WIDTH - 2, subsequent_indent="  ", break_on_hyphens=False)
    return [line for paragraph in paragraphs for line in wrapper.wrap(paragraph)]


def _aligned(rows: list[list[str]], left: int) -> list[str]:
    """Return a table's lines, with every column but the one at `left` aligned to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    formats = [f"{{:{'<' if n == left else '>'}{width}}}" for n, width in enumerate(widths)]
    return ["  ".join(formats).format(*row) for row in rows]
