"""One ID in several spellings, as when a spreadsheet has dropped a year's leading zeros.

IDs are *twins* if they differ only in leading zeros, case, spacing or a final ".0". A state has
millions of IDs, so they are simplified as one text, with a null character between them.
"""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxvam.errors import Message, Private
from jaxvam.options.overruling import is_mended
from jaxvam.tables.ids import Coded, match, recode, restrict, texts
from jaxvam.tables.table import Table, count_of, listing

PADDING = re.compile(r"(?<![^/])0+(?=\d)")
MOST_TOGETHER = 0.1  # of the twins; if more stand side by side, spelling tells these IDs apart


def simplified(ids: list[str]) -> list[str]:
    """Return the spelling that each ID shares with its twins."""
    joined = "\0".join(["", *ids, ""])
    simple = " ".join(joined.replace(".0\0", "\0").split()).upper()
    for start in "\0/":  # a slash joins the parts of an ID that is made of several columns
        simple = re.sub(start + r"0+(?=\d)", start, simple)
    if simple == joined or simple.count("\0") > len(ids) + 1:
        return ids
    return simple.split("\0")[1:-1]


def with_twins_merged(
    table: Table,
    ids: Coded,
    occasion: Int[np.ndarray, " rows"],
    column: str,
    accept: Collection[str],
    are_students: bool = False,
) -> Coded:
    """Make one ID of twins that never stand in the same `occasion`, which is a year and a subject.

    Students who do stand side by side are different people. For other IDs that is less sure, and
    `table` gets a warning of it.
    """
    if ids.labels.dtype.kind != "O":
        return ids
    spelt = texts(ids.labels)
    simple = simplified(spelt)
    if simple is spelt or len(set(simple)) == len(spelt):
        return ids
    family = pd.factorize(np.array(simple, object))[0]
    is_twin = np.bincount(family)[family] > 1
    if _is_lone_pair(spelt, np.flatnonzero(is_twin)):
        return ids
    rows = np.append(is_twin, False)[ids.codes] & (occasion >= 0)
    seen = pd.DataFrame({"id": ids.codes[rows], "occasion": occasion[rows]}).drop_duplicates()
    seen["id"] = family[seen["id"]]
    is_together = np.isin(family, seen["id"][seen.duplicated()])
    if is_together.any() and not are_students:
        _warn_of_twins(table, [spelt[n] for n in np.flatnonzero(is_together)], column)
    if is_together.sum() > MOST_TOGETHER * is_twin.sum():
        return ids

    # The spelling that stays is the one with the most leading zeros, and then the shortest.
    twins = np.flatnonzero(is_twin & ~is_together).tolist()
    twins.sort(key=lambda n: (family[n], -len("".join(PADDING.findall(spelt[n]))), len(spelt[n])))
    kept = np.arange(len(spelt))
    kept[twins] = pd.Series(twins).groupby(family[twins]).transform("first")
    finding = Message(
        "merged-ids",
        f"Column {column!r} spells {count_of(len(set(family[twins])), 'ID')} differently in "
        "different years or subjects: in leading zeros, case, spacing or a final .0",
        Private(f", as in {listing(spelt[n] for n in twins[:2])}"),
        ".",
    )
    if not is_mended(finding, "Each is taken as one.", accept, table.warnings):
        return ids
    return restrict(Coded(recode(ids.codes, kept), ids.labels), kept == np.arange(len(kept)))


def _is_lone_pair(spelt: list[str], twins: Int[np.ndarray, " twins"]) -> bool:
    """Tell whether the twins are one "007" and one "7", among IDs of no fixed number of digits."""
    if len(twins) > 2 or not all(spelt[n].isdigit() for n in twins):
        return False
    width = max(len(spelt[n]) for n in twins)
    return 2 * sum(text.isdigit() and len(text) == width for text in spelt) < len(spelt)


def _warn_of_twins(table: Table, twins: list[str], column: str) -> None:
    table.warnings.append(
        Message(
            "similar-ids",
            f"Column {column!r} has IDs that differ only in case, spacing, leading zeros or a "
            "final .0",
            Private(f": {listing(sorted(twins, key=lambda text: simplified([text])))}"),
            ". They stand side by side in one year. If they are the same, spell them alike.",
        )
    )


def match_twins(labels: pd.Index, known: pd.Index) -> Int[np.ndarray, " labels"]:
    """Return each label's position in `known`, or else that of its one unclaimed twin, or -1."""
    position = match(labels, known)
    lacking = np.flatnonzero(position < 0)
    if len(lacking):
        free = np.setdiff1d(np.arange(len(known)), position)
        twins = pd.Series(free, simplified(texts(known[free])), dtype=int)
        twins = twins[~twins.index.duplicated(keep=False)]
        position[lacking] = twins.reindex(simplified(texts(labels[lacking])), fill_value=-1)
    return position
