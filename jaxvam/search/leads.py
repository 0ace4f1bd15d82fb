"""Where else a maximum may lie: at a nested model, or further along ρ."""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxvam.model.blocks import Block
from jaxvam.model.parameters import free_spans
from jaxvam.model.persistence import Term
from jaxvam.search.geometry.scales import Scales, Theta

NESTED = (1.0, 0.0)  # every α under CP, and under ZP
# Values of |ρ| for tests on one scale. Peaks are narrowest near 1, where its powers part quickest.
RATES = (0.55, 0.85, 1.2, 1.7, 4.0)


class Lead(NamedTuple):
    """A start, and the directions along which it must not move at first."""

    theta: Theta
    held: Bool[np.ndarray, " directions"] | None = None
    is_glance: bool = False  # it is set free only if it does well while held


def has_persistence(term: Term) -> bool:
    """Whether it has an α or a ρ. V is linear in the other terms' parameters."""
    return term.is_column or bool(term.multipliers)


def nested_leads(scales: Scales, usual: Theta, best: Theta) -> Iterator[Lead]:
    """CP and ZP, for each grouping in turn."""
    terms = [term for term in scales.structure.terms if has_persistence(term)]
    for grouping in dict.fromkeys(term.grouping for term in terms):
        own = [term for term in terms if term.grouping == grouping]
        blocks = {block for term in own for _, block in term.multipliers}
        yield from (_lead(scales, usual, best, own, blocks, value) for value in NESTED)


def rate_leads(scales: Scales, usual: Theta, best: Theta, block: Block) -> Iterator[Lead]:
    terms = [t for t in scales.structure.terms if block in dict(t.multipliers).values()]
    for size in _rates(*scales.persistence_sizes[:, block.start]):
        yield from (_lead(scales, usual, best, terms, [block], rate) for rate in (size, -size))


def _rates(least: float, most: float) -> Float[np.ndarray, " n"]:
    """Tests on different scales stretch the range in which ρ matters."""
    if most < 2 * least:
        return np.array(RATES) * np.sqrt(least * most)
    return np.geomspace(least * RATES[0], most * RATES[-1], 2 * len(RATES))


def _lead(
    scales: Scales,
    usual: Theta,
    best: Theta,
    terms: Collection[Term],
    blocks: Collection[Block],
    value: float,
) -> Lead:
    """The best point, with these terms' variances as at the usual start, and this persistence."""
    theta, spans = best.copy(), free_spans(scales.structure)
    held = np.zeros(scales.structure.n_free, bool)
    for block in blocks:
        theta[block.index], held[spans[block]] = value, True
    for term in terms:
        factor = term.factor.of(usual)
        if term.is_column:
            factor = np.where(np.arange(len(factor)), value, 1.0)[:, None]
            factor *= term.factor.of(usual)[0] / np.abs(factor * _leverages(scales, term)).max()
            held[spans[term.factor]][1:] = True
        else:
            factor = factor * (scales.loudness(term, usual) / scales.loudness(term, theta))[:, None]
        theta[term.factor.index] = factor
    return Lead(scales.lifted(theta), held)


def _leverages(scales: Scales, column: Term) -> Float[np.ndarray, "rows 1"]:
    sizes = np.diag(scales.matrices[column.factor])
    return sizes[0] / sizes[:, None]
