"""The covariates of `slopes=`: traits of students by which a teacher's effect may vary."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from jaxvam.annotations import Json
from jaxvam.data.rows import Memberships
from jaxvam.errors import DataError, Message
from jaxvam.options.reading import PRIOR_SLOPE
from jaxvam.roster.borrowing import Covariates
from jaxvam.roster.formula.covariates import (
    as_floats,
    categorical,
    is_tick_box,
    reread_covariate,
    with_blank_category,
)
from jaxvam.roster.keys import RowMask, RowValues
from jaxvam.tables.ids import read_ids
from jaxvam.tables.numeric import not_numbers, parse_numbers
from jaxvam.tables.table import Table, count_of


def attach_slopes(
    links: Memberships, covariates: Covariates, rows: RowMask, names: Sequence[str], encoding: Json
) -> Memberships:
    """Give each link the named covariates of its cell, from these rows of the data.

    A covariate's mean stands in for a missing value. That mean, and any categories, are taken from
    the fit's `encoding`. For a fit's own rows they are not there yet, and are written into it.
    """
    table, cells, _ = covariates
    slopes = np.zeros((len(links), len(names)))
    means = encoding["slope_means"]
    link_cell = cells.of_links(links)
    for position, name in enumerate(names):
        if name == PRIOR_SLOPE:  # the lagged family makes it from the scores
            means.setdefault(name, 0.0)
            continue
        values = covariates.read(name, partial(_read_slope, encoding=encoding))
        known = np.flatnonzero(rows & ~np.isnan(values))
        known = known[np.argsort(values[known])]  # the same mean in any order of rows
        by_cell = pd.Series(values[known]).groupby(cells.number()[known]).mean()
        of_links = by_cell.reindex(link_cell).to_numpy()
        is_missing = np.isnan(of_links)
        if name not in means and (is_missing.all() or np.ptp(of_links[~is_missing]) == 0):
            raise DataError(
                f"Column {name!r} does not vary among students who have a teacher, so it can have "
                "no slope. Remove it from slopes=.",
                code="not-estimable",
            )
        mean = means.setdefault(name, float(by_cell.mean()))
        if is_missing.any():
            text = (
                f"The slope column {name!r} has no value for {count_of(is_missing.sum(), 'link')}"
            )
            table.warnings.append(Message("missing-slope", f"{text}. Its mean stands in."))
        slopes[:, position] = np.where(is_missing, mean, of_links)
    return replace(links, slopes=slopes)


def _read_slope(table: Table, name: str, encoding: Json) -> RowValues:
    """Read a slope's column as numbers. Two categories count as 0 and 1."""
    column = table.column(name, "Name a column of numbers or of two categories in slopes=.")
    if name in encoding["slope_means"]:
        return as_floats(reread_covariate(table, name, encoding["slope_levels"].get(name)))
    numbers, is_unread = parse_numbers(table, column)
    if not is_unread.any() and not is_tick_box(numbers):
        return numbers
    values = categorical(read_ids(table, column))
    if len(values.categories) == 1:
        values = with_blank_category(table, name, values)
    if is_unread.any() and (len(values.categories) != 2 or np.isfinite(numbers).any()):
        remedy = "A slope needs numbers or two categories: recode it."
        raise not_numbers(table, column, is_unread, remedy)
    encoding["slope_levels"][name] = values.categories.tolist()
    return as_floats(values)
