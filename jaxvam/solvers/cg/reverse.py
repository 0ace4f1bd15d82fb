"""Reverse derivatives of the CG solver, whose loops JAX cannot differentiate in reverse.

The solution and the log-determinant have the usual closed forms. The selected inverse changes by
−H⁻¹ dH H⁻¹, a map that is its own transpose. So its reverse derivative is a forward one, which
central differences give, with the same probes on both sides.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxvam.annotations import Tree
from jaxvam.solvers.base import Blocks, Inversion, Signs, Solution, Vectors
from jaxvam.solvers.cg.inverse import PairUnits
from jaxvam.solvers.cg.solver import DATA_TOLERANCE, CGFactor, CGSolver
from jaxvam.solvers.linalg import take

STEP = 0.01  # the most that a difference changes an entry of H, over that of its diagonal


class ReversibleCG(NamedTuple):
    """A `Solver` that does what a `CGSolver` on one device does, and that `jax.vjp` can take."""

    solver: CGSolver

    def invert(
        self, blocks: Blocks, rhs: Vectors, guess: Vectors | None, signs: Signs | None
    ) -> Inversion:
        return _invert(self.solver, blocks, rhs, guess, signs)

    def solve(self, factor: CGFactor, rhs: Vectors, tolerance: ArrayLike) -> Solution:
        return self.solver.solve(factor, rhs, tolerance)


_invert = jax.custom_vjp(CGSolver.invert)


def _forward(solver: CGSolver, blocks: Blocks, *others: Tree) -> tuple[Inversion, Tree]:
    inversion = solver.invert(blocks, *others)
    return inversion, (solver, blocks, others[-1], inversion)


def _backward(saved: Tree, cotangent: Inversion) -> tuple:
    solver, blocks, signs, inversion = saved
    of_rhs = solver.solve(inversion.factor, cotangent.solution.value, DATA_TOLERANCE).value
    # A pair's block stands for both triangles of H, unless it is on the diagonal.
    counts = [1 + (row != column)[:, None, None] for row, column in solver.pair_units]
    change = tuple(
        jnp.where(count == 1, _mirrored(band), band) / 2 + jnp.where(count == 1, band, 0) / 2
        for count, band in zip(counts, cotangent.inverse, strict=True)
    )
    of_inverse = _change_of_inverse(solver, blocks, change, signs)
    of_blocks = []
    for n, units in enumerate(solver.pair_units):
        products = _symmetric_products(solver, units, blocks[n], of_rhs, inversion.solution.value)
        of_logdet = cotangent.logdets.sum() * inversion.inverse[n]
        of_blocks.append(counts[n] * (of_inverse[n] + of_logdet - products))
    return None, tuple(of_blocks), of_rhs, None, None


_invert.defvjp(_forward, _backward)


def _mirrored(band: Float[Array, "pairs rows columns"]) -> Array:
    """Return each block transposed. Only the first band, which is square, has diagonal blocks."""
    return band.mT if band.shape[1] == band.shape[2] else band


def _symmetric_products(
    solver: CGSolver, units: PairUnits, like: Array, first: Vectors, second: Vectors
) -> Float[Array, "pairs rows columns"]:
    """Return one band's blocks of (AB' + BA') / 2, for two sets of columns A and B."""
    left = jnp.concatenate([first, second], -1)[:, : like.shape[1]]
    right = jnp.concatenate([second, first], -1)[:, : like.shape[2]]

    def block(pair: tuple[Array, Array]) -> Array:
        return take(left, pair[0]) @ take(right, pair[1]).T / 2

    return lax.map(block, units, batch_size=solver.pairs_at_once)


def _change_of_inverse(solver: CGSolver, blocks: Blocks, change: Blocks, signs: Signs) -> Blocks:
    """Return the derivative of the selected inverse as H moves along `change`."""
    n_units, width = solver.effect_rows.shape
    root = jnp.sqrt(1 + blocks[0][:n_units].diagonal(0, 1, 2))
    largest = jnp.zeros(())
    for (row, column), band in zip(solver.pair_units, change, strict=True):
        rows, columns = take(root, row)[:, : band.shape[1]], take(root, column)[:, : band.shape[2]]
        largest = jnp.maximum(largest, abs(band / (rows[:, :, None] * columns[:, None])).max())
    step = STEP / jnp.where(largest > 0, largest, 1.0)
    nothing = jnp.zeros((n_units, width, 1))

    def inverse_at(step: Array) -> Blocks:
        moved = jax.tree.map(lambda band, change: band + step * change, blocks, change)
        return solver.invert(moved, nothing, nothing, signs).inverse

    both = lax.map(inverse_at, jnp.stack([step, -step]))
    return tuple((ahead - behind) / (2 * step) for ahead, behind in both)
