"""Drawing the effects and scores of a planned district."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxvam.annotations import Label
from jaxvam.options.fitting import require_count
from jaxvam.simulation.district import numbered
from jaxvam.simulation.events import ATTENDANCE, OUTCOME, draw_events
from jaxvam.simulation.grouping import Grouping
from jaxvam.simulation.seating import Seating, Taught
from jaxvam.simulation.truth import draw_normal

# Each part has a stream of its own, so that to ask for one changes no other.
ROSTER_STREAM, SCORE_STREAM, SEATS_STREAM, LASTING_STREAM, TRACKING_STREAM, ERROR_STREAM = range(6)
OUTCOME_STREAM, ATTENDANCE_STREAM = 6, 7
RETEST = 0.75  # the correlation of the first stage's scores with those before the data
FURTHEST = 3.0  # deviations from the mean, beyond which a test is no less exact


@dataclass(frozen=True)
class Recipe:
    """All that a redraw keeps."""

    seating: Seating
    is_missing: Bool[np.ndarray, "students stages subjects"]
    teachers: Grouping
    groups: list[Grouping]
    means: Float[np.ndarray, " measures"]
    residual_cov: Float[np.ndarray, "measures measures"]
    intake: Float[np.ndarray, " students"]
    tracking: float
    error: float
    on_outcome: float | None  # the deviation of the teachers' effects
    on_attendance: float | None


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
    links: pd.DataFrame | None = field(default=None, kw_only=True)  # with shared teaching
    outcome_effects: pd.DataFrame | None = field(default=None, kw_only=True)
    attendance_effects: pd.DataFrame | None = field(default=None, kw_only=True)
    _recipe: Recipe = field(kw_only=True)

    def redraw(self, seed: int) -> "Simulation":
        """New effects and scores for the same roster, covariates and missing scores.

        A fit of the result has the same shapes, and so reuses compiled code. Tracked classes,
        and the tests that `absence` takes, are made anew.
        """
        return draw(self._recipe, require_count("seed", seed, 0))

    def __repr__(self) -> str:
        n_students, n_years = len(self._recipe.intake), len(self._recipe.teachers.axes.years)
        model = self._recipe.teachers.model.name
        return f"<jaxvam.Simulation {model}: {n_students:,} students, {n_years} years>"


def draw(recipe: Recipe, seed: int) -> Simulation:
    def stream(number: int) -> np.random.Generator:
        return np.random.default_rng([seed, number])

    seating, teachers, axes = recipe.seating, recipe.teachers, recipe.teachers.axes
    rng, for_tracking, groupings = (
        stream(SCORE_STREAM),
        stream(TRACKING_STREAM),
        [teachers, *recipe.groups],
    )
    residuals = draw_normal(rng, recipe.residual_cov, len(recipe.intake)) + recipe.intake[:, None]
    true = residuals.reshape(len(residuals), axes.n_subjects, -1).copy()  # less the means
    drawn = [each.draw(rng, stream(LASTING_STREAM)) for each in groupings]
    is_used = [np.zeros((len(each.units), axes.n_subjects), bool) for each in groupings]
    for stage, year in enumerate(seating.year.T):
        if recipe.tracking:
            before = _standardized(true[:, :, max(stage - 1, 0)], year[:, None] >= 0).mean(1)
            before = _standardized(before, year >= 0)
            closeness = recipe.tracking * (1 if stage else RETEST)
            noise = np.sqrt(1 - closeness**2) * for_tracking.standard_normal(len(before))
            seating = seating.tracked(stage, closeness * before + noise)
        for grouping, own, used in zip(groupings, drawn, is_used, strict=True):
            for taught in (
                seating.teachers(stage) if grouping is teachers else [seating.schools(stage)]
            ):
                true[:, :, stage:] += grouping.received(own, stage, year, taught)
                here = (year >= 0) & (taught.share > 0)
                unit = grouping.unit_of(stage, year[here], taught.place[here])
                used[unit, np.arange(axes.n_subjects)] = True

    columns = {"y": true + recipe.means.reshape(true.shape[1:])}
    if recipe.error:
        distance = _standardized(true, seating.year[:, None] >= 0).clip(-FURTHEST, FURTHEST)
        columns["csem"] = recipe.error * np.sqrt((2 + distance**2) / 3)
        columns["y"] += columns["csem"] * stream(ERROR_STREAM).standard_normal(true.shape)
    is_missing, on_outcome, on_attendance = recipe.is_missing, None, None
    students = (residuals, seating, teachers, drawn[0])
    if recipe.on_attendance is not None:
        sits, on_attendance = draw_events(
            ATTENDANCE, recipe.on_attendance, stream(ATTENDANCE_STREAM), *students
        )
        is_missing = ~sits
    data, links = _rows(replace(recipe, is_missing=is_missing), seating, columns)
    if recipe.on_outcome is not None:
        passed, on_outcome = draw_events(
            OUTCOME, recipe.on_outcome, stream(OUTCOME_STREAM), *students
        )
        data["passed"] = passed[seating.year >= 0].ravel().astype(int)
    (effects, slopes), *others = map(Grouping.tables, groupings, drawn, is_used)
    measures = axes.by_subject(axes.stages.tolist())
    return Simulation(
        data=data,
        teacher_effects=effects,
        teacher_slopes=slopes,
        group_effects={g.column: own for g, (own, _) in zip(recipe.groups, others, strict=True)},
        teacher_cov=teachers.covariance_tables(),
        group_cov={group.column: group.covariance_tables() for group in recipe.groups},
        residual_cov=pd.DataFrame(recipe.residual_cov, measures, measures, copy=True),
        fixed_effects=_cell_means(recipe),
        links=links,
        outcome_effects=on_outcome,
        attendance_effects=on_attendance,
        _recipe=recipe,
    )


def _standardized(values: Float[np.ndarray, "students *rest"], is_in: np.ndarray) -> np.ndarray:
    return (values - values.mean(0, where=is_in)) / values.std(0, where=is_in).clip(1e-300)


def _rows(
    recipe: Recipe,
    seating: Seating,
    columns: dict[str, Float[np.ndarray, "students subjects stages"]],
) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """The data, by student, stage and subject; and the links, if any teaching is shared."""
    teachers, is_in = recipe.teachers, seating.year >= 0
    student, stage, subject = np.broadcast_to(is_in[:, :, None], recipe.is_missing.shape).nonzero()
    keys = {
        "student": student + 1,
        **teachers.axes.keys(seating.year[student, stage], stage, subject),
    }

    def linked(by_stage: Sequence[Taught]) -> dict[str, object]:
        units = [teachers.unit_of(g, seating.year[:, g], t.place) for g, t in enumerate(by_stage)]
        ids = pd.Index(teachers.units["id"])[np.stack(units, 1)[is_in].ravel()]
        return {"teacher": ids, "weight": np.stack([t.share for t in by_stage], 1)[student, stage]}

    stages = range(is_in.shape[1])
    every = [linked(by_stage) for by_stage in zip(*map(seating.teachers, stages), strict=True)]
    school = np.stack([seating.schools(g).place for g in stages], 1)[is_in].ravel()
    data = keys | {
        "teacher": every[0]["teacher"],
        "school": numbered("S", seating.n_schools)[school],
    }
    for name, values in columns.items():
        data[name] = np.where(recipe.is_missing, np.nan, values.mT)[is_in].ravel()
    data |= {name: values[student] for name, values in teachers.covariates.items()}
    if len(every) == 1:
        return pd.DataFrame(data), None
    keys.pop("grade", None)
    links = pd.concat(pd.DataFrame(keys | own).query("weight > 0") for own in every)
    return pd.DataFrame(data), links.sort_index(kind="stable", ignore_index=True)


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
