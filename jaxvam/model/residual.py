"""Residual models: from parameters to the covariance R of one student's scores."""

from dataclasses import dataclass
from types import ModuleType

import numpy as np
from jaxtyping import Float

from jaxvam.annotations import Numbers
from jaxvam.errors import DataError
from jaxvam.model.blocks import Block, Layout, lag_between, lag_power

FEWEST_YEARS = {"intercept": 2, "ar1": 2, "toeplitz": 2, "compound": 2, "growth": 3}


@dataclass(frozen=True)
class Residual:
    kind: str
    times: tuple[float, ...]
    yearly: tuple[Block, ...]  # R's factor, or what gives each year's variance
    student: Block | None = None  # the factor of a student's intercept (and slope)
    correlation: Block | None = None

    @property
    def blocks(self) -> tuple[Block, ...]:
        return (*self.yearly, *filter(None, (self.student, self.correlation)))

    @property
    def student_design(self) -> Float[np.ndarray, "years effects"]:
        """How a student's intercept, at the first year, and slope reach the scores."""
        elapsed = np.array(self.times) - self.times[0]
        both = np.column_stack([np.ones_like(elapsed), elapsed])
        return both[:, : self.student.rows if self.student else 0]

    def covariance(self, theta: Float[Numbers, " theta"], xp: ModuleType = np) -> Numbers:
        """R, years by years. `xp` is numpy or jax.numpy."""
        if self.kind == "unstructured":
            factor = self.yearly[0].of(theta)
            return factor @ factor.T
        deviation = theta[self.yearly[0].start : self.yearly[-1].stop]
        covariance = xp.outer(deviation, deviation) * self._correlations(theta, xp)
        if self.student is None:
            return covariance
        loading = self.student_design @ self.student.of(theta)
        return covariance + loading @ loading.T

    def _correlations(self, theta: Float[Numbers, " theta"], xp: ModuleType) -> Numbers:
        years = range(len(self.times))
        if self.correlation is None:
            return xp.eye(len(years))
        values, lags = self.correlation.of(theta)[:, 0], distinct_lags(self.times)
        if self.kind == "ar1":
            values = xp.stack([lag_power(values[0], lag) for lag in lags])
        position = {0.0: 0} | {lag: min(i + 1, len(values)) for i, lag in enumerate(lags)}
        index = [[position[lag_between(self.times, s, t)] for s in years] for t in years]
        return xp.concatenate([xp.ones(1), values])[np.array(index)]


def distinct_lags(times: tuple[float, ...]) -> list[float]:
    return sorted({lag_between(times, s, t) for t in range(len(times)) for s in range(t)})


def build_residual(layout: Layout, kind: str, times: tuple[float, ...]) -> Residual:
    n_years = len(times)
    if n_years < FEWEST_YEARS.get(kind, 1):
        raise DataError(
            f"residual={kind!r} needs at least {FEWEST_YEARS[kind]} years, and the data has "
            f"{n_years}. Use residual='unstructured'."
        )
    if kind == "unstructured":
        return Residual(kind, times, (layout.add("factor", n_years, n_years),))
    if kind in ("ar1", "toeplitz", "compound"):
        deviations = layout.add("deviation", n_years)
        count = len(distinct_lags(times)) if kind == "toeplitz" else 1
        return Residual(kind, times, (deviations,), correlation=layout.add("correlation", count))
    yearly = tuple(layout.add("factor", 1) for _ in times)
    size = {"diagonal": 0, "intercept": 1, "growth": 2}[kind]
    return Residual(kind, times, yearly, layout.add("factor", size, size) if size else None)
