"""The options that say which ratings are wanted. Importing this loads neither JAX nor pandas."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

from jaxvam.annotations import Label
from jaxvam.errors import DataError
from jaxvam.options.fitting import require_count
from jaxvam.options.parsing import rising_numbers

LEVEL_CUTS = (-2.0, -1.0, 1.0, 2.0)  # of estimate / error; a tie takes the higher level
MOST_CUTS = 8
LAST = "last"  # in `years=`, this word means the latest year that has scores and teachers
EACH = ("school", "teacher")  # who may have a page of their own
SHOWN_STUDENTS = 10  # by default, a page hides a figure that rests on fewer students

Labels: TypeAlias = Label | Sequence[Label]
Cuts: TypeAlias = Sequence[float] | str | None


@dataclass(frozen=True)
class RatingOptions:
    """The keywords that `Fit.ratings` describes, checked. Labels and cuts are kept as tuples."""

    years: Labels = None
    subjects: Labels = None
    grades: Labels = None
    min_students: int = 0
    cuts: Cuts = None

    def __post_init__(self) -> None:
        for name in ("years", "subjects", "grades"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, tuple(listed(name, getattr(self, name))))
        min_students = require_count("min_students", self.min_students, 0)
        object.__setattr__(self, "min_students", min_students)
        if self.cuts is not None:
            cuts = rising_numbers(self.cuts)
            if not 0 < len(cuts) <= MOST_CUTS:
                raise DataError(
                    f"cuts={self.cuts!r} is not valid. Give up to {MOST_CUTS} rising values of the "
                    "index, such as [-2, -1, 1, 2].",
                    code="bad-option",
                )
            object.__setattr__(self, "cuts", cuts)

    @property
    def level_cuts(self) -> tuple[float, ...]:
        return LEVEL_CUTS if self.cuts is None else tuple(map(float, self.cuts))


def listed(argument: str, value: object) -> list:
    """Return an argument that is one value or several as a list, and refuse an empty one."""
    values = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    if not values:
        raise DataError(f"{argument}= is empty. Name one or more.", code="bad-option")
    return values
