"""The arguments of `simulate`, checked."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral, Real

import numpy as np
import pandas as pd
from jaxtyping import Bool
from numpy.typing import ArrayLike

from jaxvam.annotations import Label
from jaxvam.errors import DataError
from jaxvam.limits import MAX_YEARS
from jaxvam.model.persistence import find_persistence
from jaxvam.options.fitting import ModelOptions, require_count
from jaxvam.options.parsing import column_names
from jaxvam.simulation import truth
from jaxvam.simulation.district import Axes


def read_axes(
    n_years: int,
    given: Iterable[float] | None,
    grades: Iterable[int] | None,
    subjects: str | Sequence[str] | None,
) -> Axes:
    years = _years(n_years, given)
    names = column_names("subjects", subjects) if isinstance(subjects, Iterable) else None
    if subjects is not None and not (
        names and all(isinstance(name, str) and name.strip() for name in names)
    ):
        raise DataError(
            f"subjects={subjects!r} is not valid. Use names, such as ['math', 'reading'].",
            code="bad-option",
        )
    numbers = None if grades is None else list(grades) if isinstance(grades, Iterable) else []
    if numbers is not None and not (
        numbers
        and all(isinstance(number, Integral) and 0 <= int(number) <= 13 for number in numbers)
        and (np.diff(numbers) > 0).all()
        and (np.diff(years) % 1 == 0).all()
    ):
        raise DataError(
            f"grades={grades!r} is not valid. Use increasing whole numbers from 0 to 13, such as "
            "[3, 4, 5], with years that are whole years apart.",
            code="bad-option",
        )
    return Axes(
        years,
        None if numbers is None else pd.Index(numbers),
        None if names is None else pd.Index(names),
    )


def _years(n_years: int, years: Iterable[float] | None) -> pd.Index:
    if years is None:
        years = range(1, min(require_count("n_years", n_years, 1), MAX_YEARS + 1) + 1)
    labels = list(years) if isinstance(years, Iterable) else []
    if not (
        labels
        and all(isinstance(label, Real) and not isinstance(label, bool) for label in labels)
        and np.isfinite(labels).all()
        and (np.diff(labels) > 1e-6).all()
    ):
        raise DataError(
            f"years={years!r} is not valid. Use increasing numbers, such as [2019, 2021, 2022].",
            code="bad-option",
        )
    if len(labels) > MAX_YEARS:
        raise DataError(f"The limit is {MAX_YEARS} years. Ask for fewer.", code="bad-option")
    return pd.Index(labels)


def read_chance(argument: str, value: float) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) <= 1:
        raise DataError(
            f"{argument}={value!r} is not valid. Use a number from 0 to 1.", code="bad-option"
        )
    return float(value)


def read_deviation(argument: str, value: float) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < np.inf:
        raise DataError(
            f"{argument}={value!r} is not valid. Use a standard deviation, 0 or more, such as 0.4.",
            code="bad-option",
        )
    return float(value)


def read_effects(argument: str, value: bool | float, usual: float) -> float | None:
    """The deviation of the teachers' effects on an event; None if there is to be none."""
    if isinstance(value, bool | np.bool_):
        return usual if value else None
    return read_deviation(argument, value)


def read_secondary(first: int | None, axes: Axes) -> Bool[np.ndarray, " stages"]:
    if first is None:
        return np.zeros(len(axes.stages), bool)
    if axes.grades is None or first not in axes.grades.tolist():
        raise DataError(
            f"secondary={first!r} is not valid. Give one of grades=, the first of secondary "
            "school.",
            code="bad-option",
        )
    return axes.times >= first


def read_slopes(slopes: str | Iterable[str], taken: list[str]) -> list[str]:
    names = (
        list(slopes) if isinstance(slopes, Iterable) and not isinstance(slopes, str) else [slopes]
    )
    for position, name in enumerate(names):
        if not isinstance(name, str) or not name.strip() or name in (*taken, *names[:position]):
            raise DataError(
                f"slopes= cannot create a column {name!r}. Give distinct names, other than "
                f"{', '.join(dict.fromkeys(taken))}.",
                code="bad-option",
            )
    return names


def by_subject(covariance: ArrayLike, axes: Axes) -> ArrayLike:
    """A fit's table has its subjects in sorted order, which `subjects=` need not follow."""
    if axes.subjects is None or not isinstance(covariance, pd.DataFrame):
        return covariance
    if covariance.index.nlevels == 1 or covariance.shape[0] != covariance.shape[1]:
        return covariance
    own = covariance.index.get_level_values(0)
    if set(own) != set(axes.subjects):
        raise DataError(
            f"A covariance is for the subjects {own.unique().tolist()}. Give those as subjects=.",
            code="bad-option",
        )
    order = np.argsort(axes.subjects.get_indexer(own), kind="stable")
    return covariance.iloc[order, order]


def read_teacher_cov(
    given: Mapping[Label, ArrayLike],
    model: ModelOptions,
    axes: Axes,
    lags: dict[int | None, np.ndarray],
    n_slopes: int,
) -> dict[int | None, np.ndarray]:
    keys = {stage: None if stage is None else axes.stages.tolist()[stage] for stage in lags}
    if not isinstance(given, Mapping) or set(given) != set(keys.values()):
        raise DataError(
            f"teacher_cov is not valid. Give a dict of matrices with the keys {[*keys.values()]}.",
            code="bad-option",
        )
    layout = "in each subject, a row for that year or grade and each later one, then for each slope"
    matrices = {}
    for stage, key in keys.items():
        argument, n_lags = f"teacher_cov[{key}]", len(lags[stage])
        size = axes.n_subjects * (n_lags + n_slopes)
        matrices[stage] = truth.require_covariance(
            argument, by_subject(given[key], axes), size, layout
        )
        for block in truth.subject_blocks(matrices[stage], axes.n_subjects, n_lags):
            truth.require_persistence(
                argument, find_persistence(model.persistence), block, lags[stage]
            )
        subject = np.arange(size) // (n_lags + n_slopes)
        across = abs(matrices[stage][subject[:, None] != subject]).max(initial=0)
        if model.across_subjects == "independent" and across > 1e-9 * matrices[stage].max():
            raise DataError(
                f"{argument} has covariances between subjects, and across_subjects='independent'. "
                "Set them to 0, or leave across_subjects= out.",
                code="bad-option",
            )
    return matrices
