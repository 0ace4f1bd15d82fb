"""Reduced generalized persistence: a current effect, and one for all later years."""

import numpy as np

from jaxvam.model.persistence.base import ByLag, Lags, Persistence
from jaxvam.model.persistence.gp import example_covariance


class Reduced(Persistence):
    name = "rGP"
    in_words = (
        "a teacher has one effect in the year taught and another in all later years "
        "(reduced generalized persistence)"
    )
    simpler = ("VP", "CP")
    within = {"GP": True}
    has_later_effects = True

    def own_lags(self, lags: list[float]) -> list[float]:
        return lags[: 1 if lags[0] else 2]

    def example(self, lags: Lags, gap: float, stage: int) -> ByLag:
        return example_covariance(np.sign(lags))

    def implied(self, by_lag: ByLag, lags: Lags) -> ByLag:
        step = np.arange(len(lags)).clip(max=1)
        return by_lag[np.ix_(step, step)]


MODEL = Reduced()
