"""The cholmod solver: a sparse factor on the host, behind callbacks with a derivative rule."""

import itertools
import weakref
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Int

from jaxvam.annotations import AnyArray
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
from jaxvam.solvers.cholmod.host import HostFactor
from jaxvam.solvers.cholmod.supernodes import Elimination
from jaxvam.solvers.linalg import small_matmul, sum_by, take, widened
from jaxvam.solvers.shards import pad

# A callback finds its factor by a number passed as data. A closure over the factor would make
# every fit compile afresh.
_FACTORS: weakref.WeakValueDictionary[int, HostFactor] = weakref.WeakValueDictionary()
_handles = itertools.count()


class CholmodSolver(NamedTuple):
    handle: Int[Array, " 1"]
    row: Int[Array, " pairs"]
    column: Int[Array, " pairs"]

    def invert(
        self, data: Blocks, rhs: Vectors, guess: Vectors | None, signs: Signs | None
    ) -> Inversion:
        solved, logdets, inverse = _invert(self, data, rhs)
        return Inversion(end_to_end(data), Solution(solved, jnp.zeros(())), logdets, inverse)

    def solve(self, factor: Array, rhs: Vectors, tolerance: ArrayLike) -> Solution:
        return Solution(_call(_host_solve, [rhs], self.handle, factor, rhs)[0], jnp.zeros(()))


def _host_solve(factor: HostFactor, data: np.ndarray, rhs: np.ndarray) -> tuple:
    return (factor.solve(data, rhs),)


def _host_invert(factor: HostFactor, data: np.ndarray, rhs: np.ndarray) -> tuple:
    return factor.solve(data, rhs), *factor.invert(data)


def _host_tangent(
    factor: HostFactor, data: np.ndarray, change: np.ndarray, rhs: np.ndarray
) -> tuple:
    data = data.reshape(data.shape[-1:])  # `vmap` batches the tangents, and gives H a unit axis
    return factor.solve(data, rhs), factor.differentiate(data, change)


def _call(
    function: Callable, like: list, handle: Array, *arrays: Array, vmap: str = "sequential"
) -> list[Array]:
    """Run `function` on the host. Numbers cross as pairs of uint32.

    The callback may run on a thread where JAX's 64-bit switch is off, and JAX would there
    round float64 arguments and results to float32.
    """
    shapes = [jax.ShapeDtypeStruct((*array.shape, 2), jnp.uint32) for array in like]
    words = [lax.bitcast_convert_type(array, jnp.uint32) for array in arrays]
    results = jax.pure_callback(partial(_run, function), shapes, handle, *words, vmap_method=vmap)
    return [lax.bitcast_convert_type(result, jnp.float64) for result in results]


def _run(function: Callable, handle: AnyArray, *words: AnyArray) -> list[np.ndarray]:
    factor = _FACTORS[np.asarray(handle).item()]
    with factor.lock:
        results = function(factor, *(np.asarray(w).view(np.float64)[..., 0] for w in words))
    return [np.ascontiguousarray(result)[..., None].view(np.uint32) for result in results]


@jax.custom_jvp
def _invert(solver: CholmodSolver, data: Blocks, rhs: Vectors) -> tuple[Vectors, Array, Blocks]:
    flat = end_to_end(data)
    solved, logdets, inverse = _call(
        _host_invert, [rhs, np.empty(1), flat], solver.handle, flat, rhs
    )
    return solved, logdets, in_bands(inverse, data)


@_invert.defjvp
def _invert_jvp(primals: tuple, tangents: tuple) -> tuple:
    """dx = H⁻¹(db − dH x), d log det H = tr(H⁻¹ dH) and d(H⁻¹) = −H⁻¹ dH H⁻¹."""
    (solver, data, rhs), (_, change, rhs_change) = primals, tangents
    solved, logdets, inverse = _invert(solver, data, rhs)
    moved, trace, first = jnp.zeros_like(rhs), jnp.zeros(1), 0
    for band, of_inverse in zip(change, inverse, strict=True):
        row, column = (side[first : first + len(band)] for side in (solver.row, solver.column))
        # Halving the diagonal blocks lets every block count once in each triangle.
        half, first = band * jnp.where(row == column, 0.5, 1.0)[:, None, None], first + len(band)
        for block, target, source in ((half, row, column), (half.mT, column, row)):
            product = small_matmul(block, take(solved[:, : block.shape[2]], source))
            moved += widened(sum_by(target, product, len(rhs)), rhs.shape)
        trace += 2 * (of_inverse * half).sum()
    flat = end_to_end(data)
    solved_change, inverse_change = _call(
        _host_tangent, [rhs, flat], solver.handle, flat, end_to_end(change), rhs_change - moved,
        vmap="expand_dims",
    )  # fmt: skip
    changes = (solved_change, trace, in_bands(inverse_change, data))
    return (solved, logdets, inverse), changes


def cholmod_cost(elimination: Elimination, flops_per_second: float) -> Cost:
    # CHOLMOD's factor, the copy that it hands over, the panels and the map between them.
    memory = 32.0 * elimination.n_entries
    return Cost((elimination.flops + 300.0 * elimination.n_entries) / flops_per_second, memory)


def plan_cholmod(pairs: Pairs, elimination: Elimination) -> tuple[CholmodSolver, HostFactor]:
    """The solver works for as long as the caller keeps the host's factor."""
    factor, handle = HostFactor(pairs, elimination), next(_handles)
    _FACTORS[handle] = factor
    length = sum(band.length for band in pairs.bands)
    sides = (pad(side, length) for side in (pairs.row, pairs.column))
    return CholmodSolver._make((np.array([handle], np.int32), *sides)), factor
