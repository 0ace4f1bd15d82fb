"""A guard against scores far from all others of their test: codes for "not tested", and slips."""

import re
from collections.abc import Collection

import numpy as np
from jaxtyping import Bool, Float

from jaxvam.errors import Message, Private
from jaxvam.options.overruling import is_mended
from jaxvam.roster.keys import RowCodes, RowMask, RowValues
from jaxvam.tables.table import Table, count_of, listing

# The empty stretch before a wild score, in deviations of the others. A test's real floor may lie
# apart too, so a value that does not look like a code must lie further.
GAP_OF_CODES, GAP = 3.0, 5.0
CODE = re.compile(r"0|-[1-9]|-?(9+[0-9]|8+[89]|7{2,})")
MOST_GAPS = 8  # only so many of a test's widest gaps are tried
LEAST_SCORES, LEAST_VALUES = 10, 5  # so many must remain, to judge the cut-off scores by


def find_missing_codes(
    table: Table, y: RowValues, test: RowCodes, is_scored: RowMask, accept: Collection[str]
) -> list[float]:
    """Return the wild values that are codes for no score, and warn `table` of all wild scores.

    A value is surely a code if it looks like one, and is wild in every test that has it.
    """
    rows = np.flatnonzero(is_scored)
    rows = rows[np.argsort(test[rows].astype(np.int16), kind="stable")]
    is_wild = np.zeros(len(y), bool)
    for of_test in np.split(rows, np.flatnonzero(np.diff(test[rows])) + 1) if len(rows) else ():
        is_wild[of_test] = are_wild(y[of_test])
    looks = [value for value in np.unique(y[is_wild]).tolist() if CODE.fullmatch(f"{value:g}")]
    codes = [value for value in looks if is_wild[is_scored & (y == value)].all()]
    is_code = is_scored & np.isin(y, codes)

    def told(chosen: RowMask) -> tuple[str | Private, ...]:
        values = listing(f"{value:g}" for value in np.unique(y[chosen])).replace("'", "")
        verb = "is" if chosen.sum() == 1 else "are"
        where = Private(f" ({values} on {table.where(chosen)})")
        return count_of(chosen.sum(), "score"), where, f" {verb} far from all others of the test."

    if np.any(is_wild & ~is_code):
        remedy = " Correct any slip; and name any code for no score in missing_scores=."
        table.warnings.append(Message("wild-score", *told(is_wild & ~is_code), remedy))
    if not codes:
        return []
    mend = "Such a value is a code for no score, and is taken as missing, as by missing_scores=."
    finding = Message("missing-code", *told(is_code))
    return codes if is_mended(finding, mend, accept, table.warnings) else []


def are_wild(y: Float[np.ndarray, " n"]) -> Bool[np.ndarray, " n"]:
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
