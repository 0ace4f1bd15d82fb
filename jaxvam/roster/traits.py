"""Students' traits, such as poverty, that ratings are checked against. They are not modelled."""

import pandas as pd

from jaxvam.errors import DataError
from jaxvam.roster.borrowing import Covariates
from jaxvam.roster.formula.covariates import Variable, as_floats, read_variable
from jaxvam.roster.keys import ScoreRows
from jaxvam.roster.roster import Trait
from jaxvam.tables.table import Table

MOST_LEVELS = 12


def read_trait(covariates: Covariates, name: str, row: ScoreRows) -> Trait:
    """Return the column's value for each score, as numbers or as a few categories."""
    values = covariates.read(name, _read_column)[row]
    if not isinstance(values, pd.Categorical):
        return Trait(values, ())
    values = values.remove_unused_categories()
    if len(values.categories) > MOST_LEVELS:
        raise DataError(
            f"Column {name!r} has {len(values.categories):,} categories, and ratings are checked "
            f"against at most {MOST_LEVELS}. Group them, or name a column of numbers.",
            code="bad-value",
        )
    return Trait(as_floats(values), tuple(map(str, values.categories)))


def _read_column(table: Table, name: str) -> Variable:
    column = table.column(name, "Name a column of the students' traits in compare_by= or by=.")
    return read_variable(table, column, "Correct it, or leave it blank if it is missing.")
