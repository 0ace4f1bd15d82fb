import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from jaxvam.errors import DataError
from jaxvam.options.reading import ReadOptions


def test_the_arrays_say_what_the_frame_says(frame, read):
    frame.loc[4, "y"] = np.nan
    frame = frame.sample(frac=1, random_state=0)
    roster = read(frame)
    scored = frame.dropna()
    score = roster.origin.row_score[roster.origin.row_score >= 0]
    assert roster.origin.rows.equals(frame.index)
    assert roster.scores.y[score].tolist() == scored["y"].tolist()
    assert roster.students[roster.scores.student[score]].tolist() == scored["student"].tolist()
    assert roster.tests.years[roster.scores.year[score]].tolist() == scored["year"].tolist()
    assert np.array_equal(roster.fixed.x, np.eye(3)[roster.scores.year])
    links = roster.teachers
    found = zip(
        roster.students[links.student], links.year + 1, links.names[links.member], strict=True
    )
    assert list(found) == sorted(map(tuple, frame[["student", "year", "teacher"]].to_numpy()))
    assert roster.origin.accounting == {"gave a score": 35, "had a teacher and no score": 1}


def test_row_order_means_nothing_and_the_frame_is_untouched(frame, read, content):
    options = {"formula": "y ~ C(year) + scale(age) + sex", "groups": ["school"], "slopes": ["age"]}
    before = frame.copy()
    assert content(read(frame[::-1], **options)) == content(read(frame, **options))
    pd.testing.assert_frame_equal(frame, before)


def test_ids_in_a_file_are_text(frame, read, tmp_path):
    names = ["007", "7", "=1+1", "NASH", "Nan", "Null"]
    frame["teacher"] = [*names, "", "NA", "N/A", "NaN", "NULL", " 7 "] * 3
    frame.to_csv(tmp_path / "scores.csv", index=False)
    roster = read(tmp_path / "scores.csv")
    assert roster.teachers.names.tolist() == names
    assert (len(roster.teachers.member), len(roster.scores.y), roster.warnings) == (21, 36, [])


def test_ids_in_a_frame_come_back_as_given(frame, links, read):
    frame["student"] = links["student"] = np.arange(36) // 3 + 478
    assert read(frame).students.dtype.kind == "i"
    floats = pd.concat([frame, pd.DataFrame({"student": [np.nan]})])
    assert len(read(floats, links).teachers.member) == 36
    assert len(read(floats, links.astype({"student": str})).teachers.member) == 36


def test_doubtful_ids_are_named(frame, read, refusal):
    frame.loc[0, "teacher"], frame.loc[1, "teacher"] = "t10", "#N/A"
    placeholder, alike = read(frame).warnings
    assert "'#N/A'" in placeholder and "'T10', 't10'" in alike
    assert "too large" in refusal(frame.assign(student=1e17 + np.arange(36) * 100))


@pytest.mark.parametrize("spelling", ["", " ", "NA", "n/a", "NaN", "null", ".", "#N/A", "-", None])
def test_spellings_of_a_missing_score(spelling, frame, read):
    frame["y"] = [spelling, *frame["y"][1:].astype(str)]
    assert read(frame).origin.accounting == {"gave a score": 35, "had a teacher and no score": 1}


@pytest.mark.parametrize("text", ["4O1.5", "absent", "1_000", "<200", "40,5", "50%"])
def test_other_text_in_a_score_is_refused(text, frame, refusal):
    frame["y"] = [*frame["y"][:35].astype(str), text]
    assert f"{text!r} on row 35" in refusal(frame)


def test_a_code_for_missing_is_pointed_out(frame, read):
    frame.loc[3, "y"] = -999
    assert "-999 on row 3" in read(frame).warnings[0]


@pytest.mark.parametrize(
    ("labels", "times"),
    [
        ([2019, 2021, 2022], [2019, 2021, 2022]),
        (["9", "10", "11"], [9, 10, 11]),
        (["2018-19", "2020/21", "2021-2022"], [2018, 2020, 2021]),
        ([201819, 201920, 202021], [2018, 2019, 2020]),
        (["PK", "K", 1], [-1, 0, 1]),
        (["Grade K", "1st", "2nd grade"], [0, 1, 2]),
        (["wave 2", "wave 10", "wave 11"], [2, 10, 11]),
        (list(pd.to_datetime(["2019-05-01", "2021-04-20", "2022-05-09"])), [0, 2, 3]),
    ],
)
def test_years_are_put_in_time_order(labels, times, frame, read):
    roster = read(frame.assign(year=labels * 12)[::-1])
    assert (roster.tests.years.tolist(), roster.tests.times.tolist()) == (labels, times)
    assert roster.fixed.names == [f"C(year)[{label}]" for label in labels]


@pytest.mark.parametrize(
    "labels",
    [["fall", "winter", "spring"], ["98", "99", "00"], ["Fall 18", "Spring 19", "Fall 19"]],
)
def test_an_unclear_order_is_asked_for(labels, frame, read, refusal):
    frame["year"] = labels * 12
    assert "year_order=" in refusal(frame)
    assert repr(labels[2]) in refusal(frame, year_order=labels[:2])
    ordered = frame.assign(year=pd.Categorical(frame["year"], labels, ordered=True))
    for roster in (read(frame, year_order=",".join(labels)), read(ordered)):
        assert (roster.tests.years.tolist(), roster.tests.times.tolist()) == (labels, [0, 1, 2])


def test_a_year_with_links_and_no_scores(frame, links, read):
    for roster in (
        read(frame.assign(y=frame["y"].where(frame["year"] > 1))),
        read(frame[frame["year"] > 1], links, formula="y ~ 0 + C(year) + age"),
    ):
        assert roster.tests.years.tolist() == [1, 2, 3]
        assert roster.fixed.names[:2] == ["C(year)[2]", "C(year)[3]"]
        assert len(roster.teachers.member) == 36


def test_repeated_links_add_up(frame, links, read, content):
    halves = pd.concat([links, links]).assign(weight=0.5)
    assert content(read(frame.drop(columns="teacher"), halves)) == content(read(frame))


def test_shares_above_one(frame, links, read):
    links.loc[36] = ["S00", 1, "T11", 0.6]
    given, scaled = read(frame, links), read(frame, links, scale_shares=True)
    assert given.teachers.share[:2].tolist() == [1, 0.6]
    assert "1.6 for student 'S00'" in given.warnings[0]
    assert scaled.teachers.share[:3].tolist() == pytest.approx([0.625, 0.375, 1])
    assert not scaled.warnings


def test_percentages(frame, links, read, refusal, content):
    assert content(read(frame, links.assign(weight="100%"))) == content(read(frame))
    roster = read(frame, links.assign(weight=100))
    assert content(roster) == content(read(frame))
    assert "percentages" in roster.warnings[0]
    assert "percentages" in refusal(frame, links.assign(weight=[50] + [1] * 35))


def test_faulty_links(frame, links, read, refusal):
    assert "negative on row 0" in refusal(frame, links.assign(weight=[-1] + [1] * 35))
    assert "missing or negative on row 0" in refusal(frame, links.assign(weight=[None] + [1] * 35))
    assert "No student" in refusal(frame, links.assign(student="X" + links["student"]))
    assert "none in common" in refusal(frame, links.assign(year=links["year"] + 2000))
    assert any(
        "'share'" in note for note in read(frame, links.rename(columns={"weight": "share"})).notes
    )
    links.loc[36] = ["S99", 4, "T40", 1.0]
    roster = read(frame, links)
    assert "1 link to 1 student unknown to the data ('S99'" in roster.warnings[0]
    assert len(roster.tests.years) == 3 and "T40" not in roster.teachers.names


def test_two_scores_in_a_year(frame, read, refusal):
    frame.loc[0, "y"] = 400.0
    retest = pd.concat([frame, frame[:1].assign(y=410.0)], ignore_index=True)
    assert "student 'S00' in year 1: 400.0, 410.0 on rows 0, 36" in refusal(retest)
    for rule, score, rows in [
        ("first", 400, [0, -1]),
        ("last", 410, [-1, 0]),
        ("mean", 405, [0, 0]),
    ]:
        roster = read(retest, duplicates=rule)
        assert (roster.scores.y[0], roster.origin.row_score[[0, 36]].tolist()) == (score, rows)
        assert roster.teachers.share.tolist() == [1] * 36
        assert sum(roster.origin.accounting.values()) == 37


def test_rows_that_repeat_a_score(frame, read, refusal, content):
    assert content(read(pd.concat([frame, frame[:5]]))) == content(read(frame))
    team = read(pd.concat([frame, frame[:1].assign(teacher="T11")]))
    assert team.teachers.share[:3].tolist() == [0.5, 0.5, 1]
    assert "equally" in team.warnings[0]
    assert "'age'" in refusal(pd.concat([frame, frame[:1].assign(age=5)]), formula="y ~ age")


def test_a_missing_covariate_costs_the_score_and_not_the_link(frame, read):
    frame.loc[5, "age"] = np.nan
    roster = read(frame, formula="y ~ age")
    assert (len(roster.scores.y), len(roster.teachers.member), roster.origin.row_score[5]) == (
        35,
        36,
        -1,
    )
    assert "'age'" in roster.warnings[0] and "row 5" in roster.warnings[0]
    assert roster.origin.accounting["lost the score to a missing covariate"] == 1


def test_groups_and_slopes(frame, read):
    frame.loc[5, "age"] = np.nan
    roster = read(frame, groups=["school"], slopes=["age"])
    school = roster.groups["school"]
    assert school.names[school.member].tolist() == frame["school"].tolist()
    assert school.slopes.shape == (36, 0)
    assert np.allclose(roster.teachers.slopes[:, 0], frame["age"].fillna(frame["age"].mean()))
    assert "mean" in roster.warnings[0] and len(roster.scores.y) == 36


@pytest.mark.parametrize(
    "formula",
    ["y ~ 0 + C(year)", "y ~ C(year) * sex + age", "np.log(y) ~ year + bs(age, df=4)", "y ~ 1"],
)
def test_the_design_is_formulaic_s(formula, frame, read):
    import formulaic

    y, x = formulaic.model_matrix(formula, frame.astype({"sex": object}))
    roster = read(frame, formula=formula)
    assert roster.fixed.names == list(x.columns)
    assert np.allclose(roster.fixed.x, x) and np.allclose(roster.scores.y, y.iloc[:, 0])


def test_a_formula_s_years_are_in_time_order(frame, read):
    roster = read(frame.assign(year=["K", "1", "2"] * 12), formula="C(year) + age")
    assert roster.fixed.names == ["Intercept", "C(year)[T.1]", "C(year)[T.2]", "age"]


def test_column_names_are_not_code(frame, read, tmp_path):
    code = f"open({str(tmp_path / 'ran')!r}, 'w')"
    names = {"y": f"`+{code}+`", "year": f"x`) + {code} + C(`x", "sex": code}
    roster = read(frame.rename(columns=names), score=names["y"], year=names["year"])
    assert roster.fixed.x.shape == (36, 3)
    assert read(frame.rename(columns={"age": "1 / 0"}), formula="y ~ `1 / 0`").fixed.x.shape == (
        36,
        2,
    )
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("changes", "options", "expected"),
    [
        ({}, {"student": "pupil"}, "no column 'pupil'"),
        ({}, {"formula": "y ~ center(height)"}, "no column 'height'"),
        ({}, {"formula": "y ~ (age"}, "cannot be read"),
        ({}, {"formula": "y ~ age + (1 | teacher)"}, "need no term"),
        ({}, {"formula": "y ~ unknown(age)"}, "cannot be evaluated"),
        ({}, {"formula": "y ~ age", "score": "age"}, "score='age'"),
        ({}, {"formula": "y ~ log(age - 9)"}, "undefined value for log(age - 9)"),
        ({}, {"formula": "y ~ C(student) * C(year)"}, "36 fixed effects and only 36 scores"),
        ({}, {"formula": "y ~ age + I(age * 1e9)"}, "is a combination of 'age'"),
        ({}, {"formula": "y ~ 0 + C(year) + year"}, "collinear"),
        ({"twin": lambda f: 2 * f["y"]}, {"formula": "y ~ twin"}, "exactly"),
        ({"age": 0.0}, {"formula": "y ~ age"}, "'age' is 0 for every score"),
        ({"age": np.nan}, {"formula": "y ~ age"}, "every covariate"),
        ({"age": ["9", "8"] * 17 + ["9", "x"]}, {"formula": "y ~ age"}, "'x' on row 35"),
        ({"age": 1.0}, {"slopes": ["age"]}, "does not vary"),
        ({"y": np.nan}, {}, "no scores"),
        ({"y": 5.0}, {}, "Every score"),
        ({"y": lambda f: f["y"].where(f["year"] > 1, 0)}, {}, "Every score of year 1"),
        ({"y": [np.inf] + [1.0] * 35}, {}, "infinite"),
        ({"teacher": "NA"}, {}, "No student has a known ID"),
        ({"year": [None, 2, 3] * 12}, {}, "'year' is blank or NA on rows 0, 3"),
        ({"student": [[1]] * 36}, {}, "nested"),
    ],
)
def test_refusals_name_the_cause(changes, options, expected, frame, refusal):
    assert expected in refusal(frame.assign(**changes), **options)


def test_units_of_covariates_do_not_look_like_collinearity(frame, read):
    frame["tiny"], frame["huge"] = frame["age"] * 1e-12, frame["age"] ** 2 * 1e12
    assert read(frame, formula="y ~ tiny + huge").fixed.x.shape == (36, 3)


@pytest.mark.parametrize(
    "options",
    [
        {"duplicates": "max"},
        {"decimal": ";"},
        {"encoding": "klingon"},
        {"student": 3},
        {"teacher": "student"},
        {"year_order": {1, 2}},
        {"scale_shares": "no"},
        {"formula": ""},
        {"slopes": ["age", "age"]},
        {"sheet": 1.5},
    ],
)
def test_bad_options_are_named(options):
    with pytest.raises(DataError, match=f"{next(iter(options))}="):
        ReadOptions(**options)


def test_a_default_read_imports_nothing_slow(frame, tmp_path):
    frame.to_csv(tmp_path / "scores.csv")
    script = (
        "import sys; from jaxvam.options.reading import ReadOptions; "
        "assert 'numpy' not in sys.modules; from jaxvam.families.reading import read_roster; "
        "read_roster(sys.argv[1], None, ReadOptions()); "
        "print([name for name in ('jax', 'formulaic', 'scipy.special', 'scipy.linalg') "
        "if name in sys.modules])"
    )
    command = [sys.executable, "-c", script, tmp_path / "scores.csv"]
    assert subprocess.check_output(command, text=True).strip() == "[]"


def test_reference_cases(reference_dir, read, refusal):
    folder = reference_dir / "cases"
    for case in json.loads((folder / "expected.json").read_text()):
        paths = folder / case["file"], case.get("links") and folder / case["links"]
        if "error" in case:
            assert case["error"] in refusal(*paths)
            continue
        roster = read(*paths)
        assert bool(roster.warnings) == (case["file"] == "overclaimed.csv")
        if "teachers" in case:
            assert len(roster.teachers.names) == case["teachers"]
