"""Products of a sparse and a dense matrix, inside functions that JAX compiles.

On a CPU, JAX makes such a product a library call, which is faster than a scatter and needs no
compiling. The rules below keep it one call under `vmap` and `jvp`, where JAX's rules would not.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.experimental.sparse import BCSR
from jaxtyping import Float, Int
from scipy import sparse

from jaxvam.solvers.padding import pad


class CSR(NamedTuple):
    """A matrix in compressed sparse rows. Entries past the end of the last row are padding."""

    values: Float[Array, " nonzeros"]
    indices: Int[Array, " nonzeros"]
    indptr: Int[Array, " row_bounds"]

    def __matmul__(self, dense: Float[Array, "columns *rest"]) -> Float[Array, "rows *rest"]:
        return _product(self, dense)


def to_csr(matrix: sparse.sparray, n_nonzero: int = 0) -> CSR:
    """Convert a SciPy matrix on the host, padding it to `n_nonzero` entries if it has fewer."""
    rows = matrix.tocsr()
    values, indices = rows.data, rows.indices.astype(np.int32, copy=False)
    if rows.nnz < (length := max(1, n_nonzero)):
        values, indices = pad(values, length), pad(indices, length)
    return CSR(values, indices, rows.indptr.astype(np.int32, copy=False))


@jax.custom_batching.custom_vmap
def _multiply(matrix: CSR, dense: Array) -> Array:
    shape = (len(matrix.indptr) - 1, len(dense))
    product = BCSR(matrix[:], shape=shape) @ dense.reshape(len(dense), -1)
    return product.reshape(shape[0], *dense.shape[1:])


@_multiply.def_vmap
def _multiply_batch(size: int, batched: list, matrix: CSR, dense: Array) -> tuple[Array, bool]:
    """Multiply a batch of dense matrices as further columns, unless the sparse one varies too."""
    if any(batched[0]):
        axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, tuple(batched))
        return jax.vmap(_multiply.fun, axes)(matrix, dense), True
    return jnp.moveaxis(_multiply(matrix, jnp.moveaxis(dense, 0, -1)), -1, 0), True


@jax.custom_jvp
def _product(matrix: CSR, dense: Array) -> Array:
    return _multiply(matrix, dense)


@functools.partial(_product.defjvp, symbolic_zeros=True)
def _product_jvp(primals: tuple[CSR, Array], tangents: tuple[CSR, Array]) -> tuple[Array, Array]:
    """Apply the product rule, leaving out a term whose tangent is known to be zero."""
    matrix, dense = primals
    matrix_change, dense_change = tangents
    terms = [] if isinstance(dense_change, SymbolicZero) else [_product(matrix, dense_change)]
    if not isinstance(matrix_change.values, SymbolicZero):
        terms.append(_product(matrix._replace(values=matrix_change.values), dense))
    return _product(matrix, dense), functools.reduce(jnp.add, terms)
