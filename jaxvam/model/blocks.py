"""The vector θ of variance parameters, cut into blocks such as one covariance or one set of α."""

from dataclasses import dataclass
from types import ModuleType
from typing import ClassVar, Literal, TypeVar

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxvam.annotations import Numbers, Tree

Kind = Literal[
    "factor", "covariance", "deviation", "correlation", "multiplier", "rate", "bounded", "slope"
]


@dataclass(frozen=True)
class Block:
    """A stretch of θ, read row by row as a matrix.

    A "factor" Λ stands for the covariance ΛΛ'. It is a full matrix, and not a triangle, so that
    the search can step along its own axes. The other kinds are columns of plain numbers; a
    "covariance" holds entries of a matrix that need not be positive definite as a whole.

    A "bounded" number stands for a parameter that moves from a *bound* by the square of the
    number's distance from it, as a variance does from zero. So θ itself has no constraints. A
    subclass says what such numbers stand for.

    Where a method takes `xp`, that is numpy or jax.numpy.
    """

    kind: Kind
    start: int
    rows: int
    columns: int = 1

    restarts: ClassVar[tuple[float, ...]] = ()  # values near which a further maximum may lie

    @property
    def stop(self) -> int:
        return self.start + self.rows * self.columns

    @property
    def index(self) -> Int[np.ndarray, "rows columns"]:
        """The position in θ of each entry."""
        return np.arange(self.start, self.stop).reshape(self.rows, self.columns)

    @property
    def n_free(self) -> int:
        """The number of *free* parameters: its entries, less the rotations of a factor."""
        return self.rows * self.columns - self.columns * (self.columns - 1) // 2

    @property
    def triangle(self) -> Int[np.ndarray, "rows columns"]:
        """The position of each entry among the block's parameters, with -1 above the diagonal."""
        position = np.full((self.rows, self.columns), -1)
        position[np.tril_indices(self.rows, m=self.columns)] = np.arange(self.n_free)
        return position

    def of(self, theta: Float[Numbers, " theta"]) -> Float[Numbers, "rows columns"]:
        """Return the block's entries of θ."""
        return theta[self.start : self.stop].reshape(self.rows, self.columns)

    def reported(self, theta: Float[Numbers, " theta"], xp: ModuleType) -> Numbers:
        """Return the parameters that users see: a covariance by the rows of its lower triangle."""
        values = self.of(theta)
        if self.kind != "factor":
            return values[:, 0] ** (2 if self.kind == "deviation" else 1)
        if self.columns < self.rows:  # σ·(1, α...) is reported as σ² and the α
            return xp.concatenate([values[0] ** 2, values[1:, 0] / values[0]])
        return (values @ values.T)[np.tril_indices(self.rows)]

    def entries(
        self, reported: Float[Numbers, " free"], before: Float[Numbers, " start"], xp: ModuleType
    ) -> Numbers:
        """Return the entries of θ that give these parameters. `before` is θ up to this block."""
        if self.kind != "factor":
            return xp.sqrt(reported) if self.kind == "deviation" else reported
        if self.columns < self.rows:
            return xp.sqrt(reported[0]) * xp.append(1.0, reported[1:])
        return xp.linalg.cholesky(reported[np.maximum(self.triangle, self.triangle.T)]).ravel()

    def reported_sizes(self, sizes: Float[np.ndarray, " theta"]) -> Float[np.ndarray, " free"]:
        """Return the typical size of each reported parameter, given that of each entry of θ."""
        if self.kind == "factor" and self.columns == self.rows:
            size = self.of(sizes)[:, 0]
            return np.outer(size, size)[np.tril_indices(self.rows)]
        return self.reported(sizes, np)

    def nearest_bounds(self, theta: Float[np.ndarray, " theta"]) -> Float[np.ndarray, " rows"]:
        """Return, for each entry of a "bounded" block, the nearest value that is a bound."""
        return np.zeros(self.rows)


@dataclass(frozen=True)
class Fraction(Block):
    """A "bounded" number t that stands for cos² t, between 0 and 1, or for −cos² t."""

    sign: ClassVar[int] = 1

    def nearest_bounds(self, theta: Float[np.ndarray, " theta"]) -> Float[np.ndarray, " rows"]:
        return np.pi / 2 * np.round(self.of(theta)[:, 0] / (np.pi / 2))

    def reported(self, theta: Float[Numbers, " theta"], xp: ModuleType) -> Numbers:
        return self.sign * xp.cos(self.of(theta)[:, 0]) ** 2

    def entries(
        self, reported: Float[Numbers, " free"], before: Float[Numbers, " start"], xp: ModuleType
    ) -> Numbers:
        return xp.arccos(xp.sqrt(self.sign * reported))

    def reported_sizes(self, sizes: Float[np.ndarray, " theta"]) -> Float[np.ndarray, " free"]:
        return np.ones(1)


AnyBlock = TypeVar("AnyBlock", bound=Block)


class ThetaBlocks:
    """The blocks of θ so far, to which each part of a model adds its own."""

    def __init__(self) -> None:
        self.blocks: list[Block] = []

    @property
    def size(self) -> int:
        return self.blocks[-1].stop if self.blocks else 0

    def add(self, kind: Kind, rows: int, columns: int = 1) -> Block:
        return self.append(Block(kind, self.size, rows, columns))

    def append(self, block: AnyBlock) -> AnyBlock:
        assert block.start == self.size
        self.blocks.append(block)
        return block


def lag_power(rate: Tree, lag: float) -> Tree:
    """Return rate ** lag. A negative rate has no fractional power, so there its sign is dropped."""
    return rate ** int(lag) if float(lag).is_integer() else abs(rate) ** lag


def new_part(rho: Tree, complement: Tree, gap: float, xp: ModuleType) -> Tree:
    """Return the weight of an autoregression's new part after a gap, which is √(1 − ρ^(2 gap)).

    It is worked out from `complement`, ±√(1 − ρ²), so that no digits are lost near ρ = ±1.
    """
    if float(gap).is_integer():
        return complement * xp.sqrt(1.0 + sum(rho ** (2 * k) for k in range(1, int(gap))))
    square = xp.clip(complement**2, 1e-30, 1 - 1e-15)
    return complement * xp.sqrt(-xp.expm1(gap * xp.log1p(-square)) / square)


def lag_between(times: tuple[float, ...], first: int, second: int) -> float:
    # Rounded, so that 2019.3 - 2019.1 and 2019.5 - 2019.3 are one lag.
    return round(abs(times[second] - times[first]), 9)


def pairs_without(together: Bool[np.ndarray, "n n"]) -> frozenset[tuple[int, int]]:
    """Return the pairs of indices, the larger first, at which the symmetric matrix is False."""
    return frozenset((i, j) for i, j in np.argwhere(np.tril(~together, -1)).tolist())
