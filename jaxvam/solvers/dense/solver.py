"""The dense solver: pure JAX, exact, and differentiable as it stands.

With the clusters of `dense.clusters` first and the root last, H = [[A, B'], [B, D]] and A is block
diagonal. For the *gain* Y = BA⁻¹ and S = D − YB', the inverse is [[A⁻¹ + Y'S⁻¹Y, ·], [−S⁻¹Y, S⁻¹]].
A cluster's *panel* is its block of A, above the rows of B that are on its border.
"""

import itertools
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from jaxvam.model.pairs import Pairs
from jaxvam.solvers.base import Blocks, Cost, Inversion, Signs, Solution, Vectors
from jaxvam.solvers.dense.clusters import Clusters
from jaxvam.solvers.linalg import add_at, spd_inverse, take
from jaxvam.solvers.padding import Padding, pad


class DenseFactor(NamedTuple):
    cluster_inverse: Float[Array, "clusters size size"]  # A⁻¹
    gain: Float[Array, "clusters border size"]
    root_inverse: Float[Array, "root root"]  # S⁻¹


class DenseSolver(NamedTuple):
    """A `Solver` made of indices, each into the array that its comment names.

    Padding points one past the end of that array, where a zero is put. The root's last effect is a
    spare one, for the borders' padding to land on.
    """

    panel_source: Int[Array, "clusters height size"]  # in the flat blocks
    border: Int[Array, "clusters border"]  # in the root
    root_source: Int[Array, " root_entries"]  # in the flat blocks
    root_target: Int[Array, " root_entries"]  # in the flat root
    inverse_source: Int[Array, " entries"]  # in the flat panels, then the root's entries
    cluster_effects: Int[Array, "clusters size"]  # in the flat vectors
    root_effects: Int[Array, " root"]
    effect_source: Int[Array, "units width"]  # among the clusters' effects, then the root's

    def invert(
        self, blocks: Blocks, rhs: Vectors, guess: Vectors | None, signs: Signs | None
    ) -> Inversion:
        size, n_root = self.cluster_effects.shape[1], len(self.root_effects)
        flat_h, to_bands = ravel_pytree(blocks)
        flat_h = _with_zero(flat_h)
        panels = take(flat_h, self.panel_source)
        coupling = panels[:, size:]
        cluster_inverse, cluster_logdet = spd_inverse(panels[:, :size] + jnp.eye(size))
        gain = coupling @ cluster_inverse

        border_squares = self.border[:, :, None] * n_root + self.border[:, None, :]
        root = add_at(jnp.eye(n_root).ravel(), self.root_target, take(flat_h, self.root_source))
        root = add_at(root, border_squares.ravel(), (-gain @ coupling.mT).ravel())
        root_inverse, root_logdet = spd_inverse(root.reshape(n_root, n_root))

        cross = take(root_inverse.ravel(), border_squares) @ -gain
        panels = jnp.concatenate([cluster_inverse - gain.mT @ cross, cross], axis=1)
        selected = jnp.concatenate([panels.ravel(), take(root_inverse.ravel(), self.root_target)])
        factor = DenseFactor(cluster_inverse, gain, root_inverse)
        solution = self.solve(factor, rhs, 0.0)
        logdet = cluster_logdet.sum() + root_logdet
        inverse = to_bands(take(_with_zero(selected), self.inverse_source))
        return Inversion(factor, solution, logdet[None], inverse)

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
    """Return the dense solver for these pairs, which eliminates `clusters` first."""
    cluster_effects, border, root_effects, position = _order_effects(pairs, clusters, padding)
    n_clusters, size = cluster_effects.shape
    n_inner, n_root = cluster_effects.size, len(root_effects)

    # List the entries of both triangles of H. A mirrored one reads the same number of the blocks.
    units = np.arange(pairs.n_units)
    source, row, column = pairs.scalar_entries(units)
    row, column = (position[pairs.effect_places(units)][side] for side in (row, column))
    mirrored = source >= pairs.n_diagonal
    source = np.concatenate([source, source[mirrored]])
    row, column = np.concatenate([row, column[mirrored]]), np.concatenate([column, row[mirrored]])

    in_panel = column < n_inner
    cluster, panel_column = np.divmod(column[in_panel], size)
    panel_row = row[in_panel]
    border_keys = (np.arange(n_clusters)[:, None] * n_root + border).ravel()
    on_border = np.searchsorted(border_keys, cluster * n_root + panel_row - n_inner)
    panel_row = np.where(panel_row < n_inner, panel_row % size, size + on_border % border.shape[1])
    panel_source = np.full((n_clusters, size + border.shape[1], size), pairs.n_padded)
    panel_place = np.ravel_multi_index((cluster, panel_row, panel_column), panel_source.shape)
    panel_source.flat[panel_place] = source[in_panel]

    in_root = (row >= n_inner) & (column >= n_inner)
    root_source = source[in_root]
    n_entries = padding.length("root entries", len(root_source))
    inverse_source = np.full(pairs.n_padded, panel_source.size + n_entries)
    inverse_source[source[in_panel]] = panel_place
    inverse_source[root_source] = panel_source.size + np.arange(len(root_source))
    solver = cast(
        Any, DenseSolver
    )(  # NumPy's arrays stand in until they are placed
        panel_source=panel_source,
        border=border,
        root_source=np.append(root_source, np.full(n_entries - len(root_source), pairs.n_padded)),
        root_target=pad((row[in_root] - n_inner) * n_root + column[in_root] - n_inner, n_entries),
        inverse_source=inverse_source,
        cluster_effects=cluster_effects,
        root_effects=root_effects,
        effect_source=position[:-1].reshape(-1, pairs.width),
    )
    index = np.int32 if max(n_root**2, pairs.n_padded, panel_source.size) < 2**30 else np.int64
    return DenseSolver._make(array.astype(index) for array in solver)


def _order_effects(pairs: Pairs, clusters: Clusters, padding: Padding) -> tuple[np.ndarray, ...]:
    """Return `DenseSolver`'s cluster effects, borders and root effects, and each effect's row."""
    size = padding.length("cluster", clusters.size)
    n_clusters = padding.length("clusters", len(clusters.members))
    n_root = padding.length("root", clusters.root_size + 1)
    n_border = padding.length("border", clusters.border_size)
    n_places = padding.length("units", pairs.n_units) * pairs.width

    in_order = pairs.effect_places(np.array(clusters.root, int))
    root_effects = np.append(in_order, [n_places] * (n_root - clusters.root_size))
    in_root = np.full(n_places + 1, -1)
    in_root[root_effects] = np.arange(n_root)
    cluster_effects = np.full((n_clusters, size), n_places)
    border = np.full((n_clusters, n_border), n_root - 1)
    _fill_rows(cluster_effects, pairs, clusters.members, np.arange(n_places))
    _fill_rows(border, pairs, clusters.borders, in_root)
    n_inner = cluster_effects.size
    position = np.full(n_places + 1, n_inner + n_root - 1)
    position[cluster_effects.ravel()] = np.arange(n_inner)
    position[root_effects] = n_inner + np.arange(n_root)
    return cluster_effects, border, root_effects, position


def _fill_rows(table: np.ndarray, pairs: Pairs, units: list[list[int]], values: np.ndarray) -> None:
    """Begin each row of the table with the `values` at the places of its units' effects."""
    flat = np.fromiter(itertools.chain.from_iterable(units), int)
    row = np.repeat(np.arange(len(units)), list(map(len, units))).repeat(pairs.sizes[flat])
    table[row, np.arange(len(row)) - np.searchsorted(row, row)] = values[pairs.effect_places(flat)]
