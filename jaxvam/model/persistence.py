"""Persistence models: how a unit's latent vector reaches its students' scores.

A unit (a teacher, a school) has u ~ N(0, I) and effects Λu. A *channel* is one way in which a link
carries them to the scores of its subject: that of stage t gets what `reach[t]` says. A term has one
channel for each stage and subject of contact, and for each random slope.

With `lasting`, each teacher is a unit too: the *parent* of their units in every year and grade.
"""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxvam.model.blocks import Block, Layout, pairs_without
from jaxvam.model.exposure import Effect, Exposure
from jaxvam.model.timetable import Timetable


class Reach(NamedTuple):
    """What one score receives: θ[multiplier] ** power (or 1) times this row of Λu."""

    row: int
    multiplier: int | None = None
    power: float = 1.0


class Channel(NamedTuple):
    stage: int
    subject: int
    slope: int | None  # the covariate that multiplies the link's weight
    reach: tuple[Reach | None, ...]  # for each stage's score


@dataclass(frozen=True)
class Term:
    """Units that share one covariance: a stage's teachers, or all recurring teachers.

    Subjects that no unit combines, or that are taken as independent, have a term each.
    """

    grouping: str
    persistence: str
    stage: int | None  # None when the units recur
    factor: Block
    rows: tuple[Effect, ...]  # of the factor: by subject and lag, and then the slopes
    apart: frozenset[tuple[int, int]]  # pairs of rows, the later first, that no unit shows together
    reach: tuple[tuple[Effect, Reach | None], ...]  # by subject and lag
    multipliers: tuple[tuple[int, Block], ...]  # a subject's α, or decay's ρ
    channels: tuple[Channel, ...]
    is_lasting: bool = False

    @property
    def component(self) -> str:
        return "lasting" if self.is_lasting else self.grouping

    @property
    def is_column(self) -> bool:
        """VP as one free column σ·(1, α...), which stays finite when σ goes to zero."""
        return self.factor.columns < self.factor.rows

    @property
    def effects(self) -> tuple[Effect, ...]:
        """The rows that a unit is reported by."""
        return self.rows[: self.factor.columns]

    @property
    def subjects(self) -> list[int]:
        return sorted({row.subject for row in self.rows})

    @property
    def spelt_out(self) -> dict[Effect, Reach | None]:
        """The effect on each subject at each lag, whatever the model; and then the slopes."""
        slopes = {row: Reach(n) for n, row in enumerate(self.rows) if row.slope is not None}
        return dict(self.reach) | slopes

    def lags(self, subject: int) -> list[float]:
        return [target.lag for target, _ in self.reach if target.subject == subject]

    def first_row(self, subject: int) -> int:
        """That of the current effect or, if no score shows that, of the earliest."""
        return [row.subject for row in self.rows].index(subject)


@dataclass
class TermBuilder:
    """Lays out the terms of one grouping."""

    layout: Layout
    timetable: Timetable
    grouping: str
    persistence: str
    is_correlated: bool
    n_slopes: int = 0
    has_lasting: bool = False
    rates: dict[int, Block] = field(default_factory=dict)

    def build_terms(self, exposures: Mapping[int | None, Exposure]) -> list[Term]:
        if self.persistence == "decay":
            persisting = {
                later.subject
                for each in exposures.values()
                for first, later in itertools.pairwise(each.targets)
                if first.subject == later.subject
            }
            self.rates = {subject: self.layout.add("rate", 1) for subject in sorted(persisting)}
        terms = [
            self._term(stage, exposure, subjects)
            for stage, exposure in exposures.items()
            if stage is not None or not self.has_lasting
            for subjects in self._joined_subjects(exposure)
        ]
        if not self.has_lasting:
            return terms
        every = exposures[None]
        parents = [self._lasting(every, own, terms) for own in self._joined_subjects(every)]
        return terms + [replace(term, is_lasting=True) for term in parents if term is not None]

    def _lasting(self, exposure: Exposure, subjects: list[int], yearly: list[Term]) -> Term | None:
        """Under GP and rGP it has later effects of its own. Else it goes the current one's way."""
        if self.persistence in ("GP", "rGP"):
            return replace(self, n_slopes=0)._term(None, exposure, subjects)
        carriers = [
            channel
            for term in yearly
            for channel in term.channels
            if channel.slope is None and Effect(channel.subject, 0.0) in term.rows
        ]
        rows = [Effect(s, 0.0) for s in subjects if any(c.subject == s for c in carriers)]
        if not rows:
            return None
        place = {row.subject: n for n, row in enumerate(rows)}
        channels = tuple(
            c._replace(reach=tuple(r and r._replace(row=place[c.subject]) for r in c.reach))
            for c in carriers
            if c.subject in place
        )
        felt = {
            target: Reach(place[target.subject])
            if self.persistence != "ZP" or not target.lag
            else None
            for target in exposure.targets
            if target.subject in place
        }
        return Term(
            self.grouping, self.persistence, None, self.layout.add("factor", len(rows), len(rows)),
            tuple(rows), pairs_without(_together(exposure, rows, felt)),
            tuple((row, Reach(n)) for n, row in enumerate(rows)), (), channels,
        )  # fmt: skip

    def _joined_subjects(self, exposure: Exposure) -> list[list[int]]:
        felt = [n for n, t in enumerate(exposure.targets) if self.persistence != "ZP" or not t.lag]
        subject = np.array([exposure.targets[n].subject for n in felt], int)
        joined = subject[:, None] == subject
        if self.is_correlated:
            joined |= exposure.together[np.ix_(felt, felt)]
        for _ in range(len(felt).bit_length()):
            joined = joined @ joined
        return [
            list(each) for each in sorted({tuple(np.unique(subject[r]).tolist()) for r in joined})
        ]

    def _own_lags(self, lags: list[float]) -> list[float]:
        """Of the lags with scores, those at which a unit has an effect of its own."""
        if self.persistence == "GP":
            return lags
        if self.persistence == "rGP":
            return lags[: 1 if lags[0] else 2]
        return lags[:1]

    def _term(self, stage: int | None, exposure: Exposure, subjects: list[int]) -> Term:
        lags = {s: [t.lag for t in exposure.targets if t.subject == s] for s in subjects}
        if self.persistence == "CP":  # later scores alone show the current effect
            lags = {subject: sorted({0.0, *own}) for subject, own in lags.items()}
        is_shared = self.n_slopes or self.has_lasting or len(subjects) > 1  # α, among several rows
        as_column = self.persistence == "VP" and not is_shared
        rows = [
            Effect(subject, lag)
            for subject, own in lags.items()
            for lag in (own if as_column else self._own_lags(own))
        ]
        # A slope persists as its intercept does. Under GP and rGP later effects are free of the
        # current one, so nothing carries the slope beyond the current stage.
        sloped = [s for s in subjects if self.persistence not in ("GP", "rGP") or not lags[s][0]]
        rows += [Effect(s, lags[s][0], slope) for s in sloped for slope in range(self.n_slopes)]
        factor = self.layout.add("factor", len(rows), 1 if as_column else len(rows))
        multipliers = {s: self.rates[s] for s in subjects if s in self.rates}
        if self.persistence == "VP" and not as_column:
            later = {subject: len(own) - 1 for subject, own in lags.items() if len(own) > 1}
            multipliers = {s: self.layout.add("multiplier", n) for s, n in later.items()}
        reach = {
            Effect(subject, lag): self._reach(rows, subject, step, lag, multipliers.get(subject))
            for subject, own in lags.items()
            for step, lag in enumerate(own)
        }
        channels = [
            channel
            for first, subject in exposure.contacts
            if subject in subjects
            for channel in self._channels(first, subject, rows, reach)
        ]
        apart = frozenset() if as_column else pairs_without(_together(exposure, rows, reach))
        return Term(
            self.grouping, self.persistence, stage, factor, tuple(rows),
            apart, tuple(reach.items()), tuple(multipliers.items()),
            tuple(channels),
        )  # fmt: skip

    def _reach(
        self, rows: list[Effect], subject: int, step: int, lag: float, multipliers: Block | None
    ) -> Reach | None:
        own = [n for n, row in enumerate(rows) if row.subject == subject and row.slope is None]
        if step and self.persistence == "ZP":
            return None
        if multipliers is None or not step:
            return Reach(own[min(step, len(own) - 1)])
        if self.persistence == "decay":
            return Reach(own[0], multipliers.start, round(lag - rows[own[0]].lag, 9))
        return Reach(own[0], multipliers.start + step - 1)

    def _channels(
        self, first: int, subject: int, rows: list[Effect], reach: dict[Effect, Reach | None]
    ) -> list[Channel]:
        by_stage: list[Reach | None] = [None] * len(self.timetable.times)
        for lag, stage in self.timetable.later_stages(first).items():
            by_stage[stage] = reach.get(Effect(subject, lag))
        channels = [Channel(first, subject, None, tuple(by_stage))]
        for n, row in enumerate(rows):
            if row.subject == subject and row.slope is not None:
                carrier = rows.index(row._replace(slope=None))
                carried = [r._replace(row=n) if r and r.row == carrier else None for r in by_stage]
                channels.append(Channel(first, subject, row.slope, tuple(carried)))
        return channels


def _together(
    exposure: Exposure, rows: list[Effect], reach: dict[Effect, Reach | None]
) -> Bool[np.ndarray, "rows rows"]:
    """A slope is shown wherever the effect that carries it is."""
    shown_by = [-1 if (r := reach.get(target)) is None else r.row for target in exposure.targets]
    carriers = np.array([rows.index(row._replace(slope=None)) for row in rows])
    shows = carriers[:, None] == np.array(shown_by)
    return shows @ exposure.together @ shows.T
