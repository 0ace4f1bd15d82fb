"""Made-up events: a later outcome for each student, and tests that some students miss."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxvam.simulation.grouping import Drawn, Grouping
from jaxvam.simulation.seating import Seating


class Probit(NamedTuple):
    usual: float  # the deviation of the teachers' effects, for True
    with_scores: float  # their correlation with the current effect on the first subject
    mean: float
    ability: float  # the slope on the mean of a student's residuals, in its own deviations
    intercept: float  # the deviation of a student's own


OUTCOME, ATTENDANCE = Probit(0.2, 0.5, 0.5, 0.75, 0.0), Probit(0.5, 0.4, 1.4, 0.65, 0.5)


def draw_events(
    probit: Probit,
    deviation: float,
    rng: np.random.Generator,
    residuals: Float[np.ndarray, "students measures"],
    seating: Seating,
    teachers: Grouping,
    drawn: Drawn,
) -> tuple[Bool[np.ndarray, "students stages subjects"], pd.DataFrame]:
    """Each event, where an outcome stands for all of a student's places; and the true effects."""
    units, recurs = teachers.units, None in drawn
    standard = np.concatenate(
        [
            own[:, 0, 0] / max(teachers.covariances[g][0, 0], 1e-300) ** 0.5
            for g, own in drawn.items()
        ]
    )
    owner = pd.factorize(units["id"])[0] if recurs else np.arange(len(units))
    rest = np.sqrt(1 - probit.with_scores**2) * rng.standard_normal(owner.max() + 1)[owner]
    effects, is_used = (
        deviation * (probit.with_scores * standard + rest),
        np.zeros(len(units), bool),
    )

    received = np.zeros(seating.turns.shape)
    for stage, year in enumerate(seating.year.T):
        for taught in seating.teachers(stage):
            here = (year >= 0) & (taught.share > 0)
            unit = teachers.unit_of(stage, year[here], taught.place[here])
            is_used[unit] = True
            # A teacher of several subjects counts once for an outcome.
            counts = (
                (unit != unit[:, :1]) | (np.arange(unit.shape[1]) == 0) | (probit is ATTENDANCE)
            )
            received[here, stage] += taught.share[here, None] * effects[unit] * counts
    ability = residuals.mean(1) / residuals.mean(1).std().clip(1e-300)
    own = (
        probit.mean
        + probit.ability * ability
        + probit.intercept * rng.standard_normal(len(ability))
    )
    received = received if probit is ATTENDANCE else received.sum((1, 2), keepdims=True)
    is_yes = own[:, None, None] + received + rng.standard_normal(received.shape) > 0

    units = units.assign(effect=effects)[is_used].sort_values(["year", "stage", "id"])
    units = units.drop_duplicates("id") if recurs else units
    keys = teachers.axes.keys(*units[["year", "stage", "stage"]].to_numpy().T * [[1], [1], [0]])
    keys.pop("subject", None)
    truth = pd.DataFrame(
        {"teacher": units["id"].to_numpy(), **keys, "effect": units["effect"].to_numpy()}
    )
    return np.broadcast_to(is_yes, seating.turns.shape), truth
