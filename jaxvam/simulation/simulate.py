"""Scores drawn from a known model, with the truth beside them."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxvam.annotations import Label
from jaxvam.errors import DataError, no_effect, warn
from jaxvam.model.persistence import find_persistence
from jaxvam.model.residual import base as residuals
from jaxvam.model.residual import find_residual
from jaxvam.options.fitting import ModelOptions, require_count
from jaxvam.simulation import truth
from jaxvam.simulation.arguments import (
    by_subject,
    read_axes,
    read_chance,
    read_slopes,
    read_teacher_cov,
)
from jaxvam.simulation.district import Grouping, lags_by_stage, numbered, seat_students
from jaxvam.simulation.draw import ROSTER_STREAM, Recipe, Simulation, draw

COLUMNS = ("student", "year", "teacher", "school", "y")
N_YEARS, MOBILITY = 3, 0.15
SCHOOL_VARIANCE = 0.5  # as a multiple of the teachers'


def simulate(
    persistence: str = "GP",
    residual: str = "unstructured",
    *,
    n_students: int = 1500,
    n_years: int = N_YEARS,
    years: Iterable[float] | None = None,
    grades: Iterable[int] | None = None,
    subjects: str | Sequence[str] | None = None,
    across_subjects: str = "correlated",
    class_size: int = 25,
    classes_per_school: int = 3,
    mobility: float = MOBILITY,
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
            and no fixed effect. A slope persists as its intercept does, except where later effects
            are their own, as under GP: there it acts on the current year only.
        teacher_cov: true covariances by year or grade, laid out as a fit's `teacher_cov`.
        residual_cov: the true R, laid out as a fit's, in place of that of `residual`.
        means: the true mean for each of R's rows.
        seed: for the roster and for the scores.

    Raises:
        DataError: for any argument that is refused.
    """
    model = ModelOptions(
        persistence, residual, False, {} if groups is None else groups, recurring, across_subjects
    )
    if others := [name for name in model.groups if name != "school"]:
        raise DataError(
            f"simulate has no grouping {others[0]!r}. Use groups={{'school': 'ZP'}}.",
            code="bad-option",
        )
    axes = read_axes(n_years, years, grades, subjects)
    if axes.subjects is None and across_subjects != ModelOptions.across_subjects:
        raise DataError(
            "across_subjects= needs subjects=, such as ['math', 'reading'].", code="bad-option"
        )
    times, n_subjects = axes.times, axes.n_subjects
    slope_names = read_slopes(slopes, [*COLUMNS, *axes.keys(*np.zeros((3, 0), int))])
    gap = float(np.diff(times).min()) if len(times) > 1 else 1.0
    n_students = require_count("n_students", n_students, 1)
    class_size = require_count("class_size", class_size, 1)
    per_school = require_count("classes_per_school", classes_per_school, 1)
    mobility, missing = read_chance("mobility", mobility), read_chance("missing", missing)
    seed = require_count("seed", seed, 0)
    lags = lags_by_stage(times, model.recurring)
    joined = truth.TEACHERS_ACROSS_SUBJECTS * (across_subjects == "correlated")

    def covariances(persistence: str, lags: dict, n_slopes: int = 0, scale: float = 1.0) -> dict:
        return {
            stage: residuals.across_subjects(
                scale * truth.effect_covariance(find_persistence(persistence),
                     own, gap, stage or 0, n_slopes),
                n_subjects, joined,
            )
            for stage, own in lags.items()
        }  # fmt: skip

    if teacher_cov is None:
        of_teachers = covariances(persistence, lags, len(slope_names))
    else:
        of_teachers = read_teacher_cov(teacher_cov, model, axes, lags, len(slope_names))
    one_stage, n_schools = len(times) == 1, round(n_students / class_size) / per_school
    idle = {
        "n_years": (
            years is not None and n_years not in (N_YEARS, len(axes.years)),
            "years= is given",
        ),
        "residual": (
            residual != ModelOptions.residual and residual_cov is not None,
            "residual_cov= is given",
        ),
        "persistence": (
            persistence != ModelOptions.persistence
            and find_persistence(persistence).persists
            and one_stage,
            "there is no later year",
        ),
        "across_subjects": (not joined and n_subjects == 1, "there is one subject"),
        "mobility": (
            mobility not in (0, MOBILITY) and (one_stage or n_schools <= 1),
            "there is no other year or school to move to",
        ),
    }
    for name, (is_idle, cause) in idle.items():
        if is_idle:
            warn(no_effect(f"{name}=", cause))
    if residual_cov is None:
        residual_cov = find_residual(residual).example(times, gap, n_subjects)
    each = " and ".join(["subject"] * (n_subjects > 1) + ["year" if grades is None else "grade"])
    n_measures = n_subjects * len(times)
    residual_cov = truth.require_covariance(
        "residual_cov", by_subject(residual_cov, axes), n_measures, f"a row for each {each}"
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
        return Grouping(
            column, find_persistence(persistence), axes, year, schools, lambda *_: ids, of_units, {}
        )

    teachers = Grouping(
        "teacher",
        find_persistence(persistence),
        axes,
        year,
        classes,
        teacher_ids,
        of_teachers,
        covariates,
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
    return draw(
        Recipe(pd.DataFrame(rows), is_missing, teachers, further, means, residual_cov), seed
    )
