"""Which parameters the data cannot tell apart.

A combination of directions that leaves V unchanged also leaves (dV)V⁻¹r at zero, so it is a null
vector of the Gram matrix of those columns. That needs no solve, and is exact for every solver.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxvam.model.parameters import correlations, free_spans, to_paper, variance_shares
from jaxvam.model.persistence import Term
from jaxvam.model.structure import Structure
from jaxvam.search.chart import VANISHED, Chart, Scales

NULL_EIGENVALUE = 1e-11
INVOLVED = 1e-4


@functools.lru_cache(maxsize=64)
def _jacobians(structure: Structure) -> jax.stages.Wrapped:
    def reported(theta: jax.Array) -> tuple:
        return tuple(f(structure, theta, jnp) for f in (to_paper, correlations, variance_shares))

    return jax.jit(jax.jacfwd(reported))


def reported_jacobians(structure: Structure, theta: np.ndarray) -> list[np.ndarray]:
    """Of the paper's parameters, their correlations and the variance shares, with respect to θ."""
    with jax.enable_x64(True):
        return [np.asarray(part) for part in _jacobians(structure)(theta)]


class FlatDirections:
    """The null space within some of a chart's directions."""

    def __init__(
        self,
        chart: Chart,
        overlap: np.ndarray,
        n_scores: int,
        kept: np.ndarray | None = None,
    ) -> None:
        """`overlap` is the Gram matrix of the directions' columns and then those of X."""
        n = len(chart.directions)
        own, with_x, x_gram = overlap[:n, :n], overlap[n:, :n], overlap[n:, n:]
        gram = own - with_x.T @ np.linalg.solve(x_gram, with_x)
        size = np.sqrt(np.maximum(np.diag(own), 1e-6 * n_scores * chart.leverage**2))
        basis = np.diag(1 / size)[:, slice(None) if kept is None else kept]
        values, vectors = np.linalg.eigh(basis.T @ gram @ basis)
        self.is_flat = values < NULL_EIGENVALUE
        self.basis: Float[np.ndarray, "directions kept"] = basis @ vectors
        self.chart = chart

    @property
    def informed(self) -> Float[np.ndarray, "directions informed"]:
        return self.basis[:, ~self.is_flat]

    def moves(self, jacobian: Float[np.ndarray, "n theta"]) -> Bool[np.ndarray, " n"]:
        """Which functions of θ change along a flat direction."""
        slopes = jacobian @ self.chart.directions.T @ self.basis
        flat = np.linalg.norm(slopes[:, self.is_flat], axis=1)
        return flat > INVOLVED * np.linalg.norm(slopes, axis=1)


def unidentified(
    scales: Scales, theta: np.ndarray, flat: FlatDirections, ranks: list[int]
) -> tuple[Bool[np.ndarray, " parameters"], Bool[np.ndarray, " parameters"]]:
    """The parameters that lie along a flat direction, and the α that multiply a zero variance."""
    structure = scales.structure
    confounded = np.zeros(structure.n_free, bool)
    if flat.is_flat.any():
        confounded = flat.moves(reported_jacobians(structure, theta)[0])
    rank_of = {axes.block: rank for axes, rank in zip(flat.chart.axes, ranks, strict=True)}

    def has_vanished(term: Term, subject: int) -> bool:
        # A current effect can vanish while a later one does not, or another subject's.
        rows = term.factor.of(theta) / np.diag(scales.matrices[term.factor])[:, None]
        own = rows[[n for n, row in enumerate(term.effects) if row.subject == subject]]
        is_part = term.is_column or len(term.subjects) > 1
        return not rank_of[term.factor] or (is_part and bool(np.linalg.norm(own) < VANISHED))

    spans, baseless = free_spans(structure), np.zeros(structure.n_free, bool)
    for term in structure.terms:
        if term.is_column and has_vanished(term, term.subjects[0]):
            baseless[spans[term.factor]][1:] = True
        for subject, block in term.multipliers:
            users = [t for t in structure.terms if (subject, block) in t.multipliers]
            baseless[spans[block]] = all(
                has_vanished(t, subject) for t in users if t.lags(subject)[1:]
            )
    return confounded & ~baseless & ~structure.absent, baseless
