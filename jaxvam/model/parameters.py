"""The paper's parameters (Γ, R, α...) as functions of θ, and back.

They are ordered block by block, a covariance by the rows of its lower triangle.
"""

from types import ModuleType

import numpy as np
from jaxtyping import Float, Int

from jaxvam.annotations import Numbers
from jaxvam.model.blocks import Block
from jaxvam.model.structure import Structure


def free_spans(structure: Structure) -> dict[Block, slice]:
    """Where each block's parameters lie among all of them."""
    ends = np.cumsum([block.n_free for block in structure.blocks]).tolist()
    return {b: slice(end - b.n_free, end) for b, end in zip(structure.blocks, ends, strict=True)}


def to_paper(structure: Structure, theta: Float[Numbers, " theta"], xp: ModuleType = np) -> Numbers:
    return xp.concatenate([block.reported(theta, xp) for block in structure.blocks])


def from_paper(
    structure: Structure, parameters: Float[Numbers, " parameters"], xp: ModuleType = np
) -> Numbers:
    """Needs every covariance to be positive definite."""
    theta = parameters[:0]
    for block, span in free_spans(structure).items():
        theta = xp.concatenate([theta, block.entries(parameters[span], theta, xp)])
    return theta


def to_cholesky(structure: Structure, theta: np.ndarray) -> np.ndarray:
    """θ with each factor rotated to a lower triangle, and the zeros left out."""
    parts = []
    for block in structure.blocks:
        values = block.of(theta)
        if block.kind == "factor":
            values = np.linalg.qr(values.T)[1].T
            values = values * np.where(np.diag(values) < 0, -1, 1)
        parts.append(values[np.tril_indices(block.rows, m=block.columns)])
    return np.concatenate(parts)


def from_cholesky(
    structure: Structure, parameters: Float[Numbers, " parameters"], xp: ModuleType = np
) -> Numbers:
    parts = []
    for block, span in free_spans(structure).items():
        place = block.triangle
        parts.append(xp.where(place >= 0, parameters[span][place.clip(0)], 0.0).ravel())
    return xp.concatenate(parts)


def correlations(
    structure: Structure, theta: Float[Numbers, " theta"], xp: ModuleType = np
) -> Numbers:
    """For each parameter that is a covariance, its correlation; NaN for the others."""
    parts = []
    for block in structure.blocks:
        if block.kind == "factor" and block.columns > 1:
            unit = block.of(theta) / xp.sqrt((block.of(theta) ** 2).sum(1, keepdims=True))
            i, j = np.tril_indices(block.rows)
            parts.append(xp.where(i > j, (unit @ unit.T)[i, j], np.nan))
        else:
            parts.append(np.full(block.n_free, np.nan))
    return xp.concatenate(parts)


def variance_shares(
    structure: Structure, theta: Float[Numbers, " theta"], xp: ModuleType = np
) -> Numbers:
    """Each channel's share of each measure's variance, channels by measures.

    It is that of a student with one whole teacher a year, and slope covariates of zero.
    """
    variances = (structure.loadings(theta, xp) ** 2).sum(-1)[:, structure.timetable.stages]
    variances = variances * structure.reaches
    return variances / (variances.sum(0) + xp.diag(structure.residual.covariance(theta, xp)))


def typical_sizes(structure: Structure, of_entries: np.ndarray, paper: bool) -> np.ndarray:
    """The size of each parameter, given that of each entry of θ."""
    if paper:
        return np.concatenate([block.reported_sizes(of_entries) for block in structure.blocks])
    return np.concatenate([b.of(of_entries)[b.triangle >= 0] for b in structure.blocks])


def bounded_parameters(structure: Structure) -> Int[np.ndarray, " bounded"]:
    """Where those of `Structure.bounded` lie among the parameters."""
    return np.flatnonzero([b.kind == "bounded" for b in structure.blocks for _ in range(b.n_free)])
