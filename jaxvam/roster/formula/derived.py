"""`prior()` and `class_mean()` in a formula. Each call stands for a column that is made for it."""

import re
from typing import NamedTuple

from jaxvam.errors import DataError

PRIOR = (
    r"""(?<![\w.`])prior\(\s*(?:(?P<quote>["'])(?P<subject>[^`]*?)(?P=quote)\s*,?\s*)?"""
    r"(?P<back>\d+)?\s*\)"
)
CLASS_MEAN = r"(?<![\w.`])class_mean\(\s*(?:`(?P<quoted>[^`]+)`|(?P<name>[^\W\d][\w.]*))\s*\)"
UNREAD = r"(?<![\w.`])(prior|class_mean)\("


class EarlierScore(NamedTuple):
    """A call of prior(): the student's score in a subject, so many tested years back."""

    subject: str | None  # None for the score's own subject
    back: int


class ClassMean(NamedTuple):
    """A call of class_mean(): the mean of a column over the student's class."""

    column: str  # a column of the data, or the one made for an `EarlierScore`


Derived = dict[
    str, EarlierScore | ClassMean
]  # each call by the name of its column; a call comes after any that it needs


def with_derived_columns(text: str) -> tuple[str, Derived]:
    """Return the formula with a quoted column's name in place of each call, and the calls."""
    calls: Derived = {}

    def prior(call: re.Match) -> str:
        parsed = EarlierScore(call["subject"], int(call["back"] or 1))
        calls[name := f"prior[{prior_title(*parsed)}]"] = parsed
        return f"`{name}`"

    def class_mean(call: re.Match) -> str:
        column = call["quoted"] or call["name"]
        calls[name := f"class_mean[{column}]"] = ClassMean(column)
        return f"`{name}`"

    text = re.sub(CLASS_MEAN, class_mean, re.sub(PRIOR, prior, text))
    if unread := re.search(UNREAD, re.sub(r"`[^`]*`", "", text)):
        raise DataError(
            f"The formula's {unread[1]}() cannot be read. Write it as in prior('math'), "
            "prior('math', 2), class_mean(poor) or class_mean(prior('math')).",
            code="bad-formula",
        )
    return text, calls


def prior_title(subject: object, back: int) -> str:
    return str(back) if subject is None else f"{subject}, {back}"


def as_written(name: str, derived: Derived) -> str:
    """Return the name of a column of X, with each call spelt as in a formula."""
    for column in reversed(derived):
        function, _, inside = column.partition("[")
        name = name.replace(f"`{column}`", column).replace(column, f"{function}({inside[:-1]})")
    return name
