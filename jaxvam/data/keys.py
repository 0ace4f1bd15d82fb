"""Operations on integer keys that stay quick for the tens of millions of a state's data."""

import numpy as np
from jaxtyping import Int
from scipy import sparse


def numbered(keys: Int[np.ndarray, " n"]) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct keys, ascending, and each key's position there. Keys are 0 or more."""
    largest = keys.max(initial=0)
    if largest >= 4 * len(keys):
        return np.unique(keys, return_inverse=True)
    # Where the keys are small, a table is much quicker than a sort.
    is_used = np.zeros(largest + 1, bool)
    is_used[keys] = True
    return np.flatnonzero(is_used), (np.cumsum(is_used) - 1)[keys]


def distinct(keys: Int[np.ndarray, " n"]) -> Int[np.ndarray, " _"]:
    """Return the distinct keys in ascending order. `np.unique` takes ten times as long."""
    keys = np.sort(keys)
    return keys[np.diff(keys, prepend=keys[:1] - 1) > 0]


def positions(
    ascending: Int[np.ndarray, " keys"], wanted: Int[np.ndarray, " wanted"]
) -> Int[np.ndarray, " wanted"]:
    """Return the first position of each wanted key among the ascending ones, or -1 if absent."""
    if not len(ascending):
        return np.full(len(wanted), -1)
    position = np.searchsorted(ascending, wanted).clip(max=len(ascending) - 1)
    return np.where(ascending[position] == wanted, position, -1)


def matches(
    ascending: Int[np.ndarray, " keys"], wanted: Int[np.ndarray, " wanted"]
) -> tuple[Int[np.ndarray, " matches"], Int[np.ndarray, " matches"]]:
    """Return the positions in `wanted` and in `ascending` of every pair of equal keys."""
    first = np.searchsorted(ascending, wanted, "left")
    counts = np.searchsorted(ascending, wanted, "right") - first
    in_wanted = np.repeat(np.arange(len(wanted)), counts)
    return in_wanted, np.arange(len(in_wanted)) + (first - counts.cumsum() + counts)[in_wanted]


def largest_in_rows(matrix: sparse.csr_array) -> Int[np.ndarray, " rows"]:
    """Return the column of each row's first largest stored entry, or -1 for a row with none.

    SciPy's `argmax` loops over the rows in Python.
    """
    matrix.sum_duplicates()
    row = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    first = np.append(np.lexsort((-matrix.data, row)), -1)[matrix.indptr[:-1]]
    return np.where(np.diff(matrix.indptr) > 0, np.append(matrix.indices, -1)[first], -1)
