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


class Prior(NamedTuple):
    subject: str | None  # None for the score's own
    back: int


class ClassMean(NamedTuple):
    column: str  # of the data, or a `Prior`'s


Derived = dict[str, Prior | ClassMean]  # by the name of its column; one comes after what it needs


def with_derived_columns(text: str) -> tuple[str, Derived]:
    """The formula with a quoted name for each call."""
    found: Derived = {}

    def prior(call: re.Match) -> str:
        wanted = Prior(call["subject"], int(call["back"] or 1))
        found[name := f"prior[{prior_title(*wanted)}]"] = wanted
        return f"`{name}`"

    def class_mean(call: re.Match) -> str:
        column = call["quoted"] or call["name"]
        found[name := f"class_mean[{column}]"] = ClassMean(column)
        return f"`{name}`"

    text = re.sub(CLASS_MEAN, class_mean, re.sub(PRIOR, prior, text))
    if unread := re.search(UNREAD, re.sub(r"`[^`]*`", "", text)):
        raise DataError(
            f"The formula's {unread[1]}() cannot be read. Write it as in prior('math'), "
            "prior('math', 2), class_mean(poor) or class_mean(prior('math')).",
            code="bad-formula",
        )
    return text, found


def prior_title(subject: object, back: int) -> str:
    return str(back) if subject is None else f"{subject}, {back}"


def as_written(name: str, derived: Derived) -> str:
    """A column of X, with each call as a formula would have it."""
    for column in reversed(derived):
        function, _, inside = column.partition("[")
        name = name.replace(f"`{column}`", column).replace(column, f"{function}({inside[:-1]})")
    return name
