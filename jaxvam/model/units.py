"""A model's units: which there are, how they are numbered, and which are parts of others.

A *slot* is a unit seen through one channel. A slot carries one effect for each stage's score, and a
record's scores in a subject receive the weighted sum of that subject's slots that it is linked to.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int

from jaxvam.data.keys import numbered, positions
from jaxvam.data.rows import Memberships
from jaxvam.model.exposure import YEARS_APART, unit_keys
from jaxvam.model.noise import Noise, find_noise, weighted
from jaxvam.model.records import Records, build_records
from jaxvam.model.specification import ClassSet, Component, MixedModel
from jaxvam.model.structure import Structure, build_structure
from jaxvam.model.terms import Term


@dataclass(frozen=True)
class TermUnits:
    """One term's units."""

    term: Term
    component: Component
    keys: Int[np.ndarray, " units"]  # ascending; see `exposure.unit_keys`
    span: slice  # among all units

    def find(
        self, links: Memberships, in_any_class: bool = False
    ) -> tuple[Int[np.ndarray, " n"], Int[np.ndarray, " n"]]:
        """Return the positions of the links to these units, and each link's unit among them.

        A link must be to one of the component's own classes, unless `in_any_class`.
        """
        chosen = _links_of(self.term, links, None if in_any_class else self.component.classes)
        by_key = np.full(self.keys[-1] + 2, -1)
        by_key[self.keys] = np.arange(len(self.keys))
        position = by_key.take(unit_keys(links, self.term.stage is None, chosen), mode="clip")
        if position.min(initial=0) >= 0:
            return chosen, position
        return chosen[position >= 0], position[position >= 0]

    @property
    def member(self) -> Int[np.ndarray, " units"]:
        """Each unit's member of the grouping, such as a class's teacher."""
        return self.keys % len(self.component.links.names)


@dataclass(frozen=True)
class Units:
    """A model with its records and units. Units are numbered term by term, and slots by channel."""

    model: MixedModel
    structure: Structure
    records: Records
    keys: tuple[Int[np.ndarray, " _"], ...]  # for each term
    noise: Noise | None

    @cached_property
    def spans(self) -> list[slice]:
        """Where each term's units lie among all."""
        ends = np.cumsum([len(keys) for keys in self.keys]).tolist()
        return [slice(end - len(keys), end) for end, keys in zip(ends, self.keys, strict=True)]

    def by_term(self, component: str | None = None) -> Iterator[TermUnits]:
        """Yield the units of each term, or of the terms whose `listed_under` is `component`."""
        for term, keys, span in zip(self.structure.terms, self.keys, self.spans, strict=True):
            if component in (None, term.listed_under):
                yield TermUnits(term, self.model.component(term.owner), keys, span)

    @cached_property
    def term(self) -> Int[np.ndarray, " units"]:
        return np.repeat(np.arange(len(self.keys)), [len(keys) for keys in self.keys])

    @cached_property
    def sizes(self) -> Int[np.ndarray, " units"]:
        """The length of each unit's latent vector."""
        return np.array([term.size for term in self.structure.terms])[self.term]

    @cached_property
    def parts(self) -> Int[np.ndarray, "units parts"]:
        """The units that hold each unit's effects: itself, and then its parents, or -1 for none.

        The parents are in the order of `Structure.parent_parts`.
        """
        parts = np.full((len(self.term), 1 + len(self.structure.parent_parts)), -1)
        parts[:, 0] = np.arange(len(parts))
        units_of = {term_units.term: term_units for term_units in self.by_term()}
        for children in units_of.values():
            for column, term in enumerate(self.structure.parents_of(children.term), 1):
                if term is not None:
                    parents = units_of[term]
                    position = positions(parents.keys, _parent_keys(children, parents))
                    unit = np.where(position >= 0, parents.span.start + position, -1)
                    parts[children.span, column] = unit
        return parts

    @property
    def lasting_parent(self) -> Int[np.ndarray, " units"]:
        """For each unit, the unit that holds the lasting part of its effects, or -1."""
        title = next((term.title for term in self.structure.terms if term.is_lasting), None)
        if title is None:
            return np.full(len(self.term), -1)
        return self.parts[:, 1 + self.structure.parent_parts.index(title)]

    def related_pairs(self) -> tuple[Int[np.ndarray, " n"], ...]:
        """Return each pair of parts of one unit's effect, as a row and a column of H.

        The third array numbers the pairs by unit, and within it by `Structure.related_parts`.
        """
        relations = np.array(self.structure.related_parts, int).reshape(-1, 2)
        column, row = (self.parts[:, side].ravel() for side in relations.T)
        number = np.flatnonzero((row >= 0) & (column >= 0))
        return row[number], column[number], number

    @cached_property
    def time(self) -> Int[np.ndarray, " units"]:
        """Each unit's year among `Drift.times`, or 0. A lasting unit has the year to come."""
        time = np.zeros(len(self.term), int)
        if (drift := self.structure.drift) is None:
            return time
        for term_units in self.by_term():
            if term_units.term.is_lasting:
                time[term_units.span] = len(drift.years)
            elif any(self.structure.parents_of(term_units.term)):
                year = term_units.keys // len(term_units.component.links.names) % YEARS_APART
                time[term_units.span] = np.searchsorted(drift.years, year)
        return time

    @cached_property
    def _spans_by_channel(self) -> list[slice]:
        return [term_units.span for term_units in self.by_term() for _ in term_units.term.channels]

    @cached_property
    def slot_unit(self) -> Int[np.ndarray, " slots"]:
        by_channel = (np.arange(span.start, span.stop) for span in self._spans_by_channel)
        return np.concatenate([np.zeros(0, int), *by_channel])

    @cached_property
    def slot_channel(self) -> Int[np.ndarray, " slots"]:
        counts = np.array([span.stop - span.start for span in self._spans_by_channel], int)
        return np.repeat(np.arange(len(counts)), counts)

    @cached_property
    def usual_weights(self) -> Float[np.ndarray, " measures"]:
        """The precision weight that gives each measure's mean variance, or 1 without weights."""
        scores, timetable = self.model.scores, self.records.timetable
        weights = np.ones(len(timetable.measures))
        if scores.precision is not None:
            measure = timetable.measure_at[scores.subject, scores.stage]
            counts = np.bincount(measure, None, len(weights))
            variances = np.bincount(measure, 1 / scores.precision, len(weights))
            np.divide(counts, variances, out=weights, where=counts > 0)
        return weights

    def usual_covariance(
        self, theta: Float[np.ndarray, " theta"]
    ) -> Float[np.ndarray, "measures measures"]:
        """Return the residual covariance of scores that have the `usual_weights`."""
        residual = self.structure.residual
        of_student = residual.student_covariance(theta)
        return weighted(residual.covariance(theta), of_student, self.usual_weights)

    def of_slots(self, name: str) -> Int[np.ndarray, " slots"]:
        """Return each slot's "stage" or "subject"."""
        channels = self.structure.channels
        return np.array([getattr(channel, name) for _, channel in channels], int)[self.slot_channel]


def build_units(model: MixedModel) -> Units:
    """Lay the model out: its records, its terms and parameters, and each term's units."""
    records = build_records(model)
    structure = build_structure(model, records)
    keys = tuple(_keys_of(term, model.component(term.owner)) for term in structure.terms)
    return Units(model, structure, records, keys, find_noise(model, records))


def _keys_of(term: Term, component: Component) -> Int[np.ndarray, " units"]:
    """Return the keys of the term's units. A fading earlier class is a unit even without scores."""
    sources = [(component.links, component.classes)]
    if term.fading and component.earlier:
        sources.append((component.earlier.links, None))
    keys = [
        unit_keys(links, term.stage is None, _links_of(term, links, classes))
        for links, classes in sources
    ]
    return numbered(np.concatenate(keys))[0]


def _links_of(term: Term, links: Memberships, classes: ClassSet | None) -> Int[np.ndarray, " n"]:
    """Return the positions of the links that are of the term's stage and subjects."""
    is_chosen = np.full(len(links), True) if term.stage is None else links.stage == term.stage
    if classes is not None:
        is_chosen &= classes.contains(links)
    chosen = np.flatnonzero(is_chosen)
    subjects = term.subjects or term.event_subjects
    return chosen[np.isin(links.subject[chosen], subjects, kind="table")]


def _parent_keys(children: TermUnits, parents: TermUnits) -> Int[np.ndarray, " children"]:
    """Return the key of each child's parent, or -1 if it has none."""
    part_of = parents.component.part_of
    if parents.term.is_lasting or part_of is None:
        return children.member
    linked, position = children.find(children.component.links)
    keys = np.full(len(children.keys), -1)
    keys[position] = part_of.member[linked]
    return keys
