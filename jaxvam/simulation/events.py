"""Made-up events, which are yeses and noes: a later outcome, and attendance at each test.

An event follows a probit model. It is a yes if the sum of a mean, the student's part, the teachers'
effects and a standard normal error is above zero.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxvam.simulation.grouping import Grouping
from jaxvam.simulation.seating import Seating


class Probit(NamedTuple):
    """The true parameters of one kind of event."""

    teacher_sd: float  # of the teachers' effects on the event
    correlation: float  # of those with their current effects on the first subject's scores
    mean: float
    ability_slope: float  # on the standardised mean of a student's residual scores
    student_sd: float  # of a part of the student's that the scores do not show
    is_by_test: bool  # whether a student has an event at each test, and not one in all


OUTCOME = Probit(0.2, 0.5, mean=0.5, ability_slope=0.75, student_sd=0.0, is_by_test=False)
ATTENDANCE = Probit(0.5, 0.4, mean=1.4, ability_slope=0.65, student_sd=0.5, is_by_test=True)


def draw_events(
    probit: Probit,
    rng: np.random.Generator,
    residuals: Float[np.ndarray, "students scores"],
    seating: Seating,
    teachers: Grouping,
) -> tuple[Bool[np.ndarray, "students stages subjects"], pd.DataFrame]:
    """Return whether each event is a yes, and the table of the teachers' true effects on it.

    A student's one outcome is repeated for every stage and subject.
    """
    effects = _draw_teacher_effects(probit, rng, teachers)
    from_teachers = np.zeros(seating.shifts.shape)
    for stage in range(len(teachers.calendar.stages)):
        for student, unit, share in teachers.links(seating, stage):
            gains = share[:, None] * effects[unit]
            if not probit.is_by_test:  # a teacher of several subjects counts once
                gains[:, 1:] *= unit[:, 1:] != unit[:, :1]
            from_teachers[student, stage] += gains
    if not probit.is_by_test:
        from_teachers = from_teachers.sum((1, 2), keepdims=True)
    ability = residuals.mean(1) / residuals.mean(1).std().clip(1e-300)
    from_student = probit.mean + probit.ability_slope * ability
    from_student += probit.student_sd * rng.standard_normal(len(ability))
    errors = rng.standard_normal(from_teachers.shape)
    is_yes = from_student[:, None, None] + from_teachers + errors > 0
    return np.broadcast_to(is_yes, seating.shifts.shape), _effect_table(effects, seating, teachers)


def _draw_teacher_effects(
    probit: Probit, rng: np.random.Generator, teachers: Grouping
) -> Float[np.ndarray, " units"]:
    """Draw each teacher's effect on the event, so that it correlates with that on the scores."""
    standardised = [
        effects[:, 0, 0] / max(teachers.covariances[stage][0, 0], 1e-300) ** 0.5
        for stage, effects in teachers.effects.items()
    ]
    noise = np.sqrt(1 - probit.correlation**2) * teachers.standard_normals(rng, None, 1)[:, 0]
    return probit.teacher_sd * (probit.correlation * np.concatenate(standardised) + noise)


def _effect_table(
    effects: Float[np.ndarray, " units"], seating: Seating, teachers: Grouping
) -> pd.DataFrame:
    """Return the effects of the teachers who have students. A recurring one is listed once."""
    units = teachers.units.assign(effect=effects)[teachers.have_students(seating).any(1)]
    units = units.sort_values(["year", "stage", "id"])
    if teachers.recurs:
        units = units.drop_duplicates("id")
    labels = teachers.calendar.label_columns(units["year"].to_numpy(), units["stage"].to_numpy())
    return pd.DataFrame(
        {"teacher": units["id"].to_numpy(), **labels, "effect": units["effect"].to_numpy()}
    )
