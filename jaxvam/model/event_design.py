"""A roster's events, laid out by record. A *contact* is a record and a unit that bears on it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from jaxvam.model.probit import OUTCOME, reach_events
from jaxvam.model.records import numbered
from jaxvam.model.units import Units

if TYPE_CHECKING:
    from jaxvam.roster.roster import Roster


@dataclass(frozen=True)
class EventDesign:
    """Its covariates are made orthonormal, as in `Design`."""

    record: Int[np.ndarray, " rows"]  # those with events, ascending
    grid: Int[np.ndarray, "rows slots"]  # the event in each of a record's places, or -1
    sign: Float[np.ndarray, " events"]  # 1 for a yes, and -1 for a no
    cell: Int[np.ndarray, " events"]
    cell_scale: Float[np.ndarray, " cells"]
    rest: Float[np.ndarray, "events rest"]
    marginal: Float[np.ndarray, " fixed"]  # the β of a plain probit, on this basis
    contacts: sparse.csr_array  # rows by units; each one's number, from 1
    weights: Float[np.ndarray, "contacts slots"]  # of the unit's effect, on each event

    @property
    def n_fixed(self) -> int:
        return len(self.marginal)

    def spread(self, by_event: np.ndarray, chosen: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Values by row and place, with zeros where there is no event."""
        grid = self.grid[chosen]
        values = by_event.take(grid, axis=0)
        values[grid < 0] = 0
        return values

    @cached_property
    def shared_deviation(self) -> float:
        """Roughly, of what a record's events share: the one that makes as many pairs of noes."""
        from scipy.special import ndtr, ndtri

        counts = [self.spread(np.ones(len(self.sign))).sum(1), self.spread(self.sign < 0).sum(1)]
        pairs, noes = (each @ (each - 1) for each in counts)
        if not pairs:
            return 0.0
        rate = np.clip(counts[1] @ (counts[0] - 1) / pairs, 1e-6, 1 - 1e-6)
        tried, x = np.linspace(0, 4, 81)[:, None], np.linspace(-6, 6, 241)
        both = ndtr(ndtri(rate) * np.sqrt(1 + tried**2) + tried * x) ** 2
        expected = np.average(both, 1, np.exp(-(x**2) / 2))
        return float(tried[abs(expected - noes / pairs).argmin(), 0])


def lay_out_events(
    roster: Roster, units: Units, links: sparse.csr_array
) -> tuple[np.ndarray, np.ndarray, sparse.csr_array, np.ndarray]:
    """`record`, `grid`, `contacts` and `weights`. `links` are those that reach a score."""
    events, records, probit = roster.events, units.records, units.structure.probit
    assert events is not None and probit is not None
    of_events, n_units = records.of(events), len(units.sizes)
    record, row = numbered(of_events)
    is_outcome = probit.name == OUTCOME
    grid = np.full((len(record), 1 if is_outcome else records.grid.shape[1]), -1, np.int32)
    grid[row, 0 if is_outcome else records.places_of(events)] = np.arange(len(row))

    taught = roster.teachers.take(reach_events(roster, records, roster.teachers))
    unit = np.full(len(taught.unit), -1)
    for members in units.members():
        linked, place = members.find(taught)
        is_own = np.isin(taught.subject[linked], members.term.event_subjects)
        unit[linked[is_own]] = members.span.start + place[is_own]
    key = np.searchsorted(record, records.of(taught)) * n_units + unit
    through_scores = links[record if probit.slopes else []].tocoo()
    others = through_scores.row.astype(np.int64) * n_units + units.slot_unit[through_scores.col]
    keys, contact = np.unique(np.concatenate([key, others]), return_inverse=True)

    weights, contact = np.zeros((len(keys), grid.shape[1])), contact[: len(key)]
    if is_outcome:  # a year counts once, in the subject of which the teacher has the most
        years, year = numbered(contact * len(roster.years) + taught.year)
        shares = np.zeros(len(years))
        np.maximum.at(shares, year, taught.weight)
        weights[:, 0] = np.bincount(years // len(roster.years), shares, len(keys))
    else:
        weights[contact, records.places_of(taught)] = taught.weight
    entries = (np.arange(1, len(keys) + 1), np.divmod(keys, n_units))
    return record, grid, sparse.csr_array(entries, (len(record), n_units)), weights
