"""Which kinds of score a model has, and which of them one student can have together."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxvam.model.blocks import lag_between


class Measure(NamedTuple):
    """A subject at one stage, in whichever year. It is a row of the residual covariance R."""

    subject: int
    stage: int


@dataclass(frozen=True)
class Timetable:
    """A model's measures. It holds no student's data, and can be hashed."""

    times: tuple[float, ...]  # of the stages
    measures: tuple[Measure, ...]  # the subject varies slowest
    apart: frozenset[tuple[int, int]]  # pairs of measures, the later first, that no record has
    is_whole: bool  # whether some record has all measures, so that R must be positive definite
    span: int  # the most stages at which one cohort is tested
    n_subjects: int  # with any that have no measure, since their scores are only covariates

    @cached_property
    def subjects(self) -> Int[np.ndarray, " measures"]:
        return np.array([measure.subject for measure in self.measures], int)

    @cached_property
    def stages(self) -> Int[np.ndarray, " measures"]:
        return np.array([measure.stage for measure in self.measures], int)

    def mean_by_subject(
        self, values: Float[np.ndarray, " measures"]
    ) -> Float[np.ndarray, " subjects"]:
        """Return the mean of the values over each subject's measures, or 0 where it has none."""
        counts = np.bincount(self.subjects, minlength=self.n_subjects)
        return np.bincount(self.subjects, values, self.n_subjects) / counts.clip(1)

    @cached_property
    def together(self) -> Bool[np.ndarray, "measures measures"]:
        """Whether some record has both measures."""
        together = np.ones((len(self.measures),) * 2, bool)
        for i, j in self.apart:
            together[i, j] = together[j, i] = False
        return together

    @cached_property
    def measure_at(self) -> Int[np.ndarray, "subjects stages"]:
        """The number of each measure, or -1 where a subject is not tested."""
        numbers = np.full((self.n_subjects, len(self.times)), -1)
        numbers[self.subjects, self.stages] = np.arange(len(self.measures))
        return numbers

    def later_stages(self, stage: int) -> dict[float, int]:
        """Return this stage and each later one, by the time since this one."""
        return {lag_between(self.times, stage, t): t for t in range(stage, len(self.times))}
