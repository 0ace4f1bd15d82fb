"""The earlier scores of a student's classmates, which the lagged model may control for.

Schools form classes on more than true achievement: on the observed scores, errors and all, and on
what no test shows. A slope on the class's mean takes up whatever of that goes with the mean.
"""

import numpy as np
from jaxtyping import Float

from jaxvam.roster.derived_columns import class_mean
from jaxvam.roster.history import latest_scores
from jaxvam.roster.roster import Roster

Values = Float[np.ndarray, " scores"]


def context_columns(roster: Roster) -> dict[str, Values]:
    """Return the columns that `context=` asks for, by name, with a value for each score.

    A class's context is its mean earlier score less its school's. "teacher context" is the mean of
    that over the teacher's classes, and "class context" is the rest. They need a slope each,
    because the rest is largely chance and measurement error. "school context" is the school's mean.
    All are in deviations of the earlier test, and are 0 where they are not known.
    """
    wanted = roster.options.context
    if wanted == "auto":
        # Without schools, the control would take real differences between them away too.
        wanted = "class" if roster.is_for_ratings and roster.schools is not None else "none"
    if wanted == "none":
        return {}
    of_class = class_mean(roster, roster.scores, latest_scores(roster))
    of_school = _school_means(roster, of_class)
    within_school = of_class - of_school
    of_teacher = class_mean(roster, roster.scores, within_school, pools_years=True)
    columns = {"teacher context": of_teacher, "class context": within_school - of_teacher}
    if wanted == "school":
        columns["school context"] = of_school
    is_known = np.isfinite(of_class)
    # Rounding leaves a trace where a school, or a teacher, has one class.
    return {name: np.where(is_known, values, 0.0).round(12) for name, values in columns.items()}


def _school_means(roster: Roster, values: Values) -> Values:
    """Return, for each score, the mean of the known values in its school and test."""
    school_test = roster.tests.number(roster.scores).astype(np.int64)
    if roster.schools is not None:
        school = np.full(len(roster.scores), -1)
        school[roster.scores_of(roster.schools)] = roster.schools.member
        school_test = school_test * (len(roster.schools.names) + 1) + school + 1
    totals = np.bincount(school_test, np.nan_to_num(values))
    return (totals / np.bincount(school_test, np.isfinite(values)).clip(1))[school_test]
