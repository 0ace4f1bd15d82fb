"""Scores drawn from a known model, with the truth beside them."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral, Real

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxvam.annotations import Label
from jaxvam.errors import DataError
from jaxvam.limits import MAX_YEARS
from jaxvam.options.fitting import ModelOptions, require_count
from jaxvam.options.reading import column_names
from jaxvam.simulation import truth
from jaxvam.simulation.district import Axes, Grouping, lags_by_stage, numbered, seat_students
from jaxvam.simulation.draw import ROSTER_STREAM, Plan, Simulation, draw

COLUMNS = ("student", "year", "teacher", "school", "y")
SCHOOL_VARIANCE = 0.5  # as a multiple of the teachers'


def simulate(
    persistence: str = "GP",
    residual: str = "unstructured",
    *,
    n_students: int = 1500,
    n_years: int = 3,
    years: Iterable[float] | None = None,
    grades: Iterable[int] | None = None,
    subjects: str | Sequence[str] | None = None,
    across_subjects: str = "correlated",
    class_size: int = 25,
    classes_per_school: int = 3,
    mobility: float = 0.15,
    missing: float = 0.05,
    groups: Mapping[str, str] | None = None,
    recurring: bool = False,
    slopes: str | Sequence[str] = (),
    teacher_cov: Mapping[Label, ArrayLike] | None = None,
    residual_cov: ArrayLike | None = None,
    means: ArrayLike | None = None,
    seed: int = 0,
) -> Simulation:
    """Draw scores from a value-added model. Their variance is near 1 by default.

    Args:
        persistence, residual, recurring, across_subjects: the true model, as in `jaxvam.fit`.
        n_students, n_years: in each cohort, and in the data.
        years: increasing numbers that label and space the years, in place of 1 to `n_years`.
        grades: increasing whole numbers. Every year then has a cohort in each; by default there
            is one cohort.
        subjects: names. The data has a row for each student, year and subject;
            a teacher has all of a class's subjects.
        class_size, classes_per_school: each school deals its students into classes anew each year.
        mobility: the chance that a student is sent to a random school between two years.
        missing: the chance that a score is missing. Its row stays, with its teacher.
        groups: {"school": persistence} adds school effects.
        slopes: names for standard-normal student covariates, each with a random slope per teacher
            and no fixed effect. A slope persists as its intercept does, except under GP and rGP,
            where it acts on the current year only.
        teacher_cov: true covariances by year or grade, laid out as `Fit.teacher_cov`.
        residual_cov: the true R, laid out as `Fit.residual_cov`, in place of that of `residual`.
        means: the true mean for each of R's rows.
        seed: for the roster and for the scores.

    Raises:
        DataError: for any argument that is refused.
    """
    model = ModelOptions(
        persistence, residual, False, {} if groups is None else groups, recurring, across_subjects
    )
    if others := [name for name in model.groups if name != "school"]:
        raise DataError(f"simulate has no grouping {others[0]!r}. Use groups={{'school': 'ZP'}}.")
    axes = _axes(_years(n_years, years), grades, subjects)
    if axes.subjects is None and across_subjects != ModelOptions.across_subjects:
        raise DataError("across_subjects= needs subjects=, such as ['math', 'reading'].")
    times, n_subjects = axes.times, axes.n_subjects
    slope_names = _slope_names(slopes, [*COLUMNS, *axes.keys(*np.zeros((3, 0), int))])
    gap = float(np.diff(times).min()) if len(times) > 1 else 1.0
    n_students = require_count("n_students", n_students, 1)
    class_size = require_count("class_size", class_size, 1)
    per_school = require_count("classes_per_school", classes_per_school, 1)
    mobility, missing = _chance("mobility", mobility), _chance("missing", missing)
    seed = require_count("seed", seed, 0)
    lags = lags_by_stage(times, model.recurring)
    joined = truth.TEACHERS_ACROSS_SUBJECTS * (across_subjects == "correlated")

    def covariances(persistence: str, lags: dict, n_slopes: int = 0, scale: float = 1.0) -> dict:
        return {
            stage: truth.across_subjects(
                scale * truth.effect_covariance(persistence, own, gap, stage or 0, n_slopes),
                n_subjects, joined,
            )
            for stage, own in lags.items()
        }  # fmt: skip

    if teacher_cov is None:
        of_teachers = covariances(persistence, lags, len(slope_names))
    else:
        of_teachers = _given_covariances(teacher_cov, persistence, axes, lags, len(slope_names))
    if residual_cov is None:
        residual_cov = truth.residual_covariance(residual, times, gap, n_subjects)
    each = " and ".join(["subject"] * (n_subjects > 1) + ["year" if grades is None else "grade"])
    n_measures = n_subjects * len(times)
    residual_cov = truth.require_covariance(
        "residual_cov", _by_subject(residual_cov, axes), n_measures, f"a row for each {each}"
    )
    means = np.tile(0.5 * np.arange(len(times)), n_subjects) if means is None else means
    means = truth.require_numbers("means", means, (n_measures,), f"one for each {each}")

    rng, year = (
        np.random.default_rng([seed, ROSTER_STREAM]),
        axes.cohort_years.repeat(n_students, 0),
    )
    classes = np.vstack(
        [
            seat_students(rng, n_students, len(times), class_size, per_school, mobility)
            for _ in axes.cohort_years
        ]
    )
    is_missing = rng.random((*classes.shape, n_subjects)) < missing
    covariates = {name: rng.standard_normal(len(classes)) for name in slope_names}
    schools = classes // per_school

    def teacher_ids(year: int, stage: int) -> pd.Index:
        """A recurring teacher stays in a grade or, without grades, goes on with the cohort."""
        parts = [axes.years[year]] * (not model.recurring) + [axes.stages[stage]] * (
            grades is not None
        )
        return numbered("T" + "".join(f"{part}-" for part in parts), classes.max() + 1)

    def grouping(column: str, persistence: str, of_units: dict) -> Grouping:
        ids = numbered("S", schools.max() + 1)
        return Grouping(column, persistence, axes, year, schools, lambda *_: ids, of_units, {})

    teachers = Grouping(
        "teacher", persistence, axes, year, classes, teacher_ids, of_teachers, covariates
    )
    further = [  # only teachers recur: a school has an effect each year
        grouping(name, own, covariances(own, lags_by_stage(times, False), scale=SCHOOL_VARIANCE))
        for name, own in model.groups.items()
    ]
    student, stage, subject = np.broadcast_to(year[:, :, None] >= 0, is_missing.shape).nonzero()
    rows = {
        "student": student + 1,
        **axes.keys(year[student, stage], stage, subject),
        "teacher": pd.Index(teachers.units["id"])[teachers.unit[student, stage]],
        "school": numbered("S", schools.max() + 1)[schools[student, stage]],
        "y": np.nan,
        **{name: values[student] for name, values in covariates.items()},
    }
    return draw(Plan(pd.DataFrame(rows), is_missing, teachers, further, means, residual_cov), seed)


def _axes(
    years: pd.Index, grades: Iterable[int] | None, subjects: str | Sequence[str] | None
) -> Axes:
    names = column_names("subjects", subjects) if isinstance(subjects, Iterable) else None
    if subjects is not None and not (
        names and all(isinstance(name, str) and name.strip() for name in names)
    ):
        raise DataError(
            f"subjects={subjects!r} is not valid. Use names, such as ['math', 'reading']."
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
            "[3, 4, 5], with years that are whole years apart."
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
            f"years={years!r} is not valid. Use increasing numbers, such as [2019, 2021, 2022]."
        )
    if len(labels) > MAX_YEARS:
        raise DataError(f"The limit is {MAX_YEARS} years. Ask for fewer.")
    return pd.Index(labels)


def _chance(argument: str, value: float) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) <= 1:
        raise DataError(f"{argument}={value!r} is not valid. Use a chance from 0 to 1.")
    return float(value)


def _slope_names(slopes: str | Iterable[str], taken: list[str]) -> list[str]:
    names = (
        list(slopes) if isinstance(slopes, Iterable) and not isinstance(slopes, str) else [slopes]
    )
    for position, name in enumerate(names):
        if not isinstance(name, str) or not name.strip() or name in (*taken, *names[:position]):
            raise DataError(
                f"slopes= cannot create a column {name!r}. Give distinct names, other than "
                f"{', '.join(dict.fromkeys(taken))}."
            )
    return names


def _by_subject(covariance: ArrayLike, axes: Axes) -> ArrayLike:
    """A fit's table has its subjects in sorted order, which `subjects=` need not follow."""
    if axes.subjects is None or not isinstance(covariance, pd.DataFrame):
        return covariance
    if covariance.index.nlevels == 1 or covariance.shape[0] != covariance.shape[1]:
        return covariance
    own = covariance.index.get_level_values(0)
    if set(own) != set(axes.subjects):
        raise DataError(
            f"A covariance is for the subjects {own.unique().tolist()}. Give those as subjects=."
        )
    order = np.argsort(axes.subjects.get_indexer(own), kind="stable")
    return covariance.iloc[order, order]


def _given_covariances(
    given: Mapping[Label, ArrayLike],
    persistence: str,
    axes: Axes,
    lags: dict[int | None, np.ndarray],
    n_slopes: int,
) -> dict[int | None, np.ndarray]:
    keys = {stage: None if stage is None else axes.stages.tolist()[stage] for stage in lags}
    if not isinstance(given, Mapping) or set(given) != set(keys.values()):
        raise DataError(
            f"teacher_cov is not valid. Give a dict of matrices with the keys {[*keys.values()]}."
        )
    layout = "in each subject, a row for that year or grade and each later one, then for each slope"
    matrices = {}
    for stage, key in keys.items():
        argument, n_lags = f"teacher_cov[{key}]", len(lags[stage])
        size = axes.n_subjects * (n_lags + n_slopes)
        matrices[stage] = truth.require_covariance(
            argument, _by_subject(given[key], axes), size, layout
        )
        for block in truth.subject_blocks(matrices[stage], axes.n_subjects, n_lags):
            truth.require_persistence(argument, persistence, block, lags[stage])
    return matrices
