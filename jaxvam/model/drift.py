"""A lasting part that drifts: those of years s and t correlate ρ^|s − t|, with one ρ in [0, 1].

A teacher has a copy of the lasting latent vector for each year. A year's lasting part is ρ times
that of the year before, plus a new part from that year's copy.
"""

import itertools
from dataclasses import dataclass
from types import ModuleType
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxvam.annotations import Numbers
from jaxvam.model.blocks import Block, lag_power, new_part

FIRST_GUESS = 0.8


class Seasons(NamedTuple):
    """When the classes that have a lasting part were taught."""

    stages: dict[int, list[int]]  # by year, ascending
    times: tuple[float, ...]  # of those years, and then of the year after the data's last


@dataclass(frozen=True)
class Drift(Block):
    """ρ = cos² θ, which has a bound at each multiple of π/2."""

    years: tuple[int, ...] = ()
    times: tuple[float, ...] = ()  # see `Seasons`

    def nearest_bounds(self, theta: Float[np.ndarray, " theta"]) -> Float[np.ndarray, " rows"]:
        return np.pi / 2 * np.round(self.of(theta)[:, 0] / (np.pi / 2))

    def reported(self, theta: Float[Numbers, " theta"], xp: ModuleType) -> Numbers:
        return xp.cos(self.of(theta)[:, 0]) ** 2

    def entries(
        self, reported: Float[Numbers, " free"], before: Float[Numbers, " start"], xp: ModuleType
    ) -> Numbers:
        return xp.arccos(xp.sqrt(reported))

    def reported_sizes(self, sizes: Float[np.ndarray, " theta"]) -> Float[np.ndarray, " free"]:
        return np.ones(1)

    def weights(self, theta: Float[Numbers, " theta"], xp: ModuleType) -> Numbers:
        """Of the copies, in each of `times`. The year to come lacks its new part."""
        angle, copies = theta[self.start], np.eye(len(self.times), len(self.years))
        rho = xp.cos(angle) ** 2
        complement, rows = xp.sin(angle) * xp.sqrt(1 + rho), [copies[0]]
        for new, (before, time) in zip(copies[1:], itertools.pairwise(self.times), strict=True):
            gap = round(time - before, 9)
            rows.append(lag_power(rho, gap) * rows[-1] + new_part(rho, complement, gap, xp) * new)
        return xp.stack(rows)
