"""The base of the residual models that have a deviation for each measure, and few correlations."""

from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxvam.annotations import Numbers
from jaxvam.model.blocks import Block, ThetaBlocks, lag_between
from jaxvam.model.labels import Labels, Parameter, plain_number
from jaxvam.model.residual.base import Covariance, Residual
from jaxvam.model.timetable import Timetable


class Correlation(NamedTuple):
    """One correlation parameter."""

    subjects: tuple[int, ...]  # the later first; none if all subjects share it
    lag: float | None  # None for any lag but 0


@dataclass(frozen=True)
class Correlated(Residual):
    fewest_years = 2

    correlation: Block | None = None
    correlations: tuple[Correlation, ...] = ()

    @classmethod
    def keys(cls, subjects: tuple[int, int], lag: float) -> tuple[Correlation | None, ...]:
        """Return the parameters behind the correlation of two measures; None stands for a 1."""
        raise NotImplementedError

    @classmethod
    def _all_keys(cls, timetable: Timetable) -> list[list[tuple]]:
        subjects = timetable.subjects.tolist()
        return [
            [cls.keys((max(a, b), min(a, b)), lag) for b, lag in zip(subjects, row, strict=True)]
            for a, row in zip(subjects, lags_between(timetable).tolist(), strict=True)
        ]

    @classmethod
    def build(cls, layout: ThetaBlocks, timetable: Timetable) -> Self:
        every = cls._all_keys(timetable)
        shown = {key for i, j in np.argwhere(timetable.together) for key in every[i][j] if key}
        keys = tuple(sorted(shown, key=lambda key: (key.subjects, key.lag is None, key.lag)))
        deviations = layout.add("deviation", len(timetable.measures))
        block = layout.add("correlation", len(keys)) if keys else None
        return cls(timetable, (deviations,), correlation=block, correlations=keys)

    @property
    def blocks(self) -> tuple[Block, ...]:
        return (*self.own, *filter(None, [self.correlation]))

    @cached_property
    def index(self) -> Int[np.ndarray, "keys measures measures"]:
        """The parameter of each of an entry's `keys`, counted from 1.

        It is 0 where the key is None, and one past the parameters where no record shows the key.
        """
        place = {None: 0} | {key: n for n, key in enumerate(self.correlations, 1)}
        keys = self._all_keys(self.timetable)
        index = [[[place.get(key, len(place)) for key in entry] for entry in row] for row in keys]
        return np.moveaxis(np.array(index), -1, 0)

    @cached_property
    def defined(self) -> Bool[np.ndarray, "measures measures"]:
        return self.index.max(0) <= len(self.correlations)

    def covariance(self, theta: Float[Numbers, " theta"], xp: ModuleType = np) -> Numbers:
        if self.correlation is None:
            return super().covariance(theta, xp)
        deviation = theta[self.own_entries]
        values = xp.concatenate([xp.ones(1), self.correlation.of(theta)[:, 0], xp.zeros(1)])
        return xp.outer(deviation, deviation) * self.correlation_matrix(values, xp)

    def correlation_matrix(self, values: Float[Numbers, " values"], xp: ModuleType) -> Numbers:
        """Return the correlations of all measures, given the `values` that `index` points at."""
        return values[self.index[0]]

    def parameters(self, labels: Labels) -> dict[Block, list[Parameter]]:
        def named(subjects: tuple[int, ...], lag: float | None) -> Parameter:
            first, second = [labels.subjects[subject] for subject in subjects] or [None, None]
            row = (first, None if lag is None else plain_number(lag))
            return Parameter("correlation", None, row, (second, None))

        names = super().parameters(labels)
        if self.correlation:
            names[self.correlation] = [named(*key) for key in self.correlations]
        return names

    def set_near(self, theta: Float[np.ndarray, " theta"], covariance: Covariance) -> None:
        super().set_near(theta, covariance)
        if self.correlation:
            in_time, across = self.rough_correlations(covariance)
            step = np.diff(np.array(self.timetable.times)[np.unique(self.timetable.stages)]).mean()
            theta[self.correlation.index[:, 0]] = [
                (in_time if key.lag != 0 else 1) * (across if len(set(key.subjects)) > 1 else 1)
                if key.subjects
                else in_time ** (1 / step)
                for key in self.correlations
            ]


def lags_between(timetable: Timetable) -> Float[np.ndarray, "measures measures"]:
    stages = timetable.stages.tolist()
    return np.array([[lag_between(timetable.times, s, t) for s in stages] for t in stages])
