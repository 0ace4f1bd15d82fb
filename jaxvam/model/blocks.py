"""The parameter vector θ, as a row of blocks."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxvam.annotations import Numbers, Tree

Kind = Literal["factor", "covariance", "deviation", "correlation", "multiplier", "rate"]


@dataclass(frozen=True)
class Block:
    """A stretch of θ, read row by row as a matrix.

    A "factor" Λ stands for the covariance ΛΛ'. It is a full matrix, so that it can be stepped
    along its own axes (see `search.geometry.chart`). The other kinds are columns of plain numbers;
    a "covariance" holds entries of a matrix that need not be positive definite as a whole.
    """

    kind: Kind
    start: int
    rows: int
    columns: int = 1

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

    def of(self, theta: Float[Numbers, " theta"]) -> Float[Numbers, "rows columns"]:
        return theta[self.start : self.stop].reshape(self.rows, self.columns)


class Layout:
    """Hands out consecutive blocks."""

    def __init__(self) -> None:
        self.blocks: list[Block] = []

    def add(self, kind: Kind, rows: int, columns: int = 1) -> Block:
        self.blocks.append(Block(kind, self.blocks[-1].stop if self.blocks else 0, rows, columns))
        return self.blocks[-1]


def lag_power(rate: Tree, lag: float) -> Tree:
    """rate ** lag. A negative rate has no fractional power, so there its sign is dropped."""
    return rate ** int(lag) if float(lag).is_integer() else abs(rate) ** lag


def lag_between(times: tuple[float, ...], first: int, second: int) -> float:
    # Rounded, so that 2019.3 - 2019.1 and 2019.5 - 2019.3 are one lag.
    return round(abs(times[second] - times[first]), 9)


def pairs_without(together: Bool[np.ndarray, "n n"]) -> frozenset[tuple[int, int]]:
    """The pairs below the diagonal, the later first, that are not together."""
    return frozenset((i, j) for i, j in np.argwhere(np.tril(~together, -1)).tolist())
