"""Lays out the terms of one component, as its persistence model and its data say."""

import itertools
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Bool

from jaxvam.data.keys import numbered
from jaxvam.data.rows import Memberships
from jaxvam.model.blocks import Block, ThetaBlocks, pairs_without
from jaxvam.model.drift import Drift
from jaxvam.model.exposure import Exposure, find_exposures
from jaxvam.model.fading import Fading, PlacedLinks
from jaxvam.model.persistence import find_persistence
from jaxvam.model.probit import reach_events
from jaxvam.model.records import Records
from jaxvam.model.specification import Component, MixedModel
from jaxvam.model.term_layout import EVENT, Channel, Effect, Reach
from jaxvam.model.terms import Term

Reaches = dict[Effect, Reach | None]


class TermBuilder:
    """Builds one component's terms, and adds their parameters to the layout of θ as it goes."""

    def __init__(
        self, model: MixedModel, component: Component, records: Records, layout: ThetaBlocks
    ) -> None:
        self.model = model
        self.component = component
        self.persistence = component.persistence
        self.records = records
        self.layout = layout
        self.shared: dict[int, Block] = {}  # by subject: parameters that all its terms share
        self.event_subjects: dict[int | None, set[int]] = {}  # by stage: those that reach events
        self.new_term = partial(
            Term,
            title=component.name,
            owner=component.name,
            grouping=component.grouping,
            model=component.persistence,
            part_of=None if component.part_of is None else component.part_of.name,
            is_baseline=component.is_baseline,
        )

    def build(self) -> list[Term]:
        """Return the terms of each stage, then any lasting terms, then any for events alone."""
        links = self.component.own_links()
        if self.model.events is not None:
            self.event_subjects = self._find_event_subjects(links)
        terms = self._score_terms(links) if len(self.model.scores) else []
        return terms + self._event_terms(terms)

    def _score_terms(self, links: Memberships) -> list[Term]:
        assume_all = self.model.keeps_unseen_parameters
        exposures = find_exposures(links, self.records, self.component.recurs, assume_all)
        pooled = {}
        if (lasting := self.component.lasting) is not None:
            is_lasting = lasting.subjects is None or np.isin(links.subject, lasting.subjects)
            of_lasting = links if np.all(is_lasting) else links.take(np.asarray(is_lasting))
            pooled = find_exposures(of_lasting, self.records, True, assume_all)
        self._add_shared([*exposures.values(), *pooled.values()])
        terms = [
            self._term(stage, exposure, subjects, links.slopes.shape[1])
            for stage, exposure in exposures.items()
            for subjects in self._joined_subjects(exposure)
        ]
        return terms + self._lasting_terms(pooled[None], terms, links) if pooled else terms

    def _add_shared(self, exposures: Iterable[Exposure]) -> None:
        """Add the parameters that a subject's terms share, if its effects are seen to persist."""
        persisting = {
            later.subject
            for exposure in exposures
            for first, later in itertools.pairwise(exposure.targets)
            if first.subject == later.subject
        }
        for subject in sorted(persisting):
            if block := self.persistence.add_shared(self.layout):
                self.shared[subject] = block

    def _is_felt(self, target: Effect) -> bool:
        return self.persistence.persists or not target.lag

    def _joined_subjects(self, exposure: Exposure) -> list[list[int]]:
        """Return the sets of subjects that share a term, because some units combine them."""
        felt = [n for n, target in enumerate(exposure.targets) if self._is_felt(target)]
        subject = np.array([exposure.targets[n].subject for n in felt], int)
        is_joined = subject[:, None] == subject
        if self.model.are_subjects_correlated:
            is_joined |= exposure.together[np.ix_(felt, felt)]
        for _ in range(len(felt).bit_length()):  # join also through third subjects
            is_joined = is_joined @ is_joined
        sets = {tuple(np.unique(subject[row]).tolist()) for row in is_joined}
        return [list(subjects) for subjects in sorted(sets)]

    def _term(
        self, stage: int | None, exposure: Exposure, subjects: list[int], n_slopes: int
    ) -> Term:
        """Return the term of these subjects at this stage, or at all stages if it is None."""
        persistence = self.persistence
        lags_by_subject = {
            subject: persistence.shown_lags(
                [t.lag for t in exposure.targets if t.subject == subject]
            )
            for subject in subjects
        }
        event_subjects: tuple[int, ...] = ()
        if self.model.events is not None and self.model.events.is_tied_to_effects:
            event_subjects = tuple(s for s in subjects if s in self.event_subjects.get(stage, ()))
        event = [EVENT] if event_subjects else []
        has_one_effect = not (n_slopes or self.component.lasting or event or len(subjects) > 1)
        is_column = persistence.may_be_column and has_one_effect
        effects, rows, slopes = [], [], []
        for subject, lags in lags_by_subject.items():
            effects += [Effect(subject, lag) for lag in persistence.own_lags(lags)]
            factor_lags = lags if is_column else persistence.factor_lags(lags)
            rows += [Effect(subject, lag) for lag in factor_lags]
            if not (persistence.has_later_effects and lags[0]):  # see `_channels`
                slopes += [Effect(subject, lags[0], slope) for slope in range(n_slopes)]
        rows += slopes
        n_rows = len(rows + event)
        factor = self.layout.add("factor", n_rows, 1 if is_column else n_rows)

        reach: Reaches = {}
        multipliers: dict[int, Block] = {}
        for subject, lags in lags_by_subject.items():
            targets = [Effect(subject, lag) for lag in lags]
            own_rows = [rows.index(target) for target in targets if target in rows]
            block = self.shared.get(subject)
            if not is_column:
                n_later = len(lags) - 1
                block = persistence.add_multipliers(
                    self.layout, n_later, block, factor, own_rows[0]
                )
            reach[targets[0]] = Reach(own_rows[0])
            for step in range(1, len(lags)):
                reach[targets[step]] = persistence.later(targets, step, own_rows, block)
            if block:
                multipliers[subject] = block
        channels = [
            channel
            for first, subject in exposure.contacts
            if subject in subjects
            for channel in self._channels(first, subject, rows, reach)
        ]
        mixed = {way.mixture.subject for way in reach.values() if way and way.mixture}
        return self.new_term(
            stage=stage,
            factor=factor,
            rows=(*rows, *event),
            effects=(*effects, *slopes, *event),
            apart=frozenset() if is_column else pairs_without(_together(exposure, rows, reach)),
            reach=tuple(reach.items()),
            channels=tuple(channels),
            multipliers=tuple(multipliers.items()),
            mixers=tuple((subject, self.shared[subject]) for subject in sorted(mixed)),
            event_subjects=event_subjects,
        )

    def _channels(
        self, first: int, subject: int, rows: list[Effect], reach: Reaches
    ) -> list[Channel]:
        """Return the channels of the links at stage `first`: the plain one, and one for each slope.

        A slope persists as its intercept does. A later effect of its own carries no slope.
        """
        timetable = self.records.timetable
        by_stage: list[Reach | None] = [None] * len(timetable.times)
        for lag, stage in timetable.later_stages(first).items():
            by_stage[stage] = reach.get(Effect(subject, lag))
        channels = [Channel(first, subject, None, tuple(by_stage))]
        reached = [first] if self.persistence.has_later_effects else range(len(by_stage))
        for n, row in enumerate(rows):
            if row.subject == subject and row.slope is not None:
                carried = (
                    way._replace(row=n) if way and stage in reached else None
                    for stage, way in enumerate(by_stage)
                )
                channels.append(Channel(first, subject, row.slope, tuple(carried)))
        return channels

    def _lasting_terms(
        self, pooled: Exposure, yearly: list[Term], links: Memberships
    ) -> list[Term]:
        """Return the terms of the lasting part, given its exposure over all years and stages."""
        lasting = self.component.lasting
        assert lasting is not None
        terms = []
        for subjects in self._joined_subjects(pooled):
            if self.persistence.has_later_effects:
                term: Term | None = self._term(None, pooled, subjects, n_slopes=0)
            else:
                term = self._following_term(pooled, subjects, yearly)
            if term is not None:
                terms.append(replace(term, title=lasting.name, part_of=self.component.name))
        return self._with_drift(terms, links) if terms and lasting.drifts else terms

    def _following_term(
        self, pooled: Exposure, subjects: list[int], yearly: list[Term]
    ) -> Term | None:
        """Return a lasting term with one effect a subject, which persists as `yearly` terms do."""
        carriers = [
            channel
            for term in yearly
            for channel in term.channels
            if channel.slope is None and Effect(channel.subject, 0.0) in term.rows
        ]
        rows = tuple(Effect(s, 0.0) for s in subjects if any(c.subject == s for c in carriers))
        if not rows:
            return None
        row_of = {row.subject: n for n, row in enumerate(rows)}
        channels = tuple(
            _with_ways(channel, row=row_of[channel.subject])
            for channel in carriers
            if channel.subject in row_of
        )
        felt = {
            target: Reach(row_of[target.subject]) if self._is_felt(target) else None
            for target in pooled.targets
            if target.subject in row_of
        }
        return self.new_term(
            stage=None,
            factor=self.layout.add("factor", len(rows), len(rows)),
            rows=rows,
            effects=rows,
            apart=pairs_without(_together(pooled, list(rows), felt)),
            reach=tuple((row, Reach(n)) for n, row in enumerate(rows)),
            channels=channels,
        )

    def _with_drift(self, terms: list[Term], links: Memberships) -> list[Term]:
        """Return the lasting terms with one drift, and with their channels divided by year."""
        tests = self.model.tests
        is_taught = tests.count(links).sum(0) > 0  # by stage and year
        years = np.flatnonzero(is_taught.any(0))
        if self.component.earlier is not None:
            years = np.union1d(years, self.component.earlier.links.year)
        times = (*tests.times[years].tolist(), float(tests.times[-1]) + 1)
        drift = Drift("bounded", self.layout.size, 1, 1, tuple(years.tolist()), times)
        self.layout.append(drift)

        def by_year(channels: tuple[Channel, ...]) -> tuple[Channel, ...]:
            return tuple(
                _with_ways(channel, time=time)._replace(year=year)
                for time, year in enumerate(drift.years)
                for channel in channels
                if is_taught[channel.stage, year]
            )

        return [replace(term, channels=by_year(term.channels), drift=drift) for term in terms]

    def _find_event_subjects(self, links: Memberships) -> dict[int | None, set[int]]:
        links = links.take(reach_events(self.model, self.records, links))
        n_subjects = self.model.tests.n_subjects
        by_stage: dict[int | None, set[int]] = {}
        for contact in numbered(links.stage * n_subjects + links.subject)[0].tolist():
            stage, subject = divmod(contact, n_subjects)
            by_stage.setdefault(None if self.component.recurs else stage, set()).add(subject)
        return by_stage

    def _event_terms(self, built: list[Term]) -> list[Term]:
        """Return terms for the links to events that none of the `built` terms carries."""
        terms = []
        for stage, subjects in self.event_subjects.items():
            carried = {s for term in built if term.stage == stage for s in term.event_subjects}
            if subjects - carried:
                term = self.new_term(
                    model=find_persistence("ZP"),
                    stage=stage,
                    factor=self.layout.add("factor", 1),
                    rows=(EVENT,),
                    effects=(EVENT,),
                    event_subjects=tuple(sorted(subjects - carried)),
                )
                terms.append(term)
        return terms


def with_earlier_channels(term: Term, earlier: PlacedLinks, fading: Fading) -> Term:
    """Return the term with a channel for each way in which its classes reach a later score."""
    links = earlier.links
    chosen = slice(None) if term.stage is None else links.stage == term.stage
    columns = (earlier.row_subject, earlier.row_stage, earlier.when, links.subject)
    keys = [column[chosen] for column in columns]
    shape = [int(key.max(initial=0)) + 1 for key in keys]
    contacts = np.flatnonzero(np.bincount(np.ravel_multi_index(keys, shape)))
    n_stages = len(term.channels[0].reach)
    years = term.drift.years if term.drift else [None]
    channels = []
    for subject, stage, when, source in np.transpose(np.unravel_index(contacts, shape)).tolist():
        for time, year in enumerate(years):
            for row, effect in enumerate(term.rows):
                if effect.subject == source:
                    way = Reach(row, time=time, when=when)
                    reach = tuple(way if t == stage else None for t in range(n_stages))
                    channels.append(
                        Channel(stage, subject, effect.slope, reach, year, when, source)
                    )
    return replace(term, channels=(*term.channels, *channels), fading=fading) if channels else term


def _with_ways(channel: Channel, **changes: Any) -> Channel:
    """Return the channel with these fields changed in each of its reaches."""
    return channel._replace(reach=tuple(way and way._replace(**changes) for way in channel.reach))


def _together(exposure: Exposure, rows: list[Effect], reach: Reaches) -> Bool[np.ndarray, "n n"]:
    """Tell which pairs of a factor's rows some unit shows. A slope is shown with its intercept."""
    ways = map(reach.get, exposure.targets)
    shown_row = np.array([-1 if way is None else way.row for way in ways])
    intercept_row = np.array([rows.index(row._replace(slope=None)) for row in rows])
    shows = intercept_row[:, None] == shown_row
    return shows @ exposure.together @ shows.T
