"""What a residual model tells the rest of the package: above all R, one record's covariance.

R has a row for each *measure*: a subject at one stage. The defaults here make R diagonal.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import ClassVar, Self, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from jaxvam.annotations import Numbers
from jaxvam.model.blocks import Block, ThetaBlocks, pairs_without
from jaxvam.model.labels import Labels, Parameter
from jaxvam.model.timetable import Timetable

Covariance: TypeAlias = Float[np.ndarray, "measures measures"]
Times: TypeAlias = Float[np.ndarray, " stages"]

EXAMPLE_ACROSS_SUBJECTS = 0.7  # a correlation


@dataclass(frozen=True)
class Residual:
    """A model of R, with the blocks of θ that hold its parameters."""

    name: ClassVar[str]
    simpler: ClassVar[tuple[str, ...]] = ("ar1", "intercept")  # models to advise in its place
    # These two are as in `Persistence`.
    within: ClassVar[Mapping[str, bool]] = {}
    holds: ClassVar[Mapping[str, bool]] = {}

    fewest_years: ClassVar[int] = 1
    is_correlated: ClassVar[bool] = True
    student_effects: ClassVar[tuple[str, ...]] = ()  # in each subject
    has_parameters_by_lag: ClassVar[bool] = False  # so that it matters which gaps are equal
    uses_gaps: ClassVar[bool] = False  # whether the lengths of the gaps between years matter
    is_one_block: ClassVar[bool] = False  # whether `own` is all of R, and not just variances

    timetable: Timetable
    own: tuple[Block, ...]  # R's factor or entries, or what gives each measure's variance
    student: Block | None = None  # the factor of a student's effects

    @classmethod
    def build(cls, layout: ThetaBlocks, timetable: Timetable) -> Self:
        """Add the model's parameters to θ, and return it."""
        return cls(timetable, tuple(layout.add("factor", 1) for _ in timetable.measures))

    @property
    def blocks(self) -> tuple[Block, ...]:
        return self.own

    @property
    def own_entries(self) -> slice:
        return slice(self.own[0].start, self.own[-1].stop)

    @cached_property
    def student_design(self) -> Float[np.ndarray, "measures effects"]:
        """How a student's intercept, at the first stage, and slope reach each subject's scores."""
        times = np.array(self.timetable.times)[self.timetable.stages]
        both = np.column_stack([np.ones_like(times), times - times.min()])
        both = both[:, : len(self.student_effects)]
        is_own = self.timetable.subjects[:, None] == np.arange(self.timetable.n_subjects)
        return (is_own[:, :, None] * both[:, None, :]).reshape(len(times), -1)

    @cached_property
    def student_apart(self) -> frozenset[tuple[int, int]]:
        """Pairs of a student's effects, the later first, in subjects that no record combines."""
        reaches = self.student_design != 0
        return pairs_without(reaches.T @ self.timetable.together @ reaches)

    @cached_property
    def defined(self) -> Bool[np.ndarray, "measures measures"]:
        """Which entries of R the parameters give. No record shows the rest, which are arbitrary."""
        return np.ones_like(self.timetable.together)

    def covariance(self, theta: Float[Numbers, " theta"], xp: ModuleType = np) -> Numbers:
        """Return R, measures by measures. `xp` is numpy or jax.numpy."""
        return xp.diag(theta[self.own_entries] ** 2)

    def student_covariance(self, theta: Float[Numbers, " theta"], xp: ModuleType = np) -> Numbers:
        """Return the part of R that is due to the student's own intercept and slope, if any."""
        if self.student is None:
            return xp.zeros(self.timetable.together.shape)
        loading = self.student_design @ self.student.of(theta)
        return loading @ loading.T

    def completed(self, theta: Float[Numbers, " theta"], xp: ModuleType = np) -> Numbers:
        """Return R with its entries that are not `defined` filled in.

        Two measures that no record has are taken to be independent, given the measures between.
        """
        matrix = self.covariance(theta, xp)
        order = np.argsort(self.timetable.stages, kind="stable")
        for n, measure in enumerate(order):
            is_before = np.isin(np.arange(len(order)), order[:n])
            known = np.flatnonzero(is_before & self.defined[measure])
            is_unknown = is_before & ~self.defined[measure]
            if is_unknown.any():
                slopes = xp.linalg.solve(matrix[np.ix_(known, known)], matrix[measure, known])
                row = slopes @ matrix[known]
                is_filled = np.outer(np.arange(len(order)) == measure, is_unknown)
                matrix = xp.where(is_filled, row, xp.where(is_filled.T, row[:, None], matrix))
        return matrix

    def own_sizes(self, deviation: Float[np.ndarray, " measures"]) -> Float[np.ndarray, " rows"]:
        """Return the typical size of each row of `own`, for scores with these deviations."""
        return deviation

    def parameters(self, labels: Labels) -> dict[Block, list[Parameter]]:
        """Return the names of the parameters in each of its blocks."""
        variances = (Parameter("residual", None, side, side) for side in labels.measures)
        return {block: [next(variances) for _ in range(block.rows)] for block in self.own}

    def set_near(self, theta: Float[np.ndarray, " theta"], covariance: Covariance) -> None:
        """Set its entries of θ so as to come near this R, and be valid."""
        theta[self.own_entries] = np.sqrt(np.diag(covariance))

    def rough_correlations(self, covariance: Covariance) -> tuple[float, float]:
        """Return a typical correlation over time and one across subjects, to start a search from.

        They are kept within limits at which their products make a valid matrix.
        """
        subjects = self.timetable.subjects
        deviation = np.sqrt(np.diag(covariance))
        correlations = covariance / np.outer(deviation, deviation)

        def mean(pairs: np.ndarray) -> float:
            values = correlations[np.tril(self.timetable.together & pairs, -1)]
            return values.mean().clip(0.05, 0.9) if len(values) else 0.05

        in_time = mean(subjects[:, None] == subjects)
        return in_time, min(0.9, mean(subjects[:, None] != subjects) / np.sqrt(in_time))

    # Simulation. These methods share no code with `covariance`, which they help to test.

    @classmethod
    def example(cls, times: Times, gap: float, n_subjects: int) -> Covariance:
        """Return a typical true R. `gap` is the least time between stages."""
        variance = example_variances(len(times))
        between = cls.example_correlations(abs(times[:, None] - times) / gap)
        within = np.sqrt(np.outer(variance, variance)) * np.where(np.eye(len(times)), 1.0, between)
        return across_subjects(within, n_subjects, EXAMPLE_ACROSS_SUBJECTS)

    @classmethod
    def example_correlations(cls, lag: Float[np.ndarray, "n n"]) -> Float[np.ndarray, "n n"]:
        raise NotImplementedError


def example_variances(n_stages: int) -> Times:
    return 0.7 * (1 + 0.15 * np.cos(2 * np.arange(n_stages)))


def across_subjects(covariance: np.ndarray, n_subjects: int, correlation: float) -> np.ndarray:
    """Return the matrix that has this covariance in each subject, the subject varying slowest."""
    return np.kron(np.where(np.eye(n_subjects), 1.0, correlation), covariance)
