"""A guard that asks whether classes began alike, as the paper's joint models take them to."""

import numpy as np

from jaxvam.data.keys import numbered
from jaxvam.errors import Message
from jaxvam.roster.guards import shared
from jaxvam.roster.guards.shared import Codes, Values, classes_of_scores
from jaxvam.roster.history import latest_scores
from jaxvam.roster.roster import Roster

MOST_CORRELATION = 0.05  # of classmates' earlier scores; effects of two years before give less
BEYOND_CHANCE = 2.0  # standard errors
LEAST_CLASSES = 8  # for that standard error to mean anything


def unlike_classes(roster: Roster) -> list[Message]:
    """Return a note that withholds the ratings' levels, if classes did not begin alike.

    If they did, classmates who had different teachers last year have unrelated earlier scores.
    Schools that are in the model may differ, so their means are taken off first.
    """
    if not len(roster.scores):
        return []
    earlier = latest_scores(roster)
    this_class = classes_of_scores(roster, roster.teachers)
    last_class = np.append(this_class, -1)[shared.previous_scores(roster, roster.scores)]
    is_used = np.isfinite(earlier) & (this_class >= 0) & (last_class >= 0)
    if not is_used.any():
        return []
    earlier = earlier[is_used]
    for links in roster.groups.values():
        earlier = shared.less_means(earlier, classes_of_scores(roster, links)[is_used] + 1)
    products = _over_new_pairs(earlier, this_class[is_used], last_class[is_used])
    n_pairs = _over_new_pairs(np.ones(len(earlier)), this_class[is_used], last_class[is_used])
    if np.count_nonzero(n_pairs) < LEAST_CLASSES:
        return []
    correlation = products.sum() / n_pairs.sum()
    std_error = np.linalg.norm(products - correlation * n_pairs) / n_pairs.sum()
    if correlation < MOST_CORRELATION or correlation < BEYOND_CHANCE * std_error:
        return []
    text = (
        "Levels are withheld, because classes did not begin alike: the earlier scores of new "
        f"classmates correlate {correlation:.2f}. This model's ratings then measure in part which "
        "students a teacher was given. For fair ratings, give prior=2. For this model's levels "
        "all the same, give persistence='GP'."
    )
    return [Message("unlike-classes", text)]


def _over_new_pairs(values: Values, this_class: Codes, last_class: Codes) -> np.ndarray:
    """Return each class's sum of products of values, over pairs who were not together before."""
    n_last = last_class.max() + 1
    paths, path = numbered(this_class * n_last + last_class)
    of_old_pairs = np.bincount(paths // n_last, np.bincount(path, values) ** 2)
    return np.bincount(this_class, values) ** 2 - of_old_pairs
