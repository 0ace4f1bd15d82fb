"""Residual models: from parameters to the covariance R of one record's scores."""

from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxvam.annotations import Numbers
from jaxvam.errors import DataError
from jaxvam.model.blocks import Block, Layout, lag_between, lag_power, pairs_without
from jaxvam.model.timetable import Timetable

FEWEST_YEARS = {"intercept": 2, "ar1": 2, "toeplitz": 2, "compound": 2, "growth": 3}
STUDENT_EFFECTS = {"intercept": ("intercept",), "growth": ("intercept", "slope")}
CORRELATED = ("ar1", "toeplitz", "compound")


class Correlation(NamedTuple):
    """One correlation parameter. AR(1)'s ρ, which all subjects share, has no subjects."""

    subjects: tuple[int, ...]  # the later first
    lag: float | None  # None for any lag but 0


@dataclass(frozen=True)
class Residual:
    kind: str
    timetable: Timetable
    own: tuple[Block, ...]  # R's factor or entries, or what gives each measure's variance
    student: Block | None = None  # the factor of a student's intercept (and slope) in each subject
    correlation: Block | None = None
    correlations: tuple[Correlation, ...] = ()

    @property
    def blocks(self) -> tuple[Block, ...]:
        return (*self.own, *filter(None, (self.student, self.correlation)))

    @cached_property
    def entries(self) -> tuple[Int[np.ndarray, " n"], ...]:
        """The rows and columns of an unstructured R's parameters."""
        return np.tril(self.timetable.together).nonzero()

    @cached_property
    def student_design(self) -> Float[np.ndarray, "measures effects"]:
        """How a student's intercept, at the first stage, and slope reach each subject's scores."""
        times = np.array(self.timetable.times)[self.timetable.stages]
        both = np.column_stack([np.ones_like(times), times - times.min()])
        both = both[:, : len(STUDENT_EFFECTS.get(self.kind, ()))]
        is_own = self.timetable.subjects[:, None] == np.arange(self.timetable.n_subjects)
        return (is_own[:, :, None] * both[:, None, :]).reshape(len(times), -1)

    @cached_property
    def student_apart(self) -> frozenset[tuple[int, int]]:
        """Pairs of a student's effects, the later first, in subjects that no record combines."""
        reaches = self.student_design != 0
        return pairs_without(reaches.T @ self.timetable.together @ reaches)

    @cached_property
    def defined(self) -> Bool[np.ndarray, "measures measures"]:
        """The entries that the parameters give. The others are never shown, and are arbitrary."""
        together = self.timetable.together
        if self.kind == "unstructured":
            return together
        if self.kind in CORRELATED:
            return self._correlation_index.max(0) <= len(self.correlations)
        is_alike = self.timetable.subjects[:, None] == self.timetable.subjects
        return is_alike @ together @ is_alike | (self.kind == "diagonal")

    def covariance(self, theta: Float[Numbers, " theta"], xp: ModuleType = np) -> Numbers:
        """R, measures by measures. `xp` is numpy or jax.numpy."""
        values = self.own[0].of(theta)
        if self.own[0].kind == "covariance":
            index = np.zeros(self.defined.shape, int)
            index[self.entries] = index[self.entries[::-1]] = np.arange(len(values))
            return xp.where(self.defined, values[index, 0], 0.0)
        if self.kind == "unstructured":
            return values @ values.T
        deviation = theta[self.own[0].start : self.own[-1].stop]
        covariance = xp.outer(deviation, deviation) * self._correlation_matrix(theta, xp)
        if self.student is None:
            return covariance
        loading = self.student_design @ self.student.of(theta)
        return covariance + loading @ loading.T

    def _correlation_matrix(self, theta: Float[Numbers, " theta"], xp: ModuleType) -> Numbers:
        if self.correlation is None:
            return xp.eye(len(self.timetable.measures))
        values = xp.concatenate([xp.ones(1), self.correlation.of(theta)[:, 0], xp.zeros(1)])
        by_subjects, by_time = self._correlation_index
        if self.kind != "ar1":
            return values[by_subjects]
        lags, index = np.unique(_lags(self.timetable), return_inverse=True)
        powers: list = [lag_power(values[by_time.max()], lag) for lag in lags[1:]]
        return values[by_subjects] * xp.stack([values[0], *powers])[index.reshape(by_time.shape)]

    @cached_property
    def _correlation_index(self) -> Int[np.ndarray, "2 measures measures"]:
        """The two factors of each entry: 0 for none, else its parameter from 1, or past them."""
        place = {None: 0} | {key: n for n, key in enumerate(self.correlations, 1)}
        keys = _correlation_keys(self.kind, self.timetable)
        index = [[[place.get(key, len(place)) for key in pair] for pair in row] for row in keys]
        return np.moveaxis(np.array(index), -1, 0)


def _lags(timetable: Timetable) -> Float[np.ndarray, "measures measures"]:
    stages = timetable.stages.tolist()
    return np.array([[lag_between(timetable.times, s, t) for s in stages] for t in stages])


def _correlation_keys(kind: str, timetable: Timetable) -> list[list[tuple]]:
    """For each pair of measures, the two parameters whose product is its correlation."""

    def keys(first: int, second: int, lag: float) -> tuple[Correlation | None, Correlation | None]:
        subjects = (max(first, second), min(first, second))
        if kind == "ar1":
            across = None if first == second else Correlation(subjects, 0.0)
            return across, Correlation((), None) if lag else None
        if first == second and not lag:
            return None, None
        return Correlation(subjects, None if lag and kind == "compound" else lag), None

    subjects = timetable.subjects.tolist()
    return [
        [keys(first, second, lag) for second, lag in zip(subjects, row, strict=True)]
        for first, row in zip(subjects, _lags(timetable).tolist(), strict=True)
    ]


def build_residual(layout: Layout, kind: str, timetable: Timetable) -> Residual:
    n = len(timetable.measures)
    if timetable.span < FEWEST_YEARS.get(kind, 1):
        raise DataError(
            f"residual={kind!r} needs at least {FEWEST_YEARS[kind]} years, and the data has "
            f"{timetable.span}. Use residual='unstructured'."
        )
    if kind == "unstructured" and timetable.is_whole:
        return Residual(kind, timetable, (layout.add("factor", n, n),))
    if kind == "unstructured":  # a factor would ask for more than the patterns do
        count = n * (n + 1) // 2 - len(timetable.apart)
        return Residual(kind, timetable, (layout.add("covariance", count),))
    if kind in CORRELATED:
        every = _correlation_keys(kind, timetable)
        shown = {key for i, j in np.argwhere(timetable.together) for key in every[i][j] if key}
        keys = tuple(sorted(shown, key=lambda key: (key.subjects, key.lag is None, key.lag)))
        deviations = layout.add("deviation", n)
        block = layout.add("correlation", len(keys)) if keys else None
        return Residual(kind, timetable, (deviations,), correlation=block, correlations=keys)
    own = tuple(layout.add("factor", 1) for _ in range(n))
    size = len(STUDENT_EFFECTS.get(kind, ())) * timetable.n_subjects
    return Residual(kind, timetable, own, layout.add("factor", size, size) if size else None)
