"""An R whose every entry is a parameter of its own."""

from functools import cached_property
from types import ModuleType
from typing import Self

import numpy as np
from jaxtyping import Bool, Float

from jaxvam.annotations import Numbers
from jaxvam.model.blocks import Block, ThetaBlocks
from jaxvam.model.labels import Labels, Parameter
from jaxvam.model.residual.base import Covariance, Residual
from jaxvam.model.timetable import Timetable


class Unstructured(Residual):
    name = "unstructured"
    is_one_block = True

    @classmethod
    def build(cls, layout: ThetaBlocks, timetable: Timetable) -> Self:
        n = len(timetable.measures)
        if timetable.is_whole:
            return cls(timetable, (layout.add("factor", n, n),))
        # A factor would make all of R positive definite, where only the patterns' blocks must be.
        return cls(timetable, (layout.add("covariance", n * (n + 1) // 2 - len(timetable.apart)),))

    @cached_property
    def _entries(self) -> tuple[np.ndarray, ...]:
        """The rows and columns of its parameters."""
        return np.tril(self.timetable.together).nonzero()

    @property
    def _is_factor(self) -> bool:
        return self.own[0].kind == "factor"

    @cached_property
    def defined(self) -> Bool[np.ndarray, "measures measures"]:
        return self.timetable.together

    def covariance(self, theta: Float[Numbers, " theta"], xp: ModuleType = np) -> Numbers:
        values = self.own[0].of(theta)
        if self._is_factor:
            return values @ values.T
        index = np.zeros(self.defined.shape, int)
        index[self._entries] = index[self._entries[::-1]] = np.arange(len(values))
        return xp.where(self.defined, values[index, 0], 0.0)

    def own_sizes(self, deviation: Float[np.ndarray, " measures"]) -> Float[np.ndarray, " rows"]:
        return deviation if self._is_factor else np.outer(deviation, deviation)[self._entries]

    def parameters(self, labels: Labels) -> dict[Block, list[Parameter]]:
        sides = labels.measures
        pairs = zip(*self._entries, strict=True)
        return {self.own[0]: [Parameter("residual", None, sides[i], sides[j]) for i, j in pairs]}

    def set_near(self, theta: Float[np.ndarray, " theta"], covariance: Covariance) -> None:
        theta[self.own_entries] = (
            np.linalg.cholesky(covariance).ravel() if self._is_factor else covariance[self._entries]
        )

    @classmethod
    def example_correlations(cls, lag: Float[np.ndarray, "n n"]) -> Float[np.ndarray, "n n"]:
        loading = 0.62 + 0.12 * np.sin(2 * np.arange(len(lag)))
        return np.outer(loading, loading) + 0.3 * 0.5**lag


MODEL = Unstructured
