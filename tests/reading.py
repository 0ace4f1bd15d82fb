"""Fixtures for the tests of reading."""

import numpy as np
import pandas as pd
import pytest

from jaxvam.errors import DataError
from jaxvam.families.reading import read_roster
from jaxvam.options.reading import ReadOptions


@pytest.fixture
def frame():
    """Twelve students over three years, with three teachers a year."""
    rng = np.random.default_rng(0)
    student, year = np.divmod(np.arange(36), 3)
    return pd.DataFrame(
        {
            "student": [f"S{index:02}" for index in student],
            "year": year + 1,
            "teacher": [
                f"T{t + 1}{(s + s // 3 * t) % 3}" for s, t in zip(student, year, strict=True)
            ],
            "y": (rng.normal(400, 20, 36) + 10 * year).round(1),
            "age": rng.normal(9, 1, 36).round(2),
            "sex": np.where(student % 2, "f", "m"),
            "school": np.where(student < 6, "North", "South"),
        }
    )


@pytest.fixture
def links(frame):
    return frame[["student", "year", "teacher"]].assign(weight=1.0)


@pytest.fixture(scope="session")
def read():
    return lambda data, links=None, **options: read_roster(data, links, ReadOptions(**options))


@pytest.fixture(scope="session")
def refusal(read):
    """The message with which a roster is refused."""

    def message(data, links=None, **options):
        with pytest.raises(DataError) as caught:
            read(data, links, **options)
        return str(caught.value)

    return message


@pytest.fixture(scope="session")
def content():
    """All of a roster that a fit depends on, in a form that == compares."""

    def plain(roster):
        arrays = [
            roster.students,
            roster.tests.years,
            roster.tests.times,
            roster.scores.y,
            roster.fixed.x[:],
        ]
        arrays += [
            roster.scores.student,
            roster.scores.year,
            roster.scores.subject,
            roster.scores.stage,
            roster.tests.stage_times,
        ]
        places = (roster.schools, roster.districts)
        for each in filter(None, (roster.teachers, *roster.groups.values(), *places)):
            arrays += [each.names, each.student, each.year, each.member, each.share, each.slopes]
            arrays += [each.subject, each.stage]
        optional = (roster.scores.error, roster.scores.precision)
        arrays += [column for column in optional if column is not None]
        arrays += [trait.values for trait in roster.traits.values()]
        arrays += [] if roster.events is None else [roster.events.value, roster.events.x[:]]
        return [array.tolist() for array in arrays] + [roster.term_names]

    return plain
