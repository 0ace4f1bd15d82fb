"""A variance for each measure, and for each student an intercept in each subject."""

from dataclasses import replace
from functools import cached_property
from types import ModuleType
from typing import ClassVar, Self

import numpy as np
from jaxtyping import Bool, Float

from jaxvam.annotations import Numbers
from jaxvam.model.blocks import Block, ThetaBlocks
from jaxvam.model.labels import Labels, Parameter, triangle
from jaxvam.model.residual.base import (
    EXAMPLE_ACROSS_SUBJECTS,
    Covariance,
    Residual,
    Times,
    across_subjects,
    example_variances,
)
from jaxvam.model.timetable import Timetable


class Intercept(Residual):
    name = "intercept"
    simpler: ClassVar[tuple[str, ...]] = ("ar1", "diagonal")
    within = {"growth": True, "unstructured": False}
    fewest_years = 2
    student_effects: ClassVar[tuple[str, ...]] = ("intercept",)
    example_student = ((0.4, 0.0), (0.0, 0.0))  # the covariance of an intercept and a slope

    student: Block

    @classmethod
    def build(cls, layout: ThetaBlocks, timetable: Timetable) -> Self:
        size = len(cls.student_effects) * timetable.n_subjects
        return replace(super().build(layout, timetable), student=layout.add("factor", size, size))

    @property
    def blocks(self) -> tuple[Block, ...]:
        return (*self.own, self.student)

    @cached_property
    def defined(self) -> Bool[np.ndarray, "measures measures"]:
        is_alike = self.timetable.subjects[:, None] == self.timetable.subjects
        return is_alike @ self.timetable.together @ is_alike

    def covariance(self, theta: Float[Numbers, " theta"], xp: ModuleType = np) -> Numbers:
        return super().covariance(theta, xp) + self.student_covariance(theta, xp)

    def parameters(self, labels: Labels) -> dict[Block, list[Parameter]]:
        names = self.student_effects if len(self.student_effects) > 1 else [None]
        sides = [(subject, name) for subject in labels.subjects for name in names]
        return super().parameters(labels) | {self.student: triangle("student", None, sides)}

    def set_near(self, theta: Float[np.ndarray, " theta"], covariance: Covariance) -> None:
        variances = np.diag(covariance)
        subjects = self.timetable.subjects
        in_time, across = self.rough_correlations(covariance)
        by_subject = [variances[subjects == s] for s in range(self.timetable.n_subjects)]
        shared = np.array([min(in_time * part.mean(), 0.9 * part.min()) for part in by_subject])
        root = np.linalg.cholesky(across + (1 - across) * np.eye(len(shared)))
        sizes = np.diag([1.0, 0.3][: len(self.student_effects)])
        factor = np.kron(np.sqrt(shared)[:, None] * root, sizes)
        furthest = self.student_design.max(0)
        theta[self.student.index] = factor / np.where(furthest > 0, furthest, 1)[:, None]
        theta[self.own_entries] = np.sqrt(variances - shared[subjects])

    @classmethod
    def example(cls, times: Times, gap: float, n_subjects: int) -> Covariance:
        lag = (times - times[0]) / gap
        design = np.column_stack([np.ones(len(times)), lag / max(lag.max(), 1)])
        shared = design @ np.array(cls.example_student) @ design.T
        noise = np.diag(np.tile(0.4 * example_variances(len(times)), n_subjects))
        return across_subjects(shared, n_subjects, EXAMPLE_ACROSS_SUBJECTS) + noise


MODEL = Intercept
