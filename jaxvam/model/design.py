"""A model laid out for fitting: all its arrays, on the host.

The E-step adds up H = I + Z'R⁻¹Z from a few small tables. Records of one *kind* share those tables.
A *tie* is a kind and a channel that some link has. A *cell* is two ties of one kind, which stand
for a row and a column in H's lower triangle; it has one table.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from jaxvam.annotations import AnyArray
from jaxvam.data.fixed_columns import BLOCK, FixedColumns, in_blocks
from jaxvam.data.keys import numbered
from jaxvam.data.rows import Events
from jaxvam.model.event_design import EventDesign, lay_out_events
from jaxvam.model.link_matrix import fitted_link_matrix
from jaxvam.model.records import Records
from jaxvam.model.structure import Structure
from jaxvam.model.units import Units

LARGEST_SPREAD = 1e40  # of y, whose fourth power the information holds

Basis = Float[np.ndarray, "fixed fixed"]


@dataclass(frozen=True)
class Design:
    """The arrays of one fit. For accuracy, X is made orthonormal and y is its residual from X.

    The columns of that X are the indicators of `FixedColumns`, scaled; any columns of events; and
    then the other covariates. The user's β is `beta_offset + beta_basis @ beta`, and has the
    events' part last.
    """

    units: Units
    links: sparse.csr_array  # records by slots; only those that reach a score
    measure: Int[np.ndarray, " scores"]
    x: FixedColumns  # on the user's columns, which are not orthonormal
    y: Float[np.ndarray, " scores"]
    to_rest: Float[np.ndarray, "rest rest"]  # from `FixedColumns.centred` to orthonormal columns
    beta_offset: Float[np.ndarray, " fixed"]
    beta_basis: Basis
    slope_moments: Float[np.ndarray, "2 slopes"]  # each slope covariate's mean and deviation
    events: EventDesign | None = None

    @property
    def structure(self) -> Structure:
        return self.units.structure

    @cached_property
    def records(self) -> Records:
        """The records, with patterns split by noise, so that each pattern has one precision."""
        units = self.units
        return units.records if units.noise is None else units.noise.split(units.records)

    @property
    def n_fixed(self) -> int:
        return len(self.beta_offset)

    @property
    def holds_beta(self) -> bool:
        """Whether an E-step must take β as given. See `search.held_beta`."""
        noise = self.units.noise
        return self.units.model.pins_slopes or (noise is not None and noise.depends_on_beta)

    @property
    def n_rest(self) -> int:
        """The number of the scores' covariates beside the indicators."""
        return len(self.to_rest)

    @property
    def n_met(self) -> int:
        """About how many of the `n_rest` covariates are not zero for the scores of one cohort."""
        return min(self.n_rest, self.records.grid.shape[1] * int(self.x.meets.sum(1).max()))

    @property
    def event_columns(self) -> slice:
        """Where the events' columns lie in X."""
        return slice(self.x.n_cells, self.n_fixed - self.n_rest)

    @property
    def n_observations(self) -> int:
        return len(self.y) + (0 if self.events is None else len(self.events.sign))

    def users_beta(
        self, beta: Float[AnyArray, "*n fixed"], covariance: Float[AnyArray, "*n fixed fixed"]
    ) -> tuple[Float[np.ndarray, "*n fixed"], Float[np.ndarray, "*n fixed"]]:
        """Return β and its variances for the user's X, from the fit on the orthonormal X."""
        basis = self.beta_basis
        variances = (basis @ np.asarray(covariance) * basis).sum(-1)
        return self.beta_offset + np.asarray(beta) @ basis.T, variances

    def first_beta(self, theta: Float[np.ndarray, " theta"]) -> Float[np.ndarray, " fixed"]:
        """Return a β to start from: least squares, or a rescaled probit for a yes or a no."""
        beta = np.zeros(self.n_fixed)
        if self.events is not None and theta.any():  # a θ of zeros is only compiled for
            variance = abs(self.structure.student_variance(theta))
            beta[self.event_columns] = self.events.marginal * np.sqrt(1 + variance)
        return beta

    def with_scores(self, y: Float[np.ndarray, " scores"]) -> "Design":
        """Return the design for other scores of the same students and tests."""
        y, offset, _ = least_squares(self.x, y)
        return replace(self, y=y, beta_offset=np.append(offset, self.beta_offset[len(offset) :]))

    @cached_property
    def kinds(self) -> Int[np.ndarray, " patterns"]:
        """Each pattern's kind, which is the pattern itself or, with noise, its cohort."""
        cohort = self.records.pattern_cohort
        return np.arange(len(cohort)) if self.units.noise is None else cohort

    @cached_property
    def ties(self) -> Int[np.ndarray, "2 ties"]:
        """The kind and the channel of each tie, sorted."""
        n_channels = len(self.structure.channels)
        kind = np.repeat(self.kinds[self.records.pattern], np.diff(self.links.indptr))
        keys = numbered(kind * n_channels + self.units.slot_channel[self.links.indices])[0]
        return np.stack(np.divmod(keys, n_channels))

    @cached_property
    def _tie_numbers(self) -> Int[np.ndarray, "kinds channels"]:
        numbers = np.zeros((self.kinds.max() + 1, len(self.structure.channels)), np.int32)
        numbers[*self.ties] = np.arange(self.ties.shape[1])
        return numbers

    def tie_of(self, pattern: Int[np.ndarray, " n"], slot: Int[np.ndarray, " n"]) -> np.ndarray:
        return self._tie_numbers[self.kinds[pattern], self.units.slot_channel[slot]]

    @cached_property
    def _partners(self) -> tuple[Int[np.ndarray, " ties"], Int[np.ndarray, " ties"]]:
        """For each tie, the first of the ties that it has a cell with, and how many they are.

        Those are the ties of its kind whose term is no later than its own.
        """
        terms = self.structure.terms
        kind, channel = self.ties
        term = np.repeat(np.arange(len(terms)), [len(term.channels) for term in terms])[channel]
        first = np.asarray(np.searchsorted(kind, kind))
        key = kind * len(terms) + term
        return first, np.searchsorted(key, key, "right") - first

    @cached_property
    def cells(self) -> Int[np.ndarray, "2 cells"]:
        """The tie of each cell's row, and that of its column."""
        row = np.repeat(np.arange(self.ties.shape[1]), self._partners[1])
        return np.stack([row, np.arange(len(row)) - self.cell_offsets[row]])

    @cached_property
    def cell_offsets(self) -> Int[np.ndarray, " ties"]:
        """A cell's number is this offset of its row's tie, plus the number of its column's tie."""
        first, count = self._partners
        return (count.cumsum() - count - first).astype(np.int32)


def build_design(units: Units) -> Design:
    """Make the model's X orthonormal, and link its records to its units."""
    model = units.model
    scores, x, slopes = model.scores, model.x, model.components[0].links.slopes
    y, offset, basis = least_squares(x, scores.y)
    design = Design(
        units=units,
        links=_reaching_scores(fitted_link_matrix(units), units),
        measure=units.records.timetable.measure_at[scores.subject, scores.stage].astype(np.int16),
        x=x,
        y=y,
        to_rest=_to_rest(x, basis),
        beta_offset=offset,
        beta_basis=basis,
        slope_moments=np.stack([slopes.mean(axis=0), slopes.std(axis=0)]),
    )
    return design if model.events is None else _with_events(design, model.events.events)


def _with_events(design: Design, events: Events) -> Design:
    """Add the events, and put their columns of X between the scores' indicators and the rest."""
    x = events.x
    residuals, _, event_basis = least_squares(x, events.value.astype(float))
    # As a score does, a number has least squares taken off it. A yes or a no cannot.
    offset = events.marginal if events.is_number else np.zeros(len(event_basis))
    rest = x.centred(np.arange(len(events)), np.arange(x.rest.shape[1]))
    event_design = EventDesign(
        *lay_out_events(design.units, design.links),
        sign=np.ones(len(events)) if events.is_number else 2.0 * events.value - 1,
        y=residuals if events.is_number else None,
        cell=x.cell,
        cell_scale=x.counts**-0.5,
        rest=rest @ _to_rest(x, event_basis),
        marginal=np.linalg.solve(event_basis, events.marginal - offset),
    )
    n_cells = design.x.n_cells
    of_scores = np.insert(design.beta_basis, [n_cells] * len(event_basis), 0.0, axis=1)
    of_events = np.pad(event_basis, ((0, 0), (n_cells, design.n_rest)))
    return replace(
        design,
        events=event_design,
        beta_basis=np.vstack([of_scores, of_events]),
        beta_offset=np.append(design.beta_offset, offset),
    )


def least_squares(x: FixedColumns, y: Float[np.ndarray, " n"]) -> tuple[np.ndarray, ...]:
    """Regress y on X. Return the residuals, β, and the matrix that makes X orthonormal."""
    triangle = x.triangle(y)[:-1]
    basis = np.linalg.inv(triangle[:, :-1])
    slopes = (basis @ triangle[:, -1])[x.n_cells :]
    # A cell's mean comes off before the slopes do, or a large one would round the scores.
    residuals = y - x.cell_means(y)[x.cell]
    if len(slopes):
        for block in in_blocks(len(y), BLOCK):
            rows = np.arange(*block.indices(len(y)))
            residuals[block] -= x.centred(rows, np.arange(len(slopes))) @ slopes
    basis = basis[np.argsort(x.places)]
    return residuals, basis @ triangle[:, -1], basis


def _to_rest(x: FixedColumns, basis: Basis) -> Float[np.ndarray, "rest rest"]:
    return basis[x.places[x.n_cells :], x.n_cells :]


def _reaching_scores(links: sparse.csr_array, units: Units) -> sparse.csr_array:
    """Drop, in place, the links that reach no score. They would only add zeros to H."""
    records = units.records
    channels = [channel for _, channel in units.structure.channels]
    if not channels:
        return links
    stage_bits = [sum(1 << t for t, way in enumerate(channel.reach) if way) for channel in channels]
    matters = records.scored_stages[:, [channel.subject for channel in channels]] & stage_bits > 0
    pattern = np.repeat(records.pattern, np.diff(links.indptr))
    links.data *= matters[pattern, units.slot_channel[links.indices]]
    links.eliminate_zeros()
    return links
