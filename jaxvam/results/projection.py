"""Each student's score next year, and the chance that it reaches a cut."""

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
ByTest = Float[np.ndarray, "subjects stages"]


def project(record: Record, cut: Cut, formula: str | None) -> Predicted:
    new = coming_rows(record.roster, formula)
    cuts = None if cut is None else _read_cuts(record, cut)[new.subject, new.stage]
    if cuts is not None:
        _require_on_the_scale(record, cuts, new.subject, new.stage)
    # The effects are a small part of this error, so CG's probes serve.
    found, warnings = predict(record, new, may_probe=True)
    table = found.filter(["student", "grade", "subject", "estimate"])
    table["std_error"] = found["score_std_error"]
    warnings += _of_other_scales(record, new, table["estimate"].to_numpy())
    if cuts is not None:
        from scipy.special import ndtr  # slow to load

        table["probability"] = ndtr((table["estimate"] - cuts) / table["std_error"])
        table["cut"] = cuts
        if n_uncut := np.isnan(cuts).sum():
            text = f"cut= has none for the test of {counted(n_uncut, 'row')}, which get no chance."
            warnings.append(Message("no-cut", text))
    return Predicted(table, warnings)


def _of_other_scales(
    record: Record, new: NewRows, estimate: Float[np.ndarray, " rows"]
) -> list[Message]:
    roster, reference = record.roster, reference_years(record.roster)
    is_reference = roster.scores.year == reference[roster.scores.subject, roster.scores.stage]
    test = [roster.scores.subject[is_reference], roster.scores.stage[is_reference]]
    before = (
        pd.Series(roster.tests.in_points(roster.scores.y, roster.scores)[is_reference])
        .groupby(test)
        .agg(["mean", "std"])
    )
    now = pd.Series(estimate).groupby([new.subject, new.stage]).agg(["mean", "count"])
    gap = (
        (now["mean"] - before["mean"]).abs() / before["std"] - 4 / np.sqrt(now["count"])
    ).dropna()
    if not (gap > OTHER_SCALE).any():
        return []
    return [
        Message(
            "different-scales",
            f"The projections for {_test_name(roster, *gap.idxmax())} average "
            f"{now['mean'][gap.idxmax()]:.4g}, and the last cohort scored "
            f"{before['mean'][gap.idxmax()]:.4g}. If a test's scale has changed, they are wrong: "
            "fit with standardize=.",
        )
    ]


def _test_name(roster: Roster, subject: int, stage: int) -> str:
    name = "" if roster.tests.subjects is None else f"{roster.tests.subjects[subject]} in "
    return f"{name}grade {roster.tests.stages[stage]}"


def _read_cuts(record: Record, cut: Cut) -> ByTest:
    """One for all tests; or by subject, by grade, or by both. The more exact key wins."""
    roster = record.roster
    found = np.full((roster.tests.n_subjects, len(roster.tests.stages)), np.nan)
    set_by = np.full(found.shape, -1)  # the length of the key
    is_unclear = np.zeros(found.shape, bool)
    given = list(cut.items()) if isinstance(cut, Mapping | pd.Series) else [((), cut)]
    keyed = [(key if isinstance(key, tuple) else (key,), value) for key, value in given]
    subjects = [] if roster.tests.subjects is None else list(map(str, roster.tests.subjects))
    for key, value in sorted(keyed, key=lambda each: len(each[0])):
        is_number = isinstance(value, Real) and math.isfinite(value)
        if not is_number or isinstance(value, bool) or len(key) > 2:
            raise DataError(
                f"cut={cut!r} is not valid. Give a score, or one for each subject, grade or both, "
                "as in {('math', 4): 450, ('math', 5): 480}.",
                code="bad-option",
            )
        subject: int | slice = slice(None)
        stage: int | slice = slice(None)
        if len(key) == 2:
            subject, stage = record.find("subject", key[0]), record.find("grade", key[1])
        elif key and (str(key[0]) in subjects or (subjects and parse_grade(key[0]) is None)):
            subject = record.find("subject", key[0])
        elif key:
            stage = record.find("grade", key[0])
        test = (subject, stage)
        is_unclear[test] = (set_by[test] == len(key)) & (found[test] != value)
        found[test], set_by[test] = value, len(key)
    if is_unclear.any():
        raise DataError(
            f"cut= gives {_test_name(roster, *np.argwhere(is_unclear)[0])} two scores. Give that "
            "subject and grade one of its own.",
            code="bad-option",
        )
    return found


def _require_on_the_scale(
    record: Record, cuts: Float[np.ndarray, " rows"], subject: np.ndarray, stage: np.ndarray
) -> None:
    """Else every chance would be 0 or 1."""
    roster, scores = record.roster, record.roster.observations
    least, most = np.full(
        (2, roster.tests.n_subjects, len(roster.tests.stages)), [[[np.inf]], [[-np.inf]]]
    )
    points = roster.tests.as_given(scores)
    np.minimum.at(least, (scores.subject, scores.stage), points)
    np.maximum.at(most, (scores.subject, scores.stage), points)
    if (is_off := (cuts < least[subject, stage]) | (cuts > most[subject, stage])).any():
        n = is_off.argmax()
        test = (subject[n], stage[n])
        scale = ", after standardize=" * bool(roster.options.standardize)
        raise DataError(
            f"The cut {cuts[n]:g} lies beyond all scores of {_test_name(roster, *test)}, "
            f"which run from {least[test]:.4g} to {most[test]:.4g}{scale}. Give each test a cut on "
            "that scale.",
            code="bad-option",
        )
