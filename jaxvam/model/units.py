"""A model's units, and the sparse links from records to them.

A *slot* is a unit seen through one channel. It carries one effect for each stage's score, and a
record's scores in a subject receive the weighted sum of that subject's slots that it is linked to.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from jaxvam.errors import DataError
from jaxvam.model.baseline import Baseline, find_baseline
from jaxvam.model.drift import Seasons
from jaxvam.model.exposure import find_exposures, unit_keys
from jaxvam.model.noise import Noise, find_noise
from jaxvam.model.probit import find_wanted, reach_events
from jaxvam.model.records import Records, build_records, numbered
from jaxvam.model.structure import Structure, build_structure
from jaxvam.model.terms import Term
from jaxvam.options.fitting import ModelOptions

if TYPE_CHECKING:
    from jaxvam.roster.roster import Links, Roster


@dataclass(frozen=True)
class Members:
    """One term's units."""

    term: Term
    keys: Int[np.ndarray, " units"]  # ascending; see `exposure.unit_keys`
    span: slice  # among all units
    apart: Baseline | None

    def find(self, links: Links) -> tuple[Int[np.ndarray, " n"], Int[np.ndarray, " n"]]:
        """The links to these units, and each one's place among them."""
        chosen = _links_of(self.term, links, self.apart)
        places = np.full(self.keys[-1] + 2, -1)
        places[self.keys] = np.arange(len(self.keys))
        place = places.take(unit_keys(links, self.term.stage is None, chosen), mode="clip")
        return (
            (chosen, place)
            if place.min(initial=0) >= 0
            else (chosen[place >= 0], place[place >= 0])
        )


@dataclass(frozen=True)
class Units:
    """Units are numbered term by term, and slots channel by channel."""

    structure: Structure
    records: Records
    keys: tuple[Int[np.ndarray, " _"], ...]  # for each term
    n_teacher_ids: int
    apart: Baseline | None = None  # the classes that are in no term but their own
    noise: Noise | None = None

    @cached_property
    def spans(self) -> list[slice]:
        ends = np.cumsum([len(keys) for keys in self.keys]).tolist()
        return [slice(end - len(keys), end) for end, keys in zip(ends, self.keys, strict=True)]

    def members(self, component: str | None = None) -> Iterator[Members]:
        """Of a grouping, or "lasting"."""
        parts = zip(self.structure.terms, self.keys, self.spans, strict=True)
        every = (Members(*each, self.apart) for each in parts)
        return (each for each in every if component in (None, each.term.component))

    @cached_property
    def parent(self) -> Int[np.ndarray, " units"]:
        """The unit that holds the lasting part of each one's effects, or -1."""
        found, by_term = np.full(len(self.term), -1), {m.term: m for m in self.members()}
        for own in by_term.values():
            if (lasting := self.structure.parent_of(own.term)) is not None:
                parents, teacher = by_term[lasting], own.keys % self.n_teacher_ids
                place = np.searchsorted(parents.keys, teacher).clip(max=len(parents.keys) - 1)
                found[own.span] = np.where(
                    parents.keys[place] == teacher, parents.span.start + place, -1
                )
        return found

    @cached_property
    def time(self) -> Int[np.ndarray, " units"]:
        """Each one's year among `Drift.times`; that to come for a lasting unit. Else 0."""
        found, drift = np.zeros(len(self.term), int), self.structure.drift
        for own in self.members():
            if drift and own.term.is_lasting:
                found[own.span] = len(drift.years)
            elif drift and self.structure.parent_of(own.term):
                found[own.span] = np.searchsorted(drift.years, own.keys // self.n_teacher_ids)
        return found

    @cached_property
    def term(self) -> Int[np.ndarray, " units"]:
        return np.repeat(np.arange(len(self.keys)), [len(keys) for keys in self.keys])

    @cached_property
    def sizes(self) -> Int[np.ndarray, " units"]:
        return np.array([term.size for term in self.structure.terms])[self.term]

    @cached_property
    def _slots(self) -> list[np.ndarray]:
        members = self.members()
        return [np.arange(m.span.start, m.span.stop) for m in members for _ in m.term.channels]

    @cached_property
    def slot_unit(self) -> Int[np.ndarray, " slots"]:
        return np.concatenate([np.zeros(0, int), *self._slots])

    @cached_property
    def slot_channel(self) -> Int[np.ndarray, " slots"]:
        return np.repeat(np.arange(len(self._slots)), np.array(list(map(len, self._slots)), int))

    def of_slots(self, field: str) -> Int[np.ndarray, " slots"]:
        """Each slot's "stage" or "subject"."""
        channels = self.structure.channels
        return np.array([getattr(channel, field) for _, channel in channels], int)[
            self.slot_channel
        ]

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
                own &= channel.year is None or given.year[linked] == channel.year
                chosen = linked[own]
                covariate = 1.0 if channel.slope is None else given.slopes[chosen, channel.slope]
                rows.append(records[members.term.grouping][chosen].astype(np.int32))
                slots.append((first_slot + place[own]).astype(np.int32))
                weights.append(given.weight[chosen] * covariate)
                first_slot += len(members.keys)
        if not first_slot:
            return sparse.csr_array((n_rows, 0))
        where = (np.concatenate(rows), np.concatenate(slots))
        return sparse.csr_array((np.concatenate(weights), where), shape=(n_rows, first_slot))

    def residual_blocks(
        self,
        covariance: Float[np.ndarray, "measures measures"],
        beta: Float[np.ndarray, " fixed"],
        chosen: Int[np.ndarray, " n"] | None = None,
    ) -> Iterator[tuple[np.ndarray, ...]]:
        """`Records.by_pattern`, and those scores' covariance: one for all, or one for each."""
        records, noise = self.records, None if self.noise is None else self.noise.at(beta)
        chosen = np.arange(len(records)) if chosen is None else chosen
        for rows, scores, measures in records.by_pattern(chosen):
            block = covariance[np.ix_(measures, measures)]
            if self.noise is not None and noise is not None:
                places = np.flatnonzero(records.grid[chosen[rows[0]]] >= 0)
                block = block + noise[np.ix_(self.noise.profile[chosen[rows]], places, places)]
            yield rows, scores, measures, block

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


def _links_of(term: Term, links: Links, apart: Baseline | None) -> Int[np.ndarray, " n"]:
    is_own = np.full(len(links.unit), True) if term.stage is None else links.stage == term.stage
    if apart is not None and term.grouping == "teacher":
        is_own &= apart.of(links) == term.is_baseline
    chosen = np.flatnonzero(is_own)
    subjects = term.subjects or term.event_subjects
    return chosen[np.isin(links.subject[chosen], subjects, kind="table")]


def _reaching(roster: Roster, records: Records, recurring: bool) -> dict[int | None, set[int]]:
    """By stage, the subjects whose links reach an event."""
    links = roster.teachers.take(reach_events(roster, records, roster.teachers))
    found: dict[int | None, set[int]] = {}
    for contact in numbered(links.stage * roster.n_subjects + links.subject)[0].tolist():
        stage, subject = divmod(contact, roster.n_subjects)
        found.setdefault(None if recurring else stage, set()).add(subject)
    return found


def _require_teachers_seen_twice(links: Links) -> None:
    taught = np.zeros((len(links.names), links.subject.max() + 1), np.int64)
    np.bitwise_or.at(taught, (links.unit, links.subject), 1 << links.year)
    if not np.any(taught & (taught - 1)):
        raise DataError(
            "lasting=True needs teachers who are seen twice, but no teacher's ID has one subject "
            "in two years. Use IDs that stay with a teacher from year to year, or leave "
            "lasting= out.",
            code="unsuitable-model",
        )


def _seasons(links: Links, roster: Roster) -> Seasons:
    is_taught = np.zeros((len(roster.years), len(roster.stages)), bool)
    is_taught[links.year, links.stage] = True
    years = np.flatnonzero(is_taught.any(1)).tolist()
    if len(years) < 3:
        raise DataError(
            f"lasting='drift' needs three years of classes with a past, and the data has "
            f"{len(years)}. With fewer, drift cannot be told from a smaller lasting part. Use "
            "lasting=True.",
            code="unsuitable-model",
        )
    stages = {year: np.flatnonzero(is_taught[year]).tolist() for year in years}
    return Seasons(stages, (*roster.times[years].tolist(), float(roster.times[-1]) + 1))


def build_units(roster: Roster, options: ModelOptions) -> Units:
    records, links, assume_all = build_records(roster), roster.links, roster.is_papers
    apart, of_baseline = None, None
    if options.sets_baseline_apart or roster.lagged:
        found = find_baseline(roster, False)
        if 0 < (is_apart := found.of(roster.teachers)).sum() < len(is_apart):
            apart, links["teacher"] = found, roster.teachers.take(~is_apart)
            of_baseline = find_exposures(roster.teachers.take(is_apart), records, False, assume_all)
    exposures = {
        name: find_exposures(each, records, options.recurring and name == "teacher", assume_all)
        if len(roster.y)
        else {}
        for name, each in links.items()
    }
    if options.lasting:
        _require_teachers_seen_twice(roster.teachers)
        exposures["teacher"] |= find_exposures(links["teacher"], records, True, assume_all)
    n_slopes = roster.teachers.slopes.shape[1]
    seasons = _seasons(links["teacher"], roster) if options.drifts else None
    wanted = find_wanted(roster, records)
    reaching = _reaching(roster, records, options.recurring) if wanted else None
    structure = build_structure(
        options, records.timetable, exposures, n_slopes, of_baseline, seasons, wanted, reaching
    )
    keys = []
    for term in structure.terms:
        given = roster.links[term.grouping]
        chosen = _links_of(term, given, apart)
        keys.append(numbered(unit_keys(given, term.stage is None, chosen))[0])
    noise = find_noise(roster, records, structure.residual.is_correlated)
    return Units(structure, records, tuple(keys), len(roster.teachers.names), apart, noise)


def by_record(
    operation: Callable, matrix: Float[np.ndarray, "*records m k"], rows: Float[np.ndarray, "n k"]
) -> Float[np.ndarray, "n m"]:
    """`np.matmul` or `np.linalg.solve` on each row, with its matrix from `residual_blocks`."""
    if matrix.ndim == 2:
        return operation(matrix, rows.T).T
    return operation(matrix, rows[:, :, None])[:, :, 0]
