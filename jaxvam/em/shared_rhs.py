"""Fewer right-hand sides for the solver, where every unit stays within one cohort.

Cohorts are then separate parts of H, and each meets only a few columns of [X, y]. So one right-hand
side can carry a different column for each cohort.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Int

from jaxvam.model.design import Design
from jaxvam.solvers.base import Vectors
from jaxvam.solvers.linalg import take

LEAST_SAVING = 500_000  # numbers; less would not repay the compiling


class SharedRhs(NamedTuple):
    """The map between [X, y] and the right-hand sides. An index past the end stands for zeros."""

    cohort: Int[Array, " units"]
    column: Int[Array, "cohorts sides"]  # the column that each side carries
    side: Int[Array, "cohorts fixed_and_y"]  # the side that carries each column

    def compress(self, by_column: Vectors) -> Array:
        return self._pick(by_column, self.column)

    def expand(self, by_side: Vectors) -> Array:
        return self._pick(by_side, self.side)

    def _pick(self, vectors: Vectors, by_cohort: Int[Array, "cohorts _"]) -> Array:
        chosen = take(by_cohort, self.cohort)[:, None]
        return jnp.take_along_axis(vectors, chosen, axis=-1, mode="fill", fill_value=0)


def cohorts_are_separate(design: Design) -> bool:
    """Return whether there are several cohorts, and no unit belongs to more than one."""
    terms = design.structure.terms
    return len(design.records.windows) > 1 and all(term.stage is not None for term in terms)


def find_shared_rhs(design: Design) -> SharedRhs | None:
    """Return how the cohorts can share right-hand sides, or None if that would save too little."""
    n_cells = design.x.n_cells + (0 if design.events is None else len(design.events.cell_scale))
    column_size = len(design.units.sizes) * design.structure.width
    if not cohorts_are_separate(design) or n_cells * column_size < LEAST_SAVING:
        return None
    unit_cohort, is_met = _columns_met(design)
    is_met[:, n_cells : design.event_columns.stop] = True  # the events' covariates
    n_columns = is_met.shape[1]
    n_sides = is_met.sum(1).max()
    if (n_columns - n_sides) * column_size < LEAST_SAVING:
        return None
    column = np.sort(np.where(is_met, np.arange(n_columns), n_columns))[:, :n_sides]
    side = np.where(is_met, is_met.cumsum(1) - 1, n_sides)
    return SharedRhs._make(array.astype(np.int32) for array in (unit_cohort, column, side))


def _columns_met(design: Design) -> tuple[np.ndarray, Bool[np.ndarray, "cohorts fixed_and_y"]]:
    """Return each unit's cohort, and the columns of [X, y] that each cohort meets."""
    records, links = design.records, design.links
    record_cohort = records.cohort.astype(np.int32)
    unit_cohort = np.zeros(len(design.units.sizes), np.int32)
    link_unit = design.units.slot_unit[links.indices]
    unit_cohort[link_unit] = np.repeat(record_cohort, np.diff(links.indptr))
    is_met = np.zeros((len(records.windows), design.n_fixed + 2), bool)  # column 0 is for no cell
    for cohort, row in enumerate(is_met):
        scores = records.grid[record_cohort == cohort]
        scores = scores[scores >= 0]
        row[1 + design.x.cell[scores]] = True
        row[1 + design.event_columns.stop :] = [*design.to_rest[design.x.met(scores)].any(0), True]
    if (events := design.events) is not None:
        cohorts = record_cohort[events.record]
        unit_cohort[events.contacts.indices] = np.repeat(cohorts, np.diff(events.contacts.indptr))
        cell = events.spread(np.where(events.cell < 0, 0, 1 + design.x.n_cells + events.cell))
        is_met[cohorts[:, None], cell] = True
    return unit_cohort, is_met[:, 1:]
