"""The host's side of the cholmod solver. It runs inside callbacks, so it must not call JAX."""

import contextlib
import ctypes
import functools
import importlib.util
import threading
import warnings
from collections.abc import Iterator

import numpy as np
import threadpoolctl
from jaxtyping import Float, Int
from scipy import sparse

from jaxvam.model.pairs import Pairs
from jaxvam.solvers.cholmod.supernodes import Elimination, build_supernodes
from jaxvam.solvers.cholmod.takahashi import (
    Panels,
    differentiate_panels,
    invert_panels,
    squared_lengths,
)

FORMS_AT_ONCE = 4096
INSTALL_CHOLMOD = (
    "solver='cholmod' needs scikit-sparse and SuiteSparse. In a clone of jaxvam, on Debian or "
    "Ubuntu: sudo apt-get install libsuitesparse-dev libopenblas-dev && "
    "pip install \".[cholmod]\". Or use solver='dense', which needs neither."
)


def has_cholmod() -> bool:
    if importlib.util.find_spec("sksparse") is None:
        return False
    try:
        from sksparse.cholmod import analyze  # noqa: F401  (gone in scikit-sparse 0.5)
    except ImportError:
        return False
    return True


def fill_reducing_order(pairs: Pairs, thorough: bool) -> Int[np.ndarray, " units"]:
    """The graph of units is quick to order, but hides that some have more effects than others."""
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
    return [pool.dynlib for pool in pools.select(user_api="openmp").lib_controllers]


@contextlib.contextmanager
def _without_openmp() -> Iterator[None]:
    """CHOLMOD starts four threads for its small loops on any machine, and they fight the BLAS's."""
    runtimes = [r for r in _openmp_runtimes() if hasattr(r, "omp_set_max_active_levels")]
    levels = [runtime.omp_get_max_active_levels() for runtime in runtimes]
    try:
        for runtime in runtimes:
            runtime.omp_set_max_active_levels(0)
        yield
    finally:
        for runtime, level in zip(runtimes, levels, strict=True):
            runtime.omp_set_max_active_levels(level)


class HostFactor:
    """One pattern, analysed once. It keeps the factor of the last H that it was shown."""

    def __init__(self, pairs: Pairs, elimination: Elimination) -> None:
        from sksparse.cholmod import analyze

        order, self.nodes = build_supernodes(pairs, elimination)
        self.n_entries, self.places = elimination.n_entries, pairs.effect_places(order)
        n_effects = len(self.places)

        source, row, column = pairs.scalar_entries(order)
        is_stored = (row >= column) | (source >= pairs.n_units * pairs.width**2)
        row, column = np.maximum(row, column), np.minimum(row, column)
        # Numbering the entries shows where the conversion to columns puts each.
        entries = (source[is_stored] + 1.0, (row[is_stored], column[is_stored]))
        self.matrix = sparse.csc_matrix(entries, shape=(n_effects, n_effects))
        self.matrix_source = self.matrix.data.astype(np.int64) - 1
        self.matrix_place = self._panel_places(self.matrix)
        self.inverse_source = np.full(pairs.n_padded, self.n_entries)
        self.inverse_source[self.matrix_source] = self.matrix_place
        own = self.inverse_source[: pairs.n_units * pairs.width**2].reshape(-1, *[pairs.width] * 2)
        own[:] = np.minimum(own, own.mT)

        large = self.n_entries > 2**30
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about converting the indices to 64 bits
            self.factor = analyze(self.matrix, "supernodal", "natural", use_long=large)
        self.factor_place: np.ndarray | None = None
        self.factored: np.ndarray | None = None
        self.is_positive = False
        self.lock = threading.Lock()

    def _panel_places(self, lower: sparse.csc_matrix) -> Int[np.ndarray, " nonzeros"]:
        """Each entry's place in the panels. CHOLMOD's own padding goes to a spare last place."""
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

    def _refactor(self, data: np.ndarray) -> bool:
        from sksparse.cholmod import CholmodNotPositiveDefiniteError

        if self.factored is None or not np.array_equal(data, self.factored):
            self.matrix.data = data[self.matrix_source]
            self.factored, self.is_positive = None, bool(np.isfinite(self.matrix.data).all())
            try:
                if self.is_positive:
                    with _without_openmp():
                        self.factor.cholesky_inplace(self.matrix, beta=1.0)
            except CholmodNotPositiveDefiniteError:
                self.is_positive = False
            self.factored = data.copy()
        return self.is_positive

    def _factor_panels(self) -> tuple[Panels, float]:
        lower = self.factor.L()
        if self.factor_place is None:
            self.factor_place = self._panel_places(lower)
        panels = np.zeros(self.n_entries + 1)
        panels[self.factor_place] = lower.data
        panels[-1] = 0.0
        return panels, 2 * np.log(lower.data[lower.indptr[:-1]]).sum()

    def invert(self, data: Float[np.ndarray, " entries"]) -> tuple[np.ndarray, np.ndarray]:
        """log det H and H⁻¹ on the pattern. NaN, as from JAX, if H is not positive definite."""
        if not self._refactor(data):
            return np.full(1, np.nan), np.full_like(data, np.nan)
        panels, logdet = self._factor_panels()
        invert_panels(self.nodes, panels)
        return np.array([logdet]), panels[self.inverse_source]

    def solve(self, data: np.ndarray, rhs: Float[np.ndarray, "*batch units width k"]) -> np.ndarray:
        if not self._refactor(data):
            return np.full_like(rhs, np.nan)
        stacked = np.moveaxis(rhs, (-3, -2), (0, 1))
        columns = stacked.reshape(stacked.shape[0] * stacked.shape[1], -1)
        solved = np.zeros_like(columns)
        solved[self.places] = self.factor.solve_A(columns[self.places])
        return np.moveaxis(solved.reshape(stacked.shape), (0, 1), (-3, -2))

    def forms(self, data: np.ndarray, rows: sparse.csr_array) -> Float[np.ndarray, " rows"]:
        """b'H⁻¹b for each row b, over the flat u."""
        with self.lock:
            if not self._refactor(data):
                return np.full(rows.shape[0], np.nan)
            panels, ordered = self._factor_panels()[0], rows[:, self.places]
        batches = (ordered[n : n + FORMS_AT_ONCE] for n in range(0, rows.shape[0], FORMS_AT_ONCE))
        return np.concatenate([squared_lengths(self.nodes, panels, b.T.tocsr()) for b in batches])

    def differentiate(self, data: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """−H⁻¹ dH H⁻¹ on the pattern, for a batch of dH."""
        if not self._refactor(data):
            return np.full_like(changes, np.nan)
        factor, _ = self._factor_panels()
        inverse = factor.copy()
        invert_panels(self.nodes, inverse)
        flat = changes.reshape(-1, data.size)
        tangents = np.zeros((len(flat), self.n_entries + 1))
        tangents[:, self.matrix_place] = flat[:, self.matrix_source]
        differentiate_panels(self.nodes, factor, inverse, tangents)
        return tangents.take(self.inverse_source, axis=1).reshape(changes.shape)
