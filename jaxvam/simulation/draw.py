"""Draws the effects and scores of a made-up district, and lays them out as tables.

A *stage* is a grade or, without grades, a year. Scores are drawn for every student at every stage,
and the table then keeps those of the years that the data covers.
"""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxvam.annotations import Label
from jaxvam.options.fitting import require_count
from jaxvam.simulation.district import District, numbered_ids, random_stream
from jaxvam.simulation.events import ATTENDANCE, OUTCOME, draw_events
from jaxvam.simulation.grouping import Grouping
from jaxvam.simulation.seating import Assignment, Seating
from jaxvam.simulation.truth import symmetric_root

RETEST = 0.75  # the correlation of the first stage's scores with those before the data
FURTHEST = 3.0  # standard deviations from the mean, beyond which a test's error stops growing

Scores: TypeAlias = Float[np.ndarray, "students subjects stages"]


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """Simulated data, and the truth behind it, laid out as a fit's attributes of the same names.

    Where a fit's table has the column `estimate`, the truth has `effect`, so the two can be merged.

    Attributes:
        data: A row for each student, year and subject, ready for `jaxvam.fit`. The score is `y`.
        links: With `shared=`, each student's teachers and their `weight`, for `links=`; else None.
        teacher_effects: The true effect of each teacher on the scores of each `effect_year`.
        teacher_slopes: With `slopes=`, each teacher's true slope on each covariate; else None.
        group_effects: With `groups=`, the schools' true effects, under the key "school".
        teacher_cov: The true covariance of a teacher's effects, by the year or grade taught.
        group_cov: With `groups=`, the same for the schools, under the key "school".
        residual_cov: The true covariance of a student's scores, given the teachers.
        fixed_effects: The true mean of each test.
        outcome_effects: With `outcome=`, the teachers' true effects on its probit; else None.
        attendance_effects: With `absence=`, the same for taking a test; else None.
    """

    data: pd.DataFrame
    links: pd.DataFrame | None
    teacher_effects: pd.DataFrame
    teacher_slopes: pd.DataFrame | None
    group_effects: dict[str, pd.DataFrame]
    teacher_cov: dict[Label, pd.DataFrame]
    group_cov: dict[str, dict[Label, pd.DataFrame]]
    residual_cov: pd.DataFrame
    fixed_effects: pd.DataFrame
    outcome_effects: pd.DataFrame | None
    attendance_effects: pd.DataFrame | None
    _district: District

    def redraw(self, seed: int) -> "Simulation":
        """Draw new effects and scores for the same roster, covariates and missing scores.

        A fit of the result has the same shapes, and so reuses compiled code. Tracked classes,
        and the tests that `absence` takes, are made anew.

        Args:
            seed: A whole number, 0 or more. The seed that `simulate` had gives its scores again.

        Returns:
            A new simulation. This one is unchanged.
        """
        return draw(self._district, require_count("seed", seed, 0))

    def __repr__(self) -> str:
        district = self._district
        size = f"{len(district.intake):,} students, {len(district.settings.calendar.years)} years"
        return f"<jaxvam.Simulation {district.groupings[0].persistence.name}: {size}>"


def draw(district: District, seed: int) -> Simulation:
    """Draw the district's effects, scores and events, and return them with the truth."""
    settings, calendar = district.settings, district.settings.calendar
    rng = random_stream(seed, "scores")
    shape = (len(district.intake), len(district.means))
    residuals = rng.standard_normal(shape) @ symmetric_root(district.residual_cov)
    residuals += district.intake[:, None]
    for_lasting = random_stream(seed, "lasting")
    teachers, *groups = (grouping.with_effects(rng, for_lasting) for grouping in district.groupings)
    seating, true_scores = _teach(district, residuals, [teachers, *groups], seed)

    is_missing = district.is_missing
    attendance_effects = outcome_effects = None
    if settings.absence is not None:
        probit = ATTENDANCE._replace(teacher_sd=settings.absence)
        rng = random_stream(seed, "attendance")
        attends, attendance_effects = draw_events(probit, rng, residuals, seating, teachers)
        is_missing = ~attends
    measured = _measure(district, true_scores, seating, seed)
    data, links = _data_and_links(measured, is_missing, seating, teachers)
    if settings.outcome is not None:
        probit = OUTCOME._replace(teacher_sd=settings.outcome)
        rng = random_stream(seed, "outcome")
        passed, outcome_effects = draw_events(probit, rng, residuals, seating, teachers)
        data["passed"] = passed[seating.year >= 0].ravel().astype(int)

    teacher_effects, teacher_slopes = teachers.effect_tables(seating)
    stages = calendar.stages.tolist()
    return Simulation(
        data=data,
        links=links,
        teacher_effects=teacher_effects,
        teacher_slopes=teacher_slopes,
        group_effects={group.column: group.effect_tables(seating)[0] for group in groups},
        teacher_cov=teachers.covariance_tables(),
        group_cov={group.column: group.covariance_tables() for group in groups},
        residual_cov=calendar.label_covariance(district.residual_cov, stages, calendar.stage_word),
        fixed_effects=_mean_table(district),
        outcome_effects=outcome_effects,
        attendance_effects=attendance_effects,
        _district=district,
    )


def _teach(
    district: District, residuals: np.ndarray, groupings: list[Grouping], seed: int
) -> tuple[Seating, Scores]:
    """Take the students through the stages, adding their teachers' and schools' effects.

    With tracking, each stage's classes are first formed anew by the scores of the stage before.
    The result is the final seating, and the true scores less their means.
    """
    seating, tracking = district.seating, district.settings.tracking
    rng = random_stream(seed, "tracking")
    scores = residuals.reshape(len(residuals), district.settings.calendar.n_subjects, -1).copy()
    for stage, is_present in enumerate(seating.year.T >= 0):
        if tracking:
            earlier = _standardise(scores[:, :, max(stage - 1, 0)], is_present[:, None]).mean(1)
            correlation = tracking if stage else tracking * RETEST
            noise = np.sqrt(1 - correlation**2) * rng.standard_normal(len(earlier))
            merit = correlation * _standardise(earlier, is_present) + noise
            seating = seating.tracked(stage, merit)
        for grouping in groupings:
            grouping.add_effects(scores, seating, stage)
    return seating, scores


def _measure(district: District, scores: Scores, seating: Seating, seed: int) -> dict[str, Scores]:
    """Return the observed scores "y" and, if tests have error, their standard errors "csem"."""
    y = scores + district.means.reshape(scores.shape[1:])
    if not district.settings.error:
        return {"y": y}
    distance = _standardise(scores, seating.year[:, None] >= 0).clip(-FURTHEST, FURTHEST)
    csem = district.settings.error * np.sqrt((2 + distance**2) / 3)
    y += csem * random_stream(seed, "error").standard_normal(y.shape)
    return {"y": y, "csem": csem}


def _standardise(values: Float[np.ndarray, "students *rest"], is_present: np.ndarray) -> np.ndarray:
    """Return the values in standard deviations from the mean of the students who are present."""
    deviation = values.std(0, where=is_present).clip(1e-300)
    return (values - values.mean(0, where=is_present)) / deviation


def _data_and_links(
    measured: dict[str, Scores],
    is_missing: Bool[np.ndarray, "students stages subjects"],
    seating: Seating,
    teachers: Grouping,
) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """Return the data by student, stage and subject and, if any teaching is shared, the links."""
    is_present = seating.year >= 0
    student, stage, subject = np.broadcast_to(is_present[:, :, None], is_missing.shape).nonzero()
    year = seating.year[student, stage]
    keys = {"student": student + 1, **teachers.calendar.label_columns(year, stage, subject)}
    stages = range(is_present.shape[1])
    ids = pd.Index(teachers.units["id"])

    def teacher_columns(*by_stage: Assignment) -> dict[str, object]:
        post = np.stack([place for place, _ in by_stage], 1)[is_present].ravel()
        weight = np.stack([share for _, share in by_stage], 1)[student, stage]
        return {"teacher": ids[teachers.first_units[year, stage] + post], "weight": weight}

    # The first entry is for each row's main teacher, and any other for its second.
    teaching = list(map(teacher_columns, *map(seating.teachers, stages)))
    school = np.stack([place for place, _ in map(seating.schools, stages)], 1)[is_present].ravel()
    school_ids = numbered_ids("S", seating.n_schools)
    data = keys | {"teacher": teaching[0]["teacher"], "school": school_ids[school]}
    for name, values in measured.items():
        data[name] = np.where(is_missing, np.nan, values.mT)[is_present].ravel()
    data |= {name: values[student] for name, values in teachers.covariates.items()}
    if len(teaching) == 1:
        return pd.DataFrame(data), None
    keys.pop("grade", None)
    links = pd.concat(pd.DataFrame(keys | columns).query("weight > 0") for columns in teaching)
    return pd.DataFrame(data), links.sort_index(kind="stable", ignore_index=True)


def _mean_table(district: District) -> pd.DataFrame:
    """Return the true mean of each test, under the name that a fit's default formula gives it."""
    calendar = district.settings.calendar
    is_tested = (calendar.cohort_years[:, :, None] == np.arange(len(calendar.years))).any(0)
    subject, stage, year = np.broadcast_to(is_tested, calendar.shape).nonzero()
    labels = calendar.label_columns(year, stage, subject)
    factors = [[f"C({name})[{label}]" for label in labels[name]] for name in reversed(labels)]
    terms = pd.Index(map(":".join, zip(*factors, strict=True)), name="term")
    return pd.DataFrame({"effect": district.means[subject * len(calendar.stages) + stage]}, terms)
