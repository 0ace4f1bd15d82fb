"""The quadratic forms b'H⁻¹b for many sparse b, from the dense solver's factor, on the host."""

import numpy as np
from jaxtyping import Float
from scipy import sparse

from jaxvam.solvers.dense.solver import DenseFactor, DenseSolver

NUMBERS_AT_ONCE = 10_000_000


def dense_forms(
    solver: DenseSolver, factor: DenseFactor, rows: sparse.csr_array
) -> Float[np.ndarray, " rows"]:
    """Return b'H⁻¹b for each row b, whose columns are the flat latent vectors.

    In the notation of `dense.solver`, with b = (c, r) on the clusters and the root, it is
    c'A⁻¹c + (r − Yc)'S⁻¹(r − Yc).
    """
    cluster_inverse, gain, root_inverse = map(np.asarray, factor)
    n_clusters, size = solver.cluster_effects.shape
    n_inner, n_root = n_clusters * size, len(root_inverse)

    def stack(blocks: np.ndarray, columns: np.ndarray, n_columns: int) -> sparse.csr_array:
        """Stack the clusters' blocks, each in its `columns`, above empty rows for the root."""
        starts = np.arange(n_inner + n_root + 1).clip(max=n_inner) * blocks.shape[-1]
        entries = (blocks.ravel(), np.repeat(columns, size, axis=0).ravel(), starts)
        return sparse.csr_array(entries, (n_inner + n_root, n_columns))

    places = np.asarray(solver.effect_source).ravel()[rows.indices]
    b = sparse.csr_array((rows.data, places, rows.indptr), (rows.shape[0], n_inner + n_root))
    a_inverse = stack(cluster_inverse, np.arange(n_inner).reshape(-1, size), n_inner + n_root)
    forms = (b @ a_inverse * b).sum(1)
    on_root = b[:, n_inner:] - b @ stack(gain.mT, np.asarray(solver.border), n_root)
    batch_size = max(1, NUMBERS_AT_ONCE // n_root)
    for first in range(0, len(forms), batch_size):
        batch = on_root[first : first + batch_size]
        forms[first : first + batch_size] += (batch @ root_inverse * batch.toarray()).sum(1)
    return forms
