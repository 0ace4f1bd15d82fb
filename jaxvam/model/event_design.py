"""A model's events, laid out by record. A *contact* is a record and a unit that bears on it."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from jaxvam.data.keys import numbered
from jaxvam.model.probit import reach_events
from jaxvam.model.records import on_grid
from jaxvam.model.specification import OUTCOME
from jaxvam.model.units import Units


class EventLayout(NamedTuple):
    """Where the events stand, and which units bear on them. A row is a record with events."""

    record: Int[np.ndarray, " rows"]  # ascending
    grid: Int[np.ndarray, "rows slots"]  # the event in each of a record's places, or -1
    contacts: sparse.csr_array  # rows by units; an entry is the contact's number, from 1
    weights: Float[np.ndarray, "contacts slots"]  # of the unit's effect, on each event


@dataclass(frozen=True)
class EventDesign:
    """An `EventLayout` with the events' values and their X, made orthonormal as in `Design`."""

    record: Int[np.ndarray, " rows"]
    grid: Int[np.ndarray, "rows slots"]
    contacts: sparse.csr_array
    weights: Float[np.ndarray, "contacts slots"]
    sign: Float[np.ndarray, " events"]  # 1 for a yes or a number, and -1 for a no
    y: Float[np.ndarray, " events"] | None  # the residuals of numbers from X; None for a probit
    cell: Int[np.ndarray, " events"]  # see `FixedColumns`
    cell_scale: Float[np.ndarray, " cells"]
    rest: Float[np.ndarray, "events rest"]
    marginal: Float[np.ndarray, " fixed"]  # the β without random effects, on this basis

    @property
    def n_fixed(self) -> int:
        return len(self.marginal)

    @property
    def unit(self) -> float:
        """The size of what X leaves of an event: a number's deviation, or the probit's 1."""
        return 1.0 if self.y is None else float(self.y.std())

    def spread(self, by_event: np.ndarray, chosen: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return the values by chosen row and place, with zeros where there is no event."""
        return on_grid(by_event, self.grid[chosen])

    @cached_property
    def shared_deviation(self) -> float:
        """A rough deviation of what a record's events share, from how often two are both noes."""
        from scipy.special import ndtr, ndtri  # slow to load

        n_events = (self.grid >= 0).sum(1)
        n_noes = self.spread(self.sign < 0).sum(1)
        n_pairs = n_events @ (n_events - 1)
        if not n_pairs:
            return 0.0
        rate = np.clip(n_noes @ (n_events - 1) / n_pairs, 1e-6, 1 - 1e-6)
        deviations = np.linspace(0, 4, 81)[:, None]
        shared = np.linspace(-6, 6, 241)
        both_noes = ndtr(ndtri(rate) * np.sqrt(1 + deviations**2) + deviations * shared) ** 2
        expected = np.average(both_noes, 1, np.exp(-(shared**2) / 2))
        return float(deviations[abs(expected - n_noes @ (n_noes - 1) / n_pairs).argmin(), 0])


def lay_out_events(units: Units, score_links: sparse.csr_array) -> EventLayout:
    """Place the events in their records, and find the contacts.

    Where the events have slopes on the residuals, the units of `score_links` are contacts too.
    """
    model, records, probit = units.model, units.records, units.structure.probit
    assert model.events is not None and probit is not None
    events = model.events.events
    is_outcome = probit.name == OUTCOME
    record, row = numbered(records.of(events))
    grid = np.full((len(record), 1 if is_outcome else records.grid.shape[1]), -1, np.int32)
    grid[row, 0 if is_outcome else records.places_of(events)] = np.arange(len(row))

    n_units = len(units.sizes)
    parts = []
    for component in model.components:
        links = component.own_links()
        links = links.take(reach_events(model, records, links))
        unit = np.full(len(links), -1)
        for term_units in units.by_term():
            if term_units.component is component:
                linked, position = term_units.find(links)
                is_carried = np.isin(links.subject[linked], term_units.term.event_subjects)
                unit[linked[is_carried]] = term_units.span.start + position[is_carried]
        key = np.searchsorted(record, records.of(links)) * n_units + unit
        parts.append((key, links.year if is_outcome else records.places_of(links), links.share))
    key, year_or_place, share = map(np.concatenate, zip(*parts, strict=True))
    through_scores = score_links[record if probit.slopes else []].tocoo()
    others = through_scores.row.astype(np.int64) * n_units + units.slot_unit[through_scores.col]
    keys, contact = np.unique(np.concatenate([key, others]), return_inverse=True)
    contact = contact[: len(key)]

    weights = np.zeros((len(keys), grid.shape[1]))
    if is_outcome:  # a year counts once, in the subject in which the unit has the largest share
        n_years = len(model.tests.years)
        contact_years, contact_year = numbered(contact * n_years + year_or_place)
        largest = np.zeros(len(contact_years))
        np.maximum.at(largest, contact_year, share)
        weights[:, 0] = np.bincount(contact_years // n_years, largest, len(keys))
    else:
        weights[contact, year_or_place] = share
    entries = (np.arange(1, len(keys) + 1), np.divmod(keys, n_units))
    return EventLayout(record, grid, sparse.csr_array(entries, (len(record), n_units)), weights)
