"""Class numbers that every school reuses, which would merge several teachers into one.

A school splits such a "class" as sex or ethnicity would. What marks it out is the scores: its
parts differ as teachers do, and the wholes hardly differ beyond that.
"""

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxvam.options.reading import id_parts
from jaxvam.roster.guards.candidates import few_valued
from jaxvam.roster.roster import Roster
from jaxvam.tables.table import Table

SAMPLE = 100_000  # scores
SMALLEST_MERGED, SMALLEST_PART = 30, 6  # scored students
MOST_SCHOOLS = 5000
MOST_EXPLAINED = 0.4  # of the variance; a column that explains more is made from the score
CHANCE = 0.002


def reused_numbers(
    table: Table,
    roster: Roster,
    row: Int[np.ndarray, " scores"],
    taught: Int[np.ndarray, " scores"],
) -> list[str]:
    """`row` is each score's row, and `taught` its class, or -1."""
    sizes = np.bincount(taught + 1)[1:]
    if not sizes.any() or np.median(sizes[taught[taught >= 0]]) < SMALLEST_MERGED:
        return []
    occasion = (
        roster.year * len(roster.stages) + roster.stage
    ) * roster.n_subjects + roster.subject
    chosen = np.flatnonzero((taught >= 0) & (taught <= np.searchsorted(sizes.cumsum(), SAMPLE)))
    earlier = _earlier_scores(roster)[chosen]
    gain = _gains(roster.y, occasion, chosen, earlier)
    others = [position for position in range(table.frame.shape[1]) if position not in table.ids]
    rows, is_seen = row[np.append(chosen, earlier[earlier >= 0])], earlier >= 0
    for name, (codes, _) in few_valued(table, others, rows, MOST_SCHOOLS):
        now, before = np.split(codes, [len(chosen)])
        stays = not is_seen.any() or np.mean(now[is_seen] == before) > 0.6  # unlike a period
        if stays and _splits_teachers(gain, taught[chosen], now + 1, occasion[chosen]):
            columns = [name, *id_parts(roster.options.teacher)]
            return [
                f"Most teacher IDs stand under several values of column {name!r} in one year, and "
                "the scores differ among those as among teachers. If they are class numbers that "
                f"each {name!r} reuses, give teacher={columns!r} (--teacher {','.join(columns)})."
            ]
    return []


def _earlier_scores(roster: Roster) -> Int[np.ndarray, " scores"]:
    """The student's last score before each in the same subject, or -1."""
    earlier = np.full(len(roster.y), -1)
    for subject in range(roster.n_subjects):
        own = np.flatnonzero(roster.subject == subject)
        earlier[own[1:]] = np.where(np.diff(roster.student[own]) == 0, own[:-1], -1)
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


def _splits_teachers(
    gain: Float[np.ndarray, " n"], taught: np.ndarray, value: np.ndarray, occasion: np.ndarray
) -> bool:
    """A two-way analysis of variance on each occasion, by class and by the column's value."""
    taught = pd.factorize(taught)[0]
    value = pd.factorize(occasion * (value.max() + 1) + value)[0]
    part = pd.factorize(taught * (value.max() + 1) + value)[0]
    n_classes, n_values, n_parts = taught.max() + 1, value.max() + 1, part.max() + 1
    size = np.bincount(part)[part]
    is_split = np.mean(size < 0.75 * np.bincount(taught)[taught]) > 0.7
    df_classes = n_classes - len(np.unique(occasion))
    df_parts = n_parts - n_values - df_classes
    if not is_split or np.median(size) < SMALLEST_PART or min(df_classes, df_parts) < 1:
        return False

    def less_means(values: np.ndarray, group: np.ndarray) -> np.ndarray:
        return values - (np.bincount(group, values) / np.bincount(group))[group]

    given_value = additive = less_means(gain, value)
    for _ in range(20):
        additive = less_means(less_means(additive, taught), value)
    left = [np.square(each).sum() for each in (gain, given_value, additive, less_means(gain, part))]
    if left[1] <= (1 - MOST_EXPLAINED) * left[0] or left[3] <= 0:
        return False
    of_classes, of_parts = (left[1] - left[2]) / df_classes, (left[2] - left[3]) / df_parts
    noise = left[3] / (len(gain) - n_parts)
    if of_classes - of_parts > (of_parts - noise) * n_parts / n_classes:
        return False
    from scipy.special import fdtrc  # slow to load, and seldom reached

    return bool(fdtrc(df_parts, len(gain) - n_parts, of_parts / noise) < CHANCE)
