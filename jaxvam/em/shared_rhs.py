"""Fewer right-hand sides, where every unit stays within one cohort.

Cohorts are then separate parts of H, and each meets only a few of X's columns. So columns of
different cohorts can be solved as one.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Int

from jaxvam.model.design import Design
from jaxvam.solvers.base import Vectors
from jaxvam.solvers.linalg import take

LEAST_SAVING = 500_000  # numbers; less would not repay the compiling


class SharedRhs(NamedTuple):
    """An index past the end stands for a column of zeros."""

    cohort: Int[Array, " units"]
    column: Int[Array, "cohorts shared_rhs"]  # of [X, y]
    bundle: Int[Array, "cohorts fixed_and_y"]  # the way back

    def tied(self, vectors: Vectors) -> Array:
        return self._picked(vectors, self.column)

    def untied(self, bundled: Vectors) -> Array:
        return self._picked(bundled, self.bundle)

    def _picked(self, vectors: Vectors, by_cohort: Int[Array, "cohorts _"]) -> Array:
        chosen = take(by_cohort, self.cohort)[:, None]
        return jnp.take_along_axis(vectors, chosen, axis=-1, mode="fill", fill_value=0)


def are_apart(design: Design) -> bool:
    """Whether there are several cohorts, and each unit is of one year and grade."""
    terms = design.structure.terms
    return len(design.records.windows) > 1 and all(term.stage is not None for term in terms)


def find_shared_rhs(design: Design) -> SharedRhs | None:
    records, links, units = design.records, design.links, design.units
    n_cohorts, n_columns, events = len(records.windows), design.n_fixed + 1, design.events
    n_cells = design.x.n_cells + (0 if events is None else len(events.cell_scale))
    column_size = len(units.sizes) * design.structure.width
    if not are_apart(design) or n_cells * column_size < LEAST_SAVING:
        return None
    cohort, of_record = np.zeros(len(units.sizes), np.int32), records.cohort.astype(np.int32)
    cohort[units.slot_unit[links.indices]] = np.repeat(of_record, np.diff(links.indptr))
    is_met = np.zeros((n_cohorts, 1 + n_columns), bool)
    for own in range(n_cohorts):
        scores = records.grid[of_record == own]
        is_met[own, 1 + design.x.cell[scores[scores >= 0]]] = True
        rest = design.to_rest[design.x.met(scores[scores >= 0])].any(0)
        is_met[own, 1 + design.event_columns.stop :] = [*rest, True]
    if events is not None:
        own, contacts = of_record[events.record], events.contacts
        cohort[contacts.indices] = np.repeat(own, np.diff(contacts.indptr))
        cell = events.spread(np.where(events.cell < 0, 0, 1 + design.x.n_cells + events.cell))
        is_met[own[:, None], cell] = True
    is_met = is_met[:, 1:]
    is_met[:, n_cells : design.event_columns.stop] = True
    n_bundles = is_met.sum(1).max()
    if (n_columns - n_bundles) * column_size < LEAST_SAVING:
        return None
    column = np.sort(np.where(is_met, np.arange(n_columns), n_columns))[:, :n_bundles]
    bundle = np.where(is_met, is_met.cumsum(1) - 1, n_bundles)
    return SharedRhs._make(each.astype(np.int32) for each in (cohort, column, bundle))
