"""The model of *events*: a later outcome, or whether each test was taken.

An event is a yes if its mean, its units' effects, the student's part and a standard normal add up
to more than 0. The student's part is b'ε + δ, for residuals ε and an intercept δ ~ N(0, τ²).
"""

from dataclasses import dataclass
from types import ModuleType

import numpy as np
from jaxtyping import Bool, Float

from jaxvam.annotations import Numbers
from jaxvam.data.rows import Memberships
from jaxvam.model.blocks import Block, ThetaBlocks
from jaxvam.model.labels import Labels, Parameter
from jaxvam.model.records import Records
from jaxvam.model.residual.base import Residual
from jaxvam.model.specification import ATTENDANCE, OUTCOME, EventModel, MixedModel


@dataclass(frozen=True)
class Probit:
    """The parameters of the student's part of an event, b'ε + δ."""

    name: str
    measures: tuple[int, ...]  # whose residuals bear on the events
    slopes: Block | None  # b, for those measures
    intercept: Block | None  # τ; one event alone cannot show it

    @property
    def blocks(self) -> tuple[Block, ...]:
        return tuple(filter(None, (self.slopes, self.intercept)))

    def student_part(
        self, residual: Residual, theta: Float[Numbers, " theta"], xp: ModuleType = np
    ) -> tuple[Float[Numbers, " measures"] | None, Numbers | float]:
        """Return the covariance of the student's part with each residual, and its variance."""
        variance = 0.0 if self.intercept is None else theta[self.intercept.start] ** 2
        if self.slopes is None:
            return None, variance
        slopes = self.slopes.of(theta)[:, 0]
        measures = np.array(self.measures)
        covariance = residual.completed(theta, xp)[:, measures] @ slopes
        return covariance, variance + slopes @ covariance[measures]

    def parameters(self, labels: Labels) -> dict[Block, list[Parameter]]:
        """Return the names of each block's parameters."""
        names = {}
        if self.slopes is not None:
            sides = (labels.measures[measure] for measure in self.measures)
            names[self.slopes] = [Parameter(f"{self.name} slope", None, side) for side in sides]
        if self.intercept is not None:
            side = (None, self.name)
            names[self.intercept] = [Parameter("student", None, side, side)]
        return names


def build_probit(model: EventModel, records: Records, layout: ThetaBlocks) -> Probit:
    """Add the probit's parameters to θ. A measure gets a slope if a record with events has it."""
    measures: tuple[int, ...] = ()
    if model.depends_on_residuals:
        patterns = np.unique(records.pattern[records.of(model.events)])
        by_place = records.measures[records.pattern_cohort[patterns]]
        measures = tuple(np.unique(by_place[records.patterns[patterns]]).tolist())
    slopes = layout.add("slope", len(measures)) if measures else None
    intercept = layout.add("factor", 1) if model.name == ATTENDANCE else None
    return Probit(model.name, measures, slopes, intercept)


def reach_events(
    model: MixedModel, records: Records, links: Memberships
) -> Bool[np.ndarray, " links"]:
    """Tell which links bear on an event: an outcome's whole record, or an attendance's own test."""
    assert model.events is not None
    key_of = records.of if model.events.name == OUTCOME else model.tests.cells
    return np.isin(key_of(links), key_of(model.events.events), kind="table")
