"""The model of *events*: a later outcome, or whether each test was taken.

An event is a yes if its mean, its units' effects, the student's part and a standard normal add up
to more than 0. The student's part is b'ε + δ, for residuals ε and an intercept δ ~ N(0, τ²).

An outcome that is a *number* is that sum itself, in its own units and without the standard normal.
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
    """The link of the events, and the parameters of the student's part of one, b'ε + δ."""

    name: str
    measures: tuple[int, ...]  # whose residuals bear on the events
    slopes: Block | None  # b, for those measures
    intercept: Block | None  # τ; one yes or no alone cannot show it
    is_number: bool = False  # whether the link is the identity, in place of the probit
    fullest: tuple[tuple[int, ...], ...] = ()  # each cohort's most measures beside one number

    @property
    def noise(self) -> float:
        """The variance that the link adds to the student's part."""
        return 0.0 if self.is_number else 1.0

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

    def least_variance(self, residual: Residual, theta: Float[np.ndarray, " theta"]) -> float:
        """Return the variance that the fullest set of scores leaves of the student's part."""
        covariance, variance = self.student_part(residual, theta)
        explained = [0.0]
        for measures in map(list, self.fullest):
            assert covariance is not None
            of_scores = residual.covariance(theta)[np.ix_(measures, measures)]
            gain = np.linalg.lstsq(of_scores, covariance[measures], rcond=0)[0]
            explained.append(gain @ covariance[measures])
        return float(variance - max(explained))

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
    is_number = model.events.is_number
    measures: tuple[int, ...] = ()
    fullest: dict[int, tuple[int, ...]] = {}
    if model.depends_on_residuals:
        patterns = np.unique(records.pattern[records.of(model.events)])
        cohorts, is_scored = records.pattern_cohort[patterns], records.patterns[patterns]
        by_place = records.measures[cohorts]
        measures = tuple(np.unique(by_place[is_scored]).tolist())
        if is_number and measures:
            by_size = np.argsort(is_scored.sum(1))  # so that a cohort keeps its last and fullest
            fullest = {cohorts[n]: tuple(by_place[n, is_scored[n]].tolist()) for n in by_size}
    slopes = layout.add("slope", len(measures)) if measures else None
    intercept = layout.add("factor", 1) if model.name == ATTENDANCE or is_number else None
    sets = tuple(sorted(set(fullest.values()) - {()}))
    return Probit(model.name, measures, slopes, intercept, is_number, sets)


def reach_events(
    model: MixedModel, records: Records, links: Memberships
) -> Bool[np.ndarray, " links"]:
    """Tell which links bear on an event: an outcome's whole record, or an attendance's own test."""
    assert model.events is not None
    key_of = records.of if model.events.name == OUTCOME else model.tests.cells
    return np.isin(key_of(links), key_of(model.events.events), kind="table")
