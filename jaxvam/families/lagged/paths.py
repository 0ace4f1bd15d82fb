"""The *paths* through earlier tests that the students of one grade have taken.

Some took algebra in grade 8, and others mathematics. Neither score is missing by chance, so neither
can be filled in from the other. Each path has its own mean and slopes instead.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Int

from jaxvam.families.lagged.filling import PriorMask, RowPriors
from jaxvam.roster.derived_columns import PriorValues

USUAL_SHARE = 0.2  # a prior gets a slope if a larger share of students has it; fewer are repeaters
LEAST_SCORES = 30  # of a path, for slopes of its own
MOST_ABSENT = 0.1  # a test that a larger share lacks may not have been for all
UNLIKE = 0.15  # deviations, beyond chance, between those who took a test and those who did not
BEYOND_CHANCE = 3.0  # in standard errors

Choices = tuple[tuple[int, bool], ...]  # the priors that set a path apart, and whether it has each


def split_into_paths(
    values: PriorValues,
    could_have: RowPriors,
    subject: Int[np.ndarray, " rows"],
    choices: Choices = (),
) -> Iterator[tuple[Int[np.ndarray, " some"], Choices]]:
    """Yield the positions of each path's scores, and what sets it apart.

    Args:
        values: each score's standardised priors, with NaN for those that its student lacks.
        could_have: which priors were tested when the student was already in the data. A student
            who could not have the one that divides two paths goes with the larger.
        subject: each score's subject.
        choices: what has set these scores apart so far.
    """
    has_prior = ~np.isnan(values)
    lacks = could_have & ~has_prior
    n_takers, n_others = has_prior.sum(0), lacks.sum(0)
    is_usual = np.zeros(len(n_takers), bool)
    for code in np.unique(subject):
        rows = subject == code
        is_usual |= has_prior[rows].sum(0) > USUAL_SHARE * could_have[rows].sum(0)
    smaller_side = np.minimum(n_takers, n_others) * is_usual
    smaller_side *= n_others > MOST_ABSENT * (n_takers + n_others)
    if smaller_side.max() >= LEAST_SCORES:
        smaller_side *= _are_chosen(values, lacks)
    if smaller_side.max() < LEAST_SCORES:
        yield np.arange(len(subject)), choices
        return
    prior = int(smaller_side.argmax())
    is_taker = np.where(
        could_have[:, prior], has_prior[:, prior], n_takers[prior] > n_others[prior]
    )
    for has_it in (True, False):
        side = np.flatnonzero(is_taker == has_it)
        further = (*choices, (prior, has_it))
        for rows, path in split_into_paths(values[side], could_have[side], subject[side], further):
            yield side[rows], path


def _are_chosen(values: PriorValues, lacks: RowPriors) -> PriorMask:
    """Tell which priors are not missing by chance.

    Those who took such a test differ from the others in another earlier score, or seldom have one
    that the others do. In the matrices here, a row is the test and a column that other score.
    """
    has = (~np.isnan(values)).astype(float)
    known = np.nan_to_num(values)
    n_takers, n_others = has.T @ has, lacks.T @ has
    difference = has.T @ known / n_takers.clip(1) - lacks.T @ known / n_others.clip(1)
    by_chance = BEYOND_CHANCE * np.sqrt(1 / n_takers.clip(1) + 1 / n_others.clip(1))
    are_unlike = (abs(difference) > UNLIKE + by_chance) & (np.minimum(n_takers, n_others) > 0)
    of_takers = n_takers / (n_takers + has.T @ lacks).clip(1)
    of_others = n_others / (n_others + lacks.T @ lacks.astype(float)).clip(1)
    took_another = (of_others > 0.5) & (of_takers < USUAL_SHARE) & (n_others >= LEAST_SCORES)
    return (are_unlike | took_another).any(1)
