"""Scores that lie far from all others of their test: codes for "not tested", and slips."""

import re

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxvam.errors import Message, Private
from jaxvam.tables.table import Table, counted, listing

# The empty stretch before a wild score, in deviations of the others. A test's real floor may lie
# apart too, so a value that does not look like a code must lie further.
GAP_OF_CODES, GAP = 3.0, 5.0
CODE = re.compile(r"0|-[1-9]|-?(9+[0-9]|8+[89]|7{2,})")
MOST_GAPS, LEAST_SCORES, LEAST_VALUES = 8, 10, 5

Values = Float[np.ndarray, " scores"]


def wild_scores(
    table: Table, y: Values, test: Int[np.ndarray, " scores"], row: Int[np.ndarray, " scores"]
) -> list[Message]:
    order, is_wild = np.argsort(test.astype(np.int16), kind="stable"), np.zeros(len(y), bool)
    for own in np.split(order, np.flatnonzero(np.diff(test[order])) + 1):
        is_wild[own] = _are_wild(y[own])
    if not is_wild.any():
        return []
    values = listing(f"{value:g}" for value in np.unique(y[is_wild])).replace("'", "")
    verb = "is" if is_wild.sum() == 1 else "are"
    return [
        Message(
            "wild-score",
            counted(is_wild.sum(), "score"),
            Private(f" ({values} on {table.where(row[is_wild])})"),
            f" {verb} far from all others of the same test, and {verb} used all the same. Correct "
            "any slip; and if a value is a code for no score, name it in missing_scores=.",
        )
    ]


def _are_wild(y: Values) -> Bool[np.ndarray, " scores"]:
    """The widest gaps are cut one by one, so that several codes cannot hide each other."""
    values, counts = np.unique(y, return_counts=True)
    gaps, first, last, kept = np.diff(values), 0, len(values), (0, len(values))
    for gap in np.argsort(-gaps, kind="stable")[:MOST_GAPS] + 1:
        if not first < gap < last:
            continue
        outer = values[first:gap] if gap - first < last - gap else values[gap:last]
        first, last = (gap, last) if gap - first < last - gap else (first, gap)
        body, weights = values[first:last], counts[first:last]
        if len(body) < max(LEAST_VALUES, 0.75 * len(values)) or weights.sum() < LEAST_SCORES:
            break
        deviation = np.sqrt(np.cov(body, fweights=weights))
        is_code = weights.sum() > 2 * LEAST_SCORES and all(
            CODE.fullmatch(f"{value:g}") for value in outer
        )
        if gaps[gap - 1] > (GAP_OF_CODES if is_code else GAP) * deviation:
            kept = (first, last)
    return (y < values[kept[0]]) | (y > values[kept[1] - 1])
