"""The columns that a guard looks through. It judges them by their contents, never their names."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxvam.tables.ids import UNKNOWN, Coded, restrict, texts
from jaxvam.tables.table import Table, fold


class Candidates(NamedTuple):
    """The columns of the data or of the links."""

    table: Table
    row: Int[np.ndarray, " scores"]  # each score's, or -1


def few_valued(
    table: Table, rows: Int[np.ndarray, " some"], most: int, known: Iterable[str] = ()
) -> Iterator[tuple[str, Coded]]:
    """The columns that have from 2 to `most` values on these rows, coded for those rows."""
    skipped = set(map(fold, known))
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
