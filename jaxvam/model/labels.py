"""What the paper's parameters are called, in the order of `model.parameters`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from jaxvam.annotations import Label
from jaxvam.model.blocks import Block
from jaxvam.model.exposure import Effect
from jaxvam.model.persistence import Term
from jaxvam.model.residual import STUDENT_EFFECTS
from jaxvam.model.structure import Structure

if TYPE_CHECKING:
    from jaxvam.roster.roster import Roster

Side = tuple[Label, Label]  # a subject, which is None if there are none, and a stage, lag or name


class Parameter(NamedTuple):
    component: str
    stage: Label
    row: Side = (None, None)
    column: Side = (None, None)

    @property
    def name(self) -> str:
        stage = "" if self.stage is None else f"[{self.stage}]"
        place = ", ".join(filter(None, map(spell, (self.row, self.column))))
        return f"{self.component}{stage}" + (f"({place})" if place else "")


def spell(side: Side) -> str:
    return " ".join(str(part) for part in side if part is not None)


def plain_number(value: float) -> float:
    return int(value) if float(value).is_integer() else value


@dataclass(frozen=True)
class Labels:
    structure: Structure
    stages: Sequence[Label]
    subjects: Sequence[Label]
    slopes: Sequence[str]

    @classmethod
    def of(cls, structure: Structure, roster: Roster) -> Labels:
        subjects = [None] if roster.subjects is None else roster.subjects.tolist()
        return cls(structure, roster.stages.tolist(), subjects, roster.options.slopes)

    def stage(self, stage: int | None) -> Label:
        return None if stage is None else self.stages[stage]

    def effect(self, stage: int | None, effect: Effect) -> Side:
        """By the stage of its scores or, if the units recur, by the years since contact."""
        subject = self.subjects[effect.subject]
        if effect.slope is not None:
            return subject, self.slopes[effect.slope]
        if stage is None:
            return subject, plain_number(effect.lag)
        return subject, self.stages[self.structure.timetable.later_stages(stage)[effect.lag]]

    @property
    def measures(self) -> list[Side]:
        return [(self.subjects[s], self.stages[t]) for s, t in self.structure.timetable.measures]

    @property
    def parameters(self) -> list[Parameter]:
        labelled = self._of_residual()
        for term in self.structure.terms:
            labelled |= self._of_term(term)
        return [parameter for block in self.structure.blocks for parameter in labelled[block]]

    def _of_term(self, term: Term) -> dict[Block, list[Parameter]]:
        stage = self.stage(term.stage)
        component = "persistence" if term.grouping == "teacher" else f"{term.grouping} persistence"

        def alphas(subject: int) -> list[Parameter]:
            first, *later = (
                self.effect(term.stage, Effect(subject, t)) for t in term.lags(subject)
            )
            return [Parameter(component, stage, each, first) for each in later]

        effects = [self.effect(term.stage, effect) for effect in term.effects]
        labelled = {term.factor: _triangle(term.component, stage, effects)}
        if term.is_column:
            labelled[term.factor] += alphas(term.subjects[0])
        for subject, block in term.multipliers:
            rate = Parameter(component, None, (self.subjects[subject], None))
            labelled[block] = [rate] if block.kind == "rate" else alphas(subject)
        return labelled

    def _of_residual(self) -> dict[Block, list[Parameter]]:
        residual, measures = self.structure.residual, self.measures
        pairs = zip(*residual.entries, strict=True)
        own = [
            Parameter("residual", None, measures[i], measures[j])
            for i, j in pairs
            if i == j or residual.kind == "unstructured"
        ]
        labelled = {residual.own[0]: own}
        if len(residual.own) > 1:
            labelled = {block: [one] for block, one in zip(residual.own, own, strict=True)}
        if residual.student:
            names = STUDENT_EFFECTS["growth"] if residual.kind == "growth" else [None]
            sides = [(subject, name) for subject in self.subjects for name in names]
            labelled[residual.student] = _triangle("student", None, sides)
        if residual.correlation:
            labelled[residual.correlation] = []
            for subjects, lag in residual.correlations:
                first, second = [self.subjects[subject] for subject in subjects] or [None, None]
                row = (first, None if lag is None else plain_number(lag))
                labelled[residual.correlation].append(
                    Parameter("correlation", None, row, (second, None))
                )
        return labelled


def _triangle(component: str, stage: Label, sides: Sequence[Side]) -> list[Parameter]:
    return [
        Parameter(component, stage, row, column)
        for i, row in enumerate(sides)
        for column in sides[: i + 1]
    ]
