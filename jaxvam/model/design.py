"""A model laid over a roster: everything numerical about one fit, on the host."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from jaxvam.annotations import AnyArray
from jaxvam.model.event_design import EventDesign, lay_out_events
from jaxvam.model.records import Records, numbered
from jaxvam.model.structure import Structure
from jaxvam.model.units import Units

if TYPE_CHECKING:
    from jaxvam.roster.formula.columns import FixedColumns
    from jaxvam.roster.roster import Roster

LARGEST_SPREAD = 1e40  # of y, whose fourth power the information holds


@dataclass(frozen=True)
class Design:
    """For accuracy the covariates are made orthonormal and y is its least-squares residual.

    X is the cells' indicators times `cell_scale`, any columns of events, and then the other
    covariates. The user's β is `beta_offset + beta_basis @ beta`, and has the events' part last.
    """

    units: Units
    links: sparse.csr_array  # records by slots; only those that reach a score
    measure: Int[np.ndarray, " scores"]
    cell: Int[np.ndarray, " scores"]  # see `FixedColumns`
    cell_scale: Float[np.ndarray, " cells"]
    columns: Float[np.ndarray, "scores rest_and_y"]
    beta_offset: Float[np.ndarray, " fixed"]
    beta_basis: Float[np.ndarray, "fixed fixed"]
    slope_moments: Float[np.ndarray, "2 slopes"]  # each slope covariate's mean and deviation
    events: EventDesign | None = None

    @property
    def structure(self) -> Structure:
        return self.units.structure

    @cached_property
    def records(self) -> Records:
        """Those of one pattern have one precision."""
        units = self.units
        return units.records if units.noise is None else units.noise.split(units.records)

    @property
    def n_fixed(self) -> int:
        return len(self.beta_offset)

    @property
    def event_columns(self) -> slice:
        """Of X."""
        return slice(len(self.cell_scale), self.n_fixed + 1 - self.columns.shape[1])

    @property
    def n_observations(self) -> int:
        return len(self.y) + (0 if self.events is None else len(self.events.sign))

    @property
    def y(self) -> Float[np.ndarray, " scores"]:
        return self.columns[:, -1]

    def users_beta(
        self, beta: Float[AnyArray, "*n fixed"], covariance: Float[AnyArray, "*n fixed fixed"]
    ) -> tuple[Float[np.ndarray, "*n fixed"], Float[np.ndarray, "*n fixed"]]:
        """And its variances."""
        basis, beta, covariance = self.beta_basis, np.asarray(beta), np.asarray(covariance)
        return self.beta_offset + beta @ basis.T, (basis @ covariance * basis).sum(-1)

    def first_beta(self, theta: Float[np.ndarray, " theta"]) -> Float[np.ndarray, " fixed"]:
        """Least squares; and for the events a plain probit's, widened by the student's part."""
        found = np.zeros(self.n_fixed)
        if self.events is not None and theta.any():  # a θ of zeros is only compiled for
            variance = abs(self.structure.student_variance(theta))
            found[self.event_columns] = self.events.marginal * np.sqrt(1 + variance)
        return found

    def with_scores(self, y: Float[np.ndarray, " scores"]) -> Design:
        """For other scores on this roster."""
        rest, n_cells = self.columns[:, :-1], len(self.cell_scale)
        of_cells = np.bincount(self.cell + 1, y, n_cells + 1)[1:] * self.cell_scale
        y = y - np.append(of_cells * self.cell_scale, 0.0)[self.cell]
        of_rest, of_events = y @ rest, np.zeros(self.n_fixed)[self.event_columns]
        return replace(
            self,
            columns=np.column_stack([rest, y - rest @ of_rest]),
            beta_offset=self.beta_basis @ np.concatenate([of_cells, of_events, of_rest]),
        )

    @cached_property
    def ties(self) -> Int[np.ndarray, "2 ties"]:
        """A *tie* is a pattern and a channel that some link has."""
        n_channels = len(self.structure.channels)
        pattern = np.repeat(self.records.pattern, np.diff(self.links.indptr))
        keys = numbered(pattern * n_channels + self.units.slot_channel[self.links.indices])[0]
        return np.stack(np.divmod(keys, n_channels))

    @cached_property
    def _tie_numbers(self) -> Int[np.ndarray, "patterns channels"]:
        numbers = np.zeros((len(self.records.patterns), len(self.structure.channels)), np.int32)
        numbers[*self.ties] = np.arange(self.ties.shape[1])
        return numbers

    @cached_property
    def _partners(self) -> tuple[Int[np.ndarray, " ties"], Int[np.ndarray, " ties"]]:
        """The first tie of each one's pattern, and how many from there are of no later term."""
        terms, (pattern, channel) = self.structure.terms, self.ties
        term = np.repeat(np.arange(len(terms)), [len(each.channels) for each in terms])[channel]
        first, key = np.asarray(np.searchsorted(pattern, pattern)), pattern * len(terms) + term
        return first, np.searchsorted(key, key, "right") - first

    @cached_property
    def cells(self) -> Int[np.ndarray, "2 cells"]:
        """A *cell* is two ties of one pattern: a row's and a column's, in H's lower triangle."""
        row = np.repeat(np.arange(self.ties.shape[1]), self._partners[1])
        return np.stack([row, np.arange(len(row)) - self.cell_offsets[row]])

    @cached_property
    def cell_offsets(self) -> Int[np.ndarray, " ties"]:
        """A cell's number is its row's offset plus its column."""
        first, count = self._partners
        return (count.cumsum() - count - first).astype(np.int32)

    def tie_of(self, pattern: Int[np.ndarray, " n"], slot: Int[np.ndarray, " n"]) -> np.ndarray:
        return self._tie_numbers[pattern, self.units.slot_channel[slot]]


def _orthonormal(x: FixedColumns, y: Float[np.ndarray, " n"]) -> tuple[np.ndarray, ...]:
    """`cell_scale`, `columns`, `beta_offset` and `beta_basis`."""
    counts = np.bincount(x.cell + 1, minlength=x.n_cells + 1)[1:]
    columns = np.column_stack([x.rest, y])
    sums = [np.bincount(x.cell + 1, column, x.n_cells + 1)[1:] for column in columns.T]
    means = np.column_stack(sums) / counts[:, None]
    columns -= np.vstack([means, np.zeros(columns.shape[1])])[x.cell]
    basis, corner = np.linalg.qr(columns[:, :-1])
    projection = basis.T @ columns[:, -1]
    columns[:, :-1], columns[:, -1] = basis, columns[:, -1] - basis @ projection

    # The triangle of the QR factors of [cells, rest], with y's projection beside it.
    top = np.sqrt(counts)[:, None] * np.hstack([np.eye(x.n_cells), means])
    triangle = np.vstack(
        [top, np.column_stack([np.zeros((len(corner), x.n_cells)), corner, projection])]
    )
    beta_basis = np.linalg.inv(triangle[:, :-1])[np.argsort(x.places)]
    return 1 / np.sqrt(counts), columns, beta_basis @ triangle[:, -1], beta_basis


def build_design(roster: Roster, units: Units) -> Design:
    x, records, slopes, events = roster.x, units.records, roster.teachers.slopes, None
    cell_scale, columns, offset, basis = _orthonormal(x, roster.y)
    links = _informative(units.link_matrix(roster.links, records.of, len(records)), units)
    if (given := roster.events) is not None:
        sign = 2.0 * given.is_yes - 1
        own_scale, own_columns, _, own_basis = _orthonormal(given.x, sign)
        record, grid, contacts, weights = lay_out_events(roster, units, links)
        events = EventDesign(
            record, grid, sign, given.x.cell, own_scale, own_columns[:, :-1],
            np.linalg.solve(own_basis, given.marginal), contacts, weights,
        )  # fmt: skip
        n_own, (of_cells, of_rest) = len(own_basis), np.hsplit(basis, [x.n_cells])
        above = np.hstack([of_cells, np.zeros((len(basis), n_own)), of_rest])
        basis = np.vstack([above, np.pad(own_basis, ((0, 0), (x.n_cells, of_rest.shape[1])))])
        offset = np.append(offset, np.zeros(n_own))
    return Design(
        units=units,
        links=links,
        measure=records.timetable.measure_at[roster.subject, roster.stage].astype(np.int16),
        cell=x.cell,
        cell_scale=cell_scale,
        columns=columns,
        beta_offset=offset,
        beta_basis=basis,
        slope_moments=np.stack([slopes.mean(axis=0), slopes.std(axis=0)]),
        events=events,
    )


def _informative(links: sparse.csr_array, units: Units) -> sparse.csr_array:
    """The links that reach a score: the others would only add zeros to H."""
    records, channels = units.records, [channel for _, channel in units.structure.channels]
    if not channels:
        return links
    reached = [sum(1 << t for t, reach in enumerate(c.reach) if reach) for c in channels]
    matters = records.scored_stages[:, [c.subject for c in channels]] & reached > 0
    pattern = np.repeat(records.pattern, np.diff(links.indptr))
    links.data *= matters[pattern, units.slot_channel[links.indices]]
    links.eliminate_zeros()
    return links
