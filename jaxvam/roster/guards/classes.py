"""Class numbers that every school reuses, which would merge several teachers into one.

A school splits such a "class" as sex, ethnicity or a teacher's periods would. Two things mark it
out: its parts are as even in size as classes that were dealt out, or their scores differ as
teachers' do while the wholes hardly differ beyond that. Where the column is known for the schools',
it is enough that most "teachers" have whole classes in several.
"""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxvam.errors import Message
from jaxvam.options.parsing import id_parts
from jaxvam.roster.guards.candidates import Candidates, few_valued
from jaxvam.roster.roster import Roster
from jaxvam.tables.table import fold

SAMPLE = 100_000  # scores
SMALLEST_MERGED, SMALLEST_CLASS, SMALLEST_PART = 30, 12, 6  # scored students
MOST_SCHOOLS, MOST_NUMBERS = 5000, 12
MOST_EXPLAINED = 0.4  # of the variance; a column that explains more is made from the score
MOST_SORTED = 0.25  # of the variance of earlier scores; parts that hold more are tracked
STAYING = 0.6  # of students, from one year to the next
CHANCE = 0.002
SCHOOL = re.compile(r"(sch|school|campus|building|site) ?(id|code|name|no|num|number)?")
SEX = re.compile(r"sex|gender|male|\b[fmw]$|\b(boy|girl)")


def reused_numbers(
    sources: list[Candidates], roster: Roster, taught: Int[np.ndarray, " scores"]
) -> list[Message]:
    """`taught` is each score's class, or -1."""
    sizes = np.bincount(taught + 1)[1:]
    if not sizes.any() or (usual := np.median(sizes[taught[taught >= 0]])) < 2 * SMALLEST_CLASS:
        return []
    occasion = (
        roster.scores.year * len(roster.tests.stages) + roster.scores.stage
    ) * roster.tests.n_subjects + roster.scores.subject
    chosen = np.flatnonzero((taught >= 0) & (taught <= np.searchsorted(sizes.cumsum(), SAMPLE)))
    earlier = _earlier_scores(roster)[chosen]
    gain = _gains(roster.scores.y, occasion, chosen, earlier)
    scores, is_seen = np.append(chosen, earlier[earlier >= 0]), earlier >= 0
    found = (
        each for table, row in sources for each in few_valued(table, row[scores], MOST_SCHOOLS)
    )
    for name, (codes, labels) in found:
        is_school = fold(name) == fold(roster.options.school) or bool(SCHOOL.fullmatch(fold(name)))
        if usual < SMALLEST_MERGED and not is_school:
            continue
        now, before = np.split(codes, [len(chosen)])
        stays = bool(is_seen.any() and np.mean(now[is_seen] == before) > STAYING)
        parts = Parts.of(taught[chosen], now + 1, occasion[chosen])
        if not parts.is_split:
            continue
        if is_school and np.median(parts.size) >= SMALLEST_CLASS:
            return [_warning(roster, name)]
        if usual < SMALLEST_MERGED or not (stays or parts.has_few_numbers):
            continue
        # Periods change from year to year and are often tracked, so there only gains count.
        own = is_seen if is_seen.any() and not stays else slice(None)
        judged = Parts.of(taught[chosen][own], now[own] + 1, occasion[chosen][own])
        if not stays and judged.are_tracked(
            roster.scores.y[np.where(is_seen, earlier, chosen)[own]]
        ):
            continue
        # Two values that nobody ever changes may be the sexes, which schools deal out evenly too.
        may_be_sex = len(labels) == 2 and (
            np.all(now[is_seen] == before) or bool(SEX.search(fold(f"{name} {labels[0]}")))
        )
        is_dealt = stays and parts.has_few_numbers and parts.are_dealt_out(3 if may_be_sex else 2)
        if is_dealt or judged.differ_as_teachers(gain[own], not stays):
            return [_warning(roster, name)]
    return []


def _warning(roster: Roster, name: str) -> Message:
    columns = [name, *id_parts(roster.options.teacher)]
    return Message(
        "reused-numbers",
        f"Most teacher IDs stand under several values of column {name!r} in one year, in parts "
        f"that look like classes. If they are class numbers that each {name!r} reuses, give "
        f"teacher={columns!r} (--teacher {','.join(columns)}).",
    )


def _earlier_scores(roster: Roster) -> Int[np.ndarray, " scores"]:
    """The student's last score before each in the same subject, or -1."""
    earlier = np.full(len(roster.scores.y), -1)
    for subject in range(roster.tests.n_subjects):
        own = np.flatnonzero(roster.scores.subject == subject)
        earlier[own[1:]] = np.where(np.diff(roster.scores.student[own]) == 0, own[:-1], -1)
    return earlier


def _gains(
    y: np.ndarray, occasion: np.ndarray, chosen: np.ndarray, earlier: np.ndarray
) -> np.ndarray:
    """What the earlier score leaves unexplained, scaled to a deviation of 1 on each occasion."""
    scores = pd.DataFrame({"now": y[chosen], "before": np.where(earlier < 0, np.nan, y[earlier])})
    keys = [occasion[chosen], np.where(earlier < 0, -1, occasion[earlier])]

    def standard(values: pd.Series) -> pd.Series:
        groups = values.groupby(keys)
        return ((values - groups.transform("mean")) / groups.transform("std")).fillna(0.0)

    now, before = standard(scores["now"]), standard(scores["before"])
    return standard(now - (now * before).groupby(keys).transform("mean") * before).to_numpy()


class Parts(NamedTuple):
    """For each score: its class, its value of the column on that occasion, and the two together."""

    taught: Int[np.ndarray, " n"]
    value: Int[np.ndarray, " n"]
    part: Int[np.ndarray, " n"]
    n_occasions: int

    @classmethod
    def of(cls, taught: np.ndarray, value: np.ndarray, occasion: np.ndarray) -> "Parts":
        taught, value = (
            pd.factorize(taught)[0],
            pd.factorize(occasion * (value.max() + 1) + value)[0],
        )
        part = pd.factorize(taught * (value.max() + 1) + value)[0]
        return cls(taught, value, part, len(np.unique(occasion)))

    @property
    def counts(self) -> list[int]:
        return [int(codes.max()) + 1 for codes in (self.taught, self.value, self.part)]

    @property
    def size(self) -> Int[np.ndarray, " n"]:
        return np.bincount(self.part)[self.part]

    @property
    def is_split(self) -> bool:
        is_smaller = self.size < 0.75 * np.bincount(self.taught)[self.taught]
        return bool(is_smaller.mean() > 0.7 and np.median(self.size) >= SMALLEST_PART)

    @property
    def has_few_numbers(self) -> bool:
        n_classes, n_values, _ = self.counts
        return n_classes <= max(MOST_NUMBERS * self.n_occasions, n_values)

    def are_dealt_out(self, least_values: int) -> bool:
        """Whether each value's parts are far more even than chance."""
        from scipy.special import chdtr  # slow to load, and seldom reached

        (n_classes, n_values, n_parts), sizes = self.counts, np.bincount(self.part)
        df = n_parts - n_values - n_classes + self.n_occasions
        if (
            n_values < least_values * self.n_occasions
            or df < 1
            or np.quantile(sizes, 0.25) < SMALLEST_CLASS
        ):
            return False
        value = np.empty(n_parts, int)
        value[self.part] = self.value
        uneven = _less_means(sizes.astype(float), value)
        statistic = np.sum(uneven**2 / (sizes - uneven))
        return bool(statistic < df / 2 and chdtr(df, statistic) < CHANCE)

    def are_tracked(self, level: Float[np.ndarray, " n"]) -> bool:
        """Whether students were sorted into the parts by their scores."""
        given_value, within = (
            np.square(_less_means(level, by)).sum() for by in (self.value, self.part)
        )
        return bool(within < (1 - MOST_SORTED) * given_value)

    def differ_as_teachers(self, gain: Float[np.ndarray, " n"], is_strict: bool) -> bool:
        """A two-way analysis of variance on each occasion, by class and by the column's value."""
        from scipy.special import fdtrc

        n_classes, n_values, n_parts = self.counts
        df_classes = n_classes - self.n_occasions
        df_parts, df_noise = n_parts - n_values - df_classes, len(gain) - n_parts
        given_value = additive = _less_means(gain, self.value)
        for _ in range(20):
            additive = _less_means(_less_means(additive, self.taught), self.value)
        fits = (gain, given_value, additive, _less_means(gain, self.part))
        left = [np.square(each).sum() for each in fits]
        if (
            min(df_classes, df_parts, df_noise, left[3]) <= 0
            or left[1] < (1 - MOST_EXPLAINED) * left[0]
        ):
            return False
        of_classes, of_parts = (left[1] - left[2]) / df_classes, (left[2] - left[3]) / df_parts
        noise = left[3] / df_noise
        if not fdtrc(df_parts, df_noise, of_parts / noise) < CHANCE:
            return False
        if is_strict and fdtrc(df_classes, df_parts, of_classes / of_parts) < 10 * CHANCE:
            return False
        return bool(of_classes - of_parts < (of_parts - noise) * n_parts / n_classes)


def _less_means(values: Float[np.ndarray, " n"], group: Int[np.ndarray, " n"]) -> np.ndarray:
    return values - (np.bincount(group, values) / np.bincount(group))[group]
