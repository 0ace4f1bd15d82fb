"""The quadratic forms b'H⁻¹b: the posterior variances, given β, of sums b'u of latent effects.

A *table* is a sparse matrix with a row b for each sum. `factor` is what `Engine.factor` returns. An
exact solver gives every form from that. CG solves for a few rows, and uses probes for many.
"""

from collections.abc import Iterator, Sequence

import jax
import numpy as np
from jaxtyping import Float
from scipy import sparse

from jaxvam.annotations import Tree
from jaxvam.engine.engine import Engine
from jaxvam.engine.programs import cg_parts, cg_remainders
from jaxvam.solvers.cg.accuracy import WORST_STD_ERROR
from jaxvam.solvers.cg.forms import LeadingTerms
from jaxvam.solvers.dense.forms import dense_forms
from jaxvam.solvers.dense.solver import DenseSolver

NUMBERS_AT_ONCE = 10_000_000
FEW_ROWS = 128  # CG solves for so many, which is no dearer than probes
WORST_OF_MANY = 4.0  # among thousands of rows, the worst is off by so many times the largest noise
AIM = 0.8 * WORST_STD_ERROR
LEAST_PROBES, MOST_PROBES = 64, 2048
FIRST_DRAW = 1_000_000  # the number of the first set of probes, beyond any that a fit uses

Variances = Float[np.ndarray, " _rows"]


def forms(
    engine: Engine, factor: Tree, tables: Sequence[sparse.csr_array], may_probe: bool
) -> tuple[list[Variances], float]:
    """Return each table's forms, and the share by which the worst standard error may be off."""
    if engine.is_exact or not may_probe:
        stacked = solved_forms(engine, factor, sparse.vstack(tables, "csr"))
        return np.split(stacked, np.cumsum([table.shape[0] for table in tables])[:-1]), 0.0
    large = [table for table in tables if table.shape[0] > FEW_ROWS]
    probed, error = _probed_forms(engine, factor, large) if large else ([], 0.0)
    by_table = [
        probed.pop(0) if table.shape[0] > FEW_ROWS else solved_forms(engine, factor, table)
        for table in tables
    ]
    return by_table, error


def solved_forms(engine: Engine, factor: Tree, rows: sparse.csr_array) -> Variances:
    """Return the forms without Monte Carlo error. CG takes a solve for each row."""
    if not rows.nnz:
        return np.zeros(rows.shape[0])
    if engine.host_factor is not None:
        return engine.host_factor.forms(np.asarray(factor), rows)
    if isinstance(engine.solver, DenseSolver):
        return dense_forms(engine.solver, factor, rows)
    batches = _solves(engine, factor, rows, FEW_ROWS)
    return np.concatenate([(rhs * solved).sum(0) for rhs, solved in batches])


def cross_forms(engine: Engine, factor: Tree, rows: sparse.csr_array) -> Float[np.ndarray, "n n"]:
    """Return B H⁻¹B' for a table B: the covariances among its sums."""
    return np.hstack([rows @ solved for _, solved in _solves(engine, factor, rows, FEW_ROWS // 4)])


def _solves(
    engine: Engine, factor: Tree, rows: sparse.csr_array, most: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield batches of up to `most` rows as dense columns, each with H⁻¹ times it."""
    n_rows, n_latent = rows.shape
    size = 1 if n_rows == 1 else batch_size(n_latent, most)
    for first in range(0, n_rows, size):
        rhs = rows[first : first + size].toarray().T
        yield rhs, solve_batch(engine, factor, rhs, size)


def batch_size(n_latent: int, most: int) -> int:
    """Return how many columns to solve for at once, as far as memory allows."""
    return int(np.clip(NUMBERS_AT_ONCE // n_latent, 1, most))


def solve_batch(
    engine: Engine, factor: Tree, rhs: Float[np.ndarray, "latent k"], size: int
) -> Float[np.ndarray, "latent k"]:
    """Return H⁻¹ times the columns. They are padded to `size`, so that few programs compile."""
    n_latent, n_columns = rhs.shape
    width = engine.structure.width
    spare = (0, engine.problem.n_units * width - n_latent), (0, size - n_columns)
    solved = engine.solve(factor, np.pad(rhs, spare).reshape(-1, width, size))
    return solved.reshape(-1, size)[:n_latent, :n_columns]


class _Tally:
    """A running estimate of one table's forms: exact leading terms, plus a mean over probes."""

    def __init__(self, rows: sparse.csr_array, leading: LeadingTerms) -> None:
        self.rows = rows
        self.leading = leading.forms(rows)
        self.n_probes = 0
        self.sums = np.zeros((2, rows.shape[0]))  # of the probes' estimates, and of their squares

    def add(self, p: np.ndarray, q: np.ndarray) -> None:
        """Take in more probes, as `CGSolver.remainders` returns them."""
        estimates = (self.rows @ p) * (self.rows @ q)
        self.sums += estimates.sum(1), (estimates**2).sum(1)
        self.n_probes += estimates.shape[1]

    @property
    def variances(self) -> Variances:
        return self.leading + self.sums[0] / self.n_probes

    @property
    def error(self) -> float:
        """Return the share by which the table's worst standard error may be off."""
        if self.n_probes < LEAST_PROBES:
            return np.inf
        mean, square = self.sums / self.n_probes
        noise = np.sqrt((square - mean**2).clip(0) / (self.n_probes - 1))
        return WORST_OF_MANY * float(np.max(noise / (2 * self.variances).clip(1e-300)))


def _probed_forms(
    engine: Engine, factor: Tree, tables: Sequence[sparse.csr_array]
) -> tuple[list[Variances], float]:
    """Estimate the forms by CG's probes. Each table takes them until its own error is small."""
    sharded = (engine.solver, factor)
    *matrices, effect_rows = jax.tree.map(np.asarray, engine.run(cg_parts, sharded))
    leading = LeadingTerms(*matrices)
    tallies = []
    for table in tables:
        entries = (table.data, effect_rows.ravel()[table.indices], table.indptr)
        reordered = sparse.csr_array(entries, (table.shape[0], leading.shape[0]))
        tallies.append(_Tally(reordered, leading))
    for draw in range(FIRST_DRAW, FIRST_DRAW + -(-MOST_PROBES // engine.n_probes)):
        if not (noisy := [tally for tally in tallies if tally.error > AIM]):
            break
        signs = engine.signs(draw, engine.n_probes)
        p, q, solve_error = map(np.asarray, engine.run(cg_remainders, sharded, signs))
        engine.note_solve_error(solve_error)
        for tally in noisy:
            tally.add(p, q)
    return [tally.variances for tally in tallies], max(tally.error for tally in tallies)
