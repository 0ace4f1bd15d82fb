"""IDs that may be no IDs: placeholders, totals, and one ID in two spellings."""

import re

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
STAFF_CODE = re.compile(r"(0+|-1|-9+|9{2,})(\.0)?")
SUMMARIES = re.compile(r"\0((?:GRAND |SUB-?)?TOTALS?|SUM|MEAN|AVERAGE|AVG|MEDIAN):?(?=\0)")


def summary_rows(students: pd.Index) -> list[Message]:
    """A warning if a row of totals or means passes for a student."""
    if students.dtype.kind != "O":
        return []
    if not (found := SUMMARIES.search("\0".join(["", *texts(students), ""]).upper())):
        return []
    return [
        Message(
            "summary-row",
            Private(f"The student {found[1].capitalize()!r}", "A student’s ID"),
            " looks like a summary of other rows, and is fitted as a real student. If it is a "
            "summary, remove it from the data.",
        )
    ]


def _no_staff(spelt: list[str]) -> list[str]:
    """A number is a placeholder only if it stands apart from the other IDs."""
    found = [text for text in spelt if VACANCY.fullmatch(text)]
    if found and all(len(text) == 3 and text.isalpha() and text.isupper() for text in spelt):
        found = []  # initials, or teams
    if coded := [text for text in spelt if STAFF_CODE.fullmatch(text)]:
        numbers = np.array(
            [float(text) for text in spelt if re.fullmatch(r"-?\d+(\.0)?", text, re.ASCII)]
        )
        for text in coded:
            value, others = float(text), numbers[numbers != float(text)]
            if value <= 0:
                is_among = (others < 0).any() if value else (abs(others - 50) < 50).any()
            elif value > 999:
                is_among = value - 1 in others or (others > value).any()
            else:
                is_among = (others > value / 1.5).any()
            found += [text] * (len(spelt) > 1 and not is_among)
    return found


def suspicious_names(names: pd.Index, column: str, are_staff: bool = False) -> list[Message]:
    """Warnings about IDs that are kept apart, or kept at all, only by their exact spelling."""
    if names.dtype.kind != "O" and not are_staff:
        return []
    spelt = texts(names)
    warnings = []
    if placeholders := sorted(
        {*PLACEHOLDERS.intersection(spelt), *(_no_staff(spelt) if are_staff else ())}
    ):
        warnings.append(
            Message(
                "placeholder-id",
                f"In column {column!r}, ",
                Private(listing(placeholders), "what looks like a placeholder"),
                " is taken as a real ID. If it means unknown, leave it blank or write NA.",
            )
        )
    joined = "\0".join(spelt) + "\0"
    loosened = " ".join(joined.replace(".0\0", "\0").split()).upper()
    if loosened != joined and len(set(loose := loosened.split("\0")[:-1])) < len(spelt) == len(
        loose
    ):
        alike = np.flatnonzero(pd.Index(loose).duplicated(keep=False))
        listed = listing(spelt[index] for index in sorted(alike, key=loose.__getitem__))
        warnings.append(
            Message(
                "similar-ids",
                f"Column {column!r} has IDs that differ only in case, spacing or a final .0",
                Private(f": {listed}"),
                ". They are kept apart; if they are the same, spell them alike.",
            )
        )
    return warnings
