"""Faults in the data that would spoil the ratings of a fit whose scores are not standardised.

Such a fit keeps its estimates, but refuses to rate. The ratings model has none of these faults.
"""

import numpy as np
from scipy.special import chdtrc

from jaxvam.data.keys import numbered
from jaxvam.errors import DataError, Message
from jaxvam.model.design import least_squares
from jaxvam.results.pooling import centred, group_means
from jaxvam.results.ratings.scales import score_deviations
from jaxvam.results.record import FitRecord
from jaxvam.roster.history import are_off_the_path, earlier_scores, earlier_years
from jaxvam.tables.table import count_of

REMEDY = "Leave out persistence=, for the ratings model"
NEW_SCALE = 1.25  # the least ratio of one test's deviations in two years, beyond chance
LEAST_SCORES = 30  # of a test, for its deviation
LEAST_CLASSES = 5  # of a test, for its mean
BEYOND_CHANCE = 3.5  # in standard errors
OFF_CENTRE = 0.4  # a test's mean residual, in deviations of its classes' means
RARE = 0.01  # the chance of such means, if the formula is right
OTHER_TEST = 1.0  # the mean residual of those who repeat or skip, in deviations of the test


def why_unfair(record: FitRecord) -> Message | None:
    """Say if a change of scale, a repeated grade or the formula would spoil the ratings."""
    if record.roster.tests.scales is not None or not len(record.roster.scores):
        return None
    for find_fault in (_changed_scale, _other_earlier_tests, _missing_means):
        if fault := find_fault(record):
            return Message("unfair-ratings", f"This fit cannot rate teachers. {fault}")
    return None


def require_fair_to_rate(record: FitRecord) -> None:
    if reason := why_unfair(record):
        raise DataError(str(reason), code=reason.code)


def _changed_scale(record: FitRecord) -> str | None:
    """Say if the scores of one subject and grade spread much more in one year than in another."""
    tests = record.roster.tests
    deviations = score_deviations(tests, record.roster.observations, LEAST_SCORES, BEYOND_CHANCE)
    deviation, at_least, at_most = (values.reshape(-1, len(tests.years)) for values in deviations)
    ratios = at_least.max(1) / at_most.min(1)
    if ratios.max() <= NEW_SCALE:
        return None
    measure = ratios.argmax()
    wide, narrow = at_least[measure].argmax(), at_most[measure].argmin()
    return (
        f"A test has changed its scale: the scores' deviation is {deviation[measure, wide]:.3g} in "
        f"{tests.name(measure * len(tests.years) + wide)}, and {deviation[measure, narrow]:.3g} in "
        f"{tests.years[narrow]}. Ratings would then follow where a class began. {REMEDY}; or give "
        "standardize='z'."
    )


def _other_earlier_tests(record: FitRecord) -> str | None:
    """Say if the slopes on earlier scores do not fit the students who repeated or skipped."""
    roster, tests, scores = record.roster, record.roster.tests, record.roster.scores
    if roster.counted is None or tests.grades is None:  # X has no earlier scores, or none repeat
        return None
    earlier = earlier_scores(roster, earlier_years(roster, 1))
    is_off_path = are_off_the_path(roster, scores, earlier).any(1)
    deviations = score_deviations(tests, roster.observations, LEAST_SCORES, BEYOND_CHANCE).estimate
    residuals = scores.y - roster.fixed.x @ record.estimates.beta
    residuals /= deviations.clip(1e-300)[tests.number(scores)]
    noise = np.inf if is_off_path.all() else residuals[~is_off_path].std()
    # Repeaters and skippers are off in opposite ways, so it is the size that is averaged.
    sizes = np.abs(residuals[is_off_path])
    if not len(sizes) or sizes.mean() - BEYOND_CHANCE * noise / np.sqrt(len(sizes)) < OTHER_TEST:
        return None
    return (
        f"For {count_of(len(sizes), 'score')} that follow a repeated or skipped grade, the earlier "
        "scores are on another scale than the classmates', which distorts the slopes and those "
        f"classes. {REMEDY}; or give standardize='z'."
    )


def _missing_means(record: FitRecord) -> str | None:
    """Say if the user's formula leaves some test's scores too high or too low on average."""
    roster, tests, links = record.roster, record.roster.tests, record.roster.teachers
    if roster.fixed.encoding.get("is_default"):
        return None
    residuals = least_squares(roster.fixed.x, roster.scores.y)[0]
    score = roster.scores_of(links)
    links, score = links.take(score >= 0), score[score >= 0]
    n_teachers = len(links.names)
    classes, link_class = numbered(tests.number(links).astype(int) * n_teachers + links.member)
    class_test = classes // n_teachers
    n_classes = np.bincount(class_test, minlength=len(tests))
    squares = centred(group_means(residuals[score], link_class), class_test) ** 2
    spread = np.sqrt(np.bincount(class_test, squares, len(tests)) / (n_classes - 1).clip(1))
    mean = group_means(residuals, tests.number(roster.scores), None, len(tests))
    is_usable = (n_classes >= LEAST_CLASSES) & (spread > 0)
    gap = abs(mean) / np.where(is_usable, spread, np.inf)
    # The teachers of a test may be better than others by chance, and that is no fault.
    p_value = chdtrc(max(1, is_usable.sum() - 1), n_classes @ gap**2)
    if gap.max() <= OFF_CENTRE or p_value > RARE:
        return None
    worst = int(gap.argmax())
    means = ":".join(f"C({name})" for name in roster.options.roles.values())
    return (
        f"The formula has no mean for each test, and the scores of {tests.name(worst)} lie "
        f"{mean[worst]:+.3g} from it. All their teachers would be rated by that. {REMEDY}, where a "
        f"formula adds to the tests' means; or put {means} in the formula."
    )
