"""What each entry of a solution's arrays stands for, in the words of the user's own columns."""

from dataclasses import dataclass
from types import ModuleType

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxvam.annotations import Numbers
from jaxvam.inference.effects import Effects
from jaxvam.options.parsing import id_title
from jaxvam.results.effects import NUMBER, POINTS, addressed_effects
from jaxvam.results.labels import axis_codes, axis_labels
from jaxvam.results.record import ModelRecord
from jaxvam.roster.roster import TEACHER


@dataclass(frozen=True, eq=False)
class Entries:
    """The labels of a model's scores, current effects, fixed effects and variance parameters."""

    label: str
    scores: pd.DataFrame  # in the order of the data's rows
    effects: pd.DataFrame
    terms: list[str]
    parameters: list[str]
    score_numbers: Int[np.ndarray, " scores"]  # each of `scores` among the roster's
    all_effects: Effects
    effect_numbers: Int[np.ndarray, " effects"]  # each of `effects` among those
    points: Float[np.ndarray, " effects"]  # that an effect of 1 is worth

    def current_effects(self, theta: Numbers, latent: Numbers, xp: ModuleType) -> Numbers:
        """Return the value of each of `effects`, given θ and the units' latent vectors."""
        return self.all_effects.values(self.effect_numbers, theta, latent, xp) * self.points


def entries_of(record: ModelRecord) -> Entries:
    """Return the model's labels. Those who are rated go by the name of their column."""
    roster, options = record.roster, record.roster.options
    rated = id_title(options.teacher)
    student = id_title(options.student)
    rows = np.flatnonzero(roster.origin.row_score >= 0)
    rows = np.sort(rows[np.unique(roster.origin.row_score[rows], return_index=True)[1]])
    score_numbers = roster.origin.row_score[rows]
    scores = roster.scores.take(score_numbers)
    keys = {student: roster.students[scores.student]}
    for axis, labels in axis_labels(roster.tests).items():
        keys[options.roles[axis]] = labels[axis_codes(scores)[axis]]

    effects = addressed_effects(record, TEACHER)
    effects = effects[effects["years_since"] == 0].reset_index(drop=True)
    shown = effects.drop(columns=[NUMBER, POINTS, "effect_year", "years_since", "n_students"])
    names = {TEACHER: rated, **options.roles, **options.places}
    if rated in options.places.values():
        shown = shown.drop(columns=options.rated, errors="ignore")
    words = {options.rated: rated, "student": student}
    parameters = [
        parameter._replace(component=words.get(parameter.component, parameter.component))
        for parameter, is_absent in zip(record.parameters, record.structure.absent, strict=True)
        if not is_absent
    ]
    return Entries(
        label=record.model.label,
        scores=pd.DataFrame(keys, roster.origin.rows[rows]),
        effects=shown.rename(columns=names),
        terms=roster.fixed.names,
        parameters=[parameter.name for parameter in parameters],
        score_numbers=score_numbers,
        all_effects=record.effects,
        effect_numbers=effects[NUMBER].to_numpy(),
        points=effects[POINTS].to_numpy(),
    )
