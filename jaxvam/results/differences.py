"""The difference between two teachers' current effects."""

import numpy as np
import pandas as pd

from jaxvam.annotations import Label
from jaxvam.errors import DataError, no_effect, warn
from jaxvam.inference.findings import Sums
from jaxvam.results.contrasts import tested_sums
from jaxvam.results.effects import current_numbers
from jaxvam.results.labels import axis_codes, find_label
from jaxvam.results.record import FitRecord
from jaxvam.roster.roster import TEACHER
from jaxvam.tables.table import count_of

Test = dict[str, Label]  # a year, a grade and a subject, each of which may be None


def difference(record: FitRecord, first: Label, second: Label, shared: Test) -> pd.Series:
    """Return the first teacher's current effect less the second's, with its error and test.

    A teacher is an ID, or a tuple of an ID, year, grade and subject, which overrule `shared`.
    """
    rated = record.roster.options.rated
    n_overruled = min(len(t) - 1 if isinstance(t, tuple) else 0 for t in (first, second))
    for axis in list(shared)[:n_overruled]:
        if shared[axis] is not None:
            warn(no_effect(f"{axis}=", f"each {rated} is given with their own"))
    both = (_current_effect(record, teacher, shared) for teacher in (first, second))
    numbers, points = zip(*both, strict=True)
    if numbers[0] == numbers[1]:
        raise DataError(f"Both name the same {rated}'s effect. Name two.", code="bad-option")
    effects = record.posterior.chosen(np.array(numbers))
    (summed,) = record.posterior.of(Sums(effects[[0]] - effects[[1]]))
    in_points = summed.times(np.mean(points, keepdims=True))
    return tested_sums(in_points, [f"{first} - {second}"]).iloc[0]


def _current_effect(record: FitRecord, teacher: Label, shared: Test) -> tuple[int, float]:
    """Return the number of a teacher's one effect in a test, and the points that 1 is worth."""
    name, *labels = teacher if isinstance(teacher, tuple) else (teacher,)
    links, rated = record.roster.teachers, record.roster.options.rated
    links = links.take(links.member == find_label(links.names, name, rated))
    links = links.take(np.lexsort((links.stage, links.year)))
    numbers = current_numbers(record, TEACHER, links)
    for axis, label in (shared | dict(zip(shared, labels, strict=False))).items():
        if label is None:
            continue
        code = record.find(axis, label)
        if record.model.recurring and axis != "subject":
            warn(no_effect(f"{axis}=", f"a recurring {rated} has one effect for all {axis}s"))
        else:
            numbers[axis_codes(links)[axis] != code] = -1
    n_effects = len(np.unique(numbers[numbers >= 0]))
    if n_effects != 1 or len(labels) > len(shared):
        raise DataError(
            f"{rated.title()} {name!r} has {count_of(n_effects, 'effect')} in the tests that are "
            f"named. Name one test of theirs, with year=, grade= and subject=; or as ({rated}, "
            "year, grade, subject), which may end early.",
            code="bad-option" if n_effects else "not-in-fit",
        )
    link = np.argmax(numbers >= 0)
    return numbers[link], record.roster.latest_deviations[links.subject[link], links.stage[link]]
