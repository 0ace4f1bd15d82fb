"""The fixed-effect matrix X, held in memory that grows only with the number of scores.

Most of X is indicators that never overlap, such as a mean for each test. Each is called a *cell*,
and together they take one number a score. The other columns, *the rest*, are a sparse matrix.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import DTypeLike
from scipy import sparse

BLOCK = 20_000  # rows of X that are written out at once
ROUNDING = 1e-12  # an entry below this share of its column's length may be rounding error

ByScore = Float[np.ndarray, " scores"]


@dataclass(frozen=True)
class FixedColumns:
    """X as its cells and the rest. Indexing it by rows writes those rows out in full."""

    cell: Int[np.ndarray, " scores"]  # which cell's indicator is 1, or -1 if none is
    rest: sparse.csr_array
    places: Int[np.ndarray, " fixed"]  # the column of X of each cell, and then of each of the rest

    @classmethod
    def of_cells(cls, cell: Int[np.ndarray, " scores"], n_cells: int) -> Self:
        rest = sparse.csr_array((len(cell), 0))
        return cls(cell.astype(np.int32, copy=False), rest, np.arange(n_cells))

    @classmethod
    def from_dense(cls, x: Float[np.ndarray, "scores fixed"]) -> Self:
        return cls.from_entries(len(x), [_entries(column) for column in x.T])

    @classmethod
    def from_entries(cls, n_scores: int, columns: list[tuple[np.ndarray, np.ndarray]]) -> Self:
        """Build X from the rows and the values of each column's entries that are not zero."""
        place_of_cell = np.full(n_scores, -1, np.int32)
        is_cell = np.zeros(len(columns), bool)
        # Where indicators overlap, taking the smallest first gives the most cells.
        for place in np.argsort([len(rows) for rows, _ in columns], kind="stable"):
            rows, values = columns[place]
            if len(rows) and (values == 1).all() and (place_of_cell[rows] < 0).all():
                place_of_cell[rows] = place
                is_cell[place] = True
        cells, others = np.flatnonzero(is_cell), np.flatnonzero(~is_cell)
        rest = sparse.csr_array((n_scores, 0))
        if len(others):
            rows, values = map(np.concatenate, zip(*(columns[n] for n in others), strict=True))
            bounds = np.cumsum([0, *(len(columns[n][0]) for n in others)])
            rest = compact(sparse.csc_array((values, rows, bounds), (n_scores, len(others)), float))
        cell = np.where(place_of_cell < 0, -1, np.searchsorted(cells, place_of_cell))
        return cls(cell.astype(np.int32), rest, np.append(cells, others))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.cell), len(self.places)

    @property
    def n_cells(self) -> int:
        return len(self.places) - self.rest.shape[1]

    def __getitem__(self, rows: slice | np.ndarray | list[int]) -> Float[np.ndarray, "some fixed"]:
        indicators = self.cell[rows][:, None] == np.arange(self.n_cells)
        x = np.empty((len(indicators), len(self.places)))
        x[:, self.places] = np.hstack([indicators, self.rest[rows].toarray()])
        return x

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return self[:]

    def __matmul__(self, beta: Float[np.ndarray, " fixed"]) -> ByScore:
        of_cells, of_rest = np.split(beta[self.places], [self.n_cells])
        return np.append(of_cells, 0.0)[self.cell] + self.rest @ of_rest

    def as_sparse(self) -> sparse.csr_array:
        """Return all of X as one sparse matrix."""
        rows = np.flatnonzero(self.cell >= 0)
        entries = (np.ones(len(rows)), (rows, self.cell[rows]))
        cells = sparse.csr_array(entries, (len(self.cell), self.n_cells))
        return compact(sparse.hstack([cells, self.rest], "csr")[:, np.argsort(self.places)])

    def column(self, place: int) -> ByScore:
        position = self.places.tolist().index(place)
        if position < self.n_cells:
            return (self.cell == position).astype(float)
        return self.rest[:, [position - self.n_cells]].toarray()[:, 0]

    def select(self, places: list[int]) -> Self:
        """Return an X that has only these columns."""
        return self.from_entries(len(self.cell), [_entries(self.column(n)) for n in places])

    @cached_property
    def counts(self) -> Int[np.ndarray, " cells"]:
        return np.bincount(self.cell + 1, minlength=self.n_cells + 1)[1:]

    def cell_means(self, y: ByScore) -> Float[np.ndarray, " cells_and_none"]:
        """Return the mean of y in each cell, and then a 0 for the scores that are in none."""
        return np.append(np.bincount(self.cell + 1, y, self.n_cells + 1)[1:] / self.counts, 0.0)

    @cached_property
    def means(self) -> Float[np.ndarray, "cells_and_none rest"]:
        """The mean of the rest in each cell, and then zeros for the scores that are in none."""
        return self._sums_by_cell(counts_entries=False) / np.append(self.counts, np.inf)[:, None]

    @cached_property
    def meets(self) -> Bool[np.ndarray, "cells_and_none rest"]:
        """Whether each column of the rest has an entry in each cell."""
        return self._sums_by_cell(counts_entries=True) > 0

    def _sums_by_cell(self, counts_entries: bool) -> Float[np.ndarray, "cells_and_none rest"]:
        sums = np.zeros((self.n_cells + 1, self.rest.shape[1]))
        for rows in in_blocks(len(self.cell), 10 * BLOCK):
            block = self.rest[rows].tocoo()
            position = self.cell[rows][block.row] * sums.shape[1] + block.col
            np.add.at(sums.ravel(), position, 1.0 if counts_entries else block.data)
        return sums

    def met(self, rows: Int[np.ndarray, " n"]) -> Int[np.ndarray, " columns"]:
        """Return the columns of the rest that have an entry in the cells of these rows."""
        cells = np.flatnonzero(np.bincount(self.cell[rows] + 1)) - 1
        return np.flatnonzero(self.meets[cells].any(0))

    def centred(self, rows: np.ndarray, columns: np.ndarray) -> Float[np.ndarray, "rows columns"]:
        """Return these rows and columns of the rest, less their cells' means."""
        return self.rest[rows][:, columns].toarray() - self.means[:, columns][self.cell[rows]]

    def triangle(self, y: ByScore) -> Float[np.ndarray, "with_y with_y"]:
        """Return R of the QR factors of the matrix whose columns are the cells, the rest and y."""
        n_rest = self.rest.shape[1]
        y_means = self.cell_means(y)
        y = y - y_means[self.cell]
        corner = self._centred_triangle(y) if n_rest else np.sqrt(np.square(y).sum()).reshape(1, 1)
        top = np.column_stack([np.eye(self.n_cells), self.means[:-1], y_means[:-1]])
        below = np.pad(corner, ((0, n_rest + 1 - len(corner)), (self.n_cells, 0)))
        return np.vstack([np.sqrt(self.counts)[:, None] * top, below])

    def _centred_triangle(self, y: ByScore) -> np.ndarray:
        """Return the QR factor R of the centred rest and y, from a block of rows at a time."""
        columns = np.arange(self.rest.shape[1] + 1)
        first_rows = columns[: len(y)]
        by_cell = np.argsort(self.cell[len(first_rows) :].astype(np.int16), kind="stable")
        triangle = np.empty((0, len(columns)))
        for block in in_blocks(len(by_cell), BLOCK):
            rows = len(first_rows) + by_cell[block]
            met = self.met(rows)
            narrow = _qr_triangle(np.column_stack([self.centred(rows, met), y[rows]]))
            widened = narrow @ np.eye(len(columns))[[*met, -1]]
            triangle = _qr_triangle(np.vstack([triangle, widened]))
        # With the first rows on top, R has the signs of one factorisation. Checkpoints need those.
        top = np.column_stack([self.centred(first_rows, columns[:-1]), y[first_rows]])
        triangle = _qr_triangle(np.vstack([top, triangle]))
        # Columns that no chain of cells joins are orthogonal. Exact zeros show callers that.
        is_joined = self.meets.T.astype(float) @ self.meets > 0
        while not np.array_equal(further := is_joined.astype(float) @ is_joined > 0, is_joined):
            is_joined = further
        is_large = abs(triangle[:-1, :-1]) > ROUNDING * np.linalg.norm(triangle[:, :-1], axis=0)
        triangle[:-1, :-1] *= is_joined[: len(is_large)] | is_large
        return triangle


def compact(matrix: sparse.sparray) -> sparse.csr_array:
    """Return the matrix by rows, with no stored zero, and with 32-bit indices if they suffice."""
    by_rows = matrix.tocsr()
    by_rows.eliminate_zeros()
    if max(by_rows.nnz, *by_rows.shape) < 2**31:
        by_rows.indices = by_rows.indices.astype(np.int32, copy=False)
        by_rows.indptr = by_rows.indptr.astype(np.int32, copy=False)
    return by_rows


def in_blocks(length: int, size: int) -> Iterator[slice]:
    return (slice(start, start + size) for start in range(0, length, size))


def triangle_of(*parts: FixedColumns, order: list[np.ndarray]) -> np.ndarray:
    """Return R of the QR factors of the parts side by side, each with its rows in its `order`."""
    triangle = np.empty((0, sum(part.shape[1] for part in parts)))
    for block in in_blocks(parts[0].shape[0], BLOCK):
        written_out = [part[rows[block]] for part, rows in zip(parts, order, strict=True)]
        triangle = _qr_triangle(np.vstack([triangle, np.hstack(written_out)]))
    return triangle


def _entries(column: ByScore) -> tuple[np.ndarray, np.ndarray]:
    return np.flatnonzero(column), column[column != 0]


def _qr_triangle(matrix: np.ndarray) -> np.ndarray:
    return np.asarray(np.linalg.qr(matrix, mode="r"))
