"""What several guards need. A *guard* looks in the data for something that was likely not meant."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxvam.data.keys import positions
from jaxvam.data.rows import Memberships, Sittings
from jaxvam.roster.history import earlier_scores, earlier_years
from jaxvam.roster.keys import ScoreRows
from jaxvam.roster.roster import Roster
from jaxvam.tables.ids import UNKNOWN, Coded, restrict, texts
from jaxvam.tables.table import Table, fold

Codes = Int[np.ndarray, " n"]
Values = Float[np.ndarray, " n"]


class InputTable(NamedTuple):
    """The data or the links, whose columns a guard searches."""

    table: Table
    row: ScoreRows  # -1 where a score has no row in it


def few_valued_columns(
    table: Table, rows: Codes, most: int, skipped: Iterable[str] = ()
) -> Iterator[tuple[str, Coded]]:
    """Yield the columns that have from 2 to `most` values on these rows, coded for those rows."""
    skipped = set(map(fold, skipped))
    for position, header in enumerate(table.frame.columns):
        if position in table.ids or fold(header) in skipped:
            continue
        column = table.frame.iloc[:, position]
        try:
            if column.iloc[rows[: 4 * most]].nunique() > most:  # most columns end here
                continue
            codes, labels = pd.factorize(column.iloc[rows])
        except (TypeError, NotImplementedError):  # nested values
            continue
        coded = Coded(np.where(rows < 0, -1, codes), pd.Index(np.asarray(labels)))
        coded = restrict(coded, ~np.isin(texts(coded.labels), UNKNOWN))
        if 2 <= len(coded.labels) <= most and str(header):
            yield str(header), coded


def classes_of_scores(roster: Roster, links: Memberships) -> Int[np.ndarray, " scores"]:
    """Return each score's *class*, which is its test and its first linked member, or else -1.

    The classes are numbered from 0, by year, stage, subject and member.
    """
    tests, scores = roster.tests, roster.scores
    link = positions(tests.cells(links), tests.cells(scores))
    columns = (scores.year, scores.stage, scores.subject, links.member[link])
    key = np.ravel_multi_index(columns, (*tests.shape[::-1], len(links.names)))
    classes = np.full(len(scores), -1)
    classes[link >= 0] = pd.factorize(key[link >= 0], sort=True)[0]
    return classes


def previous_scores(roster: Roster, rows: Sittings) -> Int[np.ndarray, " rows"]:
    """Return the position of each row's score in its subject's last tested year, or -1."""
    by_subject = earlier_scores(roster, earlier_years(roster, 1), rows)
    return by_subject[np.arange(len(rows)), rows.subject]


def less_means(values: Values, group: Codes) -> Values:
    """Return the values less the mean of their group. Groups are numbered from 0."""
    return values - (np.bincount(group, values) / np.bincount(group).clip(1))[group]
