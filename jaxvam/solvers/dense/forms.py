"""b'H⁻¹b for many sparse rows b, from the dense solver's factor. It runs on the host."""

import numpy as np
from jaxtyping import Float
from scipy import sparse

from jaxvam.solvers.dense.solver import DenseFactor, DenseSolver

NUMBERS_AT_ONCE = 10_000_000


def dense_forms(
    solver: DenseSolver, factor: DenseFactor, rows: sparse.csr_array
) -> Float[np.ndarray, " rows"]:
    """With b = (c, r) on the clusters and the root, it is c'A⁻¹c + (r − Yc)'S⁻¹(r − Yc)."""
    cluster_inverse, gain, root_inverse = map(np.asarray, factor)
    border, (n_clusters, size) = np.asarray(solver.border), solver.cluster_effects.shape
    n_inner, n_root = n_clusters * size, len(root_inverse)

    def by_cluster(values: np.ndarray, columns: np.ndarray, n_columns: int) -> sparse.csr_array:
        """Each cluster's effects have its block's rows, and the root's have none."""
        starts = np.arange(n_inner + n_root + 1).clip(max=n_inner) * values.shape[-1]
        entries = (values.ravel(), np.repeat(columns, size, axis=0).ravel(), starts)
        return sparse.csr_array(entries, (n_inner + n_root, n_columns))

    places = np.asarray(solver.effect_source).ravel()[rows.indices]
    own = sparse.csr_array((rows.data, places, rows.indptr), (rows.shape[0], n_inner + n_root))
    inverse = by_cluster(cluster_inverse, np.arange(n_inner).reshape(-1, size), n_inner + n_root)
    found = (own @ inverse * own).sum(1)
    passed_on = own[:, n_inner:] - own @ by_cluster(gain.mT, border, n_root)
    batch = max(1, NUMBERS_AT_ONCE // n_root)
    for first in range(0, len(found), batch):
        some = passed_on[first : first + batch]
        found[first : first + batch] += (some @ root_inverse * some.toarray()).sum(1)
    return found
