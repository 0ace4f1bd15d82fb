"""The cholmod solver: a sparse factor on the host, behind callbacks with a derivative rule."""

import itertools
import weakref
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike
from jaxtyping import Int

from jaxvam.annotations import AnyArray, Tree
from jaxvam.model.pairs import Pairs
from jaxvam.solvers.base import Blocks, Cost, Inversion, Signs, Solution, Vectors
from jaxvam.solvers.cholmod.host import HostFactor
from jaxvam.solvers.cholmod.supernodes import Elimination
from jaxvam.solvers.linalg import symmetric_blocks_times

# A callback finds its Cholesky factor by a number passed as data. A closure over the factor
# would make every fit compile afresh.
_FACTORS: weakref.WeakValueDictionary[int, HostFactor] = weakref.WeakValueDictionary()
_handles = itertools.count()


class CholmodSolver(NamedTuple):
    """A `Solver` whose "factor" is only H's flat blocks, which the host refactors as needed."""

    handle: Int[Array, " 1"]  # the key of its `HostFactor`
    pair_units: tuple[tuple[Array, Array], ...]  # the rows and columns of each band's pairs

    def invert(
        self, blocks: Blocks, rhs: Vectors, guess: Vectors | None, signs: Signs | None
    ) -> Inversion:
        solved, logdets, inverse = _invert(self, blocks, rhs)
        return Inversion(ravel_pytree(blocks)[0], Solution(solved, jnp.zeros(())), logdets, inverse)

    def solve(self, factor: Array, rhs: Vectors, tolerance: ArrayLike) -> Solution:
        return Solution(self.on_host(HostFactor.solve, rhs, factor, rhs), jnp.zeros(()))

    def on_host(
        self, method: Callable, like: Tree, *arrays: Array, vmap: str = "sequential"
    ) -> Tree:
        """Call a method of the host's factor on `arrays`. Its results are shaped as `like`.

        Numbers cross as pairs of uint32. The callback may run on a thread where JAX's 64-bit
        switch is off, and JAX would there round float64 arguments and results to float32.
        """

        def callback(handle: AnyArray, *words: AnyArray) -> Tree:
            factor = _FACTORS[np.asarray(handle).item()]
            with factor.lock:
                results = method(factor, *(np.asarray(w).view(np.float64)[..., 0] for w in words))
            return jax.tree.map(lambda x: np.ascontiguousarray(x)[..., None].view("u4"), results)

        shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct((*x.shape, 2), jnp.uint32), like)
        words = [lax.bitcast_convert_type(array, jnp.uint32) for array in arrays]
        results = jax.pure_callback(callback, shapes, self.handle, *words, vmap_method=vmap)
        return jax.tree.map(lambda x: lax.bitcast_convert_type(x, jnp.float64), results)


@jax.custom_jvp
def _invert(solver: CholmodSolver, blocks: Blocks, rhs: Vectors) -> tuple[Vectors, Array, Blocks]:
    flat_h, to_bands = ravel_pytree(blocks)
    like = (rhs, np.empty(1), flat_h)
    solved, logdets, inverse = solver.on_host(HostFactor.invert, like, flat_h, rhs)
    return solved, logdets, to_bands(inverse)


@_invert.defjvp
def _invert_jvp(primals: tuple, tangents: tuple) -> tuple:
    """Apply dx = H⁻¹(db − dH x), d log det H = tr(H⁻¹ dH) and d(H⁻¹) = −H⁻¹ dH H⁻¹."""
    solver, blocks, rhs = primals
    _, change, rhs_change = tangents
    solved, logdets, inverse = _invert(solver, blocks, rhs)
    trace = jnp.zeros(1)
    for (row, column), dh, h_inverse in zip(solver.pair_units, change, inverse, strict=True):
        rhs_change -= symmetric_blocks_times(row, column, dh, solved)
        trace += (h_inverse * dh * jnp.where(row == column, 1.0, 2.0)[:, None, None]).sum()
    flat_h, to_bands = ravel_pytree(blocks)
    arrays = (flat_h, ravel_pytree(change)[0], rhs_change)
    solved_change, inverse_change = solver.on_host(
        HostFactor.differentiate, (rhs, flat_h), *arrays, vmap="expand_dims"
    )
    return (solved, logdets, inverse), (solved_change, trace, to_bands(inverse_change))


def cholmod_cost(elimination: Elimination, flops_per_second: float) -> Cost:
    # CHOLMOD's factor, the copy that it hands over, the panels and the map between them.
    memory = 32.0 * elimination.n_entries
    return Cost((elimination.flops + 300.0 * elimination.n_entries) / flops_per_second, memory)


def plan_cholmod(pairs: Pairs, elimination: Elimination) -> tuple[CholmodSolver, HostFactor]:
    """Return the solver and the host's factor, which the caller must keep while it solves."""
    handle = next(_handles)
    _FACTORS[handle] = factor = HostFactor(pairs, elimination)
    pair_units = tuple(map(pairs.padded_units, pairs.bands))
    return CholmodSolver._make((np.array([handle], np.int32), pair_units)), factor
