"""The parameter vector θ, as a row of blocks."""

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

    A "factor" Λ stands for the covariance ΛΛ'. It is a full matrix, so that it can be stepped
    along its own axes (see `search.geometry.chart`). The other kinds are columns of plain numbers;
    a "covariance" holds entries of a matrix that need not be positive definite as a whole.

    A "bounded" number stands for a parameter that moves from a *bound* by the square of the
    number's distance from it, as a variance does from zero. So θ itself is free of constraints.
    A model that has such numbers gives them a subclass, which says what they stand for.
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
        return np.arange(self.start, self.stop).reshape(self.rows, self.columns)

    @property
    def n_free(self) -> int:
        """Its number of parameters: rotations of a factor's columns do not count."""
        return self.rows * self.columns - self.columns * (self.columns - 1) // 2

    @property
    def triangle(self) -> Int[np.ndarray, "rows columns"]:
        """Each entry's place among the parameters; -1 above the diagonal."""
        place = np.full((self.rows, self.columns), -1)
        place[np.tril_indices(self.rows, m=self.columns)] = np.arange(self.n_free)
        return place

    def of(self, theta: Float[Numbers, " theta"]) -> Float[Numbers, "rows columns"]:
        return theta[self.start : self.stop].reshape(self.rows, self.columns)

    def reported(self, theta: Float[Numbers, " theta"], xp: ModuleType) -> Numbers:
        """The paper's parameters: a covariance by the rows of its lower triangle."""
        values = self.of(theta)
        if self.kind != "factor":
            return values[:, 0] ** (2 if self.kind == "deviation" else 1)
        if self.columns < self.rows:
            return xp.concatenate([values[0] ** 2, values[1:, 0] / values[0]])
        return (values @ values.T)[np.tril_indices(self.rows)]

    def entries(
        self, reported: Float[Numbers, " free"], before: Float[Numbers, " start"], xp: ModuleType
    ) -> Numbers:
        """The way back, given the entries of θ before this block."""
        if self.kind != "factor":
            return xp.sqrt(reported) if self.kind == "deviation" else reported
        if self.columns < self.rows:
            return xp.sqrt(reported[0]) * xp.append(1.0, reported[1:])
        return xp.linalg.cholesky(reported[np.maximum(self.triangle, self.triangle.T)]).ravel()

    def reported_sizes(self, sizes: Float[np.ndarray, " theta"]) -> Float[np.ndarray, " free"]:
        """The typical size of each reported parameter, given that of each entry of θ."""
        if self.kind == "factor" and self.columns == self.rows:
            size = self.of(sizes)[:, 0]
            return np.outer(size, size)[np.tril_indices(self.rows)]
        return self.reported(sizes, np)

    def nearest_bounds(self, theta: Float[np.ndarray, " theta"]) -> Float[np.ndarray, " rows"]:
        """Of a "bounded" block."""
        return np.zeros(self.rows)


AnyBlock = TypeVar("AnyBlock", bound=Block)


class Layout:
    """Hands out consecutive blocks."""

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
    """rate ** lag. A negative rate has no fractional power, so there its sign is dropped."""
    return rate ** int(lag) if float(lag).is_integer() else abs(rate) ** lag


def new_part(rho: Tree, complement: Tree, gap: float, xp: ModuleType) -> Tree:
    """√(1 − ρ^(2 gap)) from ±√(1 − ρ²), without the loss of digits near ρ = ±1."""
    if float(gap).is_integer():
        return complement * xp.sqrt(1.0 + sum(rho ** (2 * k) for k in range(1, int(gap))))
    square = xp.clip(complement**2, 1e-30, 1 - 1e-15)
    return complement * xp.sqrt(-xp.expm1(gap * xp.log1p(-square)) / square)


def lag_between(times: tuple[float, ...], first: int, second: int) -> float:
    # Rounded, so that 2019.3 - 2019.1 and 2019.5 - 2019.3 are one lag.
    return round(abs(times[second] - times[first]), 9)


def pairs_without(together: Bool[np.ndarray, "n n"]) -> frozenset[tuple[int, int]]:
    """The pairs below the diagonal, the later first, that are not together."""
    return frozenset((i, j) for i, j in np.argwhere(np.tril(~together, -1)).tolist())
