"""Outcomes and absences as they are read, and as they are refused."""

import numpy as np
import pandas as pd
import pytest

import jaxvam
from jaxvam.roster.describe import describe

OUTCOME = {"grade": "grade", "outcome": "passed"}
ABSENCE = {"grade": "grade", "missing": "both"}


@pytest.fixture(scope="module")
def data():
    data = jaxvam.simulate("ZP", n_students=75, grades=[3, 4], outcome=True, absence=True).data
    return data.assign(poor=data["student"] % 3 == 0)


def by_student(roster):
    return pd.Series(roster.events.value, roster.students[roster.events.student].astype(int))


@pytest.mark.parametrize(
    "words",
    [("No", "Yes"), (" no", "Y"), ("FALSE", "TRUE"), (False, True), (0.0, 1.0), ("0", "1.0")],
)
def test_yes_and_no_as_people_write_them(words, data, read, tmp_path):
    spelt = data.assign(
        passed=data["passed"].map(dict(enumerate(words))).mask(data["student"] == 7)
    )
    spelt.to_csv(tmp_path / "scores.csv", index=False)
    expected = data.query("student != 7").groupby("student")["passed"].first() == 1
    for source in (spelt, tmp_path / "scores.csv"):
        roster = read(source, **OUTCOME)
        assert by_student(roster).sort_index().tolist() == expected.tolist()
        assert roster.warnings == [] and len(roster.scores.y) == data["y"].count()
    assert "1 are not known yet" in " ".join(roster.notes)


def test_an_outcome_may_stand_on_one_row(data, read):
    once = data.assign(passed=data["passed"].mask(data["student"].duplicated()))
    for score in ("y", None):
        assert by_student(read(once, **OUTCOME, score=score)).equals(
            by_student(read(data, **OUTCOME))
        )


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        (lambda d: d["passed"] + 1, {}, "must be a yes or a no, but has 2"),
        (lambda d: d["passed"].map({0: "No", 1: "maybe"}), {}, "'maybe'"),
        (lambda d: d["y"], {}, "has different values for"),
        (lambda d: d["grade"] - 3, {}, "both yes and no for 150 students"),
        (lambda d: d["passed"] | (d["year"] == d["grade"] - 2), {},
         "yes for all 75 students of the cohort that was in grade 4 in 2"),
        (lambda d: 0, {"grade": None}, "no for all 300 students,"),
        (lambda d: np.nan, {}, "No student with a teacher has an outcome"),
        (lambda d: d["passed"] | d["poor"], {"outcome_formula": "poor"}, "'outcome:poor' tells"),
    ],
)  # fmt: skip
def test_outcomes_that_are_refused(change, options, words, data, refusal):
    assert words in refusal(data.assign(passed=change(data)), **OUTCOME | options)


def test_the_outcomes_own_covariates(data, read, refusal):
    data = data.assign(age=data["year"] + data["student"] % 5, cohort=data["year"] - data["grade"])
    data["age"] = data["age"].mask(data["student"] == 3)
    roster = read(data, **OUTCOME, outcome_formula="C(poor) + age + cohort")
    assert [name[:15] for name in roster.events.names[4:]] == ["outcome:C(poor)", "outcome:age"]
    latest = data.groupby("student")["age"].last().dropna()
    assert roster.events.x.column(len(roster.events.names) - 1).tolist() == latest.tolist()
    assert [each.code for each in roster.warnings] == ["missing-covariate"]
    assert (
        "already give: cohort" in " ".join(roster.notes)
        and len(roster.scores.y) == data["y"].count()
    )
    alone = read(data, **OUTCOME, score=None, formula="passed ~ age")
    assert alone.events.names[-1] == "outcome:age" and alone.fixed.names == []
    assert "is not valid" in refusal(data, **OUTCOME, outcome_formula="y ~ age")


def test_a_test_that_nobody_took_is_no_absence(read):
    data = jaxvam.simulate("ZP", n_students=75, years=range(2018, 2022), absence=True).data
    y = data["y"].mask(data["year"] == 2020).mask(data["year"] == 2021, data["y"].fillna(0))
    roster = read(data.assign(y=y), missing="both")
    assert roster.events.value.tolist() == y[data["year"] < 2020].notna().tolist()
    assert roster.events.names == ["attendance[2018]", "attendance[2019]"]
    told = " ".join(describe(roster).split())
    assert "next to nobody took, or that nobody missed: '2020', '2021'" in told


def test_a_score_that_lacks_a_covariate_is_no_absence(data, read):
    x = np.where(data["student"] % 9, data["student"] % 2, np.nan)
    events = read(data.assign(x=x), **ABSENCE, formula="y ~ C(grade) + x").events
    assert np.sum(~events.value) == data["y"].isna().sum()


def test_absences_that_are_refused(data, refusal):
    assert "no score is missing" in refusal(data.dropna(), **ABSENCE)
    whole = data["y"].fillna(0).mask(data["student"] % 10 == 0)
    assert "all of their scores or none" in refusal(data.assign(y=whole), **ABSENCE)


def test_a_yes_or_no_given_as_the_score(data, read):
    (warning,) = read(data, grade="grade", score="passed").warnings
    assert warning.code == "two-valued-score" and "outcome='passed'" in warning


@pytest.mark.parametrize(
    "other",
    [
        {"prior": 1}, {"error": "poor"}, {"reliability": 0.9}, {"lasting": True}, {"reml": True},
        {"across_subjects": "independent"}, {"method": "em"}, {"intervals": "integrated"},
        {"checkpoint": "never-written"},
    ],
    ids=lambda other: next(iter(other)),
)  # fmt: skip
def test_what_is_left_out_is_refused_by_name(other, data):
    for own in (OUTCOME, ABSENCE):
        with pytest.raises(
            jaxvam.DataError, match=f"{list(own)[1]}= cannot go with {list(other)[0]}="
        ):
            jaxvam.fit(data, **own, **other)


def test_options_that_need_each_other(data, refusal):
    assert "outcome= cannot go with missing=" in refusal(data, **OUTCOME | ABSENCE)
    assert "score=None needs an outcome" in refusal(data, score=None)
    assert "outcome_formula= needs an outcome" in refusal(data, outcome_formula="poor")
    with pytest.raises(jaxvam.DataError, match="likelihood cannot go with outcome="):
        jaxvam.likelihood(data, **OUTCOME)


def test_simulated_events_change_nothing_else_and_follow_their_truth():
    options = {
        "n_students": 5000,
        "n_years": 2,
        "subjects": ["m", "r"],
        "missing": 0,
        "shared": 0.1,
    }
    plain, drawn = jaxvam.simulate(**options), jaxvam.simulate(**options, outcome=0.5, absence=True)
    rows = drawn.data.assign(sat=drawn.data["y"].notna())
    assert (
        rows["y"].fillna(plain.data["y"]).equals(plain.data["y"]) and plain.outcome_effects is None
    )
    assert rows.groupby("student")["passed"].nunique().max() == 1
    for column, truth in (("passed", drawn.outcome_effects), ("sat", drawn.attendance_effects)):
        both = truth.merge(
            drawn.teacher_effects.query("year == effect_year and subject == 'm'"), on="teacher"
        )
        assert truth["effect"].std() == pytest.approx(0.5, abs=0.06)
        assert 0.3 < both["effect_x"].corr(both["effect_y"]) < 0.6
        assert (
            rows.groupby("teacher")[column].mean().corr(truth.set_index("teacher")["effect"]) > 0.7
        )
    assert plain.data["y"].corr(rows["sat"]) > 0.2 and plain.data["y"].corr(rows["passed"]) > 0.3


def codes(roster):
    return [each.code for each in roster.warnings]


def test_years_of_other_students_need_means_of_their_own(data, read):
    once = data.query("grade == 3")
    assert codes(read(once, outcome="passed", score=None)) == ["several-cohorts"]
    assert codes(read(once, outcome="passed", score=None, formula="passed ~ C(year)")) == []
    assert codes(read(once, **OUTCOME, score=None)) == []


def test_an_outcome_alone_keeps_the_guards_of_ids(read):
    data = jaxvam.simulate("ZP", n_students=400, grades=[3, 4], outcome=True).data
    assert codes(read(data, **OUTCOME, score=None)) == []
    rooms = data.groupby(["school", "year", "grade"])["teacher"].rank(method="dense")
    assert "reused-numbers" in codes(read(data.assign(teacher=rooms), **OUTCOME, score=None))
    renamed = data["student"].astype(str) + np.where(data["year"] == 3, "x", "")
    assert "years-not-joined" in codes(read(data.assign(student=renamed), **OUTCOME, score=None))


def test_links_of_students_without_a_row_are_not_passed_over(data, read):
    links, scores = data[["student", "year", "teacher"]], data.drop(columns="teacher")
    assert codes(read(scores, links=links, **ABSENCE)) == []
    assert "uncounted-absences" in codes(read(scores.query("student > 9"), links=links, **ABSENCE))
    ungraded = scores.assign(**{n: scores[n].mask(scores["student"] < 9) for n in ("y", "grade")})
    assert "uncounted-absences" in codes(read(ungraded, links=links, **ABSENCE))


def test_outcomes_that_would_be_misread(data, read, refusal):
    assert "Write No or 0" in refusal(data.replace({"passed": {0: np.nan}}), **OUTCOME)
    assert "without the score" in refusal(data, **OUTCOME, outcome_formula="poor + y")
    late = data.assign(passed=data["passed"].where(data["grade"] == 4))
    notes = read(late, **OUTCOME, where="year<3").notes
    assert "are on no row that where= keeps" in " ".join(notes)
