"""The part of the quadratic forms b'H⁻¹b that needs no probe, for many sparse b, on the host.

With H = M + C as in `cg.inverse`, that part is b'M⁻¹b − b'M⁻¹CM⁻¹b.
"""

import operator
from functools import reduce
from itertools import pairwise

import numpy as np
from jaxtyping import Float
from scipy import sparse

from jaxvam.solvers.csr import CSR

NUMBERS_AT_ONCE = 5_000_000


class LeadingTerms:
    """M⁻¹ and C as SciPy matrices, made from what `CGSolver.gathered_matrices` returns."""

    def __init__(self, block_inverses: Float[np.ndarray, "blocks size size"], links: CSR) -> None:
        n_blocks, self.size, _ = block_inverses.shape
        n_rows = n_blocks * self.size
        self.shape = (n_rows, n_rows)
        index = np.int32 if block_inverses.size < 2**31 else np.int64
        columns = np.arange(n_rows, dtype=index).reshape(n_blocks, -1).repeat(self.size, 0)
        bounds = np.arange(n_rows + 1, dtype=index) * self.size
        entries = (block_inverses.ravel(), columns.ravel(), bounds)
        self.inverse = sparse.csr_array(entries, self.shape)
        n_shards = len(links.indptr) // (n_rows + 1)
        by_shard = zip(*(np.split(np.asarray(array), n_shards) for array in links), strict=True)
        self.links = reduce(operator.add, (sparse.csr_array(part, self.shape) for part in by_shard))

    def forms(self, rows: sparse.csr_array) -> Float[np.ndarray, " rows"]:
        """Return b'M⁻¹b − b'M⁻¹CM⁻¹b for each row b, which is in the preconditioner's order."""
        links = self._links_met_by(rows)
        ends = np.arange(NUMBERS_AT_ONCE, rows.nnz * self.size, NUMBERS_AT_ONCE) // self.size
        forms = []
        for first, last in pairwise(np.unique([0, *rows.indptr.searchsorted(ends), rows.shape[0]])):
            batch = rows[first:last]
            solved = batch @ self.inverse
            forms.append((solved * (batch - solved @ links)).sum(1))
        return np.concatenate(forms)

    def _links_met_by(self, rows: sparse.csr_array) -> sparse.csr_array:
        """Return C between blocks that one row touches both of. The rest would meet only zeros."""
        links = self.links
        if not links.nnz:
            return links
        entries = (np.ones(rows.nnz), rows.indices // self.size, rows.indptr.copy())
        touched = sparse.csr_array(entries, (rows.shape[0], rows.shape[1] // self.size))
        touched.sum_duplicates()
        together = (touched.T @ touched).tocsr() > 0
        together.sort_indices()
        blocks = np.arange(touched.shape[1], dtype=np.int32)
        row_block = blocks.repeat(np.diff(links.indptr[:: self.size]))
        kept = np.flatnonzero(together[row_block, links.indices // self.size])
        bounds = kept.searchsorted(links.indptr).astype(links.indptr.dtype)
        return sparse.csr_array((links.data[kept], links.indices[kept], bounds), links.shape)
