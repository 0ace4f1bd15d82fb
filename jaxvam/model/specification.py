"""A mixed model as a value: all that a family's builder hands over to be fitted.

The model is y = Xβ + Zu + ε. Each `Component` adds columns to Z, and the residual model gives the
covariance of ε. Nothing here says which family built it, or what its groupings are.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxvam.data.covariate_errors import CovariateErrors
from jaxvam.data.fixed_columns import FixedColumns
from jaxvam.data.rows import Events, Memberships, Observations
from jaxvam.data.tests import Tests
from jaxvam.model.fading import PlacedLinks
from jaxvam.model.persistence.base import Persistence
from jaxvam.model.residual.base import Residual

OUTCOME = "outcome"  # one event for each student, such as graduation
ATTENDANCE = "attendance"  # an event for each test, which was taken or missed


@dataclass(frozen=True)
class ClassSet:
    """A set of classes. A *class* is one member's students in one year, stage and subject."""

    stage_bits: Int[np.ndarray, "years_and_next members subjects"]

    @classmethod
    def of(cls, links: Memberships, tests: Tests) -> "ClassSet":
        """Return the set of the classes that these links are to."""
        bits = np.zeros((len(tests.years) + 1, len(links.names), tests.n_subjects), np.int32)
        np.bitwise_or.at(bits, (links.year, links.member, links.subject), 1 << links.stage)
        return cls(bits)

    def contains(self, links: Memberships) -> Bool[np.ndarray, " links"]:
        return self.stage_bits[links.year, links.member, links.subject] >> links.stage & 1 > 0

    def complement(self) -> "ClassSet":
        return ClassSet(~self.stage_bits)


class LastingPart(NamedTuple):
    """A part of a component's effects that stays with the member from year to year."""

    name: str
    drifts: bool  # whether it changes slowly, as in `model.drift`
    subjects: tuple[int, ...] | None = None  # those that have it; None for all


class PartOf(NamedTuple):
    """Says that a component's effects are reported within another's, as a school's in a class's."""

    name: str  # of the other component
    member: Int[
        np.ndarray, " links"
    ]  # this component's member for each of the other's links, or -1


@dataclass(frozen=True)
class Component:
    """One source of random effects, such as the teachers or the schools."""

    name: str  # that its variance parameters go by
    grouping: str  # whose members it has; components that divide one grouping's classes share it
    links: Memberships  # all the grouping's links; each column of `slopes` has a random slope
    persistence: Persistence
    recurs: bool = False  # whether a member has one effect for all years, and not one in each
    classes: ClassSet | None = None  # the grouping's classes that belong to it; None for all
    is_baseline: bool = False  # whether its effects are classes' levels, and not their growth
    lasting: LastingPart | None = None
    part_of: PartOf | None = None
    earlier: PlacedLinks | None = None  # links of earlier years that reach the scores, and fade

    def own_links(self) -> Memberships:
        """Return the links to its own classes."""
        if self.classes is None:
            return self.links
        return self.links.take(self.classes.contains(self.links))


@dataclass(frozen=True)
class EventModel:
    """A probit that is fitted together with the scores. See `model.probit`."""

    name: str  # `OUTCOME` or `ATTENDANCE`
    events: Events
    depends_on_residuals: bool  # whether it has slopes on the residuals of the student's scores
    is_tied_to_effects: bool  # whether a unit's effect on it correlates with those on the scores


class SlopeShrinkage(NamedTuple):
    """What keeps slopes that are corrected for errors from being mostly noise."""

    most_error: float  # the largest share of any combination of covariates that counts as error
    columns: tuple[int, ...]  # of X, whose slopes have a normal prior around 0
    deviation: float  # of that prior


@dataclass(frozen=True)
class MixedModel:
    """A whole model with its data."""

    tests: Tests
    n_students: int
    scores: Observations
    x: FixedColumns
    # A student's scores are correlated where their year and stage have the same code here.
    cohorts: Int[np.ndarray, "years stages"]
    components: tuple[Component, ...]  # the first is the one that the fit is for
    residual: type[Residual]
    reml: bool = False
    are_subjects_correlated: bool = True  # that is, a unit's effects in two subjects
    # The paper counts all of R and every later year's effect as parameters, even if no score
    # shows one. Data with subjects or grades always leaves some unseen, so there they do not count.
    keeps_unseen_parameters: bool = False
    events: EventModel | None = None
    covariate_errors: CovariateErrors | None = None
    shrinkage: SlopeShrinkage | None = None
    pins_slopes: bool = False  # whether slopes come from within the first component's members

    @property
    def links(self) -> dict[str, Memberships]:
        """Each grouping's links."""
        return {component.grouping: component.links for component in self.components}

    @property
    def earlier(self) -> dict[str, PlacedLinks]:
        """Each grouping's links of earlier years, if its effects fade."""
        return {c.grouping: c.earlier for c in self.components if c.earlier is not None}

    def component(self, name: str) -> Component:
        return next(component for component in self.components if component.name == name)
