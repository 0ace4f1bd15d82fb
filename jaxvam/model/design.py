"""A model laid over a roster: its units, and the sparse links from students to them.

A *slot* is a unit seen through one channel. It carries one effect for each year's score, and a
student's scores receive the weighted sum of the slots that the student is linked to.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from jaxvam.model.structure import Structure, build_structure
from jaxvam.options.fitting import ModelOptions

if TYPE_CHECKING:
    from jaxvam.roster.roster import Links, Roster


@dataclass(frozen=True)
class Units:
    """Units are numbered term by term, and slots channel by channel."""

    structure: Structure
    codes: tuple[Int[np.ndarray, " _"], ...]  # for each term, its units' places among the IDs

    @cached_property
    def spans(self) -> list[slice]:
        ends = np.cumsum([len(codes) for codes in self.codes]).tolist()
        return [slice(end - len(codes), end) for end, codes in zip(ends, self.codes, strict=True)]

    @cached_property
    def term(self) -> Int[np.ndarray, " units"]:
        return np.repeat(np.arange(len(self.codes)), [len(codes) for codes in self.codes])

    @cached_property
    def sizes(self) -> Int[np.ndarray, " units"]:
        return np.array([term.factor.columns for term in self.structure.terms])[self.term]

    @cached_property
    def _slots(self) -> list[np.ndarray]:
        pairs = zip(self.structure.terms, self.spans, strict=True)
        return [np.arange(span.start, span.stop) for term, span in pairs for _ in term.channels]

    @cached_property
    def slot_unit(self) -> Int[np.ndarray, " slots"]:
        return np.concatenate(self._slots)

    @cached_property
    def slot_channel(self) -> Int[np.ndarray, " slots"]:
        return np.repeat(np.arange(len(self._slots)), [len(units) for units in self._slots])

    def link_matrix(self, links: Mapping[str, Links], n_students: int) -> sparse.csr_array:
        """Weights, students by slots. A link to a unit that the model lacks adds nothing."""
        students, slots, weights, first_slot = [], [], [], 0
        for term, codes in zip(self.structure.terms, self.codes, strict=True):
            given = links[term.grouping]
            place = np.full(len(given.names), -1)
            place[codes] = np.arange(len(codes))
            for channel in term.channels:
                chosen = np.flatnonzero(given.year == channel.year)
                chosen = chosen[place[given.unit[chosen]] >= 0]
                covariate = 1.0 if channel.slope is None else given.slopes[chosen, channel.slope]
                students.append(given.student[chosen])
                slots.append(first_slot + place[given.unit[chosen]])
                weights.append(given.weight[chosen] * covariate)
                first_slot += len(codes)
        where = (np.concatenate(students), np.concatenate(slots))
        return sparse.csr_array((np.concatenate(weights), where), shape=(n_students, first_slot))


@dataclass(frozen=True)
class Design:
    """Everything numerical about one fit, on the host.

    For accuracy the covariates are made orthonormal and y is its least-squares residual.
    The user's β is `beta_offset + beta_basis @ beta`.
    """

    structure: Structure
    units: Units
    links: sparse.csr_array  # students by slots
    columns: Float[np.ndarray, "students years fixed_and_y"]  # X, then y; zero where not scored
    pattern: Int[np.ndarray, " students"]
    patterns: Bool[np.ndarray, "patterns years"]  # which years are scored; the last has all
    beta_offset: Float[np.ndarray, " fixed"]
    beta_basis: Float[np.ndarray, "fixed fixed"]
    slope_moments: Float[np.ndarray, "2 slopes"]  # each slope covariate's mean and deviation

    @property
    def n_fixed(self) -> int:
        return len(self.beta_offset)

    @property
    def scored(self) -> Bool[np.ndarray, "students years"]:
        return self.patterns[self.pattern]

    @cached_property
    def informative_links(self) -> sparse.csr_array:
        """The links that reach a score: the others would only add zeros to H."""
        reaches = np.array([[r is not None for r in c.reach] for _, c in self.structure.channels])
        matters = self.patterns @ reaches.T
        links = self.links.copy()
        pattern = np.repeat(self.pattern, np.diff(links.indptr))
        links.data *= matters[pattern, self.units.slot_channel[links.indices]]
        links.eliminate_zeros()
        return links


def build_units(roster: Roster, options: ModelOptions) -> Units:
    links = {"teacher": roster.teachers, **roster.groups}
    years = {name: np.flatnonzero(np.bincount(ls.year)).tolist() for name, ls in links.items()}
    times = tuple(float(time) for time in roster.times)
    structure = build_structure(options, times, years, roster.teachers.slopes.shape[1])
    codes = []
    for term in structure.terms:
        given = links[term.grouping]
        units = given.unit if term.year is None else given.unit[given.year == term.year]
        codes.append(np.flatnonzero(np.bincount(units)))
    return Units(structure, tuple(codes))


def build_design(roster: Roster, units: Units) -> Design:
    n_students, n_years, n_fixed = len(roster.students), len(roster.years), roster.x.shape[1]
    basis, triangle = np.linalg.qr(roster.x)
    projection = basis.T @ roster.y
    columns = np.zeros((n_students, n_years, n_fixed + 1))
    columns[roster.student, roster.year, :-1] = basis
    columns[roster.student, roster.year, -1] = roster.y - basis @ projection
    beta_basis = np.linalg.inv(triangle)

    bits = np.bincount(roster.student, 2.0**roster.year, n_students).astype(np.int64)
    # The full pattern is always there, so that an R that is not positive definite shows.
    distinct, pattern = np.unique(np.append(bits, 2**n_years - 1), return_inverse=True)
    slopes = roster.teachers.slopes
    return Design(
        structure=units.structure,
        units=units,
        links=units.link_matrix({"teacher": roster.teachers, **roster.groups}, n_students),
        columns=columns,
        pattern=pattern[:-1],
        patterns=(distinct[:, None] >> np.arange(n_years) & 1).astype(bool),
        beta_offset=beta_basis @ projection,
        beta_basis=beta_basis,
        slope_moments=np.stack([slopes.mean(axis=0), slopes.std(axis=0)]),
    )
