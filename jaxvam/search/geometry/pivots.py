"""Coordinates in which an α or a ρ passes through infinity as through any other value.

Loadings σ·(1, α) with σ → 0 and α → ∞ are the ordinary point σα·(1/α, 1) with 1/α → 0. So where
an α is large, it becomes a *pivot*: the search steps in σα and 1/α, and in the other α over it.
That map is its own inverse, and is called a *flip*. It multiplies each entry of θ by a power of
its pivot.
"""

from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Float, Int

from jaxvam.search.geometry.scales import MUCH_LOUDER, Scales, Theta

SMALLEST = 1e-6  # of a flipped pivot over its size, which keeps θ finite

Moves = Float[np.ndarray, "n theta"]


class Pivots(NamedTuple):
    owner: Int[np.ndarray, " theta"]  # each entry's pivot
    power: Theta  # 0 where it has none
    sizes: Theta  # of each α and ρ, once flipped; 1 for the other entries

    def _pivot(self, theta: Theta) -> Theta:
        values = np.where(self.power != 0, theta[self.owner], 1.0)
        least = SMALLEST * np.minimum(self.sizes, 1 / self.sizes)[self.owner]
        return np.copysign(np.maximum(np.abs(values), least), values)

    def factor(self, theta: Theta) -> Theta:
        """Signs follow `lag_power`."""
        pivot = self._pivot(theta)
        return np.abs(pivot) ** self.power * np.where(self.power % 2 == 1, np.sign(pivot), 1)

    def flip(self, theta: Theta) -> Theta:
        is_pivot = (self.owner == np.arange(len(theta))) & (self.power != 0)
        return np.where(is_pivot, self._pivot(theta), theta) * self.factor(theta)

    def push(self, theta: Theta, moves: Moves) -> Moves:
        """The derivative of the flip at `theta`, along each move."""
        through = theta * self.power / self._pivot(theta)
        return (moves + through * moves[:, self.owner]) * self.factor(theta)

    def bend(self, theta: Theta, moves: Moves, score: Theta) -> Float[np.ndarray, "n n"]:
        """The flip's second derivative along each pair of moves, times `score`."""
        pivot, of_pivot = self._pivot(theta), moves[:, self.owner]
        weight = score * self.factor(theta) * self.power / pivot
        half = (moves + theta * (self.power - 1) / pivot / 2 * of_pivot) * weight @ of_pivot.T
        return half + half.T


def pivots_at(theta: Theta, scales: Scales) -> Pivots:
    owner, power = np.arange(len(theta)), np.zeros(len(theta))
    sizes, largest = scales.persistence_sizes.copy()
    for term in scales.structure.terms:
        for subject, block in term.multipliers:
            ways = [
                (way, by) for way, by in scales.leverages[term] if way.multiplier in block.index
            ]
            loudness = [by * abs(theta[way.multiplier]) ** way.power for way, by in ways]
            if max(loudness, default=0) <= MUCH_LOUDER:
                continue
            loudest = ways[np.argmax(loudness)][0]
            own, pivot = block.index[:, 0], cast(int, loudest.multiplier)
            rows = term.factor.index[[row.subject == subject for row in term.rows]]
            owner[own] = owner[rows] = pivot
            power[rows], power[own], power[pivot] = loudest.power, -1, -2
            sizes[own] = largest[own] / largest[pivot]
            sizes[pivot] = 1 / min(largest[pivot], abs(theta[pivot]))
    return Pivots(owner, power, sizes)
