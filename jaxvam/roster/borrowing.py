"""Covariates that stand only in the links file, such as a teacher's experience."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxvam.errors import Message
from jaxvam.roster.formula.covariates import Variable
from jaxvam.roster.keys import Cells
from jaxvam.roster.link_table import LinkTable, common_cells
from jaxvam.tables.table import Table, counted


class Covariates(NamedTuple):
    """The data's columns and, behind them, the links'."""

    table: Table
    cells: Cells
    source: LinkTable | None

    def read(self, name: str, reader: Callable[[Table], Variable]) -> Variable:
        """A value for each row of the data. From several links, their mean weighted by shares."""
        source = self.source
        if source is None or self.table.has(name) or not source.table.has(name):
            return reader(self.table)
        values = reader(source.table)
        of_data, of_links, size = common_cells(self.cells, source.keys)
        usable = source.kept & ~pd.isna(values) & (of_links < size - 1)
        cell, weight, values = of_links[usable], source.weight[usable], values[usable]
        self.table.notes.append(Message("reading", f"Column {name!r} is taken from the links."))
        if isinstance(values, pd.Categorical):
            return self._largest_share(name, values, cell, weight, size)[of_data]
        order = np.lexsort((weight, values))  # the same sum in any order of rows
        cell, weight, values = cell[order], weight[order], values[order]
        with np.errstate(invalid="ignore"):
            means = np.bincount(cell, weight * values, size) / np.bincount(cell, weight, size)
        return means[of_data]

    def _largest_share(
        self, name: str, values: pd.Categorical, cell: np.ndarray, weight: np.ndarray, size: int
    ) -> pd.Categorical:
        """Categories have no mean. A tie goes to the first."""
        n_levels = max(1, len(values.categories))
        keys, merged = np.unique(cell * n_levels + values.codes, return_inverse=True)
        cell, level = np.divmod(keys, n_levels)
        order = np.lexsort((-np.bincount(merged, weight).round(9), cell))
        is_first = np.diff(cell[order], prepend=-1) != 0
        if mixed := len(np.unique(cell[order][~is_first])):
            self.table.warnings.append(
                Message(
                    "several-values",
                    f"The links give {name!r} several values for "
                    f"{counted(mixed, self.cells.noun)}. Each has the value with the largest "
                    "share.",
                )
            )
        codes = np.full(size, -1)
        codes[cell[order][is_first]] = level[order][is_first]
        return pd.Categorical.from_codes(codes, values.categories)
