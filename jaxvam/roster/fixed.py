"""The steps towards a roster's fixed effects that both families of models take."""

from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxvam.annotations import Json
from jaxvam.roster.derived_columns import PriorValues, require_derivable, with_derived
from jaxvam.roster.formula.covariates import as_floats
from jaxvam.roster.formula.derived import as_written
from jaxvam.roster.formula.encoding import non_key_covariates
from jaxvam.roster.formula.estimable import require_spare_scores
from jaxvam.roster.formula.matrix import Regression
from jaxvam.roster.formula.parse import Formula
from jaxvam.roster.keys import Cells
from jaxvam.roster.roster import Roster


def with_formula_columns(
    roster: Roster,
    formula: Formula,
    values: pd.DataFrame,
    priors: PriorValues | None = None,
    counts: Bool[np.ndarray, " scores"] | slice = slice(None),
) -> tuple[pd.DataFrame, Json]:
    """Add the formula's `prior()` and `class_mean()` columns to the observations' `values`.

    This also returns their part of `FixedEffects.encoding`: the mean of each, and its range among
    the scores that count.
    """
    if not formula.derived:
        return values, {}
    require_derivable(roster, formula.derived, values, priors)
    values = with_derived(roster, roster.observations, formula.derived, values, priors)
    # Where a grade has no such prior, the test's mean takes up whatever stands for it.
    means = {name: float(np.nan_to_num(values[name].mean())) for name in formula.derived}
    values = values.fillna(means)
    summaries = {name: [means[name], *values[name][counts].agg(["min", "max"])] for name in means}
    return values, {"derived": summaries}


def with_regression(
    roster: Roster, formula: Formula, regression: Regression, encoding: Json
) -> Roster:
    """Return the roster with the regression's X, and with `encoding` added to its own."""
    require_spare_scores(*regression.x.shape)
    names = [as_written(name, formula.derived) for name in regression.names]
    encoding = roster.fixed.encoding | regression.encoding | encoding
    fixed = replace(roster.fixed, x=regression.x, names=names, encoding=encoding)
    return replace(roster, fixed=fixed)


def latest_covariates(
    roster: Roster, variables: pd.DataFrame, cells: Cells
) -> dict[str, Float[np.ndarray, "students subjects"]]:
    """Return each student's latest value of each covariate, from any row, scored or not."""
    latest = {}
    for name, levels in non_key_covariates(roster.fixed.encoding).items():
        column = variables[name]
        if levels is None:
            values = column.to_numpy(float)
        else:
            values = as_floats(column.array.set_categories(pd.Index(levels, dtype=object)))
        rows = np.flatnonzero(cells.placed & np.isfinite(values))
        rows = rows[np.lexsort((values[rows], cells.year.codes[rows]))]
        student, _, subject = cells.split(cells.number()[rows])
        latest[name] = np.full((len(roster.students), roster.tests.n_subjects), np.nan)
        latest[name][student, subject] = values[rows]  # the last to be written stays
    return latest
