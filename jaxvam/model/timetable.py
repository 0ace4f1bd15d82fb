"""Which kinds of score a model has, and which of them one student can have together."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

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

    @cached_property
    def subjects(self) -> Int[np.ndarray, " measures"]:
        return np.array([measure.subject for measure in self.measures], int)

    @cached_property
    def stages(self) -> Int[np.ndarray, " measures"]:
        return np.array([measure.stage for measure in self.measures], int)

    @property
    def n_subjects(self) -> int:
        return self.measures[-1].subject + 1 if self.measures else 0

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
