"""What stands for R where there are no scores."""

from types import ModuleType
from typing import Self

import numpy as np
from jaxtyping import Float

from jaxvam.annotations import Numbers
from jaxvam.model.blocks import ThetaBlocks
from jaxvam.model.residual.base import Covariance, Residual
from jaxvam.model.timetable import Timetable


class Unscored(Residual):
    name = "none"
    fewest_years = 0

    @classmethod
    def build(cls, layout: ThetaBlocks, timetable: Timetable) -> Self:
        return cls(timetable, ())

    @property
    def student_apart(self) -> frozenset[tuple[int, int]]:
        return frozenset()

    def covariance(self, theta: Float[Numbers, " theta"], xp: ModuleType = np) -> Numbers:
        return xp.zeros((0, 0))

    def set_near(self, theta: Float[np.ndarray, " theta"], covariance: Covariance) -> None:
        pass
