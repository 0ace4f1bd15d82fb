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

from jaxvam.annotations import Tree
from jaxvam.solvers.linalg import sum_by, take
from jaxvam.solvers.padding import pad


class CSR(NamedTuple):
    """A matrix in compressed sparse rows. Entries past the end of the last row are padding."""

    values: Float[Array, " nonzeros"]
    indices: Int[Array, " nonzeros"]
    indptr: Int[Array, " row_bounds"]

    def __matmul__(self, dense: Float[Array, "columns *rest"]) -> Float[Array, "rows *rest"]:
        return _product(self, dense)


class ReversibleCSR(CSR):
    """A matrix whose products `jax.vjp` can take. The others' rule for `vmap` forbids that."""

    def __matmul__(self, dense: Float[Array, "columns *rest"]) -> Float[Array, "rows *rest"]:
        return _reversible_product(self, dense)


def reversible(tree: Tree) -> Tree:
    """Return a pytree in which every `CSR` has become a `ReversibleCSR`."""

    def is_matrix(node: Tree) -> bool:
        return isinstance(node, CSR)

    return jax.tree.map(
        lambda node: ReversibleCSR(*node) if is_matrix(node) else node, tree, is_leaf=is_matrix
    )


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


@jax.custom_vjp
def _reversible_product(matrix: CSR, dense: Array) -> Array:
    return _multiply(matrix, dense)


def _product_backward(saved: tuple[CSR, Array], cotangent: Array) -> tuple[CSR, Array]:
    (values, indices, indptr), dense = saved
    starts = jnp.zeros(len(values) + 1, jnp.int32).at[indptr[1:]].add(1)
    row = starts.cumsum()[:-1]  # padding gets the row past the end
    by_entry = cotangent.at[row].get(mode="fill", fill_value=0)
    of_values = (by_entry * take(dense, indices)).reshape(len(values), -1).sum(1)
    weighted = by_entry * jnp.expand_dims(values, range(1, dense.ndim))
    return ReversibleCSR(of_values, None, None), sum_by(indices, weighted, len(dense))  # type: ignore[arg-type]


_reversible_product.defvjp(lambda *inputs: (_multiply(*inputs), inputs), _product_backward)
