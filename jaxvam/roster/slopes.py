"""The student covariates by which a teacher's effect may vary."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxvam.errors import DataError, Message, Private
from jaxvam.roster.borrowing import Covariates
from jaxvam.roster.keys import Cells
from jaxvam.roster.roster import Links
from jaxvam.tables.numeric import read_numbers
from jaxvam.tables.table import Table, counted


def attach_slopes(
    links: Links,
    covariates: Covariates,
    cells: Cells,
    rows: Bool[np.ndarray, " rows"],
    means: dict[str, float | None],
) -> tuple[Links, dict[str, float]]:
    """Give each link its student's values in its year, and the column's mean where it has none.

    `means` names the columns. A mean of None is taken from this table.
    """
    slopes = np.empty((len(links.unit), len(means)))
    table, used = covariates.table, {}
    link_cell = cells.of_links(links)
    for position, (name, mean) in enumerate(means.items()):
        values = covariates.read(name, partial(_read_slope, name=name))
        known = rows & ~np.isnan(values)
        cell, values = cells.number()[known], values[known]
        order = np.lexsort((values, cell))
        by_cell = pd.Series(values[order]).groupby(cell[order]).mean()
        linked = by_cell.reindex(link_cell).to_numpy()
        lacking = np.isnan(linked)
        if mean is None:
            if lacking.all() or np.ptp(linked[~lacking]) == 0:
                raise DataError(
                    f"Column {name!r} does not vary among students who have a teacher, so it "
                    "can have no slope. Remove it from slopes=.",
                    code="not-estimable",
                )
            mean = float(by_cell.mean())
        if lacking.any():
            table.warnings.append(
                Message(
                    "missing-slope",
                    f"The slope column {name!r} has no value for {counted(lacking.sum(), 'link')}",
                    Private(f", such as {cells.name(link_cell[lacking][0])}"),
                    ". Its mean",
                    Private(f", {mean:.4g},"),
                    " stands in.",
                )
            )
        slopes[:, position] = np.where(lacking, mean, linked)
        used[name] = mean
    return replace(links, slopes=slopes), used


def _read_slope(table: Table, name: str) -> Float[np.ndarray, " rows"]:
    return read_numbers(table, table.column(name, "Name a numeric column in slopes=."))
