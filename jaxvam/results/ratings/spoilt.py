"""What would spoil a fit's ratings. Such a fit keeps its estimates, but refuses to rate.

Some of its warnings say so themselves. The other faults are found here, and are those of a fit
whose scores are not standardised: the ratings model has none of them.
"""

import numpy as np
from scipy.special import chdtrc

from jaxvam.data.keys import numbered
from jaxvam.errors import DataError, Message
from jaxvam.model.design import least_squares
from jaxvam.options.overruling import NO_RATINGS, last_resort
from jaxvam.results.pooling import centred, group_means
from jaxvam.results.ratings.scales import score_deviations
from jaxvam.results.record import FitRecord, once_per_fit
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
    """Say why this fit must not rate, unless there is no reason or `accept=` overrules it."""
    if doubt := next((told for told in record.warnings if NO_RATINGS in told.parts), None):
        return doubt
    if "unfair-ratings" in record.roster.options.accept or not (fault := find_unfairness(record)):
        return None
    return Message(fault.code, *fault.parts, last_resort(fault.code))


@once_per_fit
def find_unfairness(record: FitRecord) -> Message | None:
    """Say if a change of scale, a repeated grade, stray scores or the formula spoil the ratings."""
    if record.roster.tests.scales is not None or not len(record.roster.scores):
        return None
    for find_fault in (_stray_last_year, _changed_scale, _other_earlier_tests, _missing_means):
        if fault := find_fault(record):
            opening = f"This fit cannot rate {record.roster.options.rated}s."
            return Message("unfair-ratings", f"{opening} {fault}")
    return None


def require_fair_to_rate(record: FitRecord) -> None:
    if reason := why_unfair(record):
        raise DataError(str(reason), code=reason.code)


def _stray_last_year(record: FitRecord) -> str | None:
    """Say if the last year has too few scores to be rated. Other models leave such scores out."""
    roster = record.roster
    last = roster.observations.year.max()
    if roster.tests.grades is not None or roster.is_lagged or last == roster.last_tested:
        return None
    n_scores = np.count_nonzero(roster.observations.year == last)
    return (
        f"Its last year, {roster.tests.years[last]}, has only {count_of(n_scores, 'score')}. Leave "
        "that year out with where=."
    )


def _changed_scale(record: FitRecord) -> str | None:
    """Say if the scores of some subjects and grades spread much more in one year than in another.

    A new scale comes to one test, to a whole subject or to all, so each of these is pooled.
    """
    tests, scores = record.roster.tests, record.roster.observations
    deviation = score_deviations(tests, scores, 0, 0).estimate.reshape(tests.shape)
    counts = np.where(deviation > 0, tests.count(scores), 0)
    counts[counts < LEAST_SCORES] = 0
    logs = np.log(np.where(counts, deviation, 1.0))
    # These have the axes: subject, stage, the wider year and the narrower year.
    wide, narrow = counts[..., :, None], counts[..., None, :]
    precision = 2 * wide * narrow / (wide + narrow).clip(1)
    ratio = logs[..., :, None] - logs[..., None, :]
    for pooled in ((), (1,), (0, 1)):
        total = precision.sum(pooled, keepdims=True).clip(1e-9)
        # The same students sit every subject, so more subjects make the ratio no surer.
        error = np.sqrt((tests.n_subjects if 0 in pooled else 1) / total)
        mean = (precision * ratio).sum(pooled, keepdims=True) / total
        is_changed = mean > np.maximum(np.log(NEW_SCALE) + 2 * error, (BEYOND_CHANCE + 1) * error)
        if is_changed.any():
            clearest = (is_changed * ratio * np.sqrt(precision)).argmax()
            subject, stage, wider, narrower = np.unravel_index(clearest, ratio.shape)
            name = tests.name(int(np.ravel_multi_index((subject, stage, wider), tests.shape)))
            by_year = deviation[subject, stage]
            return (
                f"A test has changed its scale: the scores' deviation is {by_year[wider]:.3g} in "
                f"{name}, and {by_year[narrower]:.3g} in {tests.years[narrower]}. Ratings would "
                f"then follow where a class began. {REMEDY}; or give standardize='z'."
            )
    return None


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
