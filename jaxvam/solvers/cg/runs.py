"""Products of a sparse and a dense matrix with no scatter, for GPUs.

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

from jaxvam.solvers.csr import CSR
from jaxvam.solvers.linalg import take

SHORTEST = 16


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Runs:
    entry_bounds: Int[Array, " _"]  # where each run begins and ends among the matrix's entries
    run_bounds: Int[Array, " row_bounds"]  # where each row begins and ends among the runs
    length: int = field(metadata={"static": True})  # the most entries in a run, and runs in a row

    def product(self, matrix: CSR, dense: Float[Array, "_ k"]) -> Float[Array, "rows k"]:
        def entries(index: Array) -> Array:
            return take(matrix.values, index)[:, :, None] * take(dense, take(matrix.indices, index))

        runs = self._sum_ranges(self.entry_bounds, entries)
        return self._sum_ranges(self.run_bounds, lambda index: take(runs, index))

    def _sum_ranges(self, bounds: Array, terms: Callable[[Array], Array]) -> Array:
        """Sum `terms(index)` over the indices from each bound up to the next."""
        index = bounds[:-1, None] + jnp.arange(self.length, dtype=bounds.dtype)
        is_inside = index < bounds[1:, None]
        return jnp.where(is_inside[:, :, None], terms(index * is_inside), 0).sum(1)


def plan_runs(indptr: Int[np.ndarray, " row_bounds"], longest_row: int) -> Runs:
    """Cut compressed rows into runs that are about as long as the longest row's square root."""
    length = max(SHORTEST, math.isqrt(longest_row) + 1)
    n_runs = -(-np.diff(indptr) // length)
    run_bounds = np.append(0, n_runs.cumsum())
    starts = np.repeat(indptr[:-1] - length * run_bounds[:-1], n_runs)
    entry_bounds = np.append(starts + length * np.arange(len(starts)), [indptr[-1]] * 2)
    return Runs(entry_bounds.astype(np.int32), run_bounds.astype(np.int32), length)  # type: ignore
