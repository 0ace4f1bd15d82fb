"""The fixed-effect matrix X, held in proportion to the scores."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import DTypeLike
from scipy import sparse

BLOCK = 20_000  # rows of X that are written out at once
ROUNDING = 1e-12  # of a column's length


@dataclass(frozen=True)
class FixedColumns:
    """Indicators that never overlap, such as a mean for each cell, take one number a score."""

    cell: Int[np.ndarray, " scores"]  # which of those indicators is 1, or -1
    rest: sparse.csr_array  # the other columns, of which a score meets few if they are by cell
    places: Int[np.ndarray, " fixed"]  # where in X the indicators stand, and then the others

    @classmethod
    def of_cells(cls, cell: Int[np.ndarray, " scores"], n_cells: int) -> "FixedColumns":
        rest = sparse.csr_array((len(cell), 0))
        return cls(cell.astype(np.int32, copy=False), rest, np.arange(n_cells))

    @classmethod
    def from_dense(cls, x: Float[np.ndarray, "scores fixed"]) -> "FixedColumns":
        return cls.from_entries(len(x), [(np.flatnonzero(c), c[c != 0]) for c in x.T])

    @classmethod
    def from_entries(
        cls, n_scores: int, columns: list[tuple[np.ndarray, np.ndarray]]
    ) -> "FixedColumns":
        """`columns` has the rows and the values that are not zero. Small cells are taken first."""
        owner, cells = np.full(n_scores, -1, np.int32), []
        for place in sorted(range(len(columns)), key=lambda place: len(columns[place][0])):
            rows, values = columns[place]
            if len(rows) and (values == 1).all() and (owner[rows] < 0).all():
                owner[rows] = place
                cells.append(place)
        others, rest = (
            sorted(set(range(len(columns))) - set(cells)),
            sparse.csr_array((n_scores, 0)),
        )
        if others:
            rows, values = (np.concatenate([columns[n][side] for n in others]) for side in (0, 1))
            bounds = np.cumsum([0, *(len(columns[n][0]) for n in others)])
            rest = compact(sparse.csc_array((values, rows, bounds), (n_scores, len(others)), float))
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
        is_cell = cell[:, None] == np.arange(self.n_cells)
        x[:, self.places] = np.hstack([is_cell, self.rest[rows].toarray()])
        return x

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return self[:]

    def __matmul__(self, beta: Float[np.ndarray, " fixed"]) -> Float[np.ndarray, " scores"]:
        of_cells, of_rest = np.split(beta[self.places], [self.n_cells])
        return np.append(of_cells, 0.0)[self.cell] + self.rest @ of_rest

    def column(self, place: int) -> Float[np.ndarray, " scores"]:
        n = self.places.tolist().index(place)
        if n < self.n_cells:
            return (self.cell == n).astype(float)
        return self.rest[:, [n - self.n_cells]].toarray()[:, 0]

    def select(self, places: list[int]) -> "FixedColumns":
        columns = map(self.column, places)
        return self.from_entries(len(self.cell), [(np.flatnonzero(c), c[c != 0]) for c in columns])

    @cached_property
    def counts(self) -> Int[np.ndarray, " cells"]:
        return np.bincount(self.cell + 1, minlength=self.n_cells + 1)[1:]

    def cell_means(self, y: Float[np.ndarray, " scores"]) -> Float[np.ndarray, " cells_and_none"]:
        return np.append(np.bincount(self.cell + 1, y, self.n_cells + 1)[1:] / self.counts, 0.0)

    def _by_cell(self, are_counted: bool) -> Float[np.ndarray, "cells_and_none rest"]:
        """The other columns' sums, or how many of their entries are not zero."""
        sums = np.zeros((self.n_cells + 1, self.rest.shape[1]))
        for rows in in_blocks(self.rest.shape[0] * bool(self.rest.nnz), 10 * BLOCK):
            part = self.rest[rows].tocoo()
            place = self.cell[rows][part.row] * sums.shape[1] + part.col
            np.add.at(sums.ravel(), place, 1.0 if are_counted else part.data)
        return sums

    @cached_property
    def means(self) -> Float[np.ndarray, "cells_and_none rest"]:
        """Of the other columns. A score in no cell has zeros."""
        return self._by_cell(False) / np.append(self.counts, np.inf)[:, None]

    @cached_property
    def meets(self) -> Bool[np.ndarray, "cells_and_none rest"]:
        return self._by_cell(True) > 0

    def met(self, rows: Int[np.ndarray, " n"]) -> Int[np.ndarray, " own"]:
        """The other columns that are not zero in these rows' cells."""
        cells = np.flatnonzero(np.bincount(self.cell[rows] + 1)) - 1
        return np.flatnonzero(self.meets[cells].any(0))

    def centred(
        self, rows: Int[np.ndarray, " n"], own: Int[np.ndarray, " own"]
    ) -> Float[np.ndarray, "n own"]:
        """Those of the other columns, less their cells' means."""
        return self.rest[rows][:, own].toarray() - self.means[:, own][self.cell[rows]]

    def triangle(self, y: Float[np.ndarray, " scores"]) -> Float[np.ndarray, "with_y with_y"]:
        """R of the QR factors of the cells, the other columns and y."""
        of_y, n_rest = self.cell_means(y), self.rest.shape[1]
        y = y - of_y[self.cell]
        corner = self._corner(y) if n_rest else np.sqrt(np.square(y).sum()).reshape(1, 1)
        top = np.column_stack([np.eye(self.n_cells), self.means[:-1], of_y[:-1]])
        below = np.pad(corner, ((0, n_rest + 1 - len(corner)), (self.n_cells, 0)))
        return np.vstack([np.sqrt(self.counts)[:, None] * top, below])

    def _corner(self, y: Float[np.ndarray, " scores"]) -> np.ndarray:
        """The first rows go in last, on top: R then has the signs that checkpoints have it with."""
        every = np.arange(self.rest.shape[1] + 1)
        first, found = every[: len(y)], np.empty((0, len(every)))
        order = len(first) + np.argsort(self.cell[len(first) :].astype(np.int16), kind="stable")
        for rows in (order[each] for each in in_blocks(len(order), BLOCK)):
            own = self.met(rows)
            part = _upper(np.column_stack([self.centred(rows, own), y[rows]]))
            found = _upper(np.vstack([found, part @ np.eye(len(every))[[*own, -1]]]))
        top = np.column_stack([self.centred(first, every[:-1]), y[first]])
        found = _upper(np.vstack([top, found]))
        # Columns that no chain of cells joins are orthogonal. An exact zero lets others see that.
        joined = self.meets.T.astype(float) @ self.meets > 0
        while not np.array_equal(further := joined.astype(float) @ joined > 0, joined):
            joined = further
        is_sound = abs(found[:-1, :-1]) > ROUNDING * np.linalg.norm(found[:, :-1], axis=0)
        found[:-1, :-1] *= joined[: len(is_sound)] | is_sound
        return found


def compact(matrix: sparse.sparray) -> sparse.csr_array:
    """By rows, with no zero, and with indices of 32 bits where they are enough."""
    rows = matrix.tocsr()
    rows.eliminate_zeros()
    if max(rows.nnz, *rows.shape) < 2**31:
        rows.indices, rows.indptr = (
            e.astype(np.int32, copy=False) for e in (rows.indices, rows.indptr)
        )
    return rows


def in_blocks(length: int, size: int) -> Iterator[slice]:
    return (slice(start, start + size) for start in range(0, length, size))


def _upper(matrix: np.ndarray) -> np.ndarray:
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def triangle_of(*parts: FixedColumns, order: list[np.ndarray]) -> np.ndarray:
    """R of the QR factors of the parts side by side, in blocks of rows to spare a copy of X.

    `order` gives each part's rows an order of their own.
    """
    triangle = np.empty((0, sum(part.shape[1] for part in parts)))
    for rows in in_blocks(parts[0].shape[0], BLOCK):
        block = [part[own[rows]] for part, own in zip(parts, order, strict=True)]
        triangle = _upper(np.vstack([triangle, np.hstack(block)]))
    return triangle
