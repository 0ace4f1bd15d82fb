"""Complete persistence: every later year receives the current effect whole."""

import numpy as np

from jaxvam.model.persistence.base import ByLag, Lags, Persistence


class Complete(Persistence):
    name = "CP"
    in_words = (
        "a teacher’s effect carries over undiminished to all later years (complete persistence)"
    )
    within = {"decay": False, "VP": False, "rGP": True, "GP": True}
    start_share = 0.5

    def shown_lags(self, lags: list[float]) -> list[float]:
        """Add the lag 0, since later scores show the current effect as well as current ones do."""
        return sorted({0.0, *lags})

    def alphas(self, by_lag: ByLag, lags: Lags) -> Lags:
        return np.ones(len(lags))


MODEL = Complete()
