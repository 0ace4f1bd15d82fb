"""Terms, and the loadings that take their units' latent vectors to effects.

`model.term_layout` explains units, terms and channels.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType

import numpy as np
from jaxtyping import Float

from jaxvam.annotations import Numbers
from jaxvam.model.blocks import lag_power
from jaxvam.model.fading import NOW
from jaxvam.model.persistence.base import Persistence
from jaxvam.model.term_layout import Effect, Reach, TermLayout


@dataclass(frozen=True, kw_only=True)
class Term(TermLayout):
    """Units that share one covariance, such as a grade's teachers."""

    model: Persistence

    @cached_property
    def n_copies(self) -> int:
        """The copies of u that a unit has: those of its persistence, for each year of any drift."""
        return self.model.count_copies(self) * (len(self.drift.years) if self.drift else 1)

    @property
    def size(self) -> int:
        """The length of a unit's latent vector."""
        return self.n_copies * self.factor.columns

    def loadings(self, theta: Float[np.ndarray, " theta"]) -> Float[np.ndarray, "effects size"]:
        """Return the rows that turn a unit's latent vector into each of `spelt_out`."""
        return Loadings([(self, way) for way in self.spelt_out.values()], self.size).at(theta)


class Loadings:
    """The function from θ to the loadings of some `Reach`es: for each, a row that multiplies u.

    An entry of a row is an entry of θ times a few further numbers: a power of a multiplier, the
    weight of a copy in a mixture, a weight of the drift, and the fading. The tables here say which.
    Position 0 among the powers, and among both kinds of weights, stands for 1.
    """

    def __init__(self, ways: Sequence[tuple[Term, Reach | None]], width: int) -> None:
        self.entry = np.full((len(ways), width), -1)
        self.power_position = np.zeros(len(ways), int)
        self.mixture_position = np.zeros_like(self.entry)
        self.drift_position = np.zeros_like(self.entry)
        self.when = np.array([way.when if way else NOW for _, way in ways], int)
        self.powers: dict[tuple[int, float], int] = {}
        self.mixtures: dict[tuple[Term, Effect], int] = {}  # the position of each one's first copy
        self.drift = next((term.drift for term, _ in ways if term.drift), None)
        self.fading = next((term.fading for term, _ in ways if term.fading), None)
        n_mixture_weights = 1
        for n, (term, way) in enumerate(ways):
            if way is None:
                continue
            n_years = len(term.drift.years) if term.drift else 1
            n_copies = 1 if way.mixture is None else term.n_copies // n_years
            used = np.arange(term.size).reshape(n_years, -1, term.factor.columns)[:, :n_copies]
            self.entry[n, used] = term.factor.index[way.row]
            if way.multiplier is not None:
                power = (way.multiplier, way.power)
                self.power_position[n] = self.powers.setdefault(power, len(self.powers) + 1)
            if way.mixture is not None:
                first = self.mixtures.setdefault((term, way.mixture), n_mixture_weights)
                n_mixture_weights = max(n_mixture_weights, first + n_copies)
                self.mixture_position[n, used] = first + np.arange(n_copies)[:, None]
            if term.drift:
                first = 1 + way.time * n_years
                self.drift_position[n, used] = first + np.arange(n_years)[:, None, None]

    def at(self, theta: Float[Numbers, " theta"], xp: ModuleType = np) -> Numbers:
        """Return the rows at θ. `xp` is numpy or jax.numpy."""
        rows = xp.where(self.entry >= 0, theta[self.entry.clip(0)], 0.0)
        if self.powers:
            powers: list = [lag_power(theta[index], power) for index, power in self.powers]
            rows = rows * xp.stack([xp.ones(()), *powers])[self.power_position, None]
        if self.mixtures:
            terms = dict.fromkeys(term for term, _ in self.mixtures)
            by_term = {term: term.model.mixtures(term, theta, xp) for term in terms}
            weights: list = [by_term[term][effect] for term, effect in self.mixtures]
            rows = rows * xp.concatenate([xp.ones(1), *weights])[self.mixture_position]
        if self.drift:
            rows = rows * xp.append(1.0, self.drift.weights(theta, xp))[self.drift_position]
        if self.fading:
            rows = rows * self.fading.weights(theta, xp)[self.when, None]
        return rows
