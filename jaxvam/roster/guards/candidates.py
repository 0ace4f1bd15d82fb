"""The columns that a guard looks through. It judges them by their contents, never their names."""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxvam.tables.ids import UNKNOWN, Coded, restrict, texts
from jaxvam.tables.table import Table


def few_valued(
    table: Table, positions: Iterable[int], rows: Int[np.ndarray, " some"], most: int
) -> Iterator[tuple[str, Coded]]:
    """The columns that have from 2 to `most` values on these rows, coded for those rows."""
    for position in positions:
        column = table.frame.iloc[:, position]
        try:
            if column.iloc[rows[: 4 * most]].nunique() > most:  # most columns end here
                continue
            codes, labels = pd.factorize(column.iloc[rows])
        except (TypeError, NotImplementedError):  # nested values
            continue
        coded = Coded(codes, pd.Index(np.asarray(labels)))
        coded = restrict(coded, ~np.isin(texts(coded.labels), UNKNOWN))
        if 2 <= len(coded.labels) <= most and (name := str(table.frame.columns[position])):
            yield name, coded


def unused(table: Table) -> list[int]:
    return [position for position in range(table.frame.shape[1]) if position not in table.used]
