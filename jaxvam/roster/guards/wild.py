"""A guard against scores far from all others of their test: codes for "not tested", and slips."""

import re
from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool

from jaxvam.errors import Message, Private
from jaxvam.roster.guards.shared import Codes, Values
from jaxvam.tables.table import Table, count_of, listing

# The empty stretch before a wild score, in deviations of the others. A test's real floor may lie
# apart too, so a value that does not look like a code must lie further.
GAP_OF_CODES, GAP = 3.0, 5.0
CODE = re.compile(r"0|-[1-9]|-?(9+[0-9]|8+[89]|7{2,})")
MOST_GAPS = 8  # only so many of a test's widest gaps are tried
LEAST_SCORES, LEAST_VALUES = 10, 5  # so many must remain, to judge the cut-off scores by


def wild_scores(table: Table, y: Values, test: Codes, row: Codes) -> Iterator[Message]:
    """Warn of wild scores, given the number of each score's test and its row in the table."""
    order = np.argsort(test.astype(np.int16), kind="stable")
    is_wild = np.zeros(len(y), bool)
    for of_test in np.split(order, np.flatnonzero(np.diff(test[order])) + 1):
        is_wild[of_test] = _are_wild(y[of_test])
    if is_wild.any():
        values = listing(f"{value:g}" for value in np.unique(y[is_wild])).replace("'", "")
        verb = "is" if is_wild.sum() == 1 else "are"
        yield Message(
            "wild-score",
            count_of(is_wild.sum(), "score"),
            Private(f" ({values} on {table.where(row[is_wild])})"),
            f" {verb} far from all others of the same test, and {verb} used all the same. Correct "
            "any slip; and if a value is a code for no score, name it in missing_scores=.",
        )


def _are_wild(y: Values) -> Bool[np.ndarray, " n"]:
    """Tell which of one test's scores lie beyond a wide gap.

    The ends are cut off at the widest gaps, one by one, so that codes cannot hide each other.
    """
    values, counts = np.unique(y, return_counts=True)
    gaps = np.diff(values)
    start, stop = 0, len(values)  # of the values that have not been cut off
    lowest, highest = values[0], values[-1]  # that are not wild
    for cut in np.argsort(-gaps, kind="stable")[:MOST_GAPS] + 1:
        if not start < cut < stop:
            continue
        if cut - start < stop - cut:
            cut_off = values[start:cut]
            start = cut
        else:
            cut_off = values[cut:stop]
            stop = cut
        n_scores = counts[start:stop].sum()
        if stop - start < max(LEAST_VALUES, 0.75 * len(values)) or n_scores < LEAST_SCORES:
            break
        deviation = np.sqrt(np.cov(values[start:stop], fweights=counts[start:stop]))
        are_codes = n_scores > 2 * LEAST_SCORES and all(CODE.fullmatch(f"{v:g}") for v in cut_off)
        if gaps[cut - 1] > (GAP_OF_CODES if are_codes else GAP) * deviation:
            lowest, highest = values[start], values[stop - 1]
    return (y < lowest) | (y > highest)
