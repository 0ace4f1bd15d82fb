"""Scores drawn from a known model, with the truth beside them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from jaxvam.annotations import Label
from jaxvam.errors import DataError
from jaxvam.limits import MAX_YEARS
from jaxvam.options.fitting import ModelOptions, require_count
from jaxvam.simulation import truth
from jaxvam.simulation.district import Grouping, cohorts, numbered, seat_students

COLUMNS = ("student", "year", "teacher", "school", "y")
SCHOOL_VARIANCE = 0.5  # as a multiple of the teachers'
ROSTER_STREAM, SCORE_STREAM = 0, 1


@dataclass(frozen=True)
class _Plan:
    """All that a redraw keeps."""

    years: pd.Index
    rows: pd.DataFrame
    is_missing: Bool[np.ndarray, "students years"]
    teachers: Grouping
    groups: list[Grouping]
    means: Float[np.ndarray, " years"]
    residual_cov: Float[np.ndarray, "years years"]


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """Simulated `data`, and the truth, laid out as the `Fit` attributes of the same names.

    Where a fit's table has the column `estimate`, the truth has `effect`, so the two merge.
    """

    data: pd.DataFrame
    teacher_effects: pd.DataFrame
    teacher_slopes: pd.DataFrame | None
    group_effects: dict[str, pd.DataFrame]
    teacher_cov: dict[Label, pd.DataFrame]
    group_cov: dict[str, dict[Label, pd.DataFrame]]
    residual_cov: pd.DataFrame
    fixed_effects: pd.DataFrame
    _plan: _Plan = field(kw_only=True)

    def redraw(self, seed: int) -> "Simulation":
        """New effects and scores for the same roster, covariates and missing scores.

        A fit of the result has the same shapes, and so reuses compiled code.
        """
        return _draw(self._plan, require_count("seed", seed, 0))

    def __repr__(self) -> str:
        n_students, n_years = self._plan.is_missing.shape
        model = self._plan.teachers.persistence
        return f"<jaxvam.Simulation {model}: {n_students:,} students, {n_years} years>"


def simulate(
    persistence: str = "GP",
    residual: str = "unstructured",
    *,
    n_students: int = 1500,
    n_years: int = 3,
    years: Iterable[float] | None = None,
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
    """Draw one cohort's scores from a value-added model. Their variance is near 1 by default.

    Args:
        persistence, residual, recurring: the true model, as in `jaxvam.fit`.
        n_students, n_years: the data has a row for each student and year.
        years: increasing numbers that label and space the years, in place of 1 to `n_years`.
        class_size, classes_per_school: each school deals its students into classes anew each year.
        mobility: the chance that a student is sent to a random school between two years.
        missing: the chance that a score is missing. Its row stays, with its teacher.
        groups: {"school": persistence} adds school effects.
        slopes: names for standard-normal student covariates, each with a random slope per teacher
            and no fixed effect. A slope persists as its intercept does, except under GP and rGP,
            where it acts on the current year only.
        teacher_cov: true covariances by year, laid out as `Fit.teacher_cov`.
        residual_cov: the true covariance, years by years, in place of that of `residual`.
        means: the true mean of each year.
        seed: for the roster and for the scores.

    Raises:
        DataError: for any argument that is refused.
    """
    model = ModelOptions(persistence, residual, False, {} if groups is None else groups, recurring)
    if others := [name for name in model.groups if name != "school"]:
        raise DataError(f"simulate has no grouping {others[0]!r}. Use groups={{'school': 'ZP'}}.")
    labels, slope_names = _years(n_years, years), _slope_names(slopes)
    times, n_years = labels.to_numpy(float), len(labels)
    gap = float(np.diff(times).min()) if n_years > 1 else 1.0
    n_students = require_count("n_students", n_students, 1)
    class_size = require_count("class_size", class_size, 1)
    per_school = require_count("classes_per_school", classes_per_school, 1)
    mobility, missing = _chance("mobility", mobility), _chance("missing", missing)
    seed = require_count("seed", seed, 0)
    lags = cohorts(times, model.recurring)

    def covariances(persistence: str, lags: dict, n_slopes: int = 0, scale: float = 1.0) -> dict:
        return {
            year: scale * truth.effect_covariance(persistence, own, gap, year or 0, n_slopes)
            for year, own in lags.items()
        }

    if teacher_cov is None:
        of_teachers = covariances(persistence, lags, len(slope_names))
    else:
        of_teachers = _given_covariances(teacher_cov, persistence, labels, lags, len(slope_names))
    if residual_cov is None:
        residual_cov = truth.residual_covariance(residual, times, gap)
    residual_cov = truth.require_covariance("residual_cov", residual_cov, n_years, "years by years")
    means = 0.5 * np.arange(n_years) if means is None else means
    means = truth.require_numbers("means", means, (n_years,), "one for each year")

    rng = np.random.default_rng([seed, ROSTER_STREAM])
    classes = seat_students(rng, n_students, n_years, class_size, per_school, mobility)
    is_missing = rng.random(classes.shape) < missing
    covariates = {name: rng.standard_normal(n_students) for name in slope_names}
    schools = classes // per_school
    school_ids = numbered("S", schools.max() + 1)
    prefixes = ["T" if model.recurring else f"T{label}-" for label in labels]
    teacher_ids = [numbered(prefix, classes.max() + 1) for prefix in prefixes]
    teachers = Grouping("teacher", persistence, classes, teacher_ids, of_teachers, covariates)
    further = []
    for name, own in model.groups.items():  # only teachers recur: a school has an effect each year
        of_schools = covariances(own, cohorts(times, False), scale=SCHOOL_VARIANCE)
        further.append(Grouping(name, own, schools, [school_ids] * n_years, of_schools, {}))
    rows = {
        "student": np.arange(1, n_students + 1).repeat(n_years),
        "year": np.tile(labels, n_students),
        "teacher": teachers.ids(),
        "school": school_ids.take(schools.ravel()),
        "y": np.nan,
        **{name: values.repeat(n_years) for name, values in covariates.items()},
    }
    plan = _Plan(labels, pd.DataFrame(rows), is_missing, teachers, further, means, residual_cov)
    return _draw(plan, seed)


def _draw(plan: _Plan, seed: int) -> Simulation:
    rng, years = np.random.default_rng([seed, SCORE_STREAM]), plan.years
    scores = plan.means + truth.draw_normal(rng, plan.residual_cov, len(plan.is_missing))
    received, teacher_effects, teacher_slopes = plan.teachers.draw(rng, years)
    scores += received
    group_effects = {}
    for group in plan.groups:
        received, group_effects[group.column], _ = group.draw(rng, years)
        scores += received
    terms = pd.Index([f"C(year)[{year}]" for year in years], name="term")
    return Simulation(
        data=plan.rows.assign(y=np.where(plan.is_missing, np.nan, scores).ravel()),
        teacher_effects=teacher_effects,
        teacher_slopes=teacher_slopes,
        group_effects=group_effects,
        teacher_cov=plan.teachers.covariance_tables(years),
        group_cov={group.column: group.covariance_tables(years) for group in plan.groups},
        residual_cov=pd.DataFrame(plan.residual_cov, years, years, copy=True),
        fixed_effects=pd.DataFrame({"effect": plan.means}, terms),
        _plan=plan,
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


def _slope_names(slopes: str | Iterable[str]) -> list[str]:
    names = (
        list(slopes) if isinstance(slopes, Iterable) and not isinstance(slopes, str) else [slopes]
    )
    for position, name in enumerate(names):
        if not isinstance(name, str) or not name.strip() or name in (*COLUMNS, *names[:position]):
            raise DataError(
                f"slopes= cannot create a column {name!r}. Give distinct names, other than "
                f"{', '.join(COLUMNS)}."
            )
    return names


def _given_covariances(
    given: Mapping[Label, ArrayLike],
    persistence: str,
    years: pd.Index,
    lags: dict[int | None, np.ndarray],
    n_slopes: int,
) -> dict[int | None, np.ndarray]:
    keys = {year: None if year is None else years.tolist()[year] for year in lags}
    if not isinstance(given, Mapping) or set(given) != set(keys.values()):
        raise DataError(
            f"teacher_cov is not valid. Give a dict of matrices with the keys {[*keys.values()]}."
        )
    layout = "a row for that year and each later one, then for each slope"
    matrices = {}
    for year, key in keys.items():
        argument, n_lags = f"teacher_cov[{key}]", len(lags[year])
        matrix = truth.require_covariance(argument, given[key], n_lags + n_slopes, layout)
        truth.require_persistence(argument, persistence, matrix[:n_lags, :n_lags], lags[year])
        matrices[year] = matrix
    return matrices
