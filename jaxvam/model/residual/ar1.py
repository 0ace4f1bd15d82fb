"""Residuals that correlate ρ ** lag, times a correlation for each pair of subjects."""

from types import ModuleType

import numpy as np
from jaxtyping import Float

from jaxvam.annotations import Numbers
from jaxvam.model.blocks import lag_power
from jaxvam.model.residual.correlated import Correlated, Correlation, lags_between


class Autoregressive(Correlated):
    name = "ar1"
    simpler = ("intercept", "diagonal")
    within = {"toeplitz": False, "unstructured": False}
    uses_gaps = True

    @classmethod
    def keys(cls, subjects: tuple[int, int], lag: float) -> tuple[Correlation | None, ...]:
        across = Correlation(subjects, 0.0) if subjects[0] != subjects[1] else None
        return across, Correlation((), None) if lag else None

    def correlation_matrix(self, values: Float[Numbers, " values"], xp: ModuleType) -> Numbers:
        by_subjects, by_time = self.index
        lags, index = np.unique(lags_between(self.timetable), return_inverse=True)
        powers: list = [lag_power(values[by_time.max()], lag) for lag in lags[1:]]
        return values[by_subjects] * xp.stack([values[0], *powers])[index.reshape(by_time.shape)]

    @classmethod
    def example_correlations(cls, lag: Float[np.ndarray, "n n"]) -> Float[np.ndarray, "n n"]:
        return 0.6**lag


MODEL = Autoregressive
