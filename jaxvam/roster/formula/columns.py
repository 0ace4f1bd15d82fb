"""The fixed-effect matrix X, held in proportion to the scores."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import DTypeLike

BLOCK = 20_000  # rows of X that are written out at once


@dataclass(frozen=True)
class FixedColumns:
    """Indicators that never overlap, such as a mean for each cell, take one number a score."""

    cell: Int[np.ndarray, " scores"]  # which of those indicators is 1, or -1
    rest: Float[np.ndarray, "scores rest"]  # the other columns
    places: Int[np.ndarray, " fixed"]  # where in X the indicators stand, and then the others

    @classmethod
    def from_dense(cls, x: Float[np.ndarray, "scores fixed"]) -> "FixedColumns":
        return cls.from_entries(len(x), [(np.flatnonzero(c), c[c != 0]) for c in x.T])

    @classmethod
    def from_entries(
        cls, n_scores: int, columns: list[tuple[np.ndarray, np.ndarray]]
    ) -> "FixedColumns":
        """`columns` has the rows and the values that are not zero. Small cells are taken first."""
        owner, cells = np.full(n_scores, -1), []
        for place in sorted(range(len(columns)), key=lambda place: len(columns[place][0])):
            rows, values = columns[place]
            if len(rows) and (values == 1).all() and (owner[rows] < 0).all():
                owner[rows] = place
                cells.append(place)
        others = sorted(set(range(len(columns))) - set(cells))
        rest = np.zeros((n_scores, len(others)))
        for n, place in enumerate(others):
            rest[columns[place][0], n] = columns[place][1]
        cells.sort()
        cell = np.where(owner < 0, -1, np.searchsorted(cells, owner)).astype(np.int32)
        return cls(cell, rest, np.array(cells + others, int))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.cell), len(self.places)

    @property
    def n_cells(self) -> int:
        return len(self.places) - self.rest.shape[1]

    def __getitem__(self, rows: slice | np.ndarray | list[int]) -> Float[np.ndarray, "some fixed"]:
        cell = self.cell[rows]
        x = np.empty((len(cell), len(self.places)))
        x[:, self.places] = np.hstack([cell[:, None] == np.arange(self.n_cells), self.rest[rows]])
        return x

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return self[:]

    def __matmul__(self, beta: Float[np.ndarray, " fixed"]) -> Float[np.ndarray, " scores"]:
        of_cells, of_rest = np.split(beta[self.places], [self.n_cells])
        return np.append(of_cells, 0.0)[self.cell] + self.rest @ of_rest

    def column(self, place: int) -> Float[np.ndarray, " scores"]:
        n = self.places.tolist().index(place)
        return (
            (self.cell == n).astype(float) if n < self.n_cells else self.rest[:, n - self.n_cells]
        )

    def select(self, places: list[int]) -> "FixedColumns":
        columns = map(self.column, places)
        return self.from_entries(len(self.cell), [(np.flatnonzero(c), c[c != 0]) for c in columns])


def triangle_of(*parts: "FixedColumns | np.ndarray", order: list | None = None) -> np.ndarray:
    """R of the QR factors of the parts side by side, in blocks of rows to spare a copy of X.

    `order` gives each part's rows an order of their own.
    """
    triangle = np.empty((0, sum(part.shape[1] for part in parts)))
    for start in range(0, parts[0].shape[0], BLOCK):
        rows = slice(start, start + BLOCK)
        block = [part[order[n][rows] if order else rows] for n, part in enumerate(parts)]
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, np.hstack(block)]), mode="r"))
    return triangle
