"""The checks of the arguments of `simulate`, and the record that holds them once checked."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxvam.errors import DataError
from jaxvam.limits import MAX_YEARS
from jaxvam.options.fitting import ModelOptions, require_count
from jaxvam.options.parsing import column_names
from jaxvam.simulation.calendar import Calendar


@dataclass(frozen=True)
class Settings:
    """The checked arguments of `simulate`, whose docstring says what each means."""

    model: ModelOptions
    calendar: Calendar
    n_students: int
    class_size: int
    classes_per_school: int
    districts: int
    is_secondary: Bool[np.ndarray, " stages"]
    slopes: list[str]
    mobility: float
    missing: float
    lasting: float
    drift: float
    intake: float
    tracking: float
    error: float
    leaving: float
    shared: float
    outcome: float | None  # the standard deviation of teachers' effects on it; None for no outcome
    absence: float | None

    def __post_init__(self) -> None:
        if others := [name for name in self.model.groups if name != "school"]:
            raise DataError(
                f"simulate has no grouping {others[0]!r}. Use groups={{'school': 'ZP'}}.",
                code="bad-option",
            )
        if self.calendar.subjects is None and self.model.across_subjects != "correlated":
            raise DataError(
                "across_subjects= needs subjects=, such as ['math', 'reading'].", code="bad-option"
            )
        self._require_new_slope_names()

    def _require_new_slope_names(self) -> None:
        """Refuse a slope whose name is not text, or is that of another column of the data."""
        optional = {
            "grade": self.calendar.grades is not None,
            "subject": self.calendar.subjects is not None,
            "csem": self.error > 0,
            "passed": self.outcome is not None,
        }
        taken = ["student", "year", "teacher", "school", "y", *filter(optional.get, optional)]
        for position, name in enumerate(self.slopes):
            if not _is_name(name) or name in taken + self.slopes[:position]:
                raise DataError(
                    f"slopes= cannot create a column {name!r}. Give distinct names, other than "
                    f"{', '.join(taken)}.",
                    code="bad-option",
                )


def read_calendar(
    n_years: int,
    years: Iterable[float] | None,
    grades: Iterable[int] | None,
    subjects: str | Sequence[str] | None,
) -> Calendar:
    """Check the arguments of `simulate` that say when and in what the students are tested."""
    if years is None:
        years = range(1, min(require_count("n_years", n_years, 1), MAX_YEARS + 1) + 1)
    year_labels = _read_years(years)
    grade_labels = None if grades is None else _read_grades(grades, year_labels)
    subject_labels = None if subjects is None else _read_subjects(subjects)
    times = year_labels.to_numpy(float)
    stage_times = times if grade_labels is None else grade_labels.to_numpy(float)
    return Calendar(subject_labels, grade_labels, year_labels, times, stage_times)


def _read_years(years: Iterable[float]) -> pd.Index:
    labels = list(years) if isinstance(years, Iterable) else []
    if not (labels and all(map(_is_number, labels)) and (np.diff(labels) > 1e-6).all()):
        raise _invalid("years", years, "Use increasing numbers, such as [2019, 2021, 2022]")
    if len(labels) > MAX_YEARS:
        raise DataError(f"The limit is {MAX_YEARS} years. Ask for fewer.", code="bad-option")
    return pd.Index(labels)


def _read_grades(grades: Iterable[int], years: pd.Index) -> pd.Index:
    labels = list(grades) if isinstance(grades, Iterable) else []
    are_grades = all(isinstance(label, Integral) and label in range(14) for label in labels)
    if labels and are_grades and (np.diff(labels) > 0).all() and (np.diff(years) % 1 == 0).all():
        return pd.Index(labels)
    remedy = "Use increasing whole numbers from 0 to 13, such as [3, 4, 5]"
    raise _invalid("grades", grades, f"{remedy}, with years that are whole years apart")


def _read_subjects(subjects: str | Sequence[str]) -> pd.Index:
    names = column_names("subjects", subjects) if isinstance(subjects, Iterable) else ()
    if not (names and all(map(_is_name, names))):
        raise _invalid("subjects", subjects, "Use names, such as ['math', 'reading']")
    return pd.Index(names)


def as_list(value: object) -> list:
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def read_fraction(argument: str, value: float) -> float:
    if not (_is_number(value) and 0 <= value <= 1):
        raise _invalid(argument, value, "Use a number from 0 to 1")
    return float(value)


def read_deviation(argument: str, value: float) -> float:
    if not (_is_number(value) and value >= 0):
        raise _invalid(argument, value, "Use a standard deviation, 0 or more, such as 0.4")
    return float(value)


def read_optional_deviation(argument: str, value: bool | float, usual: float) -> float | None:
    """Check a standard deviation for which True means the usual one, and False means None."""
    if isinstance(value, bool | np.bool_):
        return usual if value else None
    return read_deviation(argument, value)


def read_secondary(first_grade: int | None, calendar: Calendar) -> Bool[np.ndarray, " stages"]:
    """Return whether each stage is in secondary school, given the grade at which that begins."""
    if first_grade is None:
        return np.zeros(len(calendar.stages), bool)
    if calendar.grades is None or first_grade not in calendar.grades.tolist():
        remedy = "Give one of grades=, the first of secondary school"
        raise _invalid("secondary", first_grade, remedy)
    return calendar.stage_times >= first_grade


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and abs(float(value)) < np.inf


def _is_name(value: object) -> bool:
    return isinstance(value, str) and bool(value.strip())


def _invalid(argument: str, value: object, remedy: str) -> DataError:
    return DataError(f"{argument}={value!r} is not valid. {remedy}.", code="bad-option")
