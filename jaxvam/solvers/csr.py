"""Sparse times dense. On a CPU it is a library call: faster than a scatter, and not compiled."""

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

from jaxvam.solvers.shards import pad


class CSR(NamedTuple):
    """Compressed rows. Entries past the last row are padding."""

    values: Float[Array, " nonzeros"]
    indices: Int[Array, " nonzeros"]
    indptr: Int[Array, " row_bounds"]

    def __matmul__(self, dense: Float[Array, "columns *rest"]) -> Float[Array, "rows *rest"]:
        return _product(self, dense)


def to_csr(matrix: sparse.sparray, n_nonzero: int = 0) -> CSR:
    """On the host, padded to `n_nonzero` entries if it has fewer."""
    rows = matrix.tocsr()
    arrays = (rows.data, rows.indices.astype(np.int32, copy=False))
    if rows.nnz < (length := max(1, n_nonzero)):
        arrays = (pad(arrays[0], length), pad(arrays[1], length))
    return CSR._make((*arrays, rows.indptr.astype(np.int32, copy=False)))


@jax.custom_batching.custom_vmap
def _multiply(matrix: CSR, dense: Array) -> Array:
    shape = (len(matrix.indptr) - 1, len(dense))
    product = BCSR(matrix[:], shape=shape) @ dense.reshape(len(dense), -1)
    return product.reshape(shape[0], *dense.shape[1:])


@_multiply.def_vmap
def _multiply_batch(size: int, batched: list, matrix: CSR, dense: Array) -> tuple[Array, bool]:
    """A batch is more columns. JAX's own rule would leave the library call for a scatter."""
    if any(batched[0]):
        axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, tuple(batched))
        return jax.vmap(_multiply.fun, axes)(matrix, dense), True
    return jnp.moveaxis(_multiply(matrix, jnp.moveaxis(dense, 0, -1)), -1, 0), True


@jax.custom_jvp
def _product(matrix: CSR, dense: Array) -> Array:
    return _multiply(matrix, dense)


def _product_jvp(at: tuple[CSR, Array], by: tuple[CSR, Array]) -> tuple[Array, Array]:
    (matrix, dense), (of_matrix, of_dense) = at, by
    terms = [] if isinstance(of_dense, SymbolicZero) else [_product(matrix, of_dense)]
    if not isinstance(of_matrix.values, SymbolicZero):
        terms.append(_product(matrix._replace(values=of_matrix.values), dense))
    return _product(matrix, dense), functools.reduce(jnp.add, terms)


_product.defjvp(_product_jvp, symbolic_zeros=True)
