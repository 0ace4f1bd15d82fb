"""The prior distribution of the variance parameters θ: normals, scaled to the scores' units.

A covariance's coordinates are the entries of its Cholesky factor. Under plain normals, the last
entry of each row is often near zero: the first variance piles up at zero, and the subjects'
correlation at ±1. Either pools the effects too much, and intervals cover only 92% of them. So the
density is multiplied by powers of the current effects' diagonal entries, which make their
covariance a Wishart with one more degree of freedom than subjects. It is also multiplied by the
absolute value of each "bounded" entry of θ (see `Block`), to keep it off its bound at 0.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxvam.annotations import AnyArray
from jaxvam.model.parameters import free_spans
from jaxvam.search.geometry.scales import Scales, Theta

# Root mean squares under the prior.
EFFECT = 0.5  # in deviations of the scores
RESIDUAL = 2.0  # of R's parameters, likewise
PERSISTENCE = 1.0  # of an α or a ρ
BOUNDED = 0.7  # which puts a parameter about 1 from its bound, on average
NEAREST_START, FURTHEST_START = 0.2, 2.5  # in the prior's deviations


class Prior(NamedTuple):
    """A prior in which θ = z @ `directions`, and z's density is N(0, I)'s times |z|^`powers`."""

    directions: Float[AnyArray, "free theta"]
    powers: Float[AnyArray, " free"]
    start: Float[AnyArray, " free"]  # a z near the estimates
    is_diagonal: Bool[AnyArray, " free"]  # an effects' factor's diagonal, τ, or "bounded"


def weak_prior(scales: Scales, theta: Theta) -> Prior:
    """Return the prior for this model and these scores' scales, with its start near `theta`."""
    structure = scales.structure
    directions = np.zeros((structure.n_free, structure.size))
    powers, start = np.zeros((2, structure.n_free))
    is_diagonal = np.zeros(structure.n_free, bool)
    rows = {term.factor: term.rows for term in structure.terms}
    for block, span in free_spans(structure).items():
        i, j = np.tril_indices(block.rows, m=block.columns)
        order = np.arange(block.rows)
        size = np.full(block.rows, RESIDUAL)
        if block in rows:  # a term's factor, whose Cholesky form begins with the current effects
            order = np.lexsort(np.array([(r.slope is not None, r.lag) for r in rows[block]]).T)
            n_current = max(1, sum(not r.lag and r.slope is None for r in rows[block]))
            is_diagonal[span] = i == j
            powers[span] = (i == j) * (n_current - i).clip(0)
            size = EFFECT / np.sqrt(np.bincount(i, 1 + powers[span]))
        elif structure.probit and block is structure.probit.intercept:
            is_diagonal[span] = True  # at zero, the average information would not bound its draws
        elif block.kind in ("multiplier", "rate"):
            size = PERSISTENCE * np.sqrt(scales.persistence_sizes[:, block.index[:, 0]].prod(0))
        elif block.kind == "bounded":
            size = BOUNDED * np.sqrt(scales.persistence_sizes[:, block.index[:, 0]].prod(0))
            powers[span] = is_diagonal[span] = 1
        scale = scales.matrices[block][:, order] * size
        entries = scale.T[i, :, None] * np.eye(block.columns)[j, None, :]
        directions[span, block.start : block.stop] = entries.reshape(len(i), -1)
        values = np.linalg.solve(scale, block.of(theta))
        start[span] = (np.linalg.qr(values.T)[1].T if block.kind == "factor" else values)[i, j]
    start[is_diagonal & (abs(start) < NEAREST_START)] = NEAREST_START
    return Prior(directions, powers, start.clip(-FURTHEST_START, FURTHEST_START), is_diagonal)
