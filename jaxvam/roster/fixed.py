"""The steps towards a roster's fixed effects that both families of models take."""

from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxvam.annotations import Json
from jaxvam.errors import DataError
from jaxvam.roster.derived_columns import with_derived
from jaxvam.roster.formula.derived import Prior, as_written, prior_title
from jaxvam.roster.formula.estimable import require_spare_scores
from jaxvam.roster.formula.matrix import Regression
from jaxvam.roster.formula.parse import Formula
from jaxvam.roster.keys import Cells
from jaxvam.roster.roster import Roster
from jaxvam.tables.table import listing


def with_formula_columns(
    roster: Roster,
    formula: Formula,
    values: pd.DataFrame,
    priors: Float[np.ndarray, "scores priors"] | None = None,
    counts: Bool[np.ndarray, " scores"] | slice = slice(None),
) -> tuple[pd.DataFrame, Json]:
    """Add the formula's `prior()` and `class_mean()` columns to the observations' `values`.

    This also returns their part of `FixedEffects.encoding`: the mean of each, and its range among
    the scores that count.
    """
    if not formula.derived:
        return values, {}
    _require_derivable(roster, formula, values, priors)
    values = with_derived(roster, roster.observations, formula.derived, values, priors)
    # Where a grade has no such prior, the test's mean takes up whatever stands for it.
    means = {name: float(np.nan_to_num(values[name].mean())) for name in formula.derived}
    values = values.fillna(means)
    spans = {
        name: [mean, *values[name][counts].agg(["min", "max"])] for name, mean in means.items()
    }
    return values, {"is_derived": True, "derived": spans}


def with_regression(
    roster: Roster, formula: Formula, regression: Regression, encoding: Json
) -> Roster:
    """Return the roster with the regression's X, and with `encoding` added to its own."""
    require_spare_scores(*regression.x.shape)
    fixed = replace(
        roster.fixed,
        x=regression.x,
        names=[as_written(name, formula.derived) for name in regression.names],
        encoding=regression.encoding | encoding | roster.fixed.encoding,
    )
    return replace(roster, fixed=fixed)


def latest_covariates(
    roster: Roster, variables: pd.DataFrame, cells: Cells
) -> dict[str, Float[np.ndarray, "students subjects"]]:
    """Return `FixedEffects.latest`. `variables` has a row for each of the cells', scored or not."""
    roles, found = list(map(roster.fixed.encoding.get, ("year", "grade", "subject"))), {}
    for name, levels in roster.fixed.encoding["covariates"].items():
        if name in roles:
            continue
        column = variables[name]
        if levels is not None:
            codes = column.cat.set_categories(pd.Index(levels, dtype=object)).cat.codes
            column = codes.where(codes >= 0)
        values = column.to_numpy(float)
        rows = np.flatnonzero(cells.placed & np.isfinite(values))
        rows = rows[
            np.lexsort((values[rows], cells.year.codes[rows]))
        ]  # the last to be written stays
        student, _, subject = cells.split(cells.number()[rows])
        found[name] = np.full((len(roster.students), roster.tests.n_subjects), np.nan)
        found[name][student, subject] = values[rows]
    return found


def _require_derivable(
    roster: Roster,
    formula: Formula,
    values: pd.DataFrame,
    priors: Float[np.ndarray, "scores priors"] | None,
) -> None:
    names = [] if roster.tests.subjects is None else list(map(str, roster.tests.subjects))
    for wanted in formula.derived.values():
        if not isinstance(wanted, Prior):
            if wanted.column in values and values[wanted.column].dtype.kind not in "fi":
                raise DataError(
                    f"class_mean() needs numbers, and column {wanted.column!r} holds categories. "
                    "Make a column of 0 and 1 from it.",
                    code="bad-formula",
                )
        elif priors is None or not 1 <= wanted.back <= priors.shape[1] // roster.tests.n_subjects:
            raise DataError(
                f"The formula's prior({prior_title(*wanted)}) needs scores from that many years "
                f"back. Give prior={max(1, wanted.back)} or more, with data that has them.",
                code="bad-formula",
            )
        elif wanted.subject is not None and wanted.subject not in names:
            remedy = (
                f"Use one of {listing(names, 20)}." if names else "With one subject, write prior()."
            )
            raise DataError(
                f"The formula's prior() names {wanted.subject!r}, which is no subject. {remedy}",
                code="bad-formula",
            )
