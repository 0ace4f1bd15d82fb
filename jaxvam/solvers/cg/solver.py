"""The CG solver: pure JAX, linear in the number of pairs, with Monte Carlo traces.

The part M = LL' of H that lies within `blocks` is the preconditioner, and C = H − M holds the links
between blocks. With A = L⁻¹HL⁻ᵀ = I + E, probes z of random signs estimate only what those add:

    A⁻¹ = I − E + E A⁻¹ E,      with A⁻¹ ≈ mean of (A + σ)⁻¹z (z + σA⁻¹z)'
    log det A ≈ mean of z'(log A − E)z,      since tr E = 0

Both factors of A⁻¹ are close to A^(−1/2)z. The plain A⁻¹z z' has the same mean, but makes the
score several times noisier. Only M⁻¹ is kept: a probe enters as Lz and L⁻ᵀz.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from jaxvam.solvers import shards
from jaxvam.solvers.base import Blocks, Inversion, Signs, Solution, Vectors, end_to_end
from jaxvam.solvers.cg.inverse import Parts, Sides, selected_inverse
from jaxvam.solvers.cg.lanczos import SHIFT, Columns, conjugate_gradients
from jaxvam.solvers.cg.runs import Runs
from jaxvam.solvers.csr import CSR
from jaxvam.solvers.lapack import one_by_one
from jaxvam.solvers.linalg import divided, small_inverse, small_matmul, take

DATA_TOLERANCE, PROBE_TOLERANCE = 1e-7, 1e-3


class CGFactor(NamedTuple):
    within: Float[Array, "blocks size size"]  # this shard's blocks of M⁻¹
    values: Float[Array, " nonzeros"]  # its part of C, by rows


class Solved(NamedTuple):
    columns: Columns  # H⁻¹b, for the data and then the probes
    shifted: Columns  # M⁻¹(b − Cp), where p = (H + σM)⁻¹b, for the probes
    log_quadrature: Float[Array, " probes"]
    solve_error: Float[Array, ""]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CGSolver:
    """A shard has some of the blocks, and the pairs whose row lies in those."""

    sides: tuple[Sides, ...]  # of each band
    block_source: Int[Array, "blocks triangle"]  # in the bands, end to end, whose last number is 0
    value_source: Int[Array, " nonzeros"]
    indices: Int[Array, " nonzeros"]
    indptr: Int[Array, " row_bounds"]
    runs: Runs
    places: Int[Array, " rows"]  # of this shard's rows, in the flat vectors
    effect_rows: Int[Array, "units width"]  # the way back; padding points past the end both ways
    n_effects: int = field(metadata={"static": True})
    n_probes: int = field(metadata={"static": True})
    n_shards: int = field(metadata={"static": True})
    pairs_at_once: int = field(metadata={"static": True})

    def invert(
        self, data: Blocks, rhs: Vectors, guess: Vectors | None, signs: Signs | None
    ) -> Inversion:
        assert guess is not None and signs is not None
        flat = end_to_end(data)  # from here on only this is read, so that H is held once
        n_units, width = self.effect_rows.shape
        own_inverse = small_inverse(data[0][:n_units] + jnp.eye(width))[0]
        guess, rhs = self._by_block(guess), self._by_block(rhs)

        columns = map(self._in_blocks, (guess, rhs, self._probes(signs)))
        within, *columns, sums = one_by_one(partial(_factorise, flat), self.block_source, *columns)
        weighed, probes, spread = (each.reshape(len(rhs), -1) for each in columns)
        sums = shards.total(sums.sum(0), self.n_shards)
        factor = CGFactor(within, take(flat, self.value_source))

        # Scaled as is best for it, no guess is worse than none.
        of_guess, linked = jnp.split(
            self._link(factor, jnp.hstack([guess, spread])), [rhs.shape[1]], 1
        )
        of_guess += weighed
        scale = self._dot(guess, rhs) / self._dot(guess, of_guess).clip(1e-300)
        end = self._iterate(
            factor, scale * guess, rhs - scale * of_guess, DATA_TOLERANCE**2 * sums[:-1], probes
        )
        logdets = self.n_effects * end.log_quadrature - self._dot(spread, linked)

        once = self._precondition(factor, linked)

        def beyond(plain: Columns, by_own: Columns) -> Vectors:
            return self._by_unit(plain) + small_matmul(own_inverse, self._by_unit(by_own))

        sides = (
            beyond(-spread, probes),
            beyond(once, linked),
            *map(self._by_unit, self._remainders(end, spread, once)),
        )
        parts = Parts(own_inverse, within, sides)
        inverse = selected_inverse(
            parts, self.effect_rows, flat, data, self.sides, self.n_shards, self.pairs_at_once
        )
        solution = Solution(self._by_unit(end.columns[:, : rhs.shape[1]]), end.solve_error)
        return Inversion(factor, solution, logdets + sums[-1], inverse)

    def solve(self, factor: CGFactor, rhs: Vectors, tolerance: ArrayLike) -> Solution:
        own = self._by_block(rhs)
        target = tolerance**2 * self._dot(own, self._precondition(factor, own))
        end = self._iterate(factor, jnp.zeros_like(own), own, target, own[:, :0])
        return Solution(self._by_unit(end.columns), end.solve_error)

    def gathered_matrices(self, factor: CGFactor) -> tuple[Float[Array, "blocks size size"], CSR]:
        """M⁻¹, and each shard's part of C, end to end."""
        own = (factor.within, CSR(factor.values, self.indices, self.indptr))
        return jax.tree.map(lambda each: shards.all_rows(each, self.n_shards), own)

    def remainders(
        self, factor: CGFactor, signs: Signs
    ) -> tuple[Columns, Columns, Float[Array, ""]]:
        """Columns p and q with E[pq'] = L⁻ᵀ E A⁻¹ E L⁻¹, and the solve's solve_error."""

        def draw(within: Array, probes: Array) -> tuple[Array, Array]:
            root = lax.linalg.cholesky(within)
            return divided(root, probes, True), root @ probes

        drawn = one_by_one(draw, factor.within, self._in_blocks(self._probes(signs)))
        probes, spread = (each.reshape(-1, self.n_probes) for each in drawn)
        end = self._iterate(factor, probes[:, :0], probes[:, :0], jnp.zeros(0), probes)
        once = self._precondition(factor, self._link(factor, spread))
        first, second = self._remainders(end, spread, once)
        return (
            shards.all_rows(first, self.n_shards),
            shards.all_rows(second, self.n_shards),
            end.solve_error,
        )

    def _remainders(self, end: Solved, spread: Columns, once: Columns) -> tuple[Columns, Columns]:
        """M⁻¹C times the two factors of H⁻¹. The residuals give it without a product."""
        return spread - end.shifted, once + SHIFT * (spread - end.columns[:, -self.n_probes :])

    def _probes(self, signs: Signs) -> Columns:
        probe, own = jnp.arange(self.n_probes), self._by_block(signs)
        is_set = own[:, probe // 8] >> (probe % 8).astype(jnp.uint8) & 1
        return (2.0 * is_set - 1) * (self.places < self.effect_rows.size)[:, None]

    def _iterate(
        self, factor: CGFactor, start: Columns, residual: Columns, target: Array, probes: Array
    ) -> Solved:
        """Solve for the probes in the same batch."""
        target = jnp.append(target, jnp.full(probes.shape[1], PROBE_TOLERANCE**2 * self.n_effects))
        end = conjugate_gradients(
            lambda columns: self._link(factor, columns),
            lambda columns: self._precondition(factor, columns),
            self._dot,
            jnp.hstack([start, jnp.zeros_like(probes)]),
            jnp.hstack([residual, probes]),
            target,
            probes.shape[1],
        )
        # Adding M⁻¹r is a Jacobi step. It keeps the error of a latent effect in proportion to its
        # loading, which matters where a variance is all but zero.
        correction = self._precondition(factor, end.residual)
        return Solved(
            end.solution + correction,
            (1 + SHIFT) * end.shifted_solution + end.shrinkage * correction[:, start.shape[1] :],
            end.log_quadrature[start.shape[1] :],
            jnp.sqrt(jnp.where(end.squared <= target, 0.0, end.squared / target).max()),
        )

    def _link(self, factor: CGFactor, own: Columns) -> Columns:
        """This shard's rows of Cx."""
        matrix = CSR(factor.values, self.indices, self.indptr)
        product = lax.platform_dependent(
            matrix,
            shards.all_rows(own, self.n_shards),
            cpu=CSR.__matmul__,
            default=self.runs.product,
        )
        return shards.total_own_rows(product, self.n_shards)

    def _precondition(self, factor: CGFactor, own: Columns) -> Columns:
        return (factor.within @ self._in_blocks(own)).reshape(own.shape)

    def _dot(self, a: Columns, b: Columns) -> Float[Array, " columns"]:
        return shards.total((a * b).sum(0), self.n_shards)

    def _in_blocks(self, own: Columns) -> Float[Array, "blocks size _"]:
        return own.reshape(len(self.block_source), -1, own.shape[1])

    def _by_block(self, vectors: Vectors | Signs) -> Array:
        flat = vectors.reshape(-1, vectors.shape[-1])
        return flat.at[self.places].get(mode="fill", fill_value=0)

    def _by_unit(self, own: Columns) -> Vectors:
        return (
            shards.all_rows(own, self.n_shards).at[self.effect_rows].get(mode="fill", fill_value=0)
        )


def _factorise(
    flat: Float[Array, " entries"],
    source: Int[Array, " triangle"],
    guess: Float[Array, "size columns"],
    rhs: Float[Array, "size columns"],
    signs: Float[Array, "size probes"],
) -> tuple[Array, ...]:
    """All that needs one block of M itself.

    That is M⁻¹, M times the guess, Lz and L⁻ᵀz; and to be summed, each b'M⁻¹b and log det M.
    """
    size = len(signs)
    row, column = jnp.indices((size, size), jnp.int32)
    row, column, identity = jnp.maximum(row, column), jnp.minimum(row, column), row == column
    block = take(flat, take(source, row * (row + 1) // 2 + column)) + identity
    root = lax.linalg.cholesky(block, symmetrize_input=False)
    whitener, whitened = jnp.split(divided(root, jnp.hstack([identity, rhs])), [size], 1)
    within, spread = jnp.split(divided(root, jnp.hstack([whitener, signs]), True), [size], 1)
    sums = jnp.append(jnp.square(whitened).sum(0), 2 * jnp.log(root.diagonal()).sum())
    return within, block @ guess, root @ signs, spread, sums
