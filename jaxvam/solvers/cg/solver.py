"""The CG solver: pure JAX, linear in the number of pairs, with Monte Carlo traces.

Each unit's own block CC' of H is the preconditioner: A = C⁻¹HC⁻ᵀ = I + E, where E is zero on
the units' own blocks. The first terms of each series in E are exact, and probes z of random
signs estimate only the rest:

    A⁻¹ = I − E + E A⁻¹ E,                    with A⁻¹ ≈ mean of (A + σ)⁻¹z (z + σA⁻¹z)'
    log det A = −tr(E²)/2 + tr f(E),          with f(E) = log(I + E) − E + E²/2

Both factors of A⁻¹ are close to A^(−1/2)z. The plain A⁻¹z z' has the same mean, but makes the
score several times noisier.

On a unit's own block the first is the Rao-Blackwellised variance: the exact variance given all
other units, plus a Monte Carlo estimate of what their uncertainty adds.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float, Int
from scipy import sparse

from jaxvam.annotations import Tree
from jaxvam.model.pairs import Band, Pairs
from jaxvam.solvers import shards
from jaxvam.solvers.base import Blocks, Cost, Inversion, Key, Solution, Vectors, end_to_end
from jaxvam.solvers.cg.lanczos import SHIFT, Columns, Iterate, conjugate_gradients
from jaxvam.solvers.csr import CSR
from jaxvam.solvers.linalg import cholesky_parts, small_matmul, take

DATA_TOLERANCE, PROBE_TOLERANCE = 1e-7, 1e-3
PAIRS_AT_ONCE = 512
PROBE_BUDGET = 15_000_000  # probes times numbers in H


class CGFactor(NamedTuple):
    root: Float[Array, "units width width"]  # C
    whitener: Float[Array, "units width width"]  # C⁻¹
    values: Float[Array, " nonzeros"]  # this shard's part of E, by rows


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CGSolver:
    sides: tuple[tuple[Array, Array], ...]  # each band's rows and columns, but for the own blocks
    value_source: Int[Array, " nonzeros"]  # in the flat blocks of E
    indices: Int[Array, " nonzeros"]
    indptr: Int[Array, " row_bounds"]
    places: Int[Array, " effects"]  # in the flat vectors; padded to divide among the shards
    numbers: Int[Array, "units width"]  # the way back; padding points past the end
    n_effects: int = field(metadata={"static": True})
    n_probes: int = field(metadata={"static": True})
    n_shards: int = field(metadata={"static": True})

    def invert(
        self, data: Blocks, rhs: Vectors, guess: Vectors | None, key: Key | None
    ) -> Inversion:
        n_units, width = self.numbers.shape
        root, whitener, own_logdets = cholesky_parts(data[0][:n_units] + jnp.eye(width))

        def whiteners(units: Array, size: int) -> Array:
            return take(whitener[:, :size, :size], units)

        couplings = tuple(
            small_matmul(
                small_matmul(whiteners(row, band.shape[1]), band),
                whiteners(column, band.shape[2]).mT,
            )
            for band, (row, column) in zip((data[0][n_units:], *data[1:]), self.sides, strict=True)
        )
        factor = CGFactor(root, whitener, take(end_to_end(couplings), self.value_source))

        assert key is not None
        key = jax.random.wrap_key_data(key, impl="threefry2x32")
        signs = jax.random.rademacher(key, (n_units, width, self.n_probes), jnp.int8)
        probes = self._compact(signs.astype(float))
        solution, end = self._solve(factor, rhs, guess, DATA_TOLERANCE, probes)
        once = self._couple(factor, probes)
        solved = probes - (end.solution + end.residual)[:, -self.n_probes :]  # E A⁻¹z

        trace = shards.total(2 * sum((band**2).sum() for band in couplings), self.n_shards)  # of E²
        remainder = self.n_effects * end.log_quadrature[-self.n_probes :]
        remainder += self._dot(once, once / 2 - probes)
        logdets = own_logdets.sum() - trace / 2 + remainder

        left = small_matmul(whitener.mT, self._padded(self._couple(factor, end.shifted_solution)))
        left /= 2 * self.n_probes
        right = small_matmul(whitener.mT, self._padded(once + SHIFT * solved))
        own = small_matmul(whitener.mT, whitener) + left @ right.mT + right @ left.mT
        others = []
        for band, (row, column) in zip(couplings, self.sides, strict=True):
            n_rows, n_columns = band.shape[1:]
            exact = small_matmul(whiteners(row, n_rows).mT, band)
            exact = small_matmul(exact, whiteners(column, n_columns))
            others.append(_pair_products(left, right, row, column, band.shape) - exact)
        inverse = (jnp.concatenate([own, others[0]]), *others[1:])
        return Inversion(factor, solution, logdets, inverse)

    def solve(
        self, factor: CGFactor, rhs: Vectors, guess: Vectors | None, tolerance: ArrayLike
    ) -> Solution:
        no_probes = jnp.zeros((len(self.places) // self.n_shards, 0))
        return self._solve(factor, rhs, guess, tolerance, no_probes)[0]

    def _solve(
        self,
        factor: CGFactor,
        rhs: Vectors,
        guess: Vectors | None,
        tolerance: ArrayLike,
        probes: Columns,
    ) -> tuple[Solution, Iterate]:
        """Solve for `rhs` and the probes in one batch. Only the former start warm."""
        whitened = self._compact(small_matmul(factor.whitener, rhs))
        size = self._dot(whitened, whitened)
        start, residual = jnp.zeros_like(whitened), whitened
        if guess is not None:
            warm = self._compact(small_matmul(factor.root.mT, guess))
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
        solved = self._padded((end.solution + end.residual)[:, : rhs.shape[-1]])
        return Solution(small_matmul(factor.whitener.mT, solved), miss), end

    def _couple(self, factor: CGFactor, own: Columns) -> Columns:
        """This shard's rows of E x."""
        matrix = CSR(factor.values, self.indices, self.indptr)
        return shards.total_own_rows(matrix @ shards.all_rows(own, self.n_shards), self.n_shards)

    def _dot(self, a: Columns, b: Columns) -> Float[Array, " columns"]:
        return shards.total((a * b).sum(0), self.n_shards)

    def _compact(self, vectors: Vectors) -> Columns:
        flat = vectors.reshape(-1, vectors.shape[-1])
        return flat.at[shards.own_rows(self.places, self.n_shards)].get(mode="fill", fill_value=0)

    def _padded(self, own: Columns) -> Vectors:
        return shards.all_rows(own, self.n_shards).at[self.numbers].get(mode="fill", fill_value=0)


def _pair_products(left: Vectors, right: Vectors, row: Array, column: Array, shape: tuple) -> Array:
    """left right' + right left' on a band's pairs, a few at a time to bound the memory."""
    forward, backward = (
        jnp.dstack([left, right])[:, : shape[1]],
        jnp.dstack([right, left])[:, : shape[2]],
    )
    batches = [side.reshape(-1, PAIRS_AT_ONCE) for side in (row, column)]
    return lax.map(lambda b: take(forward, b[0]) @ take(backward, b[1]).mT, batches).reshape(shape)


def pair_share(pairs: Pairs, shard: int, n_shards: int) -> list[Band]:
    """This shard's pairs of different units. Each band is padded alike on all shards."""
    bands = []
    for band in pairs.other_bands:
        part, length = shards.share(band.length, shard, n_shards)
        chosen = slice(band.pairs.start + part.start, band.pairs.start + part.stop)
        bands.append(
            band._replace(pairs=chosen, length=-(-length // PAIRS_AT_ONCE) * PAIRS_AT_ONCE)
        )
    return bands


def count_probes(pairs: Pairs, asked: int | None) -> int:
    """More where they are cheap: small districts also have the worst-conditioned schools."""
    return asked or int(np.clip(PROBE_BUDGET // pairs.n_nonzero, 16, 128))


def cg_cost(pairs: Pairs, n_columns: int, n_shards: int, flops_per_second: float) -> Cost:
    """`n_columns` counts the probes, the covariates and the parameters."""
    blocks = 8.0 * pairs.n_padded
    memory = 3 * blocks + 48.0 * pairs.n_nonzero + 40.0 * pairs.n_effects * n_columns
    # Some 15 steps, at a tenth of the speed of dense algebra.
    flops = 15 * 10 * 4.0 * pairs.n_nonzero * n_columns
    return Cost(flops / flops_per_second / n_shards, memory / n_shards)


def plan_cg(pairs: Pairs, n_probes: int, shard: int, n_shards: int) -> CGSolver:
    order = np.arange(pairs.n_units)
    bands = pair_share(pairs, shard, n_shards)
    n_rows = shards.share(pairs.n_effects, 0, n_shards)[1] * n_shards
    source, row, column = pairs.scalar_entries(order, bands)
    # Counting from 1 keeps the first entry from being dropped as a zero.
    lower = sparse.csr_array((source.astype(np.int32) + 1, (row, column)), shape=(n_rows, n_rows))
    matrix = lower + lower.T
    n_values = 1 + 2 * max(
        sum(
            int(pairs.sizes[pairs.row[band.pairs]] @ pairs.sizes[pairs.column[band.pairs]])
            for band in pair_share(pairs, other, n_shards)
        )
        for other in range(n_shards)
    )
    places = np.full(n_rows, pairs.n_units * pairs.width, np.int32)
    places[: pairs.n_effects] = pairs.effect_places(order)
    numbers = np.full(pairs.n_units * pairs.width, n_rows, np.int32)
    numbers[places[: pairs.n_effects]] = np.arange(pairs.n_effects)
    arrays: list[Tree] = [
        tuple(
            tuple(shards.pad(side[band.pairs], band.length) for side in (pairs.row, pairs.column))
            for band in bands
        ),
        shards.pad(matrix.data - 1, n_values),
        shards.pad(matrix.indices.astype(np.int32), n_values),
        matrix.indptr.astype(np.int32),
        places,
        numbers.reshape(pairs.n_units, pairs.width),
        pairs.n_effects,
        n_probes,
        n_shards,
    ]
    return CGSolver(*arrays)
