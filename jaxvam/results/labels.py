"""From the integer codes of a fit to the labels that its user knows, and back.

The *axes* of a test are its year, its grade and its subject. Every row has a code on all three,
but a table shows a grade or a subject only if the data has them.
"""

import difflib

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxvam.annotations import Label
from jaxvam.data.rows import Sittings
from jaxvam.data.tests import Tests
from jaxvam.errors import DataError
from jaxvam.tables.grades import parse_grade
from jaxvam.tables.ids import as_text
from jaxvam.tables.table import listing

NEAR_SPELLING = 0.8  # difflib's similarity, from which a label is offered in place of a wrong one


def axis_codes(rows: Sittings) -> dict[str, Int[np.ndarray, " rows"]]:
    return {"year": rows.year, "grade": rows.stage, "subject": rows.subject}


def axis_labels(tests: Tests) -> dict[str, pd.Index]:
    """Return the labels of the years and, if the data has them, of the grades and subjects."""
    axes = {"year": tests.years, "grade": tests.grades, "subject": tests.subjects}
    return {axis: labels for axis, labels in axes.items() if labels is not None}


def measure_name(tests: Tests, subject: int, stage: int) -> str:
    """Return a name such as "math grade 4", or "year 2", for these codes."""
    name = f"{tests.stage_word} {tests.stages[stage]}"
    return name if tests.subjects is None else f"{tests.subjects[subject]} {name}"


def labelled(labels: pd.Index, codes: Int[np.ndarray, " rows"]) -> pd.Index:
    """Return the label of each code, and a blank for -1."""
    if codes.min(initial=0) >= 0:
        return labels[codes]
    return labels.astype(object)[codes].where(codes >= 0)


def with_further_labels(
    known: pd.Index, position: Int[np.ndarray, " n"], further: pd.Index
) -> tuple[pd.Index, Int[np.ndarray, " n"]]:
    """Append a further label for each position that is -1. Return all labels, and the positions."""
    is_new = position < 0
    if not is_new.any():
        return known, position
    return known.append(further), np.where(is_new, len(known) + is_new.cumsum() - 1, position)


def find_code(tests: Tests, axis: str, wanted: Label) -> int:
    """Return the code of the "year", "grade" or "subject" that the user named."""
    if (labels := axis_labels(tests).get(axis)) is None:
        text = f"The fit has no {axis}s. Name none, or fit with {axis}=."
        raise DataError(text, code="not-in-fit")
    if axis == "grade" and (number := parse_grade(wanted)) in tests.stage_times:
        return tests.stage_times.tolist().index(number)
    return find_label(labels, wanted, axis)


def find_label(labels: pd.Index, wanted: Label, what: str) -> int:
    """Return the position of a label that the user named, or refuse it and suggest others.

    IDs that were read from a file are text, so 478 finds "478" too. `what` is a noun for the label.
    """
    if pd.api.types.is_list_like(wanted):
        raise DataError(f"Name one {what} at a time, and not {wanted!r}.", code="bad-option")
    for matches in (labels == wanted, labels.astype(str).isin([str(wanted), as_text(wanted)])):
        if matches.any():
            return int(matches.argmax())
    by_text = {str(label).casefold(): label for label in labels.tolist()}
    similar = difflib.get_close_matches(str(wanted).casefold(), by_text, 3, NEAR_SPELLING)
    remedy = f"Use one that it has, such as {listing(labels[:5].tolist())}."
    if similar:
        remedy = f"Did you mean {' or '.join(repr(by_text[text]) for text in similar)}?"
    raise DataError(f"The fit has no {what} {wanted!r}. {remedy}", code="not-in-fit")
