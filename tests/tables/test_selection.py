"""Comparisons in `where=`, and the highest of a student's scores."""

import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def data(frame):
    return frame.assign(
        attendance=np.resize([0.95, 0.9, 0.899, np.nan, 1], 36),
        band=np.resize([">=90%", "<90%"], 36),
        tested=np.resize(["2021-04-30", "2021-05-03", "2021-11-01"], 36),
        year=frame["year"].map({1: "2018-19", 2: "2019-20", 3: "2020-21"}),
        **{"age<9": np.resize(["yes", "yes", "no"], 36)},
    )


@pytest.mark.parametrize("as_file", [False, True])
@pytest.mark.parametrize(
    ("where", "query"),
    [
        ("attendance>=0.9", "attendance >= 0.9"),
        ("attendance >= 90%", "attendance >= 0.9"),
        ({"attendance": [">0.9", "< 1"]}, "0.9 < attendance < 1"),
        (["attendance<=0.9", "sex!=m"], "attendance <= 0.9 and sex != 'm'"),
        ("attendance!=1,0.9", "attendance not in [1, 0.9]"),
        ("attendance!=", "attendance == attendance"),
        ("sex==f", "sex == 'f'"),
        ("year>2018-2019", "year > '2018-19'"),
        ("tested<2021-05-04", "tested < '2021-05-04'"),
        ("band=>=90%", "band == '>=90%'"),
        ({"band": "<90%"}, "band == '<90%'"),
        ("age<9=yes", "`age<9` == 'yes'"),
    ],
)
def test_a_condition_keeps_the_rows_that_meet_it(where, query, as_file, data, read, tmp_path):
    data.to_csv(tmp_path / "scores.csv", index=False)
    roster = read(tmp_path / "scores.csv" if as_file else data, where=where)
    assert np.flatnonzero(roster.origin.row_score >= 0).tolist() == data.query(query).index.tolist()
    assert 0 < len(roster.scores.y) < len(data) and len(roster.origin.unused) == len(data) - len(
        roster.scores.y
    )


def test_grades_compare_in_their_order_and_a_narrow_float_as_it_was_typed(frame, read):
    data = frame.assign(grade=frame["year"].map({1: "K", 2: "1st", 3: "02"}), share=np.float32(0.9))
    roster = read(data, grade="grade", where=["grade<=1", "share>=0.9"])
    assert roster.tests.grades.tolist() == ["K", "1st"]


@pytest.mark.parametrize(
    ("where", "complaint"),
    [
        ("attendance", "in quotes"),
        ("attendance>=__import__('os')", "no number or date"),
        ("attendance>0.5 and y>1", "no number or date"),
        ("sex>1", "must hold numbers"),
        ("attendance>2", "No row"),
        ("year>=soon", "order of .* is not clear"),
        ("sex!=x", "no row has it"),
    ],
)
def test_a_bad_comparison_is_refused(where, complaint, data, read):
    with pytest.raises(ValueError, match=complaint):
        read(data, where=where)


@pytest.mark.parametrize("seed", range(3))
def test_the_highest_score_is_kept_with_its_own_row(seed, frame, read, content):
    lower = frame.iloc[::4].assign(y=frame["y"] - 5, teacher="other", age=1.0)
    both = pd.concat([frame, lower, lower.assign(y=np.nan, teacher=None)]).sample(
        frac=1, random_state=seed
    )
    roster = read(both, formula="y ~ age", duplicates="highest")
    assert content(roster) == content(read(frame, formula="y ~ age"))
    assert roster.origin.accounting["set aside for the student's highest score of the year"] == len(
        lower
    )


@pytest.mark.parametrize(
    "where", [["attendance>=0.9", "attendance!=exempt"], ["attendance>=0.9", "sex=f"]]
)
def test_a_comparison_passes_over_rows_that_are_left_out_anyway(where, frame, read):
    data = frame.assign(attendance=np.where(frame["sex"] == "f", "0.95", "exempt"))
    assert len(read(data, where=where).scores.y) == 18
