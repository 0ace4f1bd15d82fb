"""Sparse times dense with no scatter, for GPUs.

There JAX multiplies compressed rows by scattering, whose atomic adds are slow in float64 and vary
in their order. Here each row is cut into *runs* of a few entries. One gather and sum of fixed width
gives the runs, and a second gives the rows, so a long row costs the short ones little.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxvam.annotations import Tree
from jaxvam.solvers.csr import CSR
from jaxvam.solvers.linalg import take

SHORTEST = 16


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Runs:
    entry_bounds: Int[Array, " _"]  # of each run
    run_bounds: Int[Array, " row_bounds"]  # of each row
    length: int = field(metadata={"static": True})  # the most entries in a run, and runs in a row

    def product(
        self, matrix: CSR, dense: Float[Array, "_ columns"]
    ) -> Float[Array, "rows columns"]:
        def entries(at: Array) -> Array:
            return take(matrix.values, at)[:, :, None] * take(dense, take(matrix.indices, at))

        runs = self._sums(self.entry_bounds, entries)
        return self._sums(self.run_bounds, lambda at: take(runs, at))

    def _sums(self, bounds: Array, terms: Callable[[Array], Array]) -> Array:
        at = bounds[:-1, None] + jnp.arange(self.length, dtype=bounds.dtype)
        is_inside = at < bounds[1:, None]
        return jnp.where(is_inside[:, :, None], terms(at * is_inside), 0).sum(1)


def plan_runs(indptr: Int[np.ndarray, " row_bounds"], longest_row: int) -> Runs:
    length = max(SHORTEST, math.isqrt(longest_row) + 1)
    counts = -(-np.diff(indptr) // length)
    run_bounds = np.append(0, counts.cumsum())
    starts = np.repeat(indptr[:-1] - length * run_bounds[:-1], counts)
    entry_bounds = np.append(starts + length * np.arange(len(starts)), [indptr[-1]] * 2)
    arrays: list[Tree] = [entry_bounds.astype(np.int32), run_bounds.astype(np.int32), length]
    return Runs(*arrays)
