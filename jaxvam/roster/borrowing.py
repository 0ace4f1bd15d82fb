"""Covariates from the data or, like a teacher's experience, borrowed from the links file."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxvam.errors import Message
from jaxvam.roster.formula.covariates import Variable
from jaxvam.roster.keys import Cells
from jaxvam.roster.link_table import LinkTable, common_cells
from jaxvam.tables.table import Table, count_of


class Covariates(NamedTuple):
    """The tables in which a covariate is looked for: first the data, and then the links."""

    table: Table
    cells: Cells  # of the data's rows
    source: LinkTable | None  # the links file, if there is one

    def read(self, name: str, reader: Callable[[Table, str], Variable]) -> Variable:
        """Return the named column's value for each row of the data, as `reader` reads it.

        From the links, a row gets the mean over the links of its cell (its student, year and
        subject), weighted by their shares, or else the category that has the largest share.
        """
        links = self.source
        if links is None or self.table.has(name) or not links.table.has(name):
            return reader(self.table, name)
        values = reader(links.table, name)
        self.table.notes.append(Message("reading", f"Column {name!r} is taken from the links."))
        of_data, of_links, n_cells = common_cells(self.cells, links.keys)
        rows = np.flatnonzero(links.kept & ~pd.isna(values) & (of_links < n_cells - 1))
        if isinstance(values, pd.Categorical):
            shares = pd.Series(links.share[rows]).groupby([of_links[rows], values.codes[rows]])
            codes = self._main_categories(name, shares.sum(), n_cells)
            return pd.Categorical.from_codes(codes[of_data], values.categories)
        rows = rows[np.lexsort((links.share[rows], values[rows]))]  # the same sum in any row order
        totals = np.bincount(of_links[rows], links.share[rows] * values[rows], n_cells)
        with np.errstate(invalid="ignore"):
            return (totals / np.bincount(of_links[rows], links.share[rows], n_cells))[of_data]

    def _main_categories(self, name: str, shares: pd.Series, n_cells: int) -> np.ndarray:
        """Return each cell's largest category, given `shares` by cell and category, or -1."""
        largest_first = shares.round(9).sort_values(ascending=False, kind="stable").index
        cell = largest_first.get_level_values(0)
        is_lesser = cell.duplicated()
        if n_mixed := cell[is_lesser].nunique():
            text = (
                f"The links give {name!r} several values for {count_of(n_mixed, self.cells.noun)}. "
                "Each has the value with the largest share."
            )
            self.table.warnings.append(Message("several-values", text))
        codes = np.full(n_cells, -1)
        codes[cell[~is_lesser]] = largest_first.get_level_values(1)[~is_lesser]
        return codes
