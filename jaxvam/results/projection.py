"""Each student's score next year, and the chance that it reaches a *cut*, such as proficiency."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxvam.errors import DataError, Message
from jaxvam.forecast.coming import reference_years
from jaxvam.forecast.coming_rows import coming_rows
from jaxvam.forecast.new_rows import NewRows
from jaxvam.results.next_year import OTHER_SCALE
from jaxvam.results.prediction import Predicted, predict
from jaxvam.results.record import Record
from jaxvam.roster.roster import Roster
from jaxvam.tables.grades import parse_grade
from jaxvam.tables.table import counted

Cut: TypeAlias = float | Mapping | pd.Series | None

BEYOND_CHANCE = 4  # standard errors of a cohort's mean


def project(record: Record, cut: Cut, formula: str | None) -> Predicted:
    """Return the table of `Fit.project`."""
    new = coming_rows(record.roster, formula)
    cuts = None
    if cut is not None:
        cuts = _read_cuts(record, cut)[new.subject, new.stage]
        _require_on_the_scale(record.roster, new, cuts)
    # The effects are a small part of this error, so CG's probes serve.
    predictions, warnings = predict(record, new, may_probe=True)
    table = predictions.filter(["student", "grade", "subject", "estimate"])
    table["std_error"] = predictions["score_std_error"]
    warnings += _scale_warnings(record.roster, new, table["estimate"])
    if cuts is not None:
        from scipy.special import ndtr  # slow to load

        table["probability"] = ndtr((table["estimate"] - cuts) / table["std_error"])
        table["cut"] = cuts
        if n_uncut := np.isnan(cuts).sum():
            text = f"cut= has none for the test of {counted(n_uncut, 'row')}, which get no chance."
            warnings.append(Message("no-cut", text))
    return Predicted(table, warnings)


def _scale_warnings(roster: Roster, new: NewRows, projections: pd.Series) -> list[Message]:
    """Warn if a test's projections lie far from what the last cohort scored in it."""
    scores = roster.scores
    scores = scores.take(scores.year == reference_years(roster)[scores.subject, scores.stage])
    points = pd.Series(roster.tests.in_points(scores.y, scores))
    last = points.groupby([scores.subject, scores.stage]).agg(["mean", "std"])
    projected = projections.groupby([new.subject, new.stage]).agg(["mean", "count"])
    gap = (projected["mean"] - last["mean"]).abs() / last["std"]
    gap = (gap - BEYOND_CHANCE / np.sqrt(projected["count"])).dropna()
    if not (gap > OTHER_SCALE).any():
        return []
    worst = gap.idxmax()
    text = (
        f"The projections for {_measure_name(roster, *worst)} average "
        f"{projected['mean'][worst]:.4g}, and the last cohort scored {last['mean'][worst]:.4g}. "
        "If a test's scale has changed, they are wrong: fit with standardize=."
    )
    return [Message("different-scales", text)]


def _measure_name(roster: Roster, subject: int, stage: int) -> str:
    grade = f"grade {roster.tests.stages[stage]}"
    return (
        grade if roster.tests.subjects is None else f"{roster.tests.subjects[subject]} in {grade}"
    )


def _tests_of_key(record: Record, key: tuple) -> tuple[int | slice, int | slice]:
    """Return the subjects and stages that a key of `cut=` stands for. () stands for all."""
    every = slice(None)
    if len(key) == 2:
        return record.find("subject", key[0]), record.find("grade", key[1])
    if not key:
        return every, every
    subjects = record.roster.tests.subjects
    if subjects is not None and (str(key[0]) in map(str, subjects) or parse_grade(key[0]) is None):
        return record.find("subject", key[0]), every
    return every, record.find("grade", key[0])


def _read_cuts(record: Record, cut: Cut) -> Float[np.ndarray, "subjects stages"]:
    """Return each test's cut, or NaN. A key that names both its subject and its grade wins."""
    cuts = np.full(record.roster.tests.shape[:2], np.nan)
    key_length = np.full(cuts.shape, -1)  # of the key that set each cut
    is_ambiguous = np.zeros(cuts.shape, bool)
    items = list(cut.items()) if isinstance(cut, Mapping | pd.Series) else [((), cut)]
    items = [(key if isinstance(key, tuple) else (key,), value) for key, value in items]
    for key, value in sorted(items, key=lambda item: len(item[0])):
        is_number = isinstance(value, Real) and math.isfinite(value)
        if not is_number or isinstance(value, bool) or len(key) > 2:
            raise DataError(
                f"cut={cut!r} is not valid. Give a score, or one for each subject, grade or both, "
                "as in {('math', 4): 450, ('math', 5): 480}.",
                code="bad-option",
            )
        tests = _tests_of_key(record, key)
        is_ambiguous[tests] = (key_length[tests] == len(key)) & (cuts[tests] != value)
        cuts[tests] = value
        key_length[tests] = len(key)
    if is_ambiguous.any():
        name = _measure_name(record.roster, *np.argwhere(is_ambiguous)[0])
        raise DataError(
            f"cut= gives {name} two scores. Give that subject and grade one of its own.",
            code="bad-option",
        )
    return cuts


def _require_on_the_scale(roster: Roster, new: NewRows, cuts: Float[np.ndarray, " rows"]) -> None:
    """Refuse a cut that lies beyond all scores of its test, as every chance would be 0 or 1."""
    scores = roster.observations
    points = roster.tests.as_given(scores)
    lowest = np.full(roster.tests.shape[:2], np.inf)
    highest = -lowest
    np.minimum.at(lowest, (scores.subject, scores.stage), points)
    np.maximum.at(highest, (scores.subject, scores.stage), points)
    is_beyond = (cuts < lowest[new.subject, new.stage]) | (cuts > highest[new.subject, new.stage])
    if is_beyond.any():
        row = is_beyond.argmax()
        measure = (new.subject[row], new.stage[row])
        scale = ", after standardize=" if roster.options.standardize else ""
        raise DataError(
            f"The cut {cuts[row]:g} lies beyond all scores of {_measure_name(roster, *measure)}, "
            f"which run from {lowest[measure]:.4g} to {highest[measure]:.4g}{scale}. Give each "
            "test a cut on that scale.",
            code="bad-option",
        )
