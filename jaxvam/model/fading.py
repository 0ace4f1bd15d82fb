"""How the effects of a student's earlier classes fade, where earlier scores are covariates.

The slopes on earlier scores carry nearly all of an earlier score forward, but only a part of an
earlier class's effect stays with the student. So the effects of the last tested year enter a score
once more, with a coefficient α between −1 and 0. The effects of a year without tests are in no
earlier score, so they enter with the part that stays, which is 1 + α. A test that has no
earlier score in its own subject takes the classes of the subject that predicts it best.
"""

from dataclasses import dataclass
from types import ModuleType
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxvam.annotations import Numbers
from jaxvam.data.rows import Memberships
from jaxvam.model.blocks import Fraction

# When a class was taught, as seen from a score. These are positions in `Fading.weights`.
NOW, LAST_TESTED, UNTESTED = 0, 1, 2
FIRST_ALPHA = -0.5  # where a search starts


@dataclass(frozen=True)
class Fading(Fraction):
    """The parameter α."""

    sign = -1

    def weights(self, theta: Float[Numbers, " theta"], xp: ModuleType = np) -> Numbers:
        """Return the coefficients of effects from `NOW`, `LAST_TESTED` and `UNTESTED`."""
        alpha = self.reported(theta, xp)
        return xp.concatenate([xp.ones(1), alpha, 1 + alpha])


@dataclass(frozen=True)
class EarlierLinks(Memberships):
    """Links of earlier years. Some stand at another stage than their own, to share its variance."""

    # Whether the link's class is apart from the one that its member really had there in that year.
    is_apart: Bool[np.ndarray, " rows"]


class PlacedLinks(NamedTuple):
    """One grouping's links, each with the row that it reaches, which may be of a later test."""

    links: Memberships
    row: Int[np.ndarray, " links"]
    row_subject: Int[np.ndarray, " links"]
    row_stage: Int[np.ndarray, " links"]
    when: Int[np.ndarray, " links"]  # `NOW`, `LAST_TESTED` or `UNTESTED`
