"""The checks of the arguments of `simulate`, and the record that holds them once checked."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxvam.errors import DataError
from jaxvam.limits import MAX_YEARS
from jaxvam.options.fitting import ModelOptions, require_count
from jaxvam.options.parsing import column_names, rising_numbers
from jaxvam.options.rating import listed
from jaxvam.simulation.calendar import Calendar

COLUMNS = ("student", "year", "grade", "subject", "teacher", "school", "y", "csem", "passed")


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
    slopes: tuple[str, ...]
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
        if taken := [name for name in self.slopes if name in COLUMNS]:
            text = f"slopes= cannot create a column {taken[0]!r}, as simulate uses that. Rename it."
            raise DataError(text, code="bad-option")


def read_calendar(
    n_years: int,
    years: Iterable[float] | None,
    grades: Iterable[int] | None,
    subjects: str | Sequence[str] | None,
) -> Calendar:
    """Check the arguments of `simulate` that say when and in what the students are tested."""
    if years is None:
        years = range(1, min(require_count("n_years", n_years, 1), MAX_YEARS + 1) + 1)
    year_labels = pd.Index(listed("years", years))
    times = stage_times = np.array(rising_numbers(year_labels))
    if not len(times):
        raise _invalid("years", years, "Use increasing numbers, such as [2019, 2021, 2022]")
    if len(times) > MAX_YEARS:
        raise DataError(f"The limit is {MAX_YEARS} years. Ask for fewer.", code="bad-option")
    grade_labels = subject_labels = None
    if grades is not None:
        grade_labels = pd.Index(listed("grades", grades))
        stage_times = np.array(rising_numbers(grade_labels))
        if not (len(stage_times) and grade_labels.isin(range(14)).all()) or any(np.diff(times) % 1):
            remedy = "Use increasing whole numbers from 0 to 13, and years a whole number apart"
            raise _invalid("grades", grades, remedy)
    if subjects is not None:
        subject_labels = pd.Index(column_names("subjects", listed("subjects", subjects)))
    return Calendar(subject_labels, grade_labels, year_labels, times, stage_times)


def read_fraction(argument: str, value: float) -> float:
    if not (isinstance(value, Real) and 0 <= value <= 1) or isinstance(value, bool):
        raise _invalid(argument, value, "Use a number from 0 to 1")
    return float(value)


def read_deviation(argument: str, value: float) -> float:
    if not (isinstance(value, Real) and 0 <= value < np.inf) or isinstance(value, bool):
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


def _invalid(argument: str, value: object, remedy: str) -> DataError:
    return DataError(f"{argument}={value!r} is not valid. {remedy}.", code="bad-option")
