"""A model's units, and the sparse links from records to them.

A *slot* is a unit seen through one channel. It carries one effect for each stage's score, and a
record's scores in a subject receive the weighted sum of that subject's slots that it is linked to.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from jaxvam.model.exposure import find_exposures, unit_keys
from jaxvam.model.persistence import Term
from jaxvam.model.records import Records, build_records, numbered
from jaxvam.model.structure import Structure, build_structure
from jaxvam.options.fitting import ModelOptions

if TYPE_CHECKING:
    from jaxvam.roster.roster import Links, Roster


class Members(NamedTuple):
    """One term's units."""

    term: Term
    keys: Int[np.ndarray, " units"]  # ascending; see `exposure.unit_keys`
    span: slice  # among all units

    def find(self, links: Links) -> tuple[Int[np.ndarray, " n"], Int[np.ndarray, " n"]]:
        """The links to these units, and each one's place among them."""
        chosen = _links_of(self.term, links)
        key = unit_keys(links, self.term.stage is None)[chosen]
        place = np.searchsorted(self.keys, key).clip(max=len(self.keys) - 1)
        is_known = self.keys[place] == key
        return chosen[is_known], place[is_known]


@dataclass(frozen=True)
class Units:
    """Units are numbered term by term, and slots channel by channel."""

    structure: Structure
    records: Records
    keys: tuple[Int[np.ndarray, " _"], ...]  # for each term

    @cached_property
    def spans(self) -> list[slice]:
        ends = np.cumsum([len(keys) for keys in self.keys]).tolist()
        return [slice(end - len(keys), end) for end, keys in zip(ends, self.keys, strict=True)]

    def members(self, grouping: str | None = None) -> Iterator[Members]:
        every = map(Members, self.structure.terms, self.keys, self.spans)
        return (each for each in every if grouping in (None, each.term.grouping))

    @cached_property
    def term(self) -> Int[np.ndarray, " units"]:
        return np.repeat(np.arange(len(self.keys)), [len(keys) for keys in self.keys])

    @cached_property
    def sizes(self) -> Int[np.ndarray, " units"]:
        return np.array([term.factor.columns for term in self.structure.terms])[self.term]

    @cached_property
    def _slots(self) -> list[np.ndarray]:
        members = self.members()
        return [np.arange(m.span.start, m.span.stop) for m in members for _ in m.term.channels]

    @cached_property
    def slot_unit(self) -> Int[np.ndarray, " slots"]:
        return np.concatenate(self._slots)

    @cached_property
    def slot_channel(self) -> Int[np.ndarray, " slots"]:
        return np.repeat(np.arange(len(self._slots)), [len(units) for units in self._slots])

    def of_slots(self, field: str) -> Int[np.ndarray, " slots"]:
        """Each slot's "stage" or "subject"."""
        channels = self.structure.channels
        return np.array([getattr(channel, field) for _, channel in channels])[self.slot_channel]

    def link_matrix(
        self, links: Mapping[str, Links], row_of: Callable[[Links], np.ndarray], n_rows: int
    ) -> sparse.csr_array:
        """Weights, records by slots. A link to a unit that the model lacks adds nothing."""
        records = {grouping: row_of(each) for grouping, each in links.items()}
        rows, slots, weights, first_slot = [], [], [], 0
        for members in self.members():
            given = links[members.term.grouping]
            linked, place = members.find(given)
            for channel in members.term.channels:
                own = (given.stage[linked] == channel.stage) & (
                    given.subject[linked] == channel.subject
                )
                chosen = linked[own]
                covariate = 1.0 if channel.slope is None else given.slopes[chosen, channel.slope]
                rows.append(records[members.term.grouping][chosen].astype(np.int32))
                slots.append((first_slot + place[own]).astype(np.int32))
                weights.append(given.weight[chosen] * covariate)
                first_slot += len(members.keys)
        where = (np.concatenate(rows), np.concatenate(slots))
        return sparse.csr_array((np.concatenate(weights), where), shape=(n_rows, first_slot))

    @cached_property
    def every_effect(self) -> tuple[Int[np.ndarray, " effects"], Int[np.ndarray, " effects"]]:
        """Unit by unit: each reported effect's unit, and where its loading begins in θ."""
        unit, row = np.nonzero(np.arange(self.structure.width) < self.sizes[:, None])
        starts = np.array([term.factor.start for term in self.structure.terms])
        return unit, starts[self.term[unit]] + row * self.sizes[unit]

    def effect_number(
        self, unit: Int[np.ndarray, " n"], entry: Int[np.ndarray, " n"] | int
    ) -> Int[np.ndarray, " n"]:
        """The places of such pairs in `every_effect`."""
        units, entries = self.every_effect
        first = np.searchsorted(units, unit)
        return first + (entry - entries[first]) // self.sizes[unit]

    def effect_loadings(self, theta: Float[np.ndarray, " theta"]) -> sparse.csr_array:
        """`every_effect` as a matrix times the flat u."""
        (unit, entry), width = self.every_effect, self.structure.width
        effect, column = np.nonzero(np.arange(width) < self.sizes[unit, None])
        entries = theta[entry[effect] + column], (effect, unit[effect] * width + column)
        return sparse.csr_array(entries, shape=(len(unit), len(self.sizes) * width))

    def effect_moments(
        self,
        unit: Int[np.ndarray, " effects"],
        entry: Int[np.ndarray, " effects"],
        theta: Float[np.ndarray, "n theta"],
        mean: Float[np.ndarray, "n units width"],
        covariance: Float[np.ndarray, "n units width width"],
    ) -> tuple[Float[np.ndarray, "n effects"], Float[np.ndarray, "n effects"]]:
        """The means and variances of units' effects, whose loadings begin at `entry` in θ."""
        column = np.arange(self.structure.width)
        is_own = column < self.sizes[unit, None]
        loading = theta[:, (entry[:, None] + column) * is_own] * is_own
        variance = [
            np.einsum("ej,ejk,ek->e", rows, each[unit], rows)
            for rows, each in zip(loading, covariance, strict=True)
        ]
        return (loading * mean[:, unit]).sum(-1), np.array(variance).clip(0)

    def received(
        self,
        links: sparse.csr_array,
        loadings: Float[np.ndarray, "channels stages width"],
        latent: Float[np.ndarray, "units width"],
    ) -> Float[np.ndarray, " scores"]:
        """Zu, for `links` as `link_matrix` gives them."""
        records, subjects = self.records, self.of_slots("subject")
        effects = np.einsum("stk,sk->st", loadings[self.slot_channel], latent[self.slot_unit])
        stages = records.windows[records.cohort]
        by_place = np.hstack(
            [
                np.take_along_axis(links @ (effects * (subjects == subject)[:, None]), stages, 1)
                for subject in range(records.timetable.n_subjects)
            ]
        )
        is_scored = records.grid >= 0
        by_score = np.empty(is_scored.sum())
        by_score[records.grid[is_scored]] = by_place[is_scored]
        return by_score


def _links_of(term: Term, links: Links) -> Int[np.ndarray, " n"]:
    is_own = np.logical_or.reduce([links.subject == subject for subject in term.subjects])
    return np.flatnonzero(is_own if term.stage is None else is_own & (links.stage == term.stage))


def build_units(roster: Roster, options: ModelOptions) -> Units:
    records, links = build_records(roster), roster.links
    exposures = {
        name: find_exposures(
            each, records, options.recurring and name == "teacher", not roster.is_district
        )
        for name, each in links.items()
    }
    n_slopes = roster.teachers.slopes.shape[1]
    structure = build_structure(options, records.timetable, exposures, n_slopes)
    keys = []
    for term in structure.terms:
        given = links[term.grouping]
        keys.append(numbered(unit_keys(given, term.stage is None)[_links_of(term, given)])[0])
    return Units(structure, records, tuple(keys))
