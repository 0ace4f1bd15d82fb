"""Drawing the effects and scores of a planned district."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxvam.annotations import Label
from jaxvam.options.fitting import require_count
from jaxvam.simulation.district import Grouping
from jaxvam.simulation.truth import draw_normal

ROSTER_STREAM, SCORE_STREAM = 0, 1


@dataclass(frozen=True)
class Recipe:
    """All that a redraw keeps."""

    rows: pd.DataFrame  # by student, stage and subject
    is_missing: Bool[np.ndarray, "students stages subjects"]
    teachers: Grouping
    groups: list[Grouping]
    means: Float[np.ndarray, " measures"]
    residual_cov: Float[np.ndarray, "measures measures"]


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """Simulated `data`, and the truth, laid out as a fit's attributes of the same names.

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
    _recipe: Recipe = field(kw_only=True)

    def redraw(self, seed: int) -> "Simulation":
        """New effects and scores for the same roster, covariates and missing scores.

        A fit of the result has the same shapes, and so reuses compiled code.
        """
        return draw(self._recipe, require_count("seed", seed, 0))

    def __repr__(self) -> str:
        n_students, n_years = len(self._recipe.is_missing), len(self._recipe.teachers.axes.years)
        model = self._recipe.teachers.model.name
        return f"<jaxvam.Simulation {model}: {n_students:,} students, {n_years} years>"


def draw(recipe: Recipe, seed: int) -> Simulation:
    rng, axes = np.random.default_rng([seed, SCORE_STREAM]), recipe.teachers.axes
    scores = recipe.means + draw_normal(rng, recipe.residual_cov, len(recipe.is_missing))
    received, teacher_effects, teacher_slopes = recipe.teachers.draw(rng)
    scores = scores.reshape(received.shape) + received
    group_effects = {}
    for group in recipe.groups:
        received, group_effects[group.column], _ = group.draw(rng)
        scores += received
    scores = np.where(recipe.is_missing, np.nan, scores.mT)[recipe.teachers.year >= 0]
    measures = axes.by_subject(axes.stages.tolist())
    return Simulation(
        data=recipe.rows.assign(y=scores.ravel()),
        teacher_effects=teacher_effects,
        teacher_slopes=teacher_slopes,
        group_effects=group_effects,
        teacher_cov=recipe.teachers.covariance_tables(),
        group_cov={group.column: group.covariance_tables() for group in recipe.groups},
        residual_cov=pd.DataFrame(recipe.residual_cov, measures, measures, copy=True),
        fixed_effects=_cell_means(recipe),
        _recipe=recipe,
    )


def _cell_means(recipe: Recipe) -> pd.DataFrame:
    """Named as the default formula names them."""
    axes = recipe.teachers.axes
    is_tested = np.zeros((axes.n_subjects, len(axes.stages), len(axes.years) + 1), bool)
    is_tested[:, np.arange(len(axes.stages)), axes.cohort_years] = True
    subject, stage, year = is_tested[:, :, :-1].nonzero()
    keys = axes.keys(year, stage, subject)
    parts = [[f"C({name})[{label}]" for label in keys[name]] for name in reversed(keys)]
    terms = pd.Index(map(":".join, zip(*parts, strict=True)), name="term")
    return pd.DataFrame({"effect": recipe.means[subject * len(axes.stages) + stage]}, terms)
