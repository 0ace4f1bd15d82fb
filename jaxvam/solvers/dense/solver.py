"""The dense solver: pure JAX, exact, and differentiable as it stands.

With the clusters first, H = [[A, B'], [B, D]] and A is block diagonal. For Y = BA⁻¹ and
S = D − YB', the inverse is [[A⁻¹ + Y'S⁻¹Y, ·], [−S⁻¹Y, S⁻¹]].
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from jaxvam.model.pairs import Pairs
from jaxvam.solvers.base import (
    Blocks,
    Cost,
    Inversion,
    Signs,
    Solution,
    Vectors,
    end_to_end,
    in_bands,
)
from jaxvam.solvers.dense.clusters import Clusters
from jaxvam.solvers.linalg import add_at, spd_inverse, take
from jaxvam.solvers.padding import Padding


class DenseFactor(NamedTuple):
    cluster_inverse: Float[Array, "clusters size size"]
    gain: Float[Array, "clusters border size"]
    root_inverse: Float[Array, "root root"]


class DenseSolver(NamedTuple):
    """Padding points one past the end of its source, where a zero is put.

    The root's last effect is a spare one, for the borders' padding to land on.
    """

    panel_source: Int[Array, "clusters height size"]  # [A; B], in the flat blocks
    border: Int[Array, "clusters border"]  # in the root
    root_source: Int[Array, " root_entries"]  # in the flat blocks
    root_target: Int[Array, " root_entries"]  # in the flat root
    inverse_source: Int[Array, " entries"]  # in the flat panels, then the root's entries
    cluster_effects: Int[Array, "clusters size"]  # in the flat vectors
    root_effects: Int[Array, " root"]
    effect_source: Int[Array, "units width"]  # among the clusters' effects, then the root's

    def invert(
        self, data: Blocks, rhs: Vectors, guess: Vectors | None, signs: Signs | None
    ) -> Inversion:
        size, n_root = self.cluster_effects.shape[1], len(self.root_effects)
        flat = _with_zero(end_to_end(data))
        panels = take(flat, self.panel_source)
        coupling = panels[:, size:]
        cluster_inverse, cluster_logdet = spd_inverse(panels[:, :size] + jnp.eye(size))
        gain = coupling @ cluster_inverse

        corners = self.border[:, :, None] * n_root + self.border[:, None, :]
        root = add_at(jnp.eye(n_root).ravel(), self.root_target, take(flat, self.root_source))
        root = add_at(root, corners.ravel(), (-gain @ coupling.mT).ravel())
        root_inverse, root_logdet = spd_inverse(root.reshape(n_root, n_root))

        cross = take(root_inverse.ravel(), corners) @ -gain
        panels = jnp.concatenate([cluster_inverse - gain.mT @ cross, cross], axis=1)
        selected = jnp.concatenate([panels.ravel(), take(root_inverse.ravel(), self.root_target)])
        factor = DenseFactor(cluster_inverse, gain, root_inverse)
        return Inversion(
            factor,
            self.solve(factor, rhs, 0.0),
            (cluster_logdet.sum() + root_logdet)[None],
            in_bands(take(_with_zero(selected), self.inverse_source), data),
        )

    def solve(self, factor: DenseFactor, rhs: Vectors, tolerance: ArrayLike) -> Solution:
        n_columns = rhs.shape[-1]
        flat = _with_zero(rhs.reshape(-1, n_columns))
        inner = take(flat, self.cluster_effects)
        passed_on = (factor.gain @ inner).reshape(-1, n_columns)
        root = add_at(take(flat, self.root_effects), self.border.ravel(), -passed_on)
        root = factor.root_inverse @ root
        inner = factor.cluster_inverse @ inner - factor.gain.mT @ take(root, self.border)
        solved = jnp.concatenate([inner.reshape(-1, n_columns), root])
        return Solution(take(solved, self.effect_source), jnp.zeros(()))


def _with_zero(values: Array) -> Array:
    return jnp.concatenate([values, jnp.zeros((1, *values.shape[1:]))])


def dense_cost(clusters: Clusters, flops_per_second: float) -> Cost:
    memory = 8.0 * (2.5 * clusters.root_size**2 + 1.5 * clusters.n_border_entries)
    return Cost(clusters.flops / flops_per_second, memory)


def plan_dense(pairs: Pairs, clusters: Clusters, padding: Padding) -> DenseSolver:
    size, n_clusters = padding("cluster", clusters.size), padding("clusters", len(clusters.members))
    n_root, n_border = (
        padding("root", clusters.root_size + 1),
        padding("border", clusters.border_size),
    )
    n_vector, n_block = padding("units", pairs.n_units) * pairs.width, pairs.n_padded

    def places(units: list[int]) -> np.ndarray:
        return pairs.effect_places(np.array(units, int))

    root_effects = np.append(places(clusters.root), [n_vector] * (n_root - clusters.root_size))
    in_root = np.full(n_vector + 1, -1)
    in_root[root_effects] = np.arange(n_root)
    cluster_effects = np.full((n_clusters, size), n_vector)
    border = np.full((n_clusters, n_border), n_root - 1)
    for c, (members, touched) in enumerate(zip(clusters.members, clusters.borders, strict=True)):
        own, around = places(members), in_root[places(touched)]
        cluster_effects[c, : len(own)], border[c, : len(around)] = own, around
    n_inner = cluster_effects.size
    position = np.full(n_vector + 1, n_inner + n_root - 1)
    position[cluster_effects.ravel()] = np.arange(n_inner)
    position[root_effects] = n_inner + np.arange(n_root)

    # Both triangles of H; a mirrored entry reads the same number of the blocks.
    order = np.arange(pairs.n_units)
    source, row, column = pairs.scalar_entries(order)
    row, column = (position[pairs.effect_places(order)][side] for side in (row, column))
    mirrored = source >= pairs.n_units * pairs.width**2
    source = np.concatenate([source, source[mirrored]])
    row, column = np.concatenate([row, column[mirrored]]), np.concatenate([column, row[mirrored]])

    in_panel = column < n_inner
    cluster, panel_column = np.divmod(column[in_panel], size)
    panel_row = row[in_panel]
    border_keys = (np.arange(n_clusters)[:, None] * n_root + border).ravel()
    on_border = np.searchsorted(border_keys, cluster * n_root + panel_row - n_inner)
    panel_row = np.where(panel_row < n_inner, panel_row % size, size + on_border % border.shape[1])
    panel_source = np.full((n_clusters, size + border.shape[1], size), n_block)
    panel_place = np.ravel_multi_index((cluster, panel_row, panel_column), panel_source.shape)
    panel_source.flat[panel_place] = source[in_panel]

    both_in_root = (row >= n_inner) & (column >= n_inner)
    root_source = source[both_in_root]
    n_spare = padding("root entries", len(root_source)) - len(root_source)
    inverse_source = np.full(n_block, panel_source.size + len(root_source) + n_spare)
    inverse_source[source[in_panel]] = panel_place
    inverse_source[root_source] = panel_source.size + np.arange(len(root_source))
    arrays = (
        panel_source,
        border,
        np.pad(root_source, (0, n_spare), constant_values=n_block),
        np.pad(
            (row[both_in_root] - n_inner) * n_root + column[both_in_root] - n_inner, (0, n_spare)
        ),
        inverse_source,
        cluster_effects,
        root_effects,
        position[:-1].reshape(-1, pairs.width),
    )
    index = np.int32 if max(n_root**2, n_block, panel_source.size) < 2**30 else np.int64
    return DenseSolver._make(array.astype(index) for array in arrays)
