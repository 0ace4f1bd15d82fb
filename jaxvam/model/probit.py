"""The model of *events*: a later outcome, or whether each test was taken.

An event is a yes if its mean, its teachers' effects, the student's part and a standard normal add
up to more than 0. The student's part is b'ε + δ, for residuals ε and an intercept δ ~ N(0, τ²).
"""

from __future__ import annotations

from dataclasses import dataclass
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool, Float

from jaxvam.annotations import Numbers
from jaxvam.model.blocks import Block, Layout
from jaxvam.model.labels import Labels, Parameter
from jaxvam.model.records import Records
from jaxvam.model.residual.base import Residual

if TYPE_CHECKING:
    from jaxvam.roster.roster import Links, Roster

OUTCOME, ATTENDANCE = "outcome", "attendance"


@dataclass(frozen=True)
class Wanted:
    """What the options and the data ask of a probit."""

    name: str
    measures: tuple[int, ...]  # whose residuals bear on it
    is_joined: bool  # whether a unit's effect on it goes with its effects on scores

    def build(self, layout: Layout) -> Probit:
        slopes = layout.add("slope", len(self.measures)) if self.measures else None
        intercept = layout.add("factor", 1) if self.name == ATTENDANCE else None
        return Probit(self.name, self.measures, slopes, intercept)


@dataclass(frozen=True)
class Probit:
    name: str
    measures: tuple[int, ...]
    slopes: Block | None  # b, for those measures
    intercept: Block | None  # τ; one event alone cannot show it

    @property
    def blocks(self) -> tuple[Block, ...]:
        return tuple(filter(None, (self.slopes, self.intercept)))

    def student_part(
        self, residual: Residual, theta: Float[Numbers, " theta"], xp: ModuleType = np
    ) -> tuple[Float[Numbers, " measures"] | None, Numbers | float]:
        """Its covariance with each residual, and its variance."""
        variance = 0.0 if self.intercept is None else theta[self.intercept.start] ** 2
        if self.slopes is None:
            return None, variance
        slopes, own = self.slopes.of(theta)[:, 0], np.array(self.measures)
        covariance = residual.completed(theta, xp)[:, own] @ slopes
        return covariance, variance + slopes @ covariance[own]

    def parameters(self, labels: Labels) -> dict[Block, list[Parameter]]:
        found, side = {}, (None, self.name)
        if self.slopes is not None:
            sides = (labels.measures[measure] for measure in self.measures)
            found[self.slopes] = [Parameter(f"{self.name} slope", None, each) for each in sides]
        if self.intercept is not None:
            found[self.intercept] = [Parameter("student", None, side, side)]
        return found


def find_wanted(roster: Roster, records: Records) -> Wanted | None:
    """A measure that no record with an event has could show no slope."""
    events, options = roster.events, roster.options
    if events is None or options.event is None:
        return None
    patterns = np.unique(records.pattern[records.of(events)])
    measures = np.unique(
        records.measures[records.pattern_cohort[patterns]][records.patterns[patterns]]
    )
    sloped = () if options.missing == "teacher" else tuple(measures.tolist())
    return Wanted(options.event, sloped, options.missing != "student")


def reach_events(roster: Roster, records: Records, links: Links) -> Bool[np.ndarray, " links"]:
    """An outcome receives all of its record's links, and an attendance those of its test."""
    assert roster.events is not None
    if roster.options.event == OUTCOME:
        return np.isin(records.of(links), records.of(roster.events), kind="table")
    return np.isin(roster.cells(links), roster.cells(roster.events), kind="table")
