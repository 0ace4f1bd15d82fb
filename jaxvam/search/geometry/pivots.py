"""Coordinates in which a multiplier, an α or a ρ, passes through infinity like any other value.

Loadings σ·(1, α) with σ → 0 and α → ∞ are the ordinary point σα·(1/α, 1) with 1/α → 0. So where
an α is large, it becomes a *pivot*: the search steps in σα and 1/α, and in the other α over it.
That map is its own inverse, and is called a *flip*. It multiplies each entry of θ by a power of
its pivot.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxvam.search.geometry.arrays import Array, Parameters, diagonal_matrix, namespace
from jaxvam.search.geometry.scales import LARGE_GAIN, Scales, Theta

SMALLEST = 1e-6  # of a flipped pivot over its size, which keeps θ finite


class Pivots(NamedTuple):
    owner: Int[Array, " theta"]  # the entry of θ that is each entry's pivot
    power: Parameters  # 0 for an entry with no pivot, and negative for the multipliers
    sizes: Parameters  # the typical size of each multiplier, once flipped; 1 for other entries

    def _of_owner(self, values: Array) -> Array:
        return namespace(values).take_along_axis(values, self.owner, -1)

    def _pivot(self, theta: Array) -> Array:
        """Return the value of each entry's pivot, kept away from zero; or 1 if it has none."""
        xp = namespace(theta)
        values = xp.where(self.power != 0, self._of_owner(theta), 1.0)
        least = SMALLEST * self._of_owner(xp.minimum(self.sizes, 1 / self.sizes))
        return xp.copysign(xp.maximum(abs(values), least), values)

    def _raised(self, pivot: Array) -> Array:
        """Return pivot ** power, with the signs of `lag_power`."""
        xp = namespace(pivot)
        return abs(pivot) ** self.power * xp.where(self.power % 2 == 1, xp.sign(pivot), 1)

    def factor(self, theta: Parameters) -> Parameters:
        """Return what the flip multiplies each entry by."""
        return self._raised(self._pivot(theta))

    def flip(self, theta: Parameters) -> Parameters:
        pivot = self._pivot(theta)
        is_pivot = (self.owner == np.arange(theta.shape[-1])) & (self.power != 0)
        return namespace(theta).where(is_pivot, pivot, theta) * self._raised(pivot)

    def jacobian(self, theta: Parameters) -> Float[Array, "theta theta"]:
        """Return the derivative of the flip at `theta`, with a row for each flipped entry."""
        pivot = self._pivot(theta)
        factor = self._raised(pivot)
        through_pivot = factor * theta * self.power / pivot
        is_owner = self.owner[..., None] == np.arange(theta.shape[-1])
        return diagonal_matrix(factor) + through_pivot[..., None] * is_owner

    def curvature(
        self, theta: Theta, moves: Float[np.ndarray, "n theta"], score: Theta
    ) -> Float[np.ndarray, "n n"]:
        """Return the flip's second derivative along each pair of moves, times `score`."""
        pivot = self._pivot(theta)
        pivot_moves = moves[:, self.owner]
        weight = score * self._raised(pivot) * self.power / pivot
        half = (moves + theta * (self.power - 1) / pivot / 2 * pivot_moves) * weight @ pivot_moves.T
        return half + half.T


class NoPivots(Pivots):
    """The pivots of a model without multipliers, whose flip changes nothing and costs nothing."""

    def flip(self, theta: Parameters) -> Parameters:
        return theta

    def jacobian(self, theta: Parameters) -> Float[Array, "theta theta"]:
        return namespace(theta).eye(theta.shape[-1])


def pivots_at(theta: Parameters, scales: Scales) -> Pivots:
    """In each group of multipliers, make a pivot of the largest in `Paths.gains`, if large."""
    xp = namespace(theta)
    entries = np.arange(theta.shape[-1])
    least, largest = scales.persistence_sizes
    owner = xp.full(theta.shape, entries)
    power = xp.zeros(theta.shape)
    sizes = xp.full(theta.shape, least)
    for paths, is_multiplier, is_loading in scales.multiplier_groups:
        gains = paths.gains(theta)
        strongest = gains.argmax(-1, keepdims=True)
        pivot = xp.asarray(paths.multiplier)[strongest]
        is_large = gains.max(-1, keepdims=True) > LARGE_GAIN
        is_pivot = is_large & (entries == pivot)
        is_divided = is_large & is_multiplier
        is_multiplied = is_large & is_loading
        owner = xp.where(is_divided | is_multiplied, pivot, owner)
        power = xp.where(is_multiplied, xp.asarray(paths.power)[strongest], power)
        power = xp.where(is_divided, -1.0 - is_pivot, power)
        sizes = xp.where(is_divided, largest / xp.asarray(largest)[pivot], sizes)
        sizes = xp.where(
            is_pivot, 1 / xp.minimum(largest, xp.where(is_pivot, abs(theta), 1)), sizes
        )
    return (Pivots if scales.multiplier_groups else NoPivots)(owner, power, sizes)
