"""The earlier scores of a student's classmates, which the lagged model may control for.

Schools form classes on more than true achievement: on the observed scores, errors and all, and on
what no test shows. A slope on the class's mean takes up whatever of that goes with the mean.
"""

import numpy as np
from jaxtyping import Float

from jaxvam.families.lagged.priors import Priors
from jaxvam.roster.derived_columns import class_mean
from jaxvam.roster.history import latest_scores
from jaxvam.roster.roster import TEACHER, Roster

Values = Float[np.ndarray, " scores"]


def leading_scores(roster: Roster, priors: Priors) -> Values:
    """Return what `history.latest_scores` will give, while the roster has no X yet."""
    if not roster.is_for_ratings:
        return latest_scores(roster)
    leading = priors.leading()[priors.gap, roster.scores.subject]
    return np.where(priors.reason < 0, priors.values[np.arange(len(leading)), leading], np.nan)


def context_columns(roster: Roster, priors: Priors) -> dict[str, Values]:
    """Return the columns that `context=` asks for, by name, with a value for each score.

    A class's context is its mean earlier score less its school's; a class with sections has one
    for each. "teacher context" is the mean of that over the teacher's classes, and "class context"
    is the rest. They need a slope each, because the rest is largely chance and measurement error.
    "school context" is the school's mean. By default only a subject that is not tested every year
    has it: other subjects' scores miss part of what a school's students bring to that one. All are
    in deviations of the earlier test, and are 0 where they are not known.
    """
    wanted = roster.options.context
    # Without schools, the control would take real differences between them away too.
    if wanted == "none" or (wanted == "auto" and not (roster.is_for_ratings and roster.schools)):
        return {}
    scores, latest = roster.scores, leading_scores(roster, priors)
    of_class = class_mean(roster, scores, latest)
    if roster.sections is not None:
        of_section = class_mean(roster, scores, latest, links=roster.sections)
        of_class = np.where(np.isnan(of_section), of_class, of_section)
    of_school = _school_means(roster, of_class)
    columns = {}
    if roster.options.rated == TEACHER or roster.sections is not None:
        within_school = of_class - of_school
        of_teacher = class_mean(roster, scores, within_school, pools_years=True)
        columns = {"teacher context": of_teacher, "class context": within_school - of_teacher}
    if wanted == "school":
        columns["school context"] = of_school
    elif wanted == "auto":
        rests_on_own = np.array([group.rests_on_own for group in priors.groups])
        columns["school context"] = of_school * ~rests_on_own.ravel()[priors.score_sets(roster)]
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
