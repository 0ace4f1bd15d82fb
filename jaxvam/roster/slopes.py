"""The student covariates by which a teacher's effect may vary."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxvam.annotations import Json
from jaxvam.data.rows import Memberships
from jaxvam.errors import DataError, Message, Private
from jaxvam.options.reading import PRIOR_SLOPE
from jaxvam.roster.borrowing import Covariates
from jaxvam.roster.formula.covariates import Level, categorical, reread_covariate
from jaxvam.roster.keys import Cells
from jaxvam.tables.ids import read_ids
from jaxvam.tables.numeric import not_numbers, parse_numbers
from jaxvam.tables.table import Table, counted


def attach_slopes(
    links: Memberships,
    covariates: Covariates,
    cells: Cells,
    rows: Bool[np.ndarray, " rows"],
    names: tuple[str, ...],
    fitted: Json | None,
) -> tuple[Memberships, Json]:
    """Give each link its student's values in its year, and the column's mean where it has none.

    Also gives their part of `FixedEffects.encoding`; new rows take that of the `fitted` ones.
    """
    slopes = np.zeros((len(links.member), len(names)))
    table, means = covariates.table, dict.fromkeys(names, 0.0)
    levels = {} if fitted is None else dict(fitted.get("slope_levels", {}))
    link_cell = cells.of_links(links)
    for position, name in enumerate(names):
        if name == PRIOR_SLOPE:  # the lagged family makes it from the scores
            continue
        mean = None if fitted is None else fitted["slope_means"][name]
        values = covariates.read(
            name, partial(_read_slope, name=name, levels=levels, is_new=bool(fitted))
        )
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
        means[name] = mean
    return replace(links, slopes=slopes), {"slope_means": means, "slope_levels": levels}


def _read_slope(
    table: Table, name: str, levels: dict[str, list[Level]], is_new: bool
) -> Float[np.ndarray, " rows"]:
    """Two categories count as 0 and 1, and are added to `levels`."""
    column = table.column(name, "Name a column of numbers or of two categories in slopes=.")
    if is_new:
        found = reread_covariate(table, name, levels.get(name))
    else:
        found, unread = parse_numbers(table, column)
        if unread.any():
            coded = read_ids(table, column)
            if len(coded.labels) != 2 or np.isfinite(found).any():
                remedy = "A slope needs numbers or two categories: recode it."
                raise not_numbers(table, column, unread, remedy)
            found = categorical(coded)
            levels[name] = found.categories.tolist()
    if isinstance(found, pd.Categorical):
        return np.where(found.codes < 0, np.nan, found.codes)
    return found
