"""Guards against IDs that may be no IDs: placeholders, totals, and one ID in two spellings.

A state has millions of IDs, so they are searched as one text, with a null character between them.
"""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxvam.errors import Message, Private
from jaxvam.tables.ids import texts
from jaxvam.tables.table import listing

PLACEHOLDERS = frozenset(
    ["na", "n/a", "nan", "null", "none", "None", "NONE", "<NA>", "#N/A", "#NULL!", r"\N"]
    + [".", "-", "--", "–", "—", "?", "unknown", "Unknown", "UNKNOWN", "n.a.", "N.A."]
)
VACANCY = re.compile(
    r"(?i)t\.?b\.?[adc]\.?|to be (announced|assigned|determined)|staff|vacan(t|cy)|unassigned|"
    r"not assigned|no teacher|unk|x{3,}"
)
VACANCY_CODE = re.compile(r"(0+|-1|-9+|9{2,})(\.0)?")
WHOLE_NUMBER = re.compile(r"-?\d+(\.0)?", re.ASCII)
SUMMARIES = re.compile(r"\0((?:GRAND |SUB-?)?TOTALS?|SUM|MEAN|AVERAGE|AVG|MEDIAN):?(?=\0)")


def summary_rows(students: pd.Index) -> Iterator[Message]:
    """Warn if a row of totals or means passes for a student."""
    if students.dtype.kind != "O":
        return
    if summary := SUMMARIES.search("\0".join(["", *texts(students), ""]).upper()):
        yield Message(
            "summary-row",
            Private(f"The student {summary[1].capitalize()!r}", "A student’s ID"),
            " looks like a summary of other rows, and is fitted as a real student. If it is a "
            "summary, remove it from the data.",
        )


def suspicious_ids(labels: pd.Index, column: str, are_staff: bool = False) -> Iterator[Message]:
    """Warn of IDs that look like placeholders, and of those that differ only in their spelling."""
    if labels.dtype.kind != "O" and not are_staff:
        return
    ids = texts(labels)
    if placeholders := PLACEHOLDERS.intersection(ids).union(_vacancies(ids) if are_staff else ()):
        yield Message(
            "placeholder-id",
            f"In column {column!r}, ",
            Private(listing(sorted(placeholders)), "what looks like a placeholder"),
            " is taken as a real ID. If it means unknown, leave it blank or write NA.",
        )
    joined = "\0".join(ids) + "\0"
    simplified = " ".join(joined.replace(".0\0", "\0").split()).upper()
    if simplified == joined:
        return
    simple = simplified.split("\0")[:-1]
    if len(set(simple)) < len(ids) == len(simple):
        alike = sorted(np.flatnonzero(pd.Index(simple).duplicated(False)), key=simple.__getitem__)
        yield Message(
            "similar-ids",
            f"Column {column!r} has IDs that differ only in case, spacing or a final .0",
            Private(f": {listing(ids[n] for n in alike)}"),
            ". They are kept apart; if they are the same, spell them alike.",
        )


def _vacancies(ids: list[str]) -> Iterator[str]:
    """Yield the teachers' IDs that stand for no teacher, such as "TBD", or a lone 0 or 999."""
    are_initials = all(len(text) == 3 and text.isalpha() and text.isupper() for text in ids)
    if not are_initials:
        yield from filter(VACANCY.fullmatch, ids)
    for text in filter(VACANCY_CODE.fullmatch, ids):
        code = float(text)
        numbers = np.array([float(number) for number in filter(WHOLE_NUMBER.fullmatch, ids)])
        others = numbers[numbers != code]
        if code < 0:
            are_near = others < 0
        elif code == 0:
            are_near = (others > 0) & (others < 100)
        else:
            are_near = others >= code - 1 if code > 999 else others > code / 1.5
        if len(ids) > 1 and not are_near.any():
            yield text
