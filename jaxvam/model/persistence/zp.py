"""Zero persistence: later years receive nothing."""

from collections.abc import Sequence

import numpy as np

from jaxvam.model.blocks import Block
from jaxvam.model.persistence.base import ByLag, Lags, Persistence
from jaxvam.model.term_layout import Effect


class Zero(Persistence):
    name = "ZP"
    in_words = "a teacher’s effect does not carry over to later years (zero persistence)"
    within = {"decay": False, "VP": False, "rGP": True, "GP": True}
    persists = False

    def later(
        self, targets: Sequence[Effect], step: int, rows: Sequence[int], multipliers: Block | None
    ) -> None:
        return None

    def alphas(self, by_lag: ByLag, lags: Lags) -> Lags:
        return np.eye(len(lags))[0]


MODEL = Zero()
