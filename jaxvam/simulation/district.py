"""A made-up district before any score is drawn: its students, teachers and schools.

A *stage* is a grade or, without grades, a year. A *post* is a teacher's job, whoever holds it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxvam.model.persistence import find_persistence
from jaxvam.simulation.arguments import Settings
from jaxvam.simulation.calendar import Calendar
from jaxvam.simulation.grouping import Grouping
from jaxvam.simulation.seating import Seating, seat_students
from jaxvam.simulation.truth import Covariances, typical_covariances

TURNOVER = 0.125  # the chance that a post changes hands in a year
# Each part of a simulation has its own random numbers, so that to ask for one changes no other.
STREAMS = ("roster", "scores", "extras", "lasting", "tracking", "error", "outcome", "attendance")


def random_stream(seed: int, part: str) -> np.random.Generator:
    return np.random.default_rng([seed, STREAMS.index(part)])


@dataclass(frozen=True)
class District:
    """All that stays the same when effects and scores are drawn again."""

    settings: Settings
    seating: Seating
    is_missing: Bool[np.ndarray, "students stages subjects"]
    intake: Float[np.ndarray, " students"]  # added to all scores, and shared by a first school
    groupings: list[Grouping]  # the teachers, and then the schools if they have effects
    means: Float[np.ndarray, " scores"]  # of a student's scores, by subject and then stage
    residual_cov: Float[np.ndarray, "scores scores"]


def build_district(
    settings: Settings,
    teacher_cov: Covariances,
    means: Float[np.ndarray, " scores"],
    residual_cov: Float[np.ndarray, "scores scores"],
    seed: int,
) -> District:
    """Seat the students, draw their covariates and missing scores, and staff the schools."""
    calendar, model = settings.calendar, settings.model
    rng = random_stream(seed, "roster")
    extras_rng = random_stream(seed, "extras")
    seating = seat_students(settings, rng, extras_rng)
    n_students = len(seating.year)
    is_missing = rng.random(seating.shifts.shape) < settings.missing
    covariates = {name: rng.standard_normal(n_students) for name in settings.slopes}
    first_class = seating.classes[np.arange(n_students), (seating.year >= 0).argmax(1)]
    school_intake = settings.intake * extras_rng.standard_normal(seating.n_primaries)
    intake = school_intake[first_class // seating.per_school]
    teachers = Grouping(
        column="teacher",
        persistence=find_persistence(model.persistence),
        calendar=calendar,
        units=_list_teachers(settings, seating, extras_rng),
        covariances=teacher_cov,
        covariates=covariates,
        lasting=settings.lasting,
        drift=settings.drift,
    )
    groupings = [teachers]
    if "school" in model.groups:
        persistence = find_persistence(model.groups["school"])
        units = _list_units(calendar, lambda year, stage: numbered_ids("S", seating.n_schools))
        covariances = typical_covariances(settings, "school")
        groupings.append(Grouping("school", persistence, calendar, units, covariances, {}))
    return District(settings, seating, is_missing, intake, groupings, means, residual_cov)


def _list_teachers(settings: Settings, seating: Seating, rng: np.random.Generator) -> pd.DataFrame:
    """Return the ID of the teacher in every post, at every stage and in every year.

    An ID names its year, unless teachers are recurring or lasting. Those stay in their grade or,
    without grades, go on with the cohort. A lasting ID ends with the number of the post's holder.
    """
    calendar = settings.calendar
    n_posts = [seating.count_posts(stage) for stage in range(len(calendar.stages))]
    changes_hands = rng.random((len(calendar.years), len(n_posts), max(n_posts))) < TURNOVER
    holders = 1 + changes_hands.cumsum(0)
    teachers_stay = settings.model.recurring or settings.lasting > 0

    def list_ids(year: int, stage: int) -> pd.Index:
        prefix = "T" if teachers_stay else f"T{calendar.years[year]}-"
        if calendar.grades is not None:
            prefix += f"{calendar.grades[stage]}-"
        ids = numbered_ids(prefix, n_posts[stage])
        holder = holders[year, 0 if calendar.grades is None else stage, : len(ids)]
        return ids + "-" + holder.astype(str) if settings.lasting else ids

    return _list_units(calendar, list_ids)


def _list_units(calendar: Calendar, list_ids: Callable[[int, int], pd.Index]) -> pd.DataFrame:
    """Return a row for each ID that `list_ids(year, stage)` gives, by stage and then by year."""
    parts = [
        pd.DataFrame({"id": list_ids(year, stage), "year": year, "stage": stage})
        for stage, years in enumerate(calendar.cohort_years.T)
        for year in np.unique(years[years >= 0])
    ]
    return pd.concat(parts, ignore_index=True)


def numbered_ids(prefix: str, count: int) -> pd.Index:
    """Return IDs such as S01 to S12, whose zeros make them sort as their numbers do."""
    return pd.Index([f"{prefix}{number:0{len(str(count))}}" for number in range(1, count + 1)])
