"""Each student's score next year, and the chance that it reaches a *cut*, such as proficiency."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import ndtr

from jaxvam.errors import DataError, Message, warn
from jaxvam.forecast.coming import reference_years
from jaxvam.forecast.coming_rows import coming_rows
from jaxvam.forecast.new_rows import NewRows
from jaxvam.results.labels import measure_name
from jaxvam.results.next_year import OTHER_SCALE
from jaxvam.results.prediction import predict
from jaxvam.results.record import FitRecord
from jaxvam.roster.roster import MOST_OF_GRADE, Roster
from jaxvam.tables.grades import parse_grade
from jaxvam.tables.table import count_of

Cut: TypeAlias = float | Mapping | pd.Series | None

BEYOND_CHANCE = 4  # standard errors of a cohort's mean


def project(record: FitRecord, cut: Cut, formula: str | None) -> pd.DataFrame:
    """Return the table of `Fit.project`."""
    new = coming_rows(record.roster, formula)
    cuts = None if cut is None else _cuts_of_rows(record, new, cut)
    # The effects are a small part of this error, so CG's probes serve.
    predictions = predict(record, new, may_probe=True)
    table = predictions.filter(["student", "grade", "subject", "estimate"])
    table["std_error"] = predictions["score_std_error"]
    _warn_of_other_scale(record.roster, new, table["estimate"])
    if cuts is None:
        return table
    return table.assign(probability=ndtr((table["estimate"] - cuts) / table["std_error"]), cut=cuts)


def _warn_of_other_scale(roster: Roster, new: NewRows, projections: pd.Series) -> None:
    """Warn if a test's projections lie far from what the last cohort scored in it.

    A course that only some students take is passed over, as they are not like the others.
    """
    scores = roster.scores
    scores = scores.take(scores.year == reference_years(roster)[scores.subject, scores.stage])
    points = pd.Series(roster.tests.in_points(scores.y, scores))
    last = points.groupby([scores.subject, scores.stage]).agg(["mean", "std", "count"])
    projected = projections.groupby([new.subject, new.stage]).agg(["mean", "count"])
    gap = (projected["mean"] - last["mean"]).abs() / last["std"]
    gap = (gap - BEYOND_CHANCE / np.sqrt(projected["count"])).dropna()
    gap = gap[(last["count"] / projected["count"])[gap.index] > MOST_OF_GRADE]
    if gap.max() > OTHER_SCALE:
        worst = gap.idxmax()
        text = (
            f"The projections for {measure_name(roster.tests, *worst)} average "
            f"{projected['mean'][worst]:.4g}, and the last cohort had {last['mean'][worst]:.4g}. "
            "If a test's scale has changed, they are wrong: fit with standardize=."
        )
        warn(Message("different-scales", text))


def _tests_of_key(record: FitRecord, key: tuple) -> tuple[int | slice, int | slice]:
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


def _read_cuts(record: FitRecord, cut: Cut) -> Float[np.ndarray, "subjects stages"]:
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
        name = measure_name(record.roster.tests, *np.argwhere(is_ambiguous)[0])
        raise DataError(
            f"cut= gives {name} two scores. Give that subject and grade one of its own.",
            code="bad-option",
        )
    return cuts


def _cuts_of_rows(record: FitRecord, new: NewRows, cut: Cut) -> Float[np.ndarray, " rows"]:
    """Return each row's cut, or NaN with a warning. Refuse a cut beyond its test's scores."""
    tests, scores = record.roster.tests, record.roster.observations
    cuts = _read_cuts(record, cut)
    points = tests.as_given(scores)
    for subject, stage in np.ndindex(cuts.shape):
        if not np.any((new.subject == subject) & (new.stage == stage)):
            continue
        of_test = points[(scores.subject == subject) & (scores.stage == stage)]
        cut_score = cuts[subject, stage]
        if len(of_test) and (cut_score < of_test.min() or cut_score > of_test.max()):
            raise DataError(
                f"The cut {cut_score:g} lies beyond all scores of "
                f"{measure_name(tests, subject, stage)}, which run from {of_test.min():.4g} to "
                f"{of_test.max():.4g}, after any standardize=. Give each test a cut on its scale.",
                code="bad-option",
            )
    if n_uncut := np.isnan(cuts[new.subject, new.stage]).sum():
        text = f"cut= has none for the test of {count_of(n_uncut, 'row')}, which get no chance."
        warn(Message("no-cut", text))
    return cuts[new.subject, new.stage]
