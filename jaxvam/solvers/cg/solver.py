"""The CG solver: pure JAX, linear in the number of pairs, with Monte Carlo traces.

The part M = LL' of H that lies within the blocks of `cg.blocks` is the preconditioner, and
C = H − M holds the links between blocks. With A = L⁻¹HL⁻ᵀ = I + E, vectors z of random signs, the
*probes*, estimate only what those links add:

    A⁻¹ = I − E + E A⁻¹ E,      with A⁻¹ ≈ mean of (A + σ)⁻¹z (z + σA⁻¹z)'
    log det A ≈ mean of z'(log A − E)z,      since tr E = 0

Both vectors in that estimate of A⁻¹ are close to A^(−1/2)z. The plain A⁻¹z z' has the same mean,
but makes the likelihood's gradient several times noisier. L is not kept: a probe enters as Lz, a
right-hand side, and as M⁻¹Lz = L⁻ᵀz. `Columns` have this shard's rows in the blocks' order;
`Vectors` are by unit.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from jaxvam.solvers import shards
from jaxvam.solvers.base import Blocks, Inversion, Signs, Solution, Vectors
from jaxvam.solvers.cg.inverse import InverseTerms, PairUnits, selected_inverse
from jaxvam.solvers.cg.lanczos import SHIFT, Columns, conjugate_gradients
from jaxvam.solvers.cg.runs import Runs
from jaxvam.solvers.csr import CSR
from jaxvam.solvers.lapack import one_by_one
from jaxvam.solvers.linalg import small_inverse, small_matmul, solve_lower, take

DATA_TOLERANCE = 1e-7
PROBE_TOLERANCE = 1e-3


class CGFactor(NamedTuple):
    block_inverses: Float[Array, "blocks size size"]  # this shard's blocks of M⁻¹
    links: Float[Array, " nonzeros"]  # its entries of C, by rows


class _Solved(NamedTuple):
    columns: Columns  # H⁻¹b, for the data and then the probes
    shifted: Columns  # M⁻¹(b − Cp), where p = (H + σM)⁻¹b, for the probes
    log_quadrature: Float[Array, " probes"]
    solve_error: Float[Array, ""]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CGSolver:
    """A `Solver` for one shard, which has some blocks of M and the pairs whose row is in those."""

    pair_units: tuple[PairUnits, ...]  # for each band
    # Where the entries of M and C are in the bands, laid end to end, whose last number is 0.
    block_source: Int[Array, "blocks triangle"]
    link_source: Int[Array, " nonzeros"]
    indices: Int[Array, " nonzeros"]  # C's columns
    indptr: Int[Array, " row_bounds"]
    runs: Runs
    # From the blocks' order to flat `Vectors`, and back. Padding points past the end both ways.
    row_effects: Int[Array, " rows"]
    effect_rows: Int[Array, "units width"]
    n_effects: int = field(metadata={"static": True})
    n_probes: int = field(metadata={"static": True})
    n_shards: int = field(metadata={"static": True})
    pairs_at_once: int = field(metadata={"static": True})

    def invert(
        self, blocks: Blocks, rhs: Vectors, guess: Vectors | None, signs: Signs | None
    ) -> Inversion:
        assert guess is not None and signs is not None
        flat_h = ravel_pytree(blocks)[0]  # from here on only this is read, so that H is held once
        n_units, width = self.effect_rows.shape
        n_rhs = rhs.shape[-1]
        unit_inverses = small_inverse(blocks[0][:n_units] + jnp.eye(width))[0]
        guess, rhs = self._to_columns(guess), self._to_columns(rhs)

        by_block = map(self._split_by_block, (guess, rhs, self._probes(signs)))
        outputs = one_by_one(partial(_factorise_block, flat_h), self.block_source, *by_block)
        block_inverses, *products, sums = outputs
        m_guess, l_z, l_inv_z = (product.reshape(len(rhs), -1) for product in products)
        sums = shards.total(sums.sum(0), self.n_shards)
        factor = CGFactor(block_inverses, take(flat_h, self.link_source))

        c_products = self._times_c(factor, jnp.hstack([guess, l_inv_z]))
        c_guess, c_l_inv_z = jnp.split(c_products, [n_rhs], 1)
        h_guess = c_guess + m_guess
        # At its best multiple, no guess is worse than starting from zero.
        scale = self._dot(guess, rhs) / self._dot(guess, h_guess).clip(1e-300)
        target = DATA_TOLERANCE**2 * sums[:-1]
        solved = self._iterate(factor, scale * guess, rhs - scale * h_guess, target, l_z)
        logdets_of_a = self.n_effects * solved.log_quadrature - self._dot(l_inv_z, c_l_inv_z)

        # Between blocks, the estimate pairs (D⁻¹ − M⁻¹)Lz with (M⁻¹ + D⁻¹)CL⁻ᵀz.
        first_order = self._precondition(factor, c_l_inv_z)
        to_vectors = self._to_vectors
        left = to_vectors(-l_inv_z) + small_matmul(unit_inverses, to_vectors(l_z))
        right = to_vectors(first_order) + small_matmul(unit_inverses, to_vectors(c_l_inv_z))
        p, q = map(to_vectors, self._remainder_factors(solved, l_inv_z, first_order))
        terms = InverseTerms(unit_inverses, block_inverses, (left, right), (p, q))
        layout = (self.pair_units, self.n_shards, self.pairs_at_once)
        inverse = selected_inverse(terms, self.effect_rows, flat_h, blocks, *layout)
        solution = Solution(to_vectors(solved.columns[:, :n_rhs]), solved.solve_error)
        return Inversion(factor, solution, logdets_of_a + sums[-1], inverse)

    def solve(self, factor: CGFactor, rhs: Vectors, tolerance: ArrayLike) -> Solution:
        columns = self._to_columns(rhs)
        target = tolerance**2 * self._dot(columns, self._precondition(factor, columns))
        solved = self._iterate(factor, jnp.zeros_like(columns), columns, target, columns[:, :0])
        return Solution(self._to_vectors(solved.columns), solved.solve_error)

    def gathered_matrices(self, factor: CGFactor) -> tuple[Float[Array, "blocks size size"], CSR]:
        """Return all of M⁻¹, and every shard's part of C end to end, for `cg.forms`."""
        local = (factor.block_inverses, CSR(factor.links, self.indices, self.indptr))
        return jax.tree.map(partial(shards.all_rows, n_shards=self.n_shards), local)

    def remainders(self, factor: CGFactor, signs: Signs) -> tuple[Columns, Columns, Array]:
        """Return columns p and q, one for each probe, and the error of the solve behind them.

        The mean of pq' is the remainder L⁻ᵀ E A⁻¹ E L⁻¹ of `cg.inverse`.
        """

        def colour(block_inverse: Array, z: Array) -> tuple[Array, Array]:
            l_inv = lax.linalg.cholesky(block_inverse)  # any L with LL' = M serves
            return solve_lower(l_inv, z, transposed=True), l_inv @ z

        z = self._split_by_block(self._probes(signs))
        coloured = one_by_one(colour, factor.block_inverses, z)
        l_z, l_inv_z = (part.reshape(-1, self.n_probes) for part in coloured)
        solved = self._iterate(factor, l_z[:, :0], l_z[:, :0], jnp.zeros(0), l_z)
        first_order = self._precondition(factor, self._times_c(factor, l_inv_z))
        factors = self._remainder_factors(solved, l_inv_z, first_order)
        p, q = (shards.all_rows(columns, self.n_shards) for columns in factors)
        return p, q, solved.solve_error

    def _remainder_factors(
        self, solved: _Solved, l_inv_z: Columns, first_order: Columns
    ) -> tuple[Columns, Columns]:
        """Return M⁻¹CL⁻ᵀ times both vectors that estimate A⁻¹, given `first_order` = M⁻¹CL⁻ᵀz.

        They follow from the equations that were solved, with no further product.
        """
        solved_probes = solved.columns[:, -self.n_probes :]
        return l_inv_z - solved.shifted, first_order + SHIFT * (l_inv_z - solved_probes)

    def _probes(self, signs: Signs) -> Columns:
        """Unpack random bits into probes of ±1, with zeros in the rows that are padding."""
        probe = jnp.arange(self.n_probes)
        is_set = self._to_columns(signs)[:, probe // 8] >> (probe % 8).astype(jnp.uint8) & 1
        return (2.0 * is_set - 1) * (self.row_effects < self.effect_rows.size)[:, None]

    def _iterate(
        self, factor: CGFactor, start: Columns, residual: Columns, target: Array, l_z: Array
    ) -> _Solved:
        """Run CG on the data's columns from `start`, and in the same batch on the probes Lz."""
        n_data, n_probes = start.shape[1], l_z.shape[1]
        target = jnp.append(target, jnp.full(n_probes, PROBE_TOLERANCE**2 * self.n_effects))
        start = jnp.hstack([start, jnp.zeros_like(l_z)])
        residual = jnp.hstack([residual, l_z])
        operators = (partial(self._times_c, factor), partial(self._precondition, factor), self._dot)
        end = conjugate_gradients(*operators, start, residual, target, n_probes)
        # Adding M⁻¹r is a Jacobi step. It keeps the error of a latent effect in proportion to its
        # loading, which matters where a variance is all but zero.
        correction = self._precondition(factor, end.residual)
        return _Solved(
            columns=end.solution + correction,
            shifted=(1 + SHIFT) * end.shifted_solution + end.shrinkage * correction[:, n_data:],
            log_quadrature=end.log_quadrature[n_data:],
            solve_error=jnp.sqrt(jnp.where(end.norm <= target, 0.0, end.norm / target).max()),
        )

    def _times_c(self, factor: CGFactor, columns: Columns) -> Columns:
        c = CSR(factor.links, self.indices, self.indptr)
        whole = shards.all_rows(columns, self.n_shards)
        product = lax.platform_dependent(c, whole, cpu=CSR.__matmul__, default=self.runs.product)
        return shards.total_local_rows(product, self.n_shards)

    def _precondition(self, factor: CGFactor, columns: Columns) -> Columns:
        return (factor.block_inverses @ self._split_by_block(columns)).reshape(columns.shape)

    def _dot(self, a: Columns, b: Columns) -> Float[Array, " columns"]:
        return shards.total((a * b).sum(0), self.n_shards)

    def _split_by_block(self, columns: Columns) -> Float[Array, "blocks size _"]:
        return columns.reshape(len(self.block_source), -1, columns.shape[1])

    def _to_columns(self, vectors: Vectors | Signs) -> Array:
        flat = vectors.reshape(-1, vectors.shape[-1])
        return flat.at[self.row_effects].get(mode="fill", fill_value=0)

    def _to_vectors(self, columns: Columns) -> Vectors:
        whole = shards.all_rows(columns, self.n_shards)
        return whole.at[self.effect_rows].get(mode="fill", fill_value=0)


def _factorise_block(
    flat_h: Float[Array, " entries"],
    source: Int[Array, " triangle"],
    guess: Float[Array, "size columns"],
    rhs: Float[Array, "size columns"],
    z: Float[Array, "size probes"],
) -> tuple[Array, ...]:
    """Gather one block of M = LL', and compute all that needs M or L, so that neither is kept.

    Return M⁻¹, M times the guess, Lz, L⁻ᵀz, and a vector to sum over the blocks: b'M⁻¹b for each
    column b of `rhs`, and then log det M.
    """
    size = len(z)
    row, column = jnp.indices((size, size), jnp.int32)
    identity = row == column
    row, column = jnp.maximum(row, column), jnp.minimum(row, column)
    block = take(flat_h, take(source, row * (row + 1) // 2 + column)) + identity
    lower = lax.linalg.cholesky(block, symmetrize_input=False)
    whitener, whitened = jnp.split(solve_lower(lower, jnp.hstack([identity, rhs])), [size], 1)
    inverse, l_inv_z = jnp.split(solve_lower(lower, jnp.hstack([whitener, z]), True), [size], 1)
    sums = jnp.append(jnp.square(whitened).sum(0), 2 * jnp.log(lower.diagonal()).sum())
    return inverse, block @ guess, lower @ z, l_inv_z, sums
