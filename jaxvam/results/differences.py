"""The difference between two teachers' current effects."""

import numpy as np
import pandas as pd

from jaxvam.annotations import Label
from jaxvam.errors import DataError, no_effect, warn
from jaxvam.inference.findings import Sums
from jaxvam.results.contrasts import tested_sums
from jaxvam.results.effects import current_numbers
from jaxvam.results.labels import axis_codes, find_label
from jaxvam.results.record import Record
from jaxvam.roster.roster import TEACHER

Test = dict[str, Label]  # a year, a grade and a subject, each of which may be None


def difference(record: Record, first: Label, second: Label, shared: Test) -> pd.Series:
    """Return the first teacher's current effect less the second's, with its error and test.

    A teacher is an ID, or a tuple of an ID and labels that overrule those of the `shared` test.
    """
    tests, numbers, points = [], [], []
    for teacher in (first, second):
        name, *labels = teacher if isinstance(teacher, tuple) else (teacher,)
        if len(labels) > len(shared):
            raise DataError(
                f"{teacher!r} is too long. Give (teacher, year, grade, subject).", code="bad-option"
            )
        tests.append(shared | dict(zip(shared, labels, strict=False)))
        number, worth = _current_effect(record, name, tests[-1])
        numbers.append(number)
        points.append(worth)
    if numbers[0] == numbers[1]:
        raise DataError(
            f"{first!r} and {second!r} are the same teacher. Name two.", code="bad-option"
        )
    for axis, label in shared.items():
        used = [str(test[axis]) for test in tests if test[axis] is not None]
        if used and record.model.recurring and axis != "subject":
            warn(no_effect(f"{axis}=", f"a recurring teacher has one effect for all {axis}s"))
        elif label is not None and str(label) not in used:
            warn(no_effect(f"{axis}=", "each teacher is given with another"))
    effects = record.posterior.chosen(np.array(numbers))
    (summed,) = record.posterior.of(Sums(effects[[0]] - effects[[1]]))
    in_points = summed.times(np.mean(points, keepdims=True))
    return tested_sums(in_points, [f"{first} - {second}"]).iloc[0]


def _current_effect(record: Record, name: Label, test: Test) -> tuple[int, float]:
    """Return the number of a teacher's one effect in this test, and the points that 1 is worth."""
    links = record.roster.teachers
    links = links.take(links.member == find_label(links.names, name, "teacher"))
    links = links.take(np.lexsort((links.stage, links.year)))
    numbers = current_numbers(record, TEACHER, links)
    named = {axis: label for axis, label in test.items() if label is not None}
    for axis, label in named.items():
        code = record.find(axis, label)
        if axis == "subject" or not record.model.recurring:  # else one effect serves them all
            numbers[axis_codes(links)[axis] != code] = -1
    numbers, first = np.unique(numbers, return_index=True)
    numbers, links = numbers[numbers >= 0], links.take(first[numbers >= 0])
    if len(numbers) == 1:
        return numbers[0], record.roster.latest_deviations[links.subject[0], links.stage[0]]
    if not len(numbers):
        asked = ", ".join(map(repr, named.values())) or "a tested subject"
        raise DataError(
            f"Teacher {name!r} did not teach in {asked}. Give a year that is theirs, as "
            "(teacher, year).",
            code="not-in-fit",
        )
    axis = next(axis for axis, codes in axis_codes(links).items() if np.ptp(codes))
    raise DataError(
        f"Teacher {name!r} taught in several {axis}s. Give one that is theirs: as {axis}=, or as "
        "(teacher, year, grade, subject), which may end early.",
        code="bad-option",
    )
