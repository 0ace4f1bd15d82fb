"""Whether classes began alike, as the paper's joint models take them to."""

import numpy as np
from jaxtyping import Float, Int

from jaxvam.data.rows import Memberships
from jaxvam.errors import Message
from jaxvam.roster.history import earlier_scores, earlier_years, latest_scores
from jaxvam.roster.roster import Roster

MOST_CORRELATION = 0.05  # of classmates' earlier scores; effects of two years before give less
BEYOND_CHANCE, LEAST_CLASSES = 2.0, 8  # in standard errors; and for such an error


def unlike_classes(roster: Roster) -> list[Message]:
    """Return a note that withholds the levels, if the data shows that classes did not begin alike.

    Classmates who had different teachers last year should then have unrelated earlier scores.
    Schools that are in the model may differ, so their means are taken off first.
    """
    if not len(roster.scores.y):
        return []
    earlier = latest_scores(roster)
    this_class = _unit_of_scores(roster, roster.teachers)
    before = earlier_scores(roster, earlier_years(roster, 1))[
        np.arange(len(earlier)), roster.scores.subject
    ]
    last_class = np.append(this_class, -1)[before]
    is_used = np.isfinite(earlier) & (this_class >= 0) & (last_class >= 0)
    if not is_used.any():
        return []
    earlier = earlier[is_used]
    for links in roster.groups.values():
        group = np.unique(_unit_of_scores(roster, links)[is_used], return_inverse=True)[1]
        earlier = earlier - (np.bincount(group, earlier) / np.bincount(group))[group]
    now = np.unique(this_class[is_used], return_inverse=True)[1]
    products, n_pairs = (
        _over_new_pairs(values, now, last_class[is_used])
        for values in (earlier, np.ones(len(earlier)))
    )
    if np.count_nonzero(n_pairs) < LEAST_CLASSES:
        return []
    correlation = products.sum() / n_pairs.sum()
    std_error = np.linalg.norm(products - correlation * n_pairs) / n_pairs.sum()
    if correlation < MOST_CORRELATION or correlation < BEYOND_CHANCE * std_error:
        return []
    return [
        Message(
            "unlike-classes",
            "Levels are withheld, because classes did not begin alike: the earlier scores of new "
            f"classmates correlate {correlation:.2f}. This model's ratings then measure in part "
            "which students a teacher was given. For fair ratings, give prior=2. For this model's "
            "levels all the same, give persistence='GP'.",
        )
    ]


def _unit_of_scores(roster: Roster, links: Memberships) -> Int[np.ndarray, " scores"]:
    """Return a number for each score's test and one of its units, or -1 if it has no unit."""
    numbers = np.full(len(roster.scores.y) + 1, -1)
    numbers[roster.scores_of(links)] = links.member + len(links.names) * roster.tests.number(
        links
    ).astype(int)
    return numbers[:-1]


def _over_new_pairs(
    values: Float[np.ndarray, " n"], now: Int[np.ndarray, " n"], before: Int[np.ndarray, " n"]
) -> Float[np.ndarray, " classes"]:
    """In each class, sum the products of the values of students who were not together before."""
    span = before.max() + 1
    keys, together = np.unique(now * span + before, return_inverse=True)
    of_old_pairs = np.bincount(keys // span, np.bincount(together, values) ** 2)
    return np.bincount(now, values) ** 2 - of_old_pairs
