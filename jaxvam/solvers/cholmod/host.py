"""The host's side of the cholmod solver. It runs inside callbacks, so it must not compute in JAX.

CHOLMOD factors H. The factor is then copied into the dense *panels* of `cholmod.supernodes`, on
which `cholmod.takahashi` works. H arrives as `flat_h`: the bands of H − I, laid end to end.
"""

import contextlib
import ctypes
import functools
import threading
import warnings
from collections.abc import Iterator

import numpy as np
import threadpoolctl
from jaxtyping import Float, Int
from scipy import sparse

from jaxvam.model.pairs import Pairs
from jaxvam.solvers.cholmod import takahashi
from jaxvam.solvers.cholmod.supernodes import Elimination, build_supernodes

FORMS_AT_ONCE = 4096
INSTALL_CHOLMOD = (
    "solver='cholmod' needs scikit-sparse and SuiteSparse. In a clone of jaxvam, on Debian or "
    "Ubuntu: sudo apt-get install libsuitesparse-dev libopenblas-dev && "
    "pip install \".[cholmod]\". Or use solver='dense', which needs neither."
)


def has_cholmod() -> bool:
    try:
        from sksparse.cholmod import analyze  # noqa: F401  (gone in scikit-sparse 0.5)
    except ImportError:
        return False
    return True


def fill_reducing_order(pairs: Pairs, thorough: bool) -> Int[np.ndarray, " units"]:
    """Return an order in which to eliminate the units, so that the factor stays sparse.

    The graph of units is quick to order, but hides that some have more effects than others.
    With `thorough`, the graph of effects is ordered instead.
    """
    from sksparse.cholmod import analyze

    units = np.arange(pairs.n_units)
    row, column = pairs.row, pairs.column
    if thorough:
        _, row, column = pairs.scalar_entries(units)
        units = np.repeat(units, pairs.sizes)
    pattern = sparse.csc_matrix((np.ones(len(row)), (row, column)))
    ordered = units[analyze(pattern, "simplicial", "default" if thorough else "amd").P()]
    return np.argsort(np.unique(ordered, return_index=True)[1])


@functools.cache
def _openmp_runtimes() -> list[ctypes.CDLL]:
    pools = threadpoolctl.ThreadpoolController()
    if pools.select(threading_layer="openmp").lib_controllers:  # the BLAS needs them
        return []
    runtimes = [pool.dynlib for pool in pools.select(user_api="openmp").lib_controllers]
    return [runtime for runtime in runtimes if hasattr(runtime, "omp_set_max_active_levels")]


@contextlib.contextmanager
def _without_openmp() -> Iterator[None]:
    """Stop CHOLMOD from starting four threads for its small loops, which fight the BLAS's."""
    with contextlib.ExitStack() as restore:
        for runtime in _openmp_runtimes():
            restore.callback(runtime.omp_set_max_active_levels, runtime.omp_get_max_active_levels())
            runtime.omp_set_max_active_levels(0)
        yield


class HostFactor:
    """The sparse Cholesky factor of the last H that it was shown, on one sparsity pattern.

    Each method factors H anew if it has changed. Results are NaN if H is not positive definite.
    """

    def __init__(self, pairs: Pairs, elimination: Elimination) -> None:
        from sksparse.cholmod import analyze

        order, self.nodes = build_supernodes(pairs, elimination)
        self.n_entries = elimination.n_entries  # of the panels, which end in one spare zero
        self.places = pairs.effect_places(order)  # of the factor's rows, in flat vectors

        source, row, column = pairs.scalar_entries(order)
        is_stored = (row >= column) | (source >= pairs.n_diagonal)
        row, column = np.maximum(row, column), np.minimum(row, column)
        # Numbering the entries shows where the conversion to columns puts each.
        entries = (source[is_stored] + 1.0, (row[is_stored], column[is_stored]))
        self.matrix = sparse.csc_matrix(entries, shape=(pairs.n_effects,) * 2)
        self.matrix_source = self.matrix.data.astype(np.int64) - 1  # in `flat_h`
        self.matrix_place = self._panel_places(self.matrix)
        self.inverse_source = np.full(pairs.n_padded, self.n_entries)  # in the panels
        self.inverse_source[self.matrix_source] = self.matrix_place
        diagonal = self.inverse_source[: pairs.n_diagonal].reshape(-1, pairs.width, pairs.width)
        diagonal[:] = np.minimum(diagonal, diagonal.mT)  # the upper triangles mirror the lower

        is_large = self.n_entries > 2**30
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about converting the indices to 64 bits
            self.factor = analyze(self.matrix, "supernodal", "natural", use_long=is_large)
        self.factor_place: np.ndarray | None = None
        self.factored: np.ndarray | None = None
        self.is_positive = False
        self.lock = threading.Lock()

    def _panel_places(self, lower: sparse.csc_matrix) -> Int[np.ndarray, " nonzeros"]:
        """Return each entry's place in the panels. CHOLMOD's padding goes to the spare last one."""
        places = np.empty(lower.nnz, np.int64)
        position = np.full(lower.shape[0], self.n_entries)
        for node in self.nodes:
            starts = lower.indptr[node.rows[0] : node.rows[0] + node.size + 1]
            position[node.rows] = np.arange(node.height)
            first = node.offset + node.height * np.arange(node.size)
            span = slice(starts[0], starts[-1])
            places[span] = np.repeat(first, np.diff(starts)) + position[lower.indices[span]]
            position[node.rows] = self.n_entries
        return np.minimum(places, self.n_entries, out=places)

    def _refactor(self, flat_h: np.ndarray) -> bool:
        """Factor H unless it is the one last factored. Return whether it is positive definite."""
        from sksparse.cholmod import CholmodNotPositiveDefiniteError

        if self.factored is None or not np.array_equal(flat_h, self.factored):
            self.factored = None  # an interrupted factorisation must not pass for the last one
            self.is_positive = False
            self.matrix.data = flat_h[self.matrix_source]
            if np.isfinite(self.matrix.data).all():
                with contextlib.suppress(CholmodNotPositiveDefiniteError), _without_openmp():
                    self.factor.cholesky_inplace(self.matrix, beta=1.0)
                    self.is_positive = True
            self.factored = flat_h.copy()
        return self.is_positive

    def _factor_panels(self) -> tuple[takahashi.Panels, float]:
        """Return a copy of the factor as panels, and log det H."""
        lower = self.factor.L()
        if self.factor_place is None:
            self.factor_place = self._panel_places(lower)
        panels = np.zeros(self.n_entries + 1)
        panels[self.factor_place] = lower.data
        panels[-1] = 0.0
        return panels, 2 * np.log(lower.data[lower.indptr[:-1]]).sum()

    def solve(self, flat_h: np.ndarray, rhs: Float[np.ndarray, "*b units width k"]) -> np.ndarray:
        if not self._refactor(flat_h):
            return np.full_like(rhs, np.nan)
        stacked = np.moveaxis(rhs, (-3, -2), (0, 1))
        columns = stacked.reshape(stacked.shape[0] * stacked.shape[1], -1)
        solved = np.zeros_like(columns)
        solved[self.places] = self.factor.solve_A(columns[self.places])
        return np.moveaxis(solved.reshape(stacked.shape), (0, 1), (-3, -2))

    def invert(self, flat_h: np.ndarray, rhs: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return H⁻¹ times `rhs`, log det H, and the selected inverse laid out as `flat_h`."""
        solved = self.solve(flat_h, rhs)
        if not self.is_positive:
            return solved, np.full(1, np.nan), np.full_like(flat_h, np.nan)
        panels, logdet = self._factor_panels()
        takahashi.invert_panels(self.nodes, panels)
        return solved, np.array([logdet]), panels[self.inverse_source]

    def differentiate(
        self, flat_h: np.ndarray, changes: np.ndarray, rhs: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return H⁻¹ times `rhs`, and the selected inverse's change for each dH in `changes`."""
        solved = self.solve(flat_h.ravel(), rhs)  # `vmap` gives H an axis of length 1
        if not self.is_positive:
            return solved, np.full_like(changes, np.nan)
        factor, _ = self._factor_panels()
        inverse = factor.copy()
        takahashi.invert_panels(self.nodes, inverse)
        batch = changes.reshape(-1, flat_h.size)
        tangents = np.zeros((len(batch), self.n_entries + 1))
        tangents[:, self.matrix_place] = batch[:, self.matrix_source]
        takahashi.differentiate_panels(self.nodes, factor, inverse, tangents)
        return solved, tangents.take(self.inverse_source, axis=1).reshape(changes.shape)

    def forms(self, flat_h: np.ndarray, rows: sparse.csr_array) -> Float[np.ndarray, " rows"]:
        """Return b'H⁻¹b for each row b, whose columns are the flat latent vectors."""
        with self.lock:
            if not self._refactor(flat_h):
                return np.full(rows.shape[0], np.nan)
            panels, _ = self._factor_panels()
        rows = rows[:, self.places]
        starts = range(0, rows.shape[0], FORMS_AT_ONCE)
        batches = (rows[n : n + FORMS_AT_ONCE].T.tocsr() for n in starts)
        return np.concatenate([takahashi.squared_lengths(self.nodes, panels, b) for b in batches])
