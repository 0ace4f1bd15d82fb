"""Data that would spoil the ratings of a model that was asked for by name.

The ratings model is proof against each of these. Any other keeps its estimates, but does not rate.
"""

import numpy as np
from jaxtyping import Float
from scipy.special import chdtrc

from jaxvam.data.keys import numbered
from jaxvam.errors import DataError, Message
from jaxvam.model.design import least_squares
from jaxvam.results.record import Record
from jaxvam.roster.history import are_off_the_path, earlier_scores, earlier_years
from jaxvam.roster.roster import Roster
from jaxvam.tables.table import counted

REMEDY = "Leave out persistence=, for the ratings model"
NEW_SCALE = 1.25  # the least ratio of one test's deviations in two years, beyond chance
LEAST_SCORES, LEAST_CLASSES = 30, 5  # of a test, for its deviation and for its mean
BEYOND_CHANCE = 3.5  # in standard errors
OFF_CENTRE = 0.4  # a test's mean residual, in deviations of its classes' means
RARE = 0.01  # the chance of such means, if the formula is right
OTHER_TEST = 1.0  # the mean residual of those who repeat or skip, in deviations of the test


def why_unfair(record: Record) -> Message | None:
    """Say if a change of scale, a repeated grade or the formula would spoil the ratings."""
    if record.roster.is_for_ratings or not len(record.roster.scores.y):
        return None
    for find_fault in (_new_scale, _other_tests, _missing_means):
        if fault := find_fault(record):
            return Message("unfair-ratings", f"This fit cannot rate teachers. {fault}")
    return None


def require_fair_to_rate(record: Record) -> None:
    if reason := why_unfair(record):
        raise DataError(str(reason), code=reason.code)


def _deviations(roster: Roster) -> tuple[Float[np.ndarray, "measures years"], ...]:
    """Return each test's deviation and its number of scores, whether they count or not."""
    scores = roster.observations
    test = roster.tests.number(scores)
    n_tests = roster.tests.n_subjects * len(roster.tests.stages) * len(roster.tests.years)
    counts = np.bincount(test, minlength=n_tests)
    means = np.bincount(test, scores.y, n_tests) / counts.clip(1)
    variances = np.bincount(test, (scores.y - means[test]) ** 2, n_tests) / counts.clip(1)
    return np.sqrt(variances).reshape(-1, len(roster.tests.years)), counts.reshape(
        -1, len(roster.tests.years)
    )


def _new_scale(record: Record) -> str | None:
    roster = record.roster
    deviation, counts = _deviations(roster)
    slack = np.exp(BEYOND_CHANCE / np.sqrt(2 * counts.clip(1)))
    is_usable = (counts >= LEAST_SCORES) & (deviation > 0)
    at_least = np.where(is_usable, deviation / slack, 0.0)
    at_most = np.where(is_usable, deviation * slack, np.inf)
    ratio = at_least.max(1) / at_most.min(1)
    if ratio.max() <= NEW_SCALE:
        return None
    measure = ratio.argmax()
    wide, narrow = at_least[measure].argmax(), at_most[measure].argmin()
    return (
        f"A test has changed its scale: the scores' deviation is {deviation[measure, wide]:.3g} in "
        f"{roster.tests.name(measure * len(roster.tests.years) + wide)}, and "
        f"{deviation[measure, narrow]:.3g} in {roster.tests.years[narrow]}. Ratings would then follow "
        f"where a class began. {REMEDY}; or give standardize='z'."
    )


def _other_tests(record: Record) -> str | None:
    roster = record.roster
    if not roster.is_lagged or roster.tests.grades is None:
        return None
    earlier = earlier_scores(roster, earlier_years(roster, 1))
    is_off = are_off_the_path(roster, roster.scores, earlier).any(1)
    deviation = _deviations(roster)[0].ravel()[roster.tests.number(roster.scores)]
    residuals = (roster.scores.y - roster.fixed.x @ record.estimates.beta) / deviation.clip(1e-300)
    noise = residuals[~is_off].std() if (~is_off).any() else np.inf
    # Repeaters and skippers are off in opposite ways, so it is the size that is averaged.
    size = np.abs(residuals[is_off])
    if not len(size) or size.mean() - BEYOND_CHANCE * noise / np.sqrt(len(size)) < OTHER_TEST:
        return None
    return (
        f"For {counted(len(size), 'score')} that follow a repeated or skipped grade, the earlier "
        "scores are on another scale than the classmates', which distorts the slopes and those "
        f"classes. {REMEDY}; or give standardize='z'."
    )


def _missing_means(record: Record) -> str | None:
    roster, links = record.roster, record.roster.teachers
    if roster.fixed.encoding.get("is_default"):
        return None
    score = roster.scores_of(links)
    links, score = links.take(score >= 0), score[score >= 0]
    keys, of_link = numbered(
        roster.tests.number(links).astype(int) * len(links.names) + links.member
    )
    residuals = least_squares(roster.fixed.x, roster.scores.y)[0]
    of_class = np.bincount(of_link, residuals[score]) / np.bincount(of_link)
    tests, test = numbered(keys // len(links.names))
    n_classes = np.bincount(test)
    squares = (of_class - (np.bincount(test, of_class) / n_classes)[test]) ** 2
    spread = np.sqrt(np.bincount(test, squares) / (n_classes - 1).clip(1))
    of_scores = roster.tests.number(roster.scores)
    mean = (np.bincount(of_scores, residuals) / np.bincount(of_scores).clip(1))[tests]
    is_usable = (n_classes >= LEAST_CLASSES) & (spread > 0)
    gap = np.where(is_usable, abs(mean), 0.0) / np.where(is_usable, spread, 1.0)
    # The teachers of a test may be better than others by chance, and that is no fault.
    p_value = chdtrc(max(1, is_usable.sum() - 1), n_classes @ gap**2)
    if gap.max(initial=0) <= OFF_CENTRE or p_value > RARE:
        return None
    means = ":".join(f"C({name})" for name in roster.options.roles.values())
    return (
        f"The formula has no mean for each test, and the scores of "
        f"{roster.tests.name(tests[gap.argmax()])} lie {mean[gap.argmax()]:+.3g} from it. "
        f"All their teachers would be rated by that. {REMEDY}, where a formula adds to the tests' "
        f"means; or put {means} in the formula."
    )
