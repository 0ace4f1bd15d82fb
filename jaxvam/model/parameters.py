"""The paper's parameters (Γ, R, α...) as functions of θ, and back.

They are ordered block by block, a covariance by the rows of its lower triangle.
"""

from types import ModuleType

import numpy as np
from jaxtyping import Float

from jaxvam.annotations import Numbers
from jaxvam.model.blocks import Block, lag_power
from jaxvam.model.persistence import Term
from jaxvam.model.structure import Structure


def free_spans(structure: Structure) -> dict[Block, slice]:
    """Where each block's parameters lie among all of them."""
    ends = np.cumsum([block.n_free for block in structure.blocks]).tolist()
    return {b: slice(end - b.n_free, end) for b, end in zip(structure.blocks, ends, strict=True)}


def to_paper(structure: Structure, theta: Float[Numbers, " theta"], xp: ModuleType = np) -> Numbers:
    parts = []
    for block in structure.blocks:
        values = block.of(theta)
        if block.kind != "factor":
            parts.append(values[:, 0] ** (2 if block.kind == "deviation" else 1))
        elif block.columns < block.rows:
            parts += [values[0] ** 2, values[1:, 0] / values[0]]
        else:
            parts.append((values @ values.T)[np.tril_indices(block.rows)])
    return xp.concatenate(parts)


def from_paper(
    structure: Structure, parameters: Float[Numbers, " parameters"], xp: ModuleType = np
) -> Numbers:
    """Needs every covariance to be positive definite."""
    parts = []
    for block, span in free_spans(structure).items():
        values = parameters[span]
        if block.kind != "factor":
            parts.append(xp.sqrt(values) if block.kind == "deviation" else values)
        elif block.columns < block.rows:
            parts.append(xp.sqrt(values[0]) * xp.append(1.0, values[1:]))
        else:
            place = _triangle_places(block)
            parts.append(xp.linalg.cholesky(values[np.maximum(place, place.T)]).ravel())
    return xp.concatenate(parts)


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
        place = _triangle_places(block)
        parts.append(xp.where(place >= 0, parameters[span][place.clip(0)], 0.0).ravel())
    return xp.concatenate(parts)


def _triangle_places(block: Block) -> np.ndarray:
    place = np.full((block.rows, block.columns), -1)
    place[np.tril_indices(block.rows, m=block.columns)] = np.arange(block.n_free)
    return place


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
    subjects, stages = structure.timetable.subjects, structure.timetable.stages
    counts = np.array([(c.slope is None) * (subjects == c.subject) for _, c in structure.channels])
    variances = (structure.loadings(theta, xp) ** 2).sum(-1)[:, stages] * counts
    return variances / (variances.sum(0) + xp.diag(structure.residual.covariance(theta, xp)))


def lag_loadings(term: Term, theta: Float[np.ndarray, " theta"]) -> Float[np.ndarray, "effects k"]:
    """Rows that turn a unit's latent vector into each of `term.spelt_out`."""
    rows = np.zeros((len(term.spelt_out), term.factor.columns))
    for row, reach in zip(rows, term.spelt_out.values(), strict=True):
        if reach is not None:
            row[:] = term.factor.of(theta)[reach.row]
            if reach.multiplier is not None:
                row *= lag_power(theta[reach.multiplier], reach.power)
    return rows


def typical_sizes(structure: Structure, of_entries: np.ndarray, paper: bool) -> np.ndarray:
    """The size of each parameter, given that of each entry of θ."""
    parts = []
    for block in structure.blocks:
        size = block.of(of_entries)[:, 0]
        i, j = np.tril_indices(block.rows, m=block.columns)
        if not paper or block.kind not in ("factor", "deviation"):
            parts.append(size[i])
        elif block.kind == "factor" and block.columns < block.rows:
            parts.append(np.append(size[0] ** 2, size[1:] / size[0]))
        else:
            parts.append(size[i] * size[j if block.kind == "factor" else i])
    return np.concatenate(parts)
