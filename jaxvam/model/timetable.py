"""Which scores there are, and which ever meet in one record."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxvam.model.blocks import lag_between


class Measure(NamedTuple):
    subject: int
    stage: int  # a grade or, without `grade=`, a year


@dataclass(frozen=True)
class Timetable:
    times: tuple[float, ...]  # of the stages
    measures: tuple[Measure, ...]  # the rows of R, the subject varying slowest
    apart: frozenset[tuple[int, int]]  # pairs of measures, the later first, that no record has
    is_whole: bool  # whether all of R is one pattern's block, and so must be positive definite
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
        together = np.ones((len(self.measures),) * 2, bool)
        for i, j in self.apart:
            together[i, j] = together[j, i] = False
        return together

    @cached_property
    def measure_at(self) -> Int[np.ndarray, "subjects stages"]:
        """-1 where a subject is not tested."""
        table = np.full((self.n_subjects, len(self.times)), -1)
        table[self.subjects, self.stages] = np.arange(len(self.measures))
        return table

    def later_stages(self, stage: int) -> dict[float, int]:
        """This stage and each later one, by the time since."""
        return {lag_between(self.times, stage, t): t for t in range(stage, len(self.times))}
