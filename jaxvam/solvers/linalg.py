"""Dense linear algebra that the solvers and the E-step share, tuned for XLA."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int, Shaped

from jaxvam.annotations import Tree
from jaxvam.solvers.lapack import in_safe_pieces

LARGEST_UNSPLIT = 450  # rows; a larger matrix is inverted by halves
TINY = 8  # rows, up to which arithmetic that is written out beats a library call...
MANY = 5000  # ...for a product, and for the inverses of at least this many matrices

Square = Float[Array, "*b n n"]


def small_matmul(a: Float[Array, "*b i k"], b: Float[Array, "*b k j"]) -> Float[Array, "*b i j"]:
    """Return a @ b. Tiny products are written out, so that XLA fuses them with nearby gathers."""
    if a.shape[-1] > TINY:
        return a @ b
    total = a[..., :, :1] * b[..., :1, :]
    for k in range(1, a.shape[-1]):
        total += a[..., :, k : k + 1] * b[..., k : k + 1, :]
    return total


def cross_product(a: Float[Array, "*rows m"], b: Float[Array, "*rows n"]) -> Float[Array, "m n"]:
    """Return a'b, taking all axes but the last as rows."""
    return a.reshape(-1, a.shape[-1]).T @ b.reshape(-1, b.shape[-1])


def take(values: Shaped[Array, "n *rest"], index: Int[Array, "*shape"]) -> Array:
    """Return values[index] for an index known to be in range, which is far less to compile."""
    offset_axes = tuple(range(index.ndim, index.ndim + values.ndim - 1))
    axes = lax.GatherDimensionNumbers(offset_axes, (0,), (0,))
    sizes = (1, *values.shape[1:])
    return lax.gather(values, index[..., None], axes, sizes, mode="promise_in_bounds")


def add_at(total: Float[Array, "n *rest"], index: Int[Array, " m"], values: Array) -> Array:
    """Return total.at[index].add(values), for an index known to be in range."""
    axes = lax.ScatterDimensionNumbers(tuple(range(1, total.ndim)), (0,), (0,))
    return lax.scatter_add(total, index[:, None], values, axes, mode="promise_in_bounds")


def sum_by(index: Int[Array, " m"], values: Float[Array, "m *rest"], length: int) -> Array:
    """Return `length` rows, where row i is the sum of the `values` whose index is i."""
    return add_at(jnp.zeros((length, *values.shape[1:])), index, values)


def pad_to(values: Array, shape: tuple[int, ...]) -> Array:
    """Append zeros along each axis, up to `shape`."""
    if values.shape == shape:
        return values
    return jnp.pad(values, [(0, new - old) for old, new in zip(values.shape, shape, strict=True)])


def symmetric_blocks_times(
    row: Int[Array, " pairs"], column: Int[Array, " pairs"], blocks: Array, vectors: Array
) -> Array:
    """Multiply `vectors` by the symmetric matrix whose lower triangle has `blocks` at the pairs."""
    # Halving the diagonal blocks lets every block count once in each triangle.
    halved = blocks * jnp.where(row == column, 0.5, 1.0)[:, None, None]

    def triangle_times(blocks: Array, target: Array, source: Array) -> Array:
        products = small_matmul(blocks, take(vectors[:, : blocks.shape[2]], source))
        return pad_to(sum_by(target, products, len(vectors)), vectors.shape)

    return triangle_times(halved, row, column) + triangle_times(halved.mT, column, row)


def with_derivatives(function: Callable, point: Array, directions: Array) -> tuple[Tree, Tree]:
    """Return `function(point)`, and its derivatives along the directions, on a new last axis."""
    return jax.vmap(lambda d: jax.jvp(function, (point,), (d,)), out_axes=(None, -1))(directions)


def solve_lower(lower: Square, columns: Float[Array, "*b n k"], transposed: bool = False) -> Array:
    """Return L⁻¹ times `columns` for a lower triangular L, or L⁻ᵀ times them if `transposed`."""
    return lax.linalg.triangular_solve(
        lower, columns, left_side=True, lower=True, transpose_a=transposed
    )


@jax.custom_jvp
def spd_inverse(matrix: Square) -> tuple[Array, Array]:
    """Return the inverse and the log-determinant of each positive definite matrix."""
    return small_inverse(matrix) if _are_many_and_tiny(matrix) else _inverse_by_halves(matrix)


@spd_inverse.defjvp
def _spd_inverse_jvp(primals: tuple, tangents: tuple) -> tuple:
    inverse, logdet = spd_inverse(*primals)
    times = small_matmul if _are_many_and_tiny(inverse) else jnp.matmul
    change = -times(times(inverse, tangents[0]), inverse)
    return (inverse, logdet), (change, (inverse * tangents[0]).sum((-2, -1)))


def _are_many_and_tiny(matrix: Array) -> bool:
    return matrix.ndim == 3 and len(matrix) >= MANY and matrix.shape[-1] <= TINY


def small_inverse(matrix: Square) -> tuple[Array, Array]:
    """Return what `spd_inverse` does, by the sweep operator, which suits many tiny matrices."""
    index = jnp.arange(matrix.shape[-1])

    def sweep(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        swept, logdet = state
        is_pivot = index == k
        row = lax.dynamic_index_in_dim(swept, k, -2)
        pivot = lax.dynamic_index_in_dim(row, k, -1)
        row = jnp.where(is_pivot, -1.0, row)
        swept = jnp.where(is_pivot | is_pivot[:, None], 0.0, swept) - row.mT * row / pivot
        return swept, logdet + jnp.log(pivot[..., 0, 0])

    swept, logdet = lax.fori_loop(0, len(index), sweep, (matrix, jnp.zeros(matrix.shape[:-2])))
    return -swept, logdet


@in_safe_pieces
def _inverse_cholesky(matrix: Square) -> tuple[Array, Array]:
    """Return C⁻¹, where matrix = CC', and log det matrix. NaN unless it is positive definite."""
    lower = lax.linalg.cholesky(matrix, symmetrize_input=False)
    identity = jnp.broadcast_to(jnp.eye(matrix.shape[-1]), matrix.shape)
    return solve_lower(lower, identity), 2 * jnp.log((lower * identity).sum(-1)).sum(-1)


def _inverse_by_halves(matrix: Array) -> tuple[Array, Array]:
    """Return the inverse and log-determinant from those of a half and of its Schur complement.

    JAX has no potri. This takes 4n³/3 flops, against 10n³/3 for C⁻ᵀC⁻¹.
    """
    if matrix.shape[-1] <= LARGEST_UNSPLIT:
        whitener, logdet = _inverse_cholesky(matrix)
        return whitener.mT @ whitener, logdet
    half = matrix.shape[-1] // 2
    coupling = matrix[..., half:, :half]
    first, first_logdet = _inverse_by_halves(matrix[..., :half, :half])
    gain = coupling @ first
    complement = matrix[..., half:, half:] - _symmetric_product(gain, coupling)
    second, second_logdet = _inverse_by_halves(complement)
    cross = gain.mT @ second
    inverse = jnp.block([[first + _symmetric_product(cross, gain.mT), -cross], [-cross.mT, second]])
    return inverse, first_logdet + second_logdet


def _symmetric_product(a: Array, b: Array) -> Array:
    """Return ab', which must be symmetric, so that a large one can mirror one of its quarters."""
    half = a.shape[-2] // 2
    if half <= LARGEST_UNSPLIT:
        return a @ b.mT
    left = a @ b[..., :half, :].mT
    corner = a[..., half:, :] @ b[..., half:, :].mT
    return jnp.block([left, jnp.concatenate([left[..., half:, :].mT, corner], axis=-2)])
