import dataclasses
import datetime
import json
from operator import attrgetter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jaxvam.errors import DataError
from jaxvam.forecast.new_rows import read_new_rows
from jaxvam.options.reading import ReadOptions
from jaxvam.storage.container import read_archive, write_archive
from jaxvam.storage.fits import load_record
from jaxvam.storage.labels import index_from_json, index_to_json
from jaxvam.storage.rosters import roster_from_parts, roster_to_parts

PLAIN = [None, "y ~ C(year) * sex + age:school", "y ~ year + C(year):age", "y ~ 0"]
CODE = [
    "y ~ center(age) + C(sex, contr.sum)",
    "log(y) ~ poly(age, 2) + C(year)",
    "scale(y) ~ bs(age, df=4) + school",
    "y ~ 0 + cr(age, df=3) + C(year > 1):I(age * age)",
]


def through_json(value):
    return json.loads(json.dumps(value, allow_nan=False, sort_keys=True))


def reloaded(roster):
    parts, arrays = roster_to_parts(roster)
    assert all(array.dtype.kind in "ifb" for array in arrays.values())
    return roster_from_parts(through_json(parts), arrays)


def new_rows(roster, data, links=None, formula=None):
    return read_new_rows(roster, data, links, ReadOptions(), formula)


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(3, 10**9, 2, name="row"),
        pd.Index([2**62, -1]),
        pd.Index([1, 2], dtype="uint8"),
        pd.Index([1, None], dtype="Int64"),
        pd.Index([0.1, np.nan, np.inf]),
        pd.Index([True, False]),
        pd.Index(["007", "7", "é"]),
        pd.Index(["K", 1, 2.5, datetime.date(2020, 1, 1)]),
        pd.CategoricalIndex(["b", None, "a"], categories=["b", "a", "c"], ordered=True),
        pd.to_datetime(["2020-01-01", None]),
        pd.to_datetime(["2020-01-01"]).tz_localize("America/Chicago"),
        pd.period_range("2019", periods=2, freq="Y"),
        pd.MultiIndex.from_tuples([("a", 1), ("b", 2)], names=["student", None]),
    ],
)
def test_labels_survive_json(index):
    restored = index_from_json(through_json(index_to_json(index)))
    assert type(restored) is type(index)
    pd.testing.assert_index_equal(restored, index)


def test_a_roster_survives_storage(frame, read, content):
    frame["born"] = -frame["age"]
    roster = read(frame, groups=["sex", "school"], slopes=["born", "age"], year_order=[1, 2, 3])
    restored = reloaded(roster)
    assert content(restored) == content(roster)
    kept = attrgetter(
        "fixed.formula", "fixed.encoding", "origin.digest", "origin.accounting", "notes", "options"
    )
    assert kept(restored) == kept(roster)
    assert roster.fixed.is_trusted and not restored.fixed.is_trusted
    assert np.array_equal(new_rows(restored, frame).teachers.slopes, roster.teachers.slopes)


def test_damaged_and_later_parts_are_refused(tmp_path):
    saved = Path(__file__).parents[1] / "fixtures" / "fit-v1-paper.jaxvam"
    header, arrays = read_archive(saved, "fit", 1)
    without_scores = {name: array for name, array in arrays.items() if name != "roster/y"}
    write_archive(tmp_path / "damaged", "fit", 1, header, without_scores)
    with pytest.raises(DataError, match="damaged"):
        load_record(tmp_path / "damaged")
    header["roster"]["layout"] = 99
    write_archive(tmp_path / "later", "fit", 1, header, arrays)
    with pytest.raises(DataError, match="later jaxvam"):
        load_record(tmp_path / "later")


@pytest.mark.parametrize("formula", PLAIN + CODE)
def test_new_rows_get_the_fit_s_columns(formula, frame, read):
    roster = read(frame, formula=formula)
    some = [31, 4, 10]  # too few to show every level, or to give the same center and scale
    loaded = reloaded(roster)
    if formula in CODE:
        with pytest.raises(DataError, match="formula= again"):
            new_rows(loaded, frame)
    given = formula if formula in CODE else None
    for rows in (new_rows(roster, frame.loc[some]), new_rows(loaded, frame.loc[some], None, given)):
        assert np.allclose(rows.x, roster.fixed.x[some]) and np.allclose(
            rows.y, roster.scores.y[some]
        )


def test_a_stored_formula_is_never_run(frame, read, tmp_path):
    code = f"y ~ I(open({str(tmp_path / 'ran')!r}, 'w'))"
    loaded = reloaded(read(frame, formula="y ~ age"))
    tampered = dataclasses.replace(loaded, fixed=dataclasses.replace(loaded.fixed, formula=code))
    assert new_rows(tampered, frame).x.shape == (36, 2)
    tampered.fixed.encoding["products"] = None
    for formula in (None, "y ~ age"):
        with pytest.raises(DataError, match="formula"):
            new_rows(tampered, frame, formula=formula)
    assert not (tmp_path / "ran").exists()


def test_new_students_and_teachers(frame, read):
    roster = read(frame, formula="y ~ age", groups=["school"])
    data = pd.DataFrame(
        {
            "student": ["new", "S03", "S03"],
            "year": [3, 1, 2],
            "teacher": ["T31", "T10", "who"],
            "age": [9, 8, None],
            "school": "South",
        },
        index=[7, 8, 9],
    )
    rows = new_rows(roster, data)
    assert (rows.students.tolist(), rows.known.tolist()) == (["S03", "new"], [3, -1])
    assert (rows.student.tolist(), rows.year.tolist()) == ([1, 0, 0], [2, 0, 1])
    assert np.isnan(rows.y).all() and np.isnan(rows.x).any(axis=1).tolist() == [False, False, True]
    assert roster.teachers.names[rows.teachers.member].tolist() == ["T10", "T31"]
    assert rows.links["school"].member.tolist() == [1, 1, 1]
    assert "'age'" in rows.warnings[0] and "'who'" in rows.warnings[1]
    linked = new_rows(roster, data.drop(columns="teacher"), data.assign(weight=0.5))
    assert linked.teachers.share.tolist() == [0.5, 0.5]
    assert len(new_rows(roster, data.assign(teacher=None)).teachers.member) == 0


def test_unknown_years_and_levels_are_refused(frame, links, read):
    roster = read(frame, formula="y ~ sex")
    with pytest.raises(DataError, match="knows only the years 1, 2, 3"):
        new_rows(roster, frame.assign(year=5))
    with pytest.raises(DataError, match="knows only the years 1, 2, 3"):
        new_rows(roster, frame, links.assign(year=4))
    with pytest.raises(DataError, match="'sex' has 'x'"):
        new_rows(roster, frame.assign(sex="x"))


def test_a_year_without_scores_gives_history_and_no_prediction(frame, read):
    roster = read(frame.assign(y=frame["y"].where(frame["year"] > 1)))
    rows = new_rows(roster, frame[:3])
    assert np.isnan(rows.x[0]).all() and np.array_equal(rows.x[1:], np.eye(2))
    assert len(rows.teachers.member) == 3
