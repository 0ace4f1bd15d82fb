"""A teacher's lasting effect that drifts: years s and t correlate ρ^|s − t|, with ρ in [0, 1].

A unit has a copy of the lasting latent vector for each year. A year's lasting part is ρ times
that of the year before, plus a new part from that year's copy.
"""

import itertools
from dataclasses import dataclass
from types import ModuleType

import numpy as np
from jaxtyping import Float

from jaxvam.annotations import Numbers
from jaxvam.model.blocks import Fraction, lag_power, new_part

FIRST_GUESS = 0.8  # of ρ, where a search starts


@dataclass(frozen=True)
class Drift(Fraction):
    """The parameter ρ, with the years that it runs over."""

    years: tuple[int, ...] = ()  # those with classes that have a lasting part
    times: tuple[float, ...] = ()  # of those years, and then of the year after the data's last

    def weights(self, theta: Float[Numbers, " theta"], xp: ModuleType) -> Numbers:
        """Return each copy's weight at each of `times`. The year to come lacks its new part."""
        angle = theta[self.start]
        rho = xp.cos(angle) ** 2
        complement = xp.sin(angle) * xp.sqrt(1 + rho)
        copies = np.eye(len(self.times), len(self.years))
        rows = [copies[0]]
        for new, (before, time) in zip(copies[1:], itertools.pairwise(self.times), strict=True):
            gap = round(time - before, 9)
            rows.append(lag_power(rho, gap) * rows[-1] + new_part(rho, complement, gap, xp) * new)
        return xp.stack(rows)
