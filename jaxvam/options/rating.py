"""The options that say which ratings are wanted. Importing this loads neither JAX nor pandas."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

from jaxvam.annotations import Label
from jaxvam.errors import DataError
from jaxvam.options.fitting import require_count
from jaxvam.options.parsing import rising_numbers

LEVEL_CUTS = (-2.0, -1.0, 1.0, 2.0)  # of estimate / error; a tie takes the higher level
MOST_CUTS = 8
LAST = "last"  # in `years=`, this word means the latest year that has scores and teachers
EACH = ("district", "school", "teacher")  # who may have a page of their own
SHOWN_STUDENTS = 10  # by default, a page hides a figure that rests on fewer students

Labels: TypeAlias = Label | Sequence[Label]
Cuts: TypeAlias = Sequence[float] | str | None
Weights: TypeAlias = Mapping | Sequence | str | None

WEIGHTED_AXES = ("year", "subject")  # in the order in which a composite is divided among them


class Weight(NamedTuple):
    """The weight of one year or subject in a composite. `axis` is "" if the user did not say."""

    axis: str
    label: str
    value: float


@dataclass(frozen=True)
class RatingOptions:
    """The keywords that `Fit.ratings` describes, checked. Labels and cuts are kept as tuples."""

    years: Labels = None
    subjects: Labels = None
    grades: Labels = None
    min_students: int = 0
    cuts: Cuts = None
    weights: Any = None  # kept as a tuple of `Weight`
    min_effect: float | None = None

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
        if self.weights is not None:
            object.__setattr__(self, "weights", _read_weights(self.weights))
        if self.min_effect is not None:
            self._check_min_effect()

    def _check_min_effect(self) -> None:
        if not _is_size(self.min_effect):
            raise DataError(
                f"min_effect={self.min_effect!r} is not valid. Give an effect size of 0 or more, "
                "such as 0.4.",
                code="bad-option",
            )
        if not self.level_cuts[0] < 0 < self.level_cuts[-1]:
            raise DataError(
                "min_effect= needs a bottom level below the average and a top level above it. Give "
                "cuts= on both sides of 0.",
                code="bad-option",
            )

    @property
    def level_cuts(self) -> tuple[float, ...]:
        return LEVEL_CUTS if self.cuts is None else tuple(map(float, self.cuts))


def _is_size(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and 0 <= float(value) < math.inf


def _read_weights(given: Any) -> tuple[Weight, ...]:
    """Return the weights in a mapping, in a mapping for each axis, or in texts like "last=3"."""
    weights = []
    for label, value in _labels_and_values(given):
        axis, has_axis, rest = label.partition(":")
        axis = axis.removesuffix("s")
        if not (has_axis and axis in WEIGHTED_AXES):
            axis, rest = "", label
        weights.append(Weight(axis, rest.strip(), value))
    if not weights or not all(weight.label and _is_size(weight.value) for weight in weights):
        raise DataError(
            f"weights={given!r} is not valid. Give years or subjects a number of 0 or more each, "
            "as in {'last': 3, 'last-1': 2, 'math': 1, 'reading': 1}, or 'last=3,last-1=2'. "
            "The column of teachers' shares is named with weight=.",
            code="bad-option",
        )
    return tuple(weight._replace(value=float(weight.value)) for weight in weights)


def _labels_and_values(given: Any) -> list[tuple[str, Any]]:
    """Flatten `weights=`. An axis goes before its label and a colon, and a fault gives None."""
    if isinstance(given, Weight):
        return [(f"{given.axis}:{given.label}" if given.axis else given.label, given.value)]
    if isinstance(given, str):
        pairs = re.findall(r"(.+?)=\s*((?:\d+\.?|\.\d)\d*(?:e-?\d+)?)\s*(?:,|$)|.+", given)
        return [(label.strip(), float(number) if label else None) for label, number in pairs]
    if hasattr(given, "items"):
        flat = []
        for key, value in given.items():
            if hasattr(value, "items"):
                flat += [(f"{key}:{label}", number) for label, number in value.items()]
            else:
                flat.append((str(key), value))
        return flat
    if isinstance(given, list | tuple):
        return [pair for part in given for pair in _labels_and_values(part)]
    return [("", None)]


def listed(argument: str, value: object) -> list:
    """Return an argument that is one value or several as a list, and refuse an empty one."""
    values = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    if not values:
        raise DataError(f"{argument}= is empty. Name one or more.", code="bad-option")
    return values
