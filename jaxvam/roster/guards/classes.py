"""A guard against class numbers that every school reuses, which would merge several teachers.

A column of schools splits each such merged class into *parts*, but so would sex, ethnicity or a
teacher's periods. Two things mark schools out: the parts are as even in size as classes that were
dealt out, or their scores differ as teachers' do while the wholes hardly differ beyond that. Where
the column is known to hold schools, it is enough that many IDs have whole classes in several.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxvam.data.keys import numbered
from jaxvam.errors import Message
from jaxvam.options.parsing import id_parts
from jaxvam.roster.guards import shared
from jaxvam.roster.guards.shared import Codes, InputTable, Values, less_means
from jaxvam.roster.roster import Roster
from jaxvam.roster.survey import member_of_scores
from jaxvam.tables.ids import Coded
from jaxvam.tables.table import fold

SAMPLE = 100_000  # scores
SMALLEST_MERGED = 30  # scored students, in a class that is really several merged ones
SMALLEST_CLASS = 12
SMALLEST_OWN_CLASS = 10  # in a known school; fewer students may have moved there
SMALLEST_PART = 6
MOST_ITINERANT = 0.2  # of the scores, whose teachers may really have classes in several schools
MOST_SCHOOLS = 5000
MOST_NUMBERS = 12  # of the classes in one school, grade and subject
MOST_EXPLAINED = 0.4  # of the variance; a column that explains more is made from the score
MOST_SORTED = 0.25  # of the variance of earlier scores; parts that hold more are tracked
STAYING = 0.6  # of students, who keep their school from one year to the next
CHANCE = 0.002  # the level of the statistical tests
SCHOOL = re.compile(r"(sch|school|campus|building|site) ?(id|code|name|no|num|number)?")
SEX = re.compile(r"sex|gender|male|\b[fmw]$|\b(boy|girl)")


class Sample(NamedTuple):
    """The scores of the first classes, up to about `SAMPLE` of them."""

    classes: Codes
    test: Codes
    has_previous: np.ndarray
    level: Values  # the student's previous score, or else this one
    gain: Values  # what the previous score leaves unexplained


def numbers_in_several_schools(roster: Roster, column: str) -> Iterator[Message]:
    """Tell if many teachers' IDs have whole classes in several of this column's schools at once."""
    scores, schools = roster.observations, roster.memberships[column]
    teacher, school = member_of_scores(roster, roster.teachers), member_of_scores(roster, schools)
    tests = roster.tests
    shape = (len(roster.teachers.names), len(tests.years), tests.n_subjects, len(schools.names))
    is_known = (teacher >= 0) & (school >= 0)
    columns = [codes[is_known] for codes in (teacher, scores.year, scores.subject, school)]
    parts, sizes = np.unique(np.ravel_multi_index(columns, shape), return_counts=True)
    post = numbered(parts // len(schools.names))[1]  # a teacher's year in one subject
    n_classes = np.bincount(post, sizes >= SMALLEST_OWN_CLASS)
    is_merged = ((n_classes > 1) & (np.bincount(post, sizes) >= 2 * SMALLEST_CLASS))[post]
    merged_ids = np.unique(np.unravel_index(parts[is_merged], shape)[0])
    if len(merged_ids) > 1 and sizes[is_merged].sum() > MOST_ITINERANT * sizes.sum():
        yield _reused(roster, column)


def _reused(roster: Roster, name: str) -> Message:
    columns = list(dict.fromkeys([name, *id_parts(roster.options.teacher)]))
    if name in id_parts(roster.options.teacher):  # so it is the schools' numbers that repeat
        columns.insert(0, roster.options.district or "district")
    return Message(
        "reused-numbers",
        f"Many teacher IDs stand under several values of column {name!r} in one year, in parts "
        f"that look like classes. If they are class numbers that each {name!r} reuses, give "
        f"teacher={columns!r} (--teacher {','.join(columns)}).",
    )


def reused_numbers(sources: list[InputTable], roster: Roster, classes: Codes) -> Iterator[Message]:
    """Tell if some column splits the scores' `classes` as schools would split merged ones."""
    sizes = np.bincount(classes + 1)[1:]
    usual_size = np.median(sizes[classes[classes >= 0]]) if sizes.any() else 0
    if usual_size < 2 * SMALLEST_CLASS:
        return
    chosen = np.flatnonzero((classes >= 0) & (classes <= np.searchsorted(sizes.cumsum(), SAMPLE)))
    scores = roster.scores.take(chosen)
    test = roster.tests.number(scores)
    previous = shared.previous_scores(roster, scores)
    level = roster.scores.y[np.where(previous >= 0, previous, chosen)]
    sample = Sample(classes[chosen], test, previous >= 0, level, _gains(roster, chosen, previous))
    are_large = usual_size >= SMALLEST_MERGED
    with_previous = np.append(chosen, previous[previous >= 0])
    for table, row in sources:
        for name, column in shared.few_valued_columns(table, row[with_previous], MOST_SCHOOLS):
            is_school = SCHOOL.fullmatch(fold(name))
            if not (is_school or are_large):
                continue
            parts = Parts(sample.classes, column.codes[: len(chosen)], test)
            if not parts.are_split():
                continue
            holds_classes = is_school and parts.usual_size >= SMALLEST_CLASS
            if holds_classes or (are_large and _acts_as_schools(name, column, parts, sample)):
                yield _reused(roster, name)
                return


def _gains(roster: Roster, chosen: Codes, previous: Codes) -> Values:
    """Return the chosen scores less their regression on the previous ones, in deviations."""
    now, before = roster.scores.take(chosen), roster.scores.take(previous)
    keys = [roster.tests.number(now), np.where(previous < 0, -1, roster.tests.number(before))]

    def standardised(values: pd.Series) -> pd.Series:
        groups = values.groupby(keys)
        return ((values - groups.transform("mean")) / groups.transform("std")).fillna(0.0)

    z = standardised(pd.Series(now.y))
    z_before = standardised(pd.Series(before.y).where(previous >= 0))
    return standardised(z - (z * z_before).groupby(keys).transform("mean") * z_before).to_numpy()


class Parts:
    """Some scores' classes, split by a column. A *value* is one of the column's, in one test."""

    def __init__(self, classes: Codes, column: Codes, test: Codes) -> None:
        self.classes = pd.factorize(classes)[0]
        self.value = pd.factorize(test.astype(np.int64) * (column.max() + 2) + column + 1)[0]
        self.part = pd.factorize(self.classes * (self.value.max() + 1) + self.value)[0]
        self.sizes = np.bincount(self.part)
        self.usual_size = np.median(self.sizes[self.part])
        self.n_tests = len(np.unique(test))
        self.n_classes = self.classes.max() + 1
        self.n_values = self.value.max() + 1
        self.df_classes = self.n_classes - self.n_tests  # degrees of freedom
        self.df_parts = len(self.sizes) - self.n_values - self.df_classes

    def are_split(self) -> bool:
        """Tell whether most students are in a part that is clearly smaller than their class."""
        is_smaller = self.sizes[self.part] < 0.75 * np.bincount(self.classes)[self.classes]
        return bool(is_smaller.mean() > 0.7 and self.usual_size >= SMALLEST_PART)

    def are_dealt_out(self, least_values: int) -> bool:
        """Tell whether each value's parts are far more even in size than chance would make them."""
        from scipy.special import chdtr  # slow to load, and seldom reached

        is_large = np.quantile(self.sizes, 0.25) >= SMALLEST_CLASS
        if self.n_values < least_values * self.n_tests or self.df_parts < 1 or not is_large:
            return False
        value_of_part = np.empty(len(self.sizes), int)
        value_of_part[self.part] = self.value
        excess = less_means(self.sizes.astype(float), value_of_part)
        chi_square = np.sum(excess**2 / (self.sizes - excess))
        return bool(chi_square < self.df_parts / 2 and chdtr(self.df_parts, chi_square) < CHANCE)

    def are_tracked(self, level: Values) -> bool:
        """Tell whether students were sorted into the parts by their scores."""
        in_values, in_parts = (np.sum(less_means(level, by) ** 2) for by in (self.value, self.part))
        return bool(in_parts < (1 - MOST_SORTED) * in_values)

    def differ_as_teachers(self, gain: Values, is_strict: bool) -> bool:
        """Tell, by a two-way analysis of variance, whether parts vary in gain more than wholes.

        If `is_strict`, the whole classes must show no variance of their own at all.
        """
        from scipy.special import fdtrc

        additive = less_means(gain, self.value)
        for _ in range(20):
            additive = less_means(less_means(additive, self.classes), self.value)
        residuals = (gain, less_means(gain, self.value), additive, less_means(gain, self.part))
        total, after_values, after_classes, after_parts = (np.sum(r**2) for r in residuals)
        df_noise = len(gain) - len(self.sizes)
        is_made_from_score = after_values < (1 - MOST_EXPLAINED) * total
        if min(self.df_classes, self.df_parts, df_noise, after_parts) <= 0 or is_made_from_score:
            return False
        of_classes = (after_values - after_classes) / self.df_classes  # mean squares
        of_parts = (after_classes - after_parts) / self.df_parts
        noise = after_parts / df_noise
        if not fdtrc(self.df_parts, df_noise, of_parts / noise) < CHANCE:
            return False
        if is_strict and fdtrc(self.df_classes, self.df_parts, of_classes / of_parts) < 10 * CHANCE:
            return False
        return bool(of_classes - of_parts < (of_parts - noise) * len(self.sizes) / self.n_classes)


def _acts_as_schools(name: str, column: Coded, parts: Parts, sample: Sample) -> bool:
    """Tell whether the column splits the sample's classes as a column of schools would.

    It has a code for each score of the sample, and then for each of their previous scores.
    """
    now, before = np.split(column.codes, [len(sample.test)])
    is_unchanged = now[sample.has_previous] == before
    has_few_numbers = parts.n_classes <= max(MOST_NUMBERS * parts.n_tests, parts.n_values)
    if len(before) and is_unchanged.mean() > STAYING:
        # Two values that nobody ever changes may be the sexes, which schools deal out evenly too.
        may_be_sex = is_unchanged.all() or SEX.search(fold(f"{name} {column.labels[0]}"))
        least_values = 3 if len(column.labels) == 2 and may_be_sex else 2
        is_dealt_out = has_few_numbers and parts.are_dealt_out(least_values)
        return is_dealt_out or parts.differ_as_teachers(sample.gain, is_strict=False)
    if not has_few_numbers:
        return False
    # Periods change from year to year and are often tracked, so here only true gains count.
    judged = sample.has_previous if len(before) else slice(None)
    parts = Parts(sample.classes[judged], now[judged], sample.test[judged])
    is_tracked = parts.are_tracked(sample.level[judged])
    return not is_tracked and parts.differ_as_teachers(sample.gain[judged], is_strict=True)
