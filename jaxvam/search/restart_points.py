"""The points that restarts begin at: nested models, a range of each ρ, and random ones.

Throughout, `usual` is the start from the data's moments, and `best` is the best maximum so far.
"""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxvam.model.blocks import Block
from jaxvam.model.parameters import free_spans
from jaxvam.model.terms import Term
from jaxvam.search.geometry.scales import Scales, Theta

RANDOM_SIZE = 0.25  # the median size of a random start's effects, in deviations of the scores
RANDOM_SPREAD = 0.6  # the deviation of that size's logarithm
NESTED = (1.0, 0.0)  # every α under complete persistence, and under zero persistence
# Values of |ρ| for tests on one scale. Peaks are narrowest near 1, where its powers part quickest.
RATES = (0.55, 0.85, 1.2, 1.7, 4.0)


class Start(NamedTuple):
    theta: Theta
    held: Bool[np.ndarray, " directions"] | None = None  # along which it must not move at first


def random_start(
    theta: Theta, terms: Collection[Term], scales: Scales, rng: np.random.Generator
) -> Theta:
    """Redraw these terms' loadings to point anywhere, so that an α may be negative, or large."""
    theta = theta.copy()
    for term in terms:
        for _, block in term.multipliers:
            entries = block.index[:, 0]
            sizes = np.exp(rng.uniform(*np.log(scales.persistence_sizes[:, entries])))
            current, *later = rng.standard_normal(1 + block.rows)
            theta[entries] = sizes * later / current
        for _, block in term.mixers:
            theta[block.index] = rng.choice(block.restarts)
    for term in terms:
        factor = rng.standard_normal((term.factor.rows, term.factor.columns))
        factor *= RANDOM_SIZE * rng.lognormal(0, RANDOM_SPREAD) / np.linalg.norm(factor, 2)
        theta[term.factor.index] = scales.matrix_at(term.factor, theta) @ factor
    return scales.lifted(theta)


def nested_starts(scales: Scales, usual: Theta, best: Theta) -> Iterator[Start]:
    """Yield starts that are held at complete and at zero persistence, for each grouping in turn."""
    persisting = [term for term in scales.structure.terms if term.has_persistence]
    for grouping in dict.fromkeys(term.grouping for term in persisting):
        terms = [term for term in persisting if term.grouping == grouping]
        blocks = {block for term in terms for _, block in term.multipliers}
        for value in NESTED:
            yield _held_at(scales, usual, best, terms, blocks, value)


def rate_starts(scales: Scales, usual: Theta, best: Theta, rate: Block) -> Iterator[Start]:
    """Yield starts that hold a ρ at values of either sign, over the range in which it matters."""
    terms = [term for term in scales.structure.terms if rate in dict(term.multipliers).values()]
    least, most = scales.persistence_sizes[:, rate.start]
    sizes = np.array(RATES) * np.sqrt(least * most)
    if most >= 2 * least:  # tests on different scales stretch the range
        sizes = np.geomspace(least * RATES[0], most * RATES[-1], 2 * len(RATES))
    for size in sizes:
        yield _held_at(scales, usual, best, terms, [rate], size)
        yield _held_at(scales, usual, best, terms, [rate], -size)


def mixer_starts(scales: Scales, usual: Theta, best: Theta, mixer: Block) -> Iterator[Start]:
    """Yield a start at each of a mixer's `restarts`. A *mixer* is a ρ that correlates effects."""
    theta = best.copy()
    for term in scales.structure.terms:
        if mixer in dict(term.mixers).values():
            for block in (term.factor, *dict(term.multipliers).values()):
                theta[block.index] = usual[block.index]
    for value in mixer.restarts:
        theta[mixer.index] = value
        yield Start(scales.lifted(theta))


def _held_at(
    scales: Scales,
    usual: Theta,
    best: Theta,
    terms: Collection[Term],
    blocks: Collection[Block],
    value: float,
) -> Start:
    """Return the best point, with the terms' usual variances, and their α or ρ held at `value`."""
    theta = best.copy()
    spans = free_spans(scales.structure)
    held = np.zeros(scales.structure.n_free, bool)
    for block in blocks:
        theta[block.index] = value
        held[spans[block]] = True
    for term in terms:
        block = term.factor
        if term.is_column:
            sizes = np.diag(scales.matrices[block])
            alphas = np.append(1.0, np.full(block.rows - 1, value))
            largest_gain = np.abs(alphas * sizes[0] / sizes).max()
            theta[block.index[:, 0]] = alphas * usual[block.start] / largest_gain
            held[spans[block]][1:] = True
        else:
            change = scales.row_gains(block, theta) / scales.row_gains(block, usual)
            theta[block.index] = block.of(usual) / change
    return Start(scales.lifted(theta), held)
