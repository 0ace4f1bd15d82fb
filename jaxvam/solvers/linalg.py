"""Dense pieces shared by the solvers and the E-step."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int, Shaped

from jaxvam.solvers.lapack import unsplit

LARGEST_UNSPLIT = 450
MANY, TINY = 5000, 8  # matrices and their rows, for which sweeps beat a call of LAPACK on each


def small_matmul(a: Float[Array, "*b i k"], b: Float[Array, "*b k j"]) -> Float[Array, "*b i j"]:
    """A batch of tiny products, written out so that XLA fuses it with the gathers around it."""
    if a.shape[-1] > TINY:
        return a @ b
    total = a[..., :, :1] * b[..., :1, :]
    for k in range(1, a.shape[-1]):
        total += a[..., :, k : k + 1] * b[..., k : k + 1, :]
    return total


def small_inverse(matrix: Float[Array, "*b n n"]) -> tuple[Array, Array]:
    """And the log-determinant, of many tiny positive definite matrices: each pivot is swept."""
    index = jnp.arange(matrix.shape[-1])

    def sweep(pivot: Array, before: tuple[Array, Array]) -> tuple[Array, Array]:
        swept, logdet = before
        is_pivot, row = index == pivot, lax.dynamic_index_in_dim(swept, pivot, -2)
        value, row = lax.dynamic_index_in_dim(row, pivot, -1), jnp.where(is_pivot, -1.0, row)
        swept = jnp.where(is_pivot | is_pivot[:, None], 0.0, swept) - row.mT * row / value
        return swept, logdet + jnp.log(value[..., 0, 0])

    swept, logdet = lax.fori_loop(0, len(index), sweep, (matrix, jnp.zeros(matrix.shape[:-2])))
    return -swept, logdet


def take(values: Shaped[Array, "n *rest"], index: Int[Array, "*shape"]) -> Array:
    """values[index], for an index known to be in range: far less to compile."""
    numbers = lax.GatherDimensionNumbers(
        tuple(range(index.ndim, index.ndim + values.ndim - 1)), (0,), (0,)
    )
    sizes = (1, *values.shape[1:])
    return lax.gather(values, index[..., None], numbers, sizes, mode="promise_in_bounds")


def add_at(total: Float[Array, "n *rest"], index: Int[Array, " m"], values: Array) -> Array:
    """total.at[index].add(values), for an index known to be in range."""
    numbers = lax.ScatterDimensionNumbers(tuple(range(1, total.ndim)), (0,), (0,))
    return lax.scatter_add(total, index[:, None], values, numbers, mode="promise_in_bounds")


def sum_by(index: Int[Array, " m"], values: Float[Array, "m *rest"], length: int) -> Array:
    return add_at(jnp.zeros((length, *values.shape[1:])), index, values)


def widened(values: Array, shape: tuple[int, ...]) -> Array:
    """With zeros after it along each axis."""
    if values.shape == shape:
        return values
    return jnp.pad(
        values, [(0, whole - own) for own, whole in zip(values.shape, shape, strict=True)]
    )


def divided(
    lower: Float[Array, "*b n n"], columns: Float[Array, "*b n k"], transposed: bool = False
) -> Float[Array, "*b n k"]:
    return lax.linalg.triangular_solve(
        lower, columns, left_side=True, lower=True, transpose_a=transposed
    )


@unsplit
def cholesky_parts(matrix: Float[Array, "*b n n"]) -> tuple[Array, Array, Array]:
    """C and C⁻¹ where matrix = CC', and log det matrix. NaN unless it is positive definite."""
    root = lax.linalg.cholesky(matrix, symmetrize_input=False)
    identity = jnp.broadcast_to(jnp.eye(matrix.shape[-1]), matrix.shape)
    inverse = divided(root, identity)
    return root, inverse, 2 * jnp.log((root * identity).sum(-1)).sum(-1)


@jax.custom_jvp
def spd_inverse(matrix: Float[Array, "*b n n"]) -> tuple[Array, Array]:
    """The inverse and log-determinant of a positive definite matrix."""
    return small_inverse(matrix) if _are_many(matrix) else _inverse_by_halves(matrix)


@spd_inverse.defjvp
def _spd_inverse_jvp(primals: tuple, tangents: tuple) -> tuple:
    inverse, logdet = spd_inverse(*primals)
    times = small_matmul if _are_many(inverse) else jnp.matmul
    change = -times(times(inverse, tangents[0]), inverse)
    return (inverse, logdet), (change, (inverse * tangents[0]).sum((-2, -1)))


def _are_many(matrix: Array) -> bool:
    return matrix.ndim == 3 and len(matrix) >= MANY and matrix.shape[-1] <= TINY


def _inverse_by_halves(matrix: Array) -> tuple[Array, Array]:
    """JAX has no potri. Schur complements take 4n³/3 flops, against 10n³/3 for C⁻ᵀC⁻¹."""
    half = matrix.shape[-1] // 2
    if matrix.shape[-1] <= LARGEST_UNSPLIT:
        _, whitener, logdet = cholesky_parts(matrix)
        return whitener.mT @ whitener, logdet
    coupling = matrix[..., half:, :half]
    first, first_logdet = _inverse_by_halves(matrix[..., :half, :half])
    gain = coupling @ first
    complement = matrix[..., half:, half:] - _symmetric_product(gain, coupling)
    second, second_logdet = _inverse_by_halves(complement)
    cross = gain.mT @ second
    inverse = jnp.block([[first + _symmetric_product(cross, gain.mT), -cross], [-cross.mT, second]])
    return inverse, first_logdet + second_logdet


def _symmetric_product(a: Array, b: Array) -> Array:
    """ab', known to be symmetric, so that a large one can leave out a quarter."""
    half = a.shape[-2] // 2
    if half <= LARGEST_UNSPLIT:
        return a @ b.mT
    left, corner = a @ b[..., :half, :].mT, a[..., half:, :] @ b[..., half:, :].mT
    return jnp.block([left, jnp.concatenate([left[..., half:, :].mT, corner], axis=-2)])
