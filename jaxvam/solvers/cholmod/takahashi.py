"""The selected inverse of H = CC' from its supernodal factor C, and its derivative, in NumPy.

For a supernode with columns J and rows I below them, the *pivot* is P = (C_JJ C_JJ')⁻¹ and the
*gain* is Y = C_IJ C_JJ⁻¹. From the root down, Σ = H⁻¹ has Σ_IJ = −Σ_II Y and Σ_JJ = P − Y'Σ_IJ
(Takahashi's recursion). The *corner* Σ_II lies within the parent's *front*, which is Σ on all of
the parent's rows.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float
from scipy import sparse
from scipy.linalg import blas, lapack

from jaxvam.solvers.cholmod.supernodes import Supernode

Panels = Float[np.ndarray, "*batch entries"]


def panel_of(panels: Panels, node: Supernode) -> Float[np.ndarray, "*batch height size"]:
    """Return a view of one supernode's panel."""
    flat = panels[..., node.offset : node.offset + node.size * node.height]
    return flat.reshape(*panels.shape[:-1], node.size, node.height).mT


def _descend(nodes: list[Supernode], panels: Panels) -> Iterator[tuple[Supernode, np.ndarray]]:
    """Yield each node, parents first, with its corner, of which only the lower triangle is right.

    The caller fills in the node's panel before asking for the next node.
    """
    parents = {node.parent for node in nodes}
    path: list[tuple[int, np.ndarray]] = []  # the node's ancestors, each with its front
    for index in reversed(range(len(nodes))):
        node = nodes[index]
        while path and path[-1][0] != node.parent:
            path.pop()
        if not path:
            yield node, np.empty((*panels.shape[:-1], 0, 0))
            path.append((index, panel_of(panels, node)))
            continue
        corner = path[-1][1].mT[..., node.in_parent[:, None], node.in_parent].mT
        yield node, corner
        if index in parents:
            front = np.zeros((*panels.shape[:-1], node.height, node.height)).mT
            front[..., : node.size] = panel_of(panels, node)
            front[..., node.size :, node.size :] = corner
            path.append((index, front))


def invert_panels(nodes: list[Supernode], panels: Panels) -> None:
    """Turn the factor's panels into the lower triangle of Σ, in place."""
    for node, corner in _descend(nodes, panels):
        panel = panel_of(panels, node)
        size = node.size
        if size == node.height:
            panel[:] = lapack.dpotri(panel, lower=1, overwrite_c=1)[0]
            continue
        lower_inverse = lapack.dtrtri(panel[:size], lower=1)[0]
        gain = blas.dtrmm(1.0, lower_inverse, panel[size:], side=1, lower=1)
        panel[size:] = cross = blas.dsymm(-1.0, corner, gain, lower=1)
        pivot = lapack.dlauum(lower_inverse, lower=1, overwrite_c=1)[0]
        panel[:size] = blas.dgemm(-1.0, gain, cross, 1.0, pivot, trans_a=1, overwrite_c=1)


def squared_lengths(
    nodes: list[Supernode], factor: Panels, columns: sparse.csr_array
) -> Float[np.ndarray, " columns"]:
    """Return |C⁻¹b|² = b'H⁻¹b for each sparse column b, by forward substitution up the tree.

    A column is *active* only in the nodes between its entries and the root.
    """
    lengths = np.zeros(columns.shape[1])
    # What children leave for a node: the places among its rows, their active columns, the values.
    waiting: dict[int, list[tuple[np.ndarray, np.ndarray, np.ndarray]]] = {}
    row = np.repeat(np.arange(columns.shape[0]), np.diff(columns.indptr))
    for index, node in enumerate(nodes):
        entries = slice(*columns.indptr[[node.rows[0], node.rows[0] + node.size]])
        column = columns.indices[entries]
        updates = waiting.pop(index, [])
        active = np.unique(np.concatenate([column, *(update[1] for update in updates)]))
        if not len(active):
            continue
        rhs = np.zeros((node.height, len(active)))
        rhs[row[entries] - node.rows[0], active.searchsorted(column)] = columns.data[entries]
        for places, child_active, values in updates:
            rhs[places[:, None], active.searchsorted(child_active)] += values
        panel = panel_of(factor, node)
        solved = blas.dtrsm(1.0, panel[: node.size], rhs[: node.size], lower=1)
        lengths[active] += (solved**2).sum(0)
        if node.parent >= 0:
            values = rhs[node.size :] - panel[node.size :] @ solved
            waiting.setdefault(node.parent, []).append((node.in_parent, active, values))
    return lengths


def differentiate_panels(
    nodes: list[Supernode], factor: Panels, inverse: Panels, tangents: Panels
) -> None:
    """Turn `tangents`, a batch of dH, into dΣ = −Σ dH Σ on the same pattern, in place.

    The way up differentiates the elimination, and leaves dP and dY in the panels. The way down
    differentiates the recursion.
    """
    gains: dict[int, np.ndarray] = {}
    updates: dict[int, np.ndarray] = {}  # the changes of the Schur complements that a node is owed
    for index, node in enumerate(nodes):
        panel, lower = panel_of(tangents, node), panel_of(factor, node)
        size = node.size
        update = updates.pop(index, None)
        if update is not None:
            panel += update[:, :, :size]
        lower_inverse = lapack.dtrtri(lower[:size], lower=1)[0]
        pivot = lower_inverse.T @ lower_inverse
        gain = gains[node.offset] = lower[size:] @ lower_inverse
        top, side = _symmetric(panel[:, :size]), panel[:, size:]
        reduced = side - gain @ top
        if node.parent >= 0:
            passed_on = -(reduced @ gain.T) - gain @ side.mT
            if update is not None:
                passed_on += update[:, size:, size:]
            if node.parent not in updates:
                updates[node.parent] = np.zeros((len(tangents), *[nodes[node.parent].height] * 2))
            updates[node.parent][:, node.in_parent[:, None], node.in_parent] += passed_on
        panel[:, size:] = reduced @ pivot
        panel[:, :size] = -(pivot @ top @ pivot)

    walks = zip(_descend(nodes, inverse), _descend(nodes, tangents), strict=True)
    for (node, corner), (_, corner_tangent) in walks:
        panel = panel_of(tangents, node)
        size = node.size
        gain = gains[node.offset]
        gain_tangent = panel[:, size:]
        cross_tangent = -(_symmetric(corner_tangent) @ gain) - _symmetric(corner) @ gain_tangent
        panel[:, :size] -= gain_tangent.mT @ panel_of(inverse, node)[size:] + gain.T @ cross_tangent
        panel[:, size:] = cross_tangent


def _symmetric(lower: np.ndarray) -> np.ndarray:
    return np.where(np.tri(lower.shape[-1], dtype=bool), lower, lower.mT)
