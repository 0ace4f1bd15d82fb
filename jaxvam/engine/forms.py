"""The variances b'H⁻¹b of sums of latent effects, for a table of sparse rows b at once."""

from collections.abc import Iterator, Sequence

import jax
import numpy as np
from jaxtyping import Float
from scipy import sparse

from jaxvam.annotations import Tree
from jaxvam.engine.engine import Engine
from jaxvam.engine.programs import cg_parts, cg_remainders
from jaxvam.solvers.cg.accuracy import WORST_STD_ERROR
from jaxvam.solvers.cg.forms import Leading
from jaxvam.solvers.dense.forms import dense_forms
from jaxvam.solvers.dense.solver import DenseSolver

NUMBERS_AT_ONCE = 10_000_000
FEW_ROWS = 128  # CG solves for so many, which is no dearer than probes
# Among thousands of rows, the worst is off by some four times the largest stated error.
WORST_OF_MANY, AIM = 4.0, 0.8 * WORST_STD_ERROR
LEAST_PROBES, MOST_PROBES = 64, 2048
FIRST_DRAW = 1_000_000  # beyond any that a fit uses

Variances = Float[np.ndarray, " _rows"]


def exact_forms(engine: Engine, factor: Tree, rows: sparse.csr_array) -> Variances:
    if not rows.nnz:
        return np.zeros(rows.shape[0])
    if engine.host_factor is None:
        assert isinstance(engine.solver, DenseSolver)
        return dense_forms(engine.solver, factor, rows)
    return engine.host_factor.forms(np.asarray(factor), rows)


def solved_forms(engine: Engine, factor: Tree, rows: sparse.csr_array) -> Variances:
    """Without Monte Carlo error. CG takes a solve for each row."""
    if engine.is_exact or not rows.nnz:
        return exact_forms(engine, factor, rows)
    return np.concatenate([(rhs * solved).sum(0) for rhs, solved in _solves(engine, factor, rows)])


def cross_forms(engine: Engine, factor: Tree, rows: sparse.csr_array) -> Float[np.ndarray, "n n"]:
    """B H⁻¹B'."""
    return np.hstack([rows @ solved for _, solved in _solves(engine, factor, rows, FEW_ROWS // 4)])


def _solves(
    engine: Engine, factor: Tree, rows: sparse.csr_array, most: int = FEW_ROWS
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Some rows as columns, and H⁻¹ times those. Few batch sizes, so that few are compiled."""
    (n_rows, n_latent), width = rows.shape, engine.structure.width
    batch = 1 if n_rows == 1 else int(np.clip(NUMBERS_AT_ONCE // n_latent, 1, most))
    for first in range(0, n_rows, batch):
        some = rows[first : first + batch].toarray().T
        padding = (0, engine.problem.n_units * width - n_latent), (0, batch - some.shape[1])
        solved = engine.solve(factor, np.pad(some, padding).reshape(-1, width, batch))
        yield some, solved.reshape(-1, batch)[:n_latent, : some.shape[1]]


def forms(
    engine: Engine, factor: Tree, tables: Sequence[sparse.csr_array], may_probe: bool
) -> tuple[list[Variances], float]:
    """Also the relative error by which the worst standard error may be off."""
    if engine.is_exact or not may_probe:
        found = solved_forms(engine, factor, sparse.vstack(tables, "csr"))
        return np.split(found, np.cumsum([table.shape[0] for table in tables])[:-1]), 0.0
    many = [table for table in tables if table.shape[0] > FEW_ROWS]
    probed, error = _probed(engine, factor, many) if many else ([], 0.0)
    return [
        probed.pop(0) if table.shape[0] > FEW_ROWS else solved_forms(engine, factor, table)
        for table in tables
    ], error


class _Tally:
    """One table's variances. It takes probes until its own are steady, whatever the others do."""

    def __init__(self, rows: sparse.csr_array, leading: Leading) -> None:
        self.rows, self.leading, self.n_probes = rows, leading.of(rows), 0
        self.sums = np.zeros((2, rows.shape[0]))

    def add(self, first: np.ndarray, second: np.ndarray) -> None:
        products = (self.rows @ first) * (self.rows @ second)
        self.sums += products.sum(1), (products**2).sum(1)
        self.n_probes += products.shape[1]

    @property
    def variances(self) -> Variances:
        return self.leading + self.sums[0] / self.n_probes

    @property
    def error(self) -> float:
        if self.n_probes < LEAST_PROBES:
            return np.inf
        mean, square = self.sums / self.n_probes
        noise = np.sqrt((square - mean**2).clip(0) / (self.n_probes - 1))
        return WORST_OF_MANY * float(np.max(noise / (2 * self.variances).clip(1e-300)))


def _probed(
    engine: Engine, factor: Tree, tables: Sequence[sparse.csr_array]
) -> tuple[list[Variances], float]:
    split = (engine.solver, factor)
    *parts, numbers = jax.tree.map(np.asarray, engine.run(cg_parts, split))
    leading = Leading(*parts)
    n_rows, numbers = leading.within.shape[0], numbers.ravel()
    tallies = [
        _Tally(
            sparse.csr_array((t.data, numbers[t.indices], t.indptr), (t.shape[0], n_rows)), leading
        )
        for t in tables
    ]
    for draw in range(FIRST_DRAW, FIRST_DRAW + -(-MOST_PROBES // engine.n_probes)):
        if not (unsteady := [tally for tally in tallies if tally.error > AIM]):
            break
        first, second, solve_error = map(
            np.asarray, engine.run(cg_remainders, split, engine.signs(draw, engine.n_probes))
        )
        engine.note_solve_error(solve_error)
        for tally in unsteady:
            tally.add(first, second)
    return [tally.variances for tally in tallies], max(tally.error for tally in tallies)
