"""What the variance parameters are called in tables."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from jaxvam.annotations import Label
from jaxvam.model.blocks import Block
from jaxvam.model.term_layout import Effect, TermLayout
from jaxvam.model.timetable import Timetable

# A row or column of a covariance: a subject, or None if there are none, and a stage, lag or name.
Side = tuple[Label, Label]


class Parameter(NamedTuple):
    """The parts of a variance parameter's name."""

    component: str
    stage: Label
    row: Side = (None, None)
    column: Side = (None, None)

    @property
    def name(self) -> str:
        """The whole name, such as "teacher[4](math 5, math 4)"."""
        stage = "" if self.stage is None else f"[{self.stage}]"
        sides = ", ".join(filter(None, map(spell, (self.row, self.column))))
        return f"{self.component}{stage}" + (f"({sides})" if sides else "")


def spell(side: Side) -> str:
    return " ".join(str(part) for part in side if part is not None)


def plain_number(value: float) -> float:
    """Return a whole number as an int, so that it is printed without a point."""
    return int(value) if float(value).is_integer() else value


@dataclass(frozen=True)
class Labels:
    """The user's labels for a model's codes. `parameters.labels_of` makes them."""

    timetable: Timetable
    stages: Sequence[Label]
    subjects: Sequence[Label]
    slopes: Sequence[str]
    main: str  # the name of the model's first component
    events: Mapping[Block, Side]  # the label of each term's effect on events, by its block of θ

    def event_of(self, term: TermLayout) -> Side:
        return self.events[term.factor]

    def stage(self, stage: int | None) -> Label:
        return None if stage is None else self.stages[stage]

    def effect(self, stage: int | None, effect: Effect) -> Side:
        """Label an effect by the stage of its scores or, if the units recur, by the years since."""
        subject = self.subjects[effect.subject]
        if effect.slope is not None:
            return subject, self.slopes[effect.slope]
        if stage is None:
            return subject, plain_number(effect.lag)
        return subject, self.stages[self.timetable.later_stages(stage)[effect.lag]]

    def persistence(self, term: TermLayout) -> str:
        """Return the name under which the term's α or ρ is listed."""
        return "persistence" if term.owner == self.main else f"{term.owner} persistence"

    @property
    def measures(self) -> list[Side]:
        measures = self.timetable.measures
        return [(self.subjects[subject], self.stages[stage]) for subject, stage in measures]


def triangle(component: str, stage: Label, sides: Sequence[Side]) -> list[Parameter]:
    """Name the entries of a covariance, by the rows of its lower triangle."""
    return [
        Parameter(component, stage, row, column)
        for i, row in enumerate(sides)
        for column in sides[: i + 1]
    ]
