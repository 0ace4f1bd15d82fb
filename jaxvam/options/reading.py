"""How to read a roster. The command imports this early, so it needs no NumPy or pandas."""

import io
from collections.abc import Iterable, Mapping, Sequence, Set
from dataclasses import dataclass

from jaxvam.annotations import Label
from jaxvam.errors import DataError, require_choice

DUPLICATES = ("error", "first", "last", "mean")


@dataclass(frozen=True)
class ReadOptions:
    formula: str | None = None
    student: str = "student"
    teacher: str = "teacher"
    year: str = "year"
    score: str = "y"
    weight: str = "weight"  # a column of the links
    groups: tuple[str, ...] = ()
    slopes: tuple[str, ...] = ()
    year_order: Sequence[Label] | None = None  # or one text with commas; kept as a tuple
    duplicates: str = "error"
    scale_shares: bool = False
    encoding: str | None = None
    decimal: str | None = None
    sheet: str | int | None = None  # a name, or a position counted from 0

    def __post_init__(self) -> None:
        for argument in ("groups", "slopes"):
            object.__setattr__(self, argument, column_names(argument, getattr(self, argument)))
        object.__setattr__(self, "year_order", _year_labels(self.year_order))
        self._check_columns()
        if self.formula is not None and not (
            isinstance(self.formula, str) and self.formula.strip()
        ):
            raise DataError(f'formula={self.formula!r} must be text such as "y ~ 0 + C(year)".')
        require_choice("duplicates", self.duplicates, DUPLICATES)
        if not isinstance(self.scale_shares, bool):
            raise DataError(f"scale_shares={self.scale_shares!r} must be True or False.")
        if self.decimal is not None:
            require_choice("decimal", self.decimal, (".", ","))
        if isinstance(self.sheet, bool) or not isinstance(self.sheet, str | int | None):
            raise DataError(f"sheet={self.sheet!r} must be a sheet's name or its position.")
        if self.encoding is not None:
            try:
                io.TextIOWrapper(io.BytesIO(), self.encoding)
            except (LookupError, TypeError, ValueError):
                raise DataError(
                    f"encoding={self.encoding!r} is not a text encoding. "
                    'Use a name such as "utf-8", "cp1252" or "cp1250".'
                ) from None

    def _check_columns(self) -> None:
        roles = [(role, getattr(self, role)) for role in ("student", "teacher", "year", "score")]
        roles += [("groups", name) for name in self.groups]
        for role, name in [*roles, ("weight", self.weight), *(("slopes", s) for s in self.slopes)]:
            if not isinstance(name, str) or not name.strip():
                raise DataError(f"{role}={name!r} must be the name of a column, as text.")
        taken: dict[str, str] = {}
        for role, name in roles:
            if name in taken:
                raise DataError(
                    f"{taken[name]}= and {role}= both name the column {name!r}. "
                    "Give each a column of its own."
                )
            taken[name] = role


def column_names(argument: str, value: object) -> tuple[str, ...]:
    if isinstance(value, str):
        return (value,)
    if not isinstance(value, Iterable):
        raise DataError(f"{argument}={value!r} must be a list of column names.")
    names = tuple(value)
    for position, name in enumerate(names):
        if name in names[:position]:
            raise DataError(f"{argument}= names the column {name!r} twice. Name it once.")
    return names


def _year_labels(value: object) -> tuple[Label, ...] | None:
    if value is None:
        return None
    if isinstance(value, str):
        return tuple(label.strip() for label in value.split(","))
    if isinstance(value, Set | Mapping) or not isinstance(value, Iterable):
        raise DataError(f"year_order={value!r} must be a list of the years, earliest first.")
    return tuple(value)
