"""Generalized persistence: an unstructured covariance over the current and all later years."""

import numpy as np

from jaxvam.model.persistence.base import ByLag, Lags, Persistence


def example_covariance(step: Lags) -> ByLag:
    """Return a typical covariance of the effects that lie so many steps after the class."""
    deviation = np.where(step == 0, 1.0, 0.75)
    return np.outer(deviation, deviation) * (0.3 + 0.7 * 0.25 ** abs(step[:, None] - step))


class Generalized(Persistence):
    name = "GP"
    in_words = (
        "a teacher has a separate effect on each later year’s scores (generalized persistence)"
    )
    simpler = ("VP", "CP")
    has_later_effects = has_parameters_by_lag = True

    def own_lags(self, lags: list[float]) -> list[float]:
        return lags

    def example(self, lags: Lags, gap: float, stage: int) -> ByLag:
        return example_covariance(np.arange(len(lags), dtype=float))

    def implied(self, by_lag: ByLag, lags: Lags) -> ByLag:
        return by_lag


MODEL = Generalized()
