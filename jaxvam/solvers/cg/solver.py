"""The CG solver: pure JAX, linear in the number of pairs, with Monte Carlo traces.

The part M = LL' of H that lies within `blocks` is the preconditioner: A = L⁻¹HL⁻ᵀ = I + E, where
E holds only the links between blocks, and is never formed. Probes z of random signs estimate only
what those links add:

    A⁻¹ = I − E + E A⁻¹ E,      with A⁻¹ ≈ mean of (A + σ)⁻¹z (z + σA⁻¹z)'
    log det A ≈ mean of z'(log A − E)z,      since tr E = 0

Both factors of A⁻¹ are close to A^(−1/2)z. The plain A⁻¹z z' has the same mean, but makes the
score several times noisier.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from jaxvam.solvers import shards
from jaxvam.solvers.base import Blocks, Inversion, Key, Solution, Vectors, end_to_end
from jaxvam.solvers.cg.inverse import Parts, Sides, in_blocks, selected_inverse
from jaxvam.solvers.cg.lanczos import SHIFT, Columns, Iterate, conjugate_gradients
from jaxvam.solvers.csr import CSR
from jaxvam.solvers.lapack import unsplit
from jaxvam.solvers.linalg import cholesky_parts, small_matmul, spd_inverse, take

DATA_TOLERANCE, PROBE_TOLERANCE = 1e-7, 1e-3


class CGFactor(NamedTuple):
    whitener: Float[Array, "blocks size size"]  # this shard's blocks of L⁻¹
    values: Float[Array, " nonzeros"]  # its part of H − M, by rows


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CGSolver:
    sides: tuple[Sides, ...]  # of each band, but for the own blocks
    value_source: Int[Array, " nonzeros"]  # in those bands, end to end
    indices: Int[Array, " nonzeros"]
    indptr: Int[Array, " row_bounds"]
    places: Int[Array, " rows"]  # of the blocks' rows, in the flat vectors
    numbers: Int[Array, "units width"]  # the way back; padding points past the end both ways
    block_size: int = field(metadata={"static": True})
    n_effects: int = field(metadata={"static": True})
    n_probes: int = field(metadata={"static": True})
    n_shards: int = field(metadata={"static": True})

    def invert(
        self, data: Blocks, rhs: Vectors, guess: Vectors | None, key: Key | None
    ) -> Inversion:
        n_units, width = self.numbers.shape
        own, bands = data[0][:n_units], (data[0][n_units:], *data[1:])
        _, whitener, block_logdets = cholesky_parts(self._blocks(own, bands))
        factor = CGFactor(whitener, take(end_to_end(bands), self.value_source))

        probes = self._probes(key)
        solution, end = self._solve(factor, rhs, guess, DATA_TOLERANCE, probes)
        spread = _times(whitener.mT, probes)  # its covariance is M⁻¹
        linked = self._link(factor, spread)
        once = _times(whitener, linked)  # Ez
        solved = probes - (end.solution + end.residual)[:, -self.n_probes :]  # E A⁻¹z

        logdets = self.n_effects * end.log_quadrature[-self.n_probes :] - self._dot(probes, once)
        logdets += shards.total(block_logdets.sum(), self.n_shards)

        own_inverse = spd_inverse(own + jnp.eye(width))[0]

        def unwhitened(columns: Columns) -> Vectors:
            return self._by_unit(_times(whitener.mT, columns))

        def by_own(columns: Columns) -> Vectors:
            return small_matmul(own_inverse, self._by_unit(columns))

        share = 1 / (2 * self.n_probes)
        within = shards.all_rows((whitener.mT @ whitener).reshape(len(probes), -1), self.n_shards)
        between = (
            share * (by_own(_divided(whitener, probes)) - self._by_unit(spread)),
            unwhitened(once) + by_own(linked),
        )
        everywhere = (
            share * unwhitened(self._couple(factor, end.shifted_solution)),
            unwhitened(once + SHIFT * solved),
        )
        parts = Parts(own_inverse, within, between, everywhere)
        inverse = selected_inverse(parts, self.numbers, bands, self.sides, self.n_shards)
        return Inversion(factor, solution, logdets, inverse)

    def solve(
        self, factor: CGFactor, rhs: Vectors, guess: Vectors | None, tolerance: ArrayLike
    ) -> Solution:
        no_probes = jnp.zeros((len(self.places) // self.n_shards, 0))
        return self._solve(factor, rhs, guess, tolerance, no_probes)[0]

    def parts(self, factor: CGFactor) -> tuple[Float[Array, "blocks size size"], CSR]:
        """M⁻¹, and each shard's part of H − M, end to end."""
        own = (factor.whitener.mT @ factor.whitener, CSR(factor.values, self.indices, self.indptr))
        return jax.tree.map(lambda each: shards.all_rows(each, self.n_shards), own)

    def remainders(self, factor: CGFactor, key: Key) -> tuple[Columns, Columns, Float[Array, ""]]:
        """Columns p and q with E[pq'] = L⁻ᵀ E A⁻¹ E L⁻¹, and the solve's miss."""
        probes = self._probes(key)
        no_rhs = jnp.zeros((*self.numbers.shape, 1))
        solution, end = self._solve(factor, no_rhs, None, DATA_TOLERANCE, probes)
        solved = (end.solution + end.residual)[:, 1:]
        sides = (end.shifted_solution, probes + SHIFT * solved)
        first, second = (
            shards.all_rows(_times(factor.whitener.mT, self._couple(factor, side)), self.n_shards)
            for side in sides
        )
        return first, second, solution.miss

    def _probes(self, key: Key | None) -> Columns:
        assert key is not None
        key = jax.random.wrap_key_data(key, impl="threefry2x32")
        signs = jax.random.rademacher(key, (*self.numbers.shape, self.n_probes), jnp.int8)
        return self._by_block(signs.astype(float))

    def _solve(
        self,
        factor: CGFactor,
        rhs: Vectors,
        guess: Vectors | None,
        tolerance: ArrayLike,
        probes: Columns,
    ) -> tuple[Solution, Iterate]:
        """Solve for `rhs` and the probes in one batch. Only the former start warm."""
        whitened = _times(factor.whitener, self._by_block(rhs))
        size = self._dot(whitened, whitened)
        start, residual = jnp.zeros_like(whitened), whitened
        if guess is not None:
            warm = _divided(factor.whitener, self._by_block(guess), "T")
            left_over = whitened - warm - self._couple(factor, warm)
            helps = self._dot(left_over, left_over) < size
            start, residual = jnp.where(helps, warm, 0.0), jnp.where(helps, left_over, whitened)
        probe_target = jnp.full(probes.shape[1], PROBE_TOLERANCE**2 * self.n_effects)
        target = jnp.concatenate([tolerance**2 * size, probe_target])
        end = conjugate_gradients(
            lambda columns: columns + self._couple(factor, columns),
            self._dot,
            jnp.hstack([start, jnp.zeros_like(probes)]),
            jnp.hstack([residual, probes]),
            target,
            probes.shape[1],
        )
        miss = jnp.sqrt(jnp.where(end.squared <= target, 0.0, end.squared / target).max())
        # Adding the residual is a free Jacobi step. It keeps the error of a latent effect in
        # proportion to its loading, which matters where a variance is all but zero.
        solved = _times(factor.whitener.mT, (end.solution + end.residual)[:, : rhs.shape[-1]])
        return Solution(self._by_unit(solved), miss), end

    def _blocks(
        self, own: Float[Array, "units width width"], bands: Blocks
    ) -> Float[Array, "blocks size size"]:
        """This shard's blocks of M. Only their lower triangles are whole."""
        size, units = self.block_size, jnp.arange(len(own))
        blocks = jnp.zeros((len(self.places), size))
        every = zip((own / self.n_shards, *bands), ((units, units), *self.sides), strict=True)
        for band, sides in every:
            places, _ = in_blocks(self.numbers, sides, band.shape, size)
            blocks = blocks.at[places].add(band, mode="drop")
        return shards.total_own_rows(blocks, self.n_shards).reshape(-1, size, size) + jnp.eye(size)

    def _link(self, factor: CGFactor, own: Columns) -> Columns:
        """This shard's rows of (H − M) x."""
        matrix = CSR(factor.values, self.indices, self.indptr)
        return shards.total_own_rows(matrix @ shards.all_rows(own, self.n_shards), self.n_shards)

    def _couple(self, factor: CGFactor, own: Columns) -> Columns:
        """This shard's rows of E x."""
        return _times(factor.whitener, self._link(factor, _times(factor.whitener.mT, own)))

    def _dot(self, a: Columns, b: Columns) -> Float[Array, " columns"]:
        return shards.total((a * b).sum(0), self.n_shards)

    def _by_block(self, vectors: Vectors) -> Columns:
        flat = vectors.reshape(-1, vectors.shape[-1])
        return flat.at[shards.own_rows(self.places, self.n_shards)].get(mode="fill", fill_value=0)

    def _by_unit(self, own: Columns) -> Vectors:
        return shards.all_rows(own, self.n_shards).at[self.numbers].get(mode="fill", fill_value=0)


def _times(blocks: Float[Array, "blocks size size"], columns: Columns) -> Columns:
    return (blocks @ columns.reshape(*blocks.shape[:2], -1)).reshape(columns.shape)


def _divided(
    lower: Float[Array, "blocks size size"], columns: Columns, trans: str = "N"
) -> Columns:
    by_block = columns.reshape(*lower.shape[:2], -1)
    solve = unsplit(lambda a, b: solve_triangular(a, b, trans, lower=True))
    return solve(lower, by_block).reshape(columns.shape)
