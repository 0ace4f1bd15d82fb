"""b'H⁻¹b for many sparse rows b: the terms that need no probe. It runs on the host.

In the terms of `inverse`, they are b'M⁻¹b − b'M⁻¹CM⁻¹b.
"""

import numpy as np
from jaxtyping import Float
from scipy import sparse

from jaxvam.solvers.csr import CSR

NUMBERS_AT_ONCE = 5_000_000


class Leading:
    def __init__(self, within: Float[np.ndarray, "blocks size size"], links: CSR) -> None:
        """From what `CGSolver.parts` gives."""
        n_blocks, self.size, _ = within.shape
        n_rows = n_blocks * self.size
        index = np.int32 if within.size < 2**31 else np.int64
        columns = np.arange(n_rows, dtype=index).reshape(n_blocks, -1).repeat(self.size, 0)
        bounds = np.arange(n_rows + 1, dtype=index) * self.size
        self.within = sparse.csr_array((within.ravel(), columns.ravel(), bounds), (n_rows,) * 2)
        n_shards = len(links.indptr) // (n_rows + 1)
        shares = zip(*(np.split(np.asarray(each), n_shards) for each in links), strict=True)
        self.links = sparse.coo_array(sum(sparse.csr_array(s, (n_rows,) * 2) for s in shares))

    def of(self, rows: sparse.csr_array) -> Float[np.ndarray, " rows"]:
        """`rows` are over the blocks' rows."""
        links, found = self._links_within(rows), []
        ends = np.arange(NUMBERS_AT_ONCE, rows.nnz * self.size, NUMBERS_AT_ONCE) // self.size
        bounds = np.unique([0, *rows.indptr.searchsorted(ends), rows.shape[0]])
        for first, last in zip(bounds, bounds[1:], strict=False):
            some = rows[first:last]
            spread = some @ self.within
            found.append((spread * (some - spread @ links)).sum(1))
        return np.concatenate(found)

    def _links_within(self, rows: sparse.csr_array) -> sparse.csr_array:
        """C between blocks that some row has both of. The rest would meet only zeros."""
        links, n_blocks = self.links, rows.shape[1] // self.size
        if not links.nnz:
            return links.tocsr()
        entries = (np.ones(rows.nnz), rows.indices // self.size, rows.indptr.copy())
        touched = sparse.csr_array(entries, (rows.shape[0], n_blocks))
        touched.sum_duplicates()
        together = (touched.T @ touched).tocsr()
        together.sort_indices()
        kept = together[links.row // self.size, links.col // self.size] > 0
        return sparse.csr_array((links.data[kept], (links.row[kept], links.col[kept])), links.shape)
