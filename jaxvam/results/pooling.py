"""Ways to pool rows by a key. A *group* is the rows that have one code, from 0 upwards."""

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from jaxvam.data.keys import distinct

Codes = Int[np.ndarray, " rows"]
Values = Float[np.ndarray, " rows"]


def group_means(
    values: Values, group: Codes, weight: Values | None = None, n_groups: int = 0
) -> Float[np.ndarray, " groups"]:
    """Return the weighted mean of each group's values, or 0 for a group without rows."""
    sums = np.bincount(group, values if weight is None else weight * values, n_groups)
    return sums / np.bincount(group, weight, n_groups).clip(1e-300)


def centred(values: Values, group: Codes, weight: Values | None = None) -> Values:
    """Return each value less the weighted mean of its group."""
    return values - group_means(values, group, weight)[group]


def count_distinct(values: Codes, group: Codes, n_groups: int) -> Int[np.ndarray, " groups"]:
    """Return the number of different values in each group."""
    span = int(values.max(initial=0)) + 1
    return np.bincount(distinct(group.astype(np.int64) * span + values) // span, minlength=n_groups)


def row_of_each(group: Codes) -> Int[np.ndarray, " groups"]:
    """Return the position of one row of each group. No code may be skipped."""
    row = np.empty(group.max(initial=-1) + 1, int)
    row[group] = np.arange(len(group))
    return row


def weight_matrix(
    weight: Values | float, row: Codes, column: Codes, shape: tuple[int, int]
) -> sparse.csr_array:
    """Add up weights in a sparse matrix, leaving out those whose row or column is -1."""
    kept = (row >= 0) & (column >= 0)
    weights = np.broadcast_to(weight, len(kept))[kept]
    return sparse.csr_array((weights, (row[kept], column[kept])), shape)
