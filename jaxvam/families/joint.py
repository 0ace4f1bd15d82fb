"""The builder of the joint family, which models all of a student's scores together.

Earlier teachers reach a later score as the persistence model says, and what a student brings is
in the residuals' covariance across the years.
"""

import numpy as np
import pandas as pd

from jaxvam.errors import DataError
from jaxvam.families.baseline import classes_without_past
from jaxvam.families.components import build_components, build_on
from jaxvam.model.specification import MixedModel
from jaxvam.options.fitting import ModelOptions
from jaxvam.options.reading import PRIOR_SLOPE
from jaxvam.roster.build import Reading
from jaxvam.roster.derived_columns import with_formula_columns
from jaxvam.roster.formula.estimable import checked_regression, of_full_rank, with_regression
from jaxvam.roster.history import earlier_scores, earlier_years
from jaxvam.roster.roster import Roster

# A covariate is taken to be an earlier score if it correlates so well with one, in so many pairs.
SAME_SCORE = 0.99
LEAST_PAIRS = 20
MOST_EXAMINED = 20_000  # scores


def with_fixed_effects(reading: Reading) -> Roster:
    """Return the roster with the X of its formula. Every observation counts."""
    roster, formula, rows = reading.roster, reading.formula, reading.rows
    if PRIOR_SLOPE in roster.options.slopes:
        raise DataError(
            f"slopes={PRIOR_SLOPE!r} needs the lagged model, in which an earlier score is given. "
            "Add prior=2.",
            code="bad-option",
        )
    encoding = {"earlier_scores": _earlier_scores_among(reading)}
    values, of_derived = with_formula_columns(roster, formula, rows.scores.values)
    regression = checked_regression(rows.table, formula, values, rows.scores.row)
    regression = regression._replace(y=roster.scores.y)
    if formula.right is not None:
        regression = of_full_rank(rows.table, regression)
    return with_regression(roster, formula, regression, encoding | of_derived)


def build_model(roster: Roster, options: ModelOptions) -> MixedModel:
    """Return the model, in which a student's scores within one cohort have correlated residuals."""
    baseline = classes_without_past(roster) if options.sets_baseline_apart else None
    components = build_components(roster, options, baseline)
    return build_on(roster, options, roster.tests.cohorts, components)


def _earlier_scores_among(reading: Reading) -> list[str]:
    """Return the covariates that, test by test, are the student's last score in some subject."""
    roster, values = reading.roster, reading.rows.scores.values
    names = [name for name in reading.formula.covariates if values[name].dtype.kind == "f"]
    if not names:
        return []
    examined = slice(None, None, 1 + len(roster.scores) // MOST_EXAMINED)
    scores = roster.scores.take(examined)
    earlier = earlier_scores(roster, earlier_years(roster, 1), scores)
    by_subject = np.append(roster.scores.y, np.nan)[earlier]
    in_own_subject = by_subject[np.arange(len(scores)), scores.subject]

    def is_same(covariate: np.ndarray, earlier_score: np.ndarray) -> bool:
        pairs = pd.DataFrame({"covariate": covariate, "earlier": earlier_score}).dropna()
        by_test = pairs.groupby(roster.tests.number(scores)[pairs.index])
        pairs = ((pairs - by_test.transform("mean")) / by_test.transform("std")).dropna()
        return len(pairs) >= LEAST_PAIRS and pairs.corr().iloc[0, 1] > SAME_SCORE

    return [
        name
        for name in names
        if any(
            is_same(values[name].to_numpy()[examined], earlier_score)
            for earlier_score in (in_own_subject, *by_subject.T)
        )
    ]
