"""The *paths* through earlier tests that the students of one grade have taken.

Some took algebra in grade 8, and others mathematics. Neither score is missing by chance, so neither
can be filled in from the other. Each path has its own mean and slopes instead.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Int

from jaxvam.families.lagged.filling import RowPriors

USUAL_SHARE = 0.2  # a prior gets a slope if a larger share of students has it; fewer are repeaters
LEAST_SCORES = 30  # of a path, for slopes of its own
ELECTIVE = 0.88  # a test with fewer takers, as a share of the commonest one's, was not for all

Choices = tuple[tuple[int, bool], ...]  # the priors that set a path apart, and whether it has each


def split_into_paths(
    has_prior: RowPriors,
    could_have: RowPriors,
    subject: Int[np.ndarray, " rows"],
    choices: Choices = (),
) -> Iterator[tuple[Int[np.ndarray, " some"], Choices]]:
    """Yield the positions of each path's scores, and what sets it apart.

    Args:
        has_prior: which priors each score's student has.
        could_have: which priors were tested when the student was already in the data. A student
            who could not have the one that divides two paths goes with the larger.
        subject: each score's subject.
        choices: what has set these scores apart so far.
    """
    n_takers = has_prior.sum(0)
    n_others = (could_have & ~has_prior).sum(0)
    share = n_takers / (n_takers + n_others).clip(1)
    is_usual = np.zeros(len(share), bool)
    for code in np.unique(subject):
        rows = subject == code
        is_usual |= has_prior[rows].sum(0) > USUAL_SHARE * could_have[rows].sum(0)
    is_elective = is_usual & (share < ELECTIVE * share[n_takers >= LEAST_SCORES].max(initial=0))
    smaller_side = np.minimum(n_takers, n_others) * is_elective
    if smaller_side.max() < LEAST_SCORES:
        yield np.arange(len(subject)), choices
        return
    prior = int(smaller_side.argmax())
    is_taker = np.where(could_have[:, prior], has_prior[:, prior], share[prior] >= 0.5)
    for has_it in (True, False):
        side = np.flatnonzero(is_taker == has_it)
        further = (*choices, (prior, has_it))
        for rows, all_choices in split_into_paths(
            has_prior[side], could_have[side], subject[side], further
        ):
            yield side[rows], all_choices
