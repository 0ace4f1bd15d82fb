"""Students, appeals, subgroups and the choice of ratings, on a district with every kind of loss."""

import dataclasses
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import assert_close, quiet_plug_in_fit

import jaxvam

CELL = ["student", "year", "subject"]
FORMULA = "y ~ 0 + C(subject):C(grade):C(year) + poor"
MODEL = {"subject": "subject", "grade": "grade", "school": "school", "prior": 1}
pytestmark = pytest.mark.filterwarnings("error::jaxvam.FitWarning")


@pytest.fixture(scope="module")
def drawn():
    return jaxvam.simulate(
        "VP", n_students=400, n_years=4, grades=[3, 4, 5], subjects=["math", "reading"],
        shared=0.2, lasting=0.5, intake=0.4, error=0.3,
    )  # fmt: skip


@pytest.fixture(scope="module")
def files(drawn):
    rng = np.random.default_rng(0)
    data = drawn.data.drop(columns="teacher").round(4)
    data = data.assign(
        poor=np.where(data["student"] % 3, "no", "yes"), attendance=rng.uniform(0.88, 1, len(data))
    )
    data.loc[rng.random(len(data)) < 0.02, "poor"] = None
    retests = data.dropna().query("attendance > 0.9").iloc[::97]
    data = pd.concat([data, retests.assign(y=(retests["y"] - 1).round(4))], ignore_index=True)
    links = drawn.links.assign(kind=np.where(rng.random(len(drawn.links)) < 0.03, "aide", "lead"))
    return data, links


@pytest.fixture(scope="module")
def fit(files):
    where = {"attendance": ">=0.9", "kind": "lead"}
    return quiet_plug_in_fit(
        files[0], FORMULA, links=files[1], where=where, duplicates="highest", slopes="poor", **MODEL
    )


def test_those_who_counted_make_up_the_ratings(fit):
    table = fit.students()
    assert list(table) == [
        *CELL[:2],
        "grade",
        "subject",
        "teacher",
        "share",
        "score",
        "expected",
        "counted",
        "reason",
    ]
    assert (table["counted"] == (table["reason"] == "")).all()
    counted, ratings = (
        table[table["counted"]].groupby("teacher"),
        fit.ratings().set_index("teacher"),
    )
    ratings = ratings[ratings["fte"] > 0]
    assert_close(counted["share"].sum()[ratings.index], ratings["fte"], 1e-12)
    assert counted["student"].nunique().to_dict() == ratings["n_students"].to_dict()
    assert table.loc[table["counted"], ["score", "expected"]].notna().all(axis=None)


def test_every_row_and_link_is_accounted_for_with_its_reason(files, fit):
    (data, links), table = files, fit.students()
    assert table["student"].dtype == data["student"].dtype
    assert len(links.merge(table[[*CELL, "teacher"]].drop_duplicates())) == len(links)
    rows = data.rename(columns={"y": "score"}).merge(table, "left", [*CELL, "grade", "score"])
    assert rows["reason"].notna().all()
    rows = rows.merge(links.rename(columns={"weight": "share"}), "left")
    is_retest = rows["score"] < rows.groupby(CELL)["score"].transform("max")
    is_new = rows["year"] == rows.groupby("student")["year"].transform("min")
    causes = {
        "the rule on the column 'kind'": rows["kind"] == "aide",
        "the rule on the column 'attendance'": rows["attendance"] < 0.9,
        "set aside for the highest": is_retest,
        "had no score": rows["score"].isna(),
        "no earlier score": is_new,
    }
    earlier = np.zeros(len(rows), bool)
    for words, applies in causes.items():
        own = rows.loc[applies & ~earlier, "reason"]
        assert len(own) > 10 and own.str.contains(words, regex=False).all(), words
        earlier |= applies
    assert not rows.loc[rows["poor"].isna(), "counted"].any()
    assert (rows["reason"] == "lacked a covariate").sum() > 10


def test_a_row_with_its_own_teacher_keeps_them_when_it_is_left_out(drawn):
    data = drawn.data.assign(term="spring", x=np.sin(drawn.data["student"]))
    autumn = data.assign(term="autumn", y="absent", teacher="sub", student=data["student"] + 10**6)
    data.loc[5, "x"] = np.nan
    model = {"subject": "subject", "grade": "grade", "persistence": "ZP", "residual": "diagonal"}
    fit = quiet_plug_in_fit(pd.concat([data, autumn[:3]]), "y ~ x", where="term=spring", **model)
    table, row = fit.students(), data.loc[5]
    assert fit.students("sub")["student"].tolist() == autumn["student"][:3].tolist()
    (lost,) = table.merge(data.loc[[5], CELL]).itertuples()
    assert (lost.teacher, lost.score, lost.reason) == (
        row["teacher"],
        row["y"],
        "lacked a covariate",
    )
    first = table.query("year == 1 and teacher != 'sub'").dropna(subset="expected")
    assert len(first) > 1000 and first["reason"].str.contains("class that is not rated").all()


def test_a_saved_fit_gives_the_same_and_an_old_one_says_what_it_lacks(fit, tmp_path):
    fit.save(tmp_path / "fit")
    loaded = jaxvam.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(loaded.students(), fit.students())
    origin = dataclasses.replace(fit._record.roster.origin, unused=None)
    roster = dataclasses.replace(fit._record.roster, origin=origin)
    with pytest.warns(jaxvam.FitWarning, match="earlier release"):
        table = jaxvam.Fit(dataclasses.replace(fit._record, roster=roster)).students()
    assert table["counted"].sum() == fit.students()["counted"].sum()
    old = jaxvam.load(Path(__file__).parents[1] / "fixtures/fit-v1-paper.jaxvam")
    assert old.students()["counted"].sum() == old.ratings()["fte"].sum()


@pytest.mark.parametrize("model", [{"persistence": "VP"}, {"persistence": "ZP", "prior": 2}, {}])
def test_scores_regress_on_what_was_expected_and_the_rest_is_the_teachers(model, drawn):
    fit = quiet_plug_in_fit(drawn.data, subject="subject", grade="grade", **model)
    table = fit.students().query("counted")
    tests = table.groupby(["subject", "grade", "year"])
    score, expected = (
        table[name] - tests[name].transform("mean") for name in ("score", "expected")
    )
    assert score @ expected / (expected @ expected) == pytest.approx(1, abs=0.05)
    gains = table.assign(gain=table.eval("score - expected")).groupby(
        ["teacher", "year", "subject"]
    )
    both = fit.teacher_effects.merge(gains["gain"].mean().reset_index())
    assert both["gain"].corr(both["estimate"]) > 0.9


def test_ratings_are_chosen_by_year_subject_and_grade_with_their_own_cuts(files, fit):
    table = fit.ratings(years="last", subjects="math", grades="5th", min_students=20, cuts=[-1, 1])
    counted = fit.students(years=4, subjects="math", grades=5).query("counted")
    assert (
        table.set_index("teacher")["n_students"].to_dict()
        == counted["teacher"].value_counts().to_dict()
    )
    every = fit.ratings(["teacher", "subject", "grade", "year"]).query(
        "subject == 'math' and grade == 5 and year == 4"
    )
    is_shown = (table["n_students"] >= 20).to_numpy()
    assert 0 < is_shown.sum() < len(table)
    assert_close(table["estimate"][is_shown], every["estimate"][is_shown], 1e-12)
    assert table.loc[~is_shown, ["estimate", "upper", "index", "level"]].isna().all(axis=None)
    with_score = (
        fit.students(years=4, subjects="math", grades=5)
        .dropna(subset="score")
        .query("~reason.str.contains('rule|aside')")
    )
    has_enough = table["teacher"].map(with_score["teacher"].value_counts()) >= 20
    few_scores = "it rests on fewer than 20 scored students"
    few_pasts = "fewer than 20 of the students have the earlier scores that a rating needs"
    assert set(table["reason"][~is_shown & ~has_enough]) == {few_scores}
    assert set(table["reason"][~is_shown & has_enough]) == {few_pasts}
    assert table["level"][is_shown].tolist() == [
        1 + (z >= -1) + (z >= 1) for z in table["index"][is_shown]
    ]


def test_ratings_tell_where_and_when_a_teacher_last_taught(files, fit):
    scored = (
        fit.students()
        .dropna(subset=["teacher", "score"])
        .query("~reason.str.contains('where|aside')")
    )
    scored = scored[scored["counted"] | (scored["year"] == 1) | (scored["grade"] == 3)]
    scored = scored.merge(files[0][[*CELL, "school"]].drop_duplicates())
    last = scored[scored["year"] == scored.groupby("teacher")["year"].transform("max")]
    sizes = last.groupby(["teacher", "year", "school"])["share"].sum()
    found = fit.ratings()[["teacher", "last_year", "school"]]
    assert list(found.itertuples(index=False)) == sizes.groupby("teacher").idxmax().tolist()
    assert found["last_year"].nunique() == 4
    assert "last_year" not in fit.ratings(["teacher", "year"]) and "school" not in fit.ratings(
        "year"
    )


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"cuts": [1, -1]}, "rising"), ({"cuts": "low"}, "rising"), ({"cuts": []}, "rising"),
        ({"min_students": -1}, "min_students"), ({"grades": 9}, "no grade 9"),
        ({"subjects": "Maths"}, "Did you mean 'math'"),
        ({"by": ["teacher", "ell"]}, "slopes='ell'"),
    ],
)  # fmt: skip
def test_a_bad_choice_of_ratings_is_refused(options, complaint, fit):
    with pytest.raises(jaxvam.DataError, match=complaint):
        fit.ratings(**options)


def test_subgroups_keep_their_labels_and_those_with_no_value_stand_apart(fit):
    table = fit.ratings(["teacher", "poor"]).query("fte > 0")
    assert set(table["poor"]) == {"no", "yes"}
    assert set(fit.ratings(["teacher", "poor"])["poor"].fillna("none")) == {"no", "yes", "none"}
    assert_close(
        table.groupby("teacher")["fte"].sum(), fit.ratings().query("fte > 0")["fte"], 1e-12
    )


def test_subgroups_cover_their_truth():
    covered = []
    for seed in range(3):
        drawn = jaxvam.simulate("ZP", n_students=4000, n_years=2, seed=seed, missing=0)
        rng = np.random.default_rng(seed)
        truth = drawn.teacher_effects.assign(slope=rng.normal(0, 0.3, len(drawn.teacher_effects)))
        data = drawn.data.assign(poor=rng.integers(2, size=len(drawn.data))).merge(truth)
        data = data.assign(y=data.eval("y + slope * poor"), true=data.eval("effect + slope * poor"))
        fit = quiet_plug_in_fit(
            data, "y ~ C(year) * poor", persistence="ZP", slopes="poor", baseline="teacher"
        )
        both = fit.ratings(["teacher", "poor"]).merge(
            data.groupby(["teacher", "poor"], as_index=False)["true"].mean()
        )
        covered += both["true"].between(both["lower"], both["upper"]).tolist()
    assert len(covered) > 1800 and 0.93 < np.mean(covered) < 0.97


def test_thirds_of_earlier_achievement_need_no_column(drawn):
    fit = quiet_plug_in_fit(drawn.data, slopes="prior()", **MODEL)
    table = fit.ratings(["prior()"]).dropna(subset="prior()").set_index("prior()")
    assert list(table.index) == ["low", "middle", "high"]
    assert_close(table["fte"], [table["fte"].mean()] * 3, 0.03)
    with pytest.raises(jaxvam.DataError, match="Add prior="):
        jaxvam.fit(drawn.data, slopes="prior()", **MODEL | {"prior": None, "persistence": "VP"})


def test_a_trait_as_a_grouping_is_refused_and_a_slope_needs_its_term(drawn):
    data = drawn.data.assign(poor=drawn.data["student"] % 100 // 99, team=drawn.data["school"])
    fit = quiet_plug_in_fit(data, groups={"poor": "ZP", "team": "ZP"}, **MODEL)
    with pytest.raises(jaxvam.DataError, match="splits the classes.*slopes='poor'"):
        fit.ratings(["teacher", "poor"])
    assert len(fit.ratings(["team", "teacher"])) == len(fit.ratings(["school", "teacher"]))
    data["poor"] = data["student"] % 2
    with pytest.warns(jaxvam.FitWarning, match=r"\+ poor in the formula"):
        quiet_plug_in_fit(data, slopes="poor", **MODEL).ratings(["teacher", "poor"])


def test_an_appeal_is_near_a_refit_and_refuses_other_students(files, fit):
    teacher = fit.ratings(years="last").nlargest(1, "n_students")["teacher"].item()
    own = fit.students(teacher, years="last").query("counted")
    gone = own.assign(gain=own.eval("score - expected")).nsmallest(4, "gain")["student"].tolist()
    found = fit.appeal(teacher, gone, years="last")
    published = fit.ratings(years="last").query("teacher == @teacher")
    assert_close(
        found.loc[0, ["estimate", "lower", "fte"]].astype(float),
        published[["estimate", "lower", "fte"]].iloc[0],
        1e-9,
    )
    data, links = (table[~table["student"].isin(gone)] for table in files)
    again = (
        quiet_plug_in_fit(data, links=links, **fit.options)
        .ratings(years="last")
        .query("teacher == @teacher")
    )
    moved = found["estimate"].diff()[1]
    assert moved > 0.3 * found["std_error"][0]
    assert found["estimate"][1] == pytest.approx(again["estimate"].item(), abs=0.1 * moved)
    none_left = fit.appeal(teacher, own["student"], years="last")
    assert (
        none_left["estimate"].isna().tolist() == [False, True] and "left" in none_left["reason"][1]
    )
    for without, complaint in (
        ([gone[0], "nobody"], "names 'nobody', who did not count"),
        ([], "empty"),
    ):
        with pytest.raises(jaxvam.DataError, match=complaint):
            fit.appeal(teacher, without)


def test_an_appeal_keeps_the_published_integrated_interval():
    fit = jaxvam.load(Path(__file__).parents[1] / "fixtures/fit-v3-integrated.jaxvam")
    row = fit.students().query("counted").iloc[-1]
    found, columns = fit.appeal(row["teacher"], row["student"]), ["estimate", "lower", "upper"]
    published = fit.ratings().set_index("teacher").loc[row["teacher"], columns]
    assert_close(found.loc[0, columns].astype(float), published, 1e-9)
    assert np.ptp(found.eval("(upper - lower) / std_error")) < 1e-9


def test_a_dropped_link_keeps_its_teachers_whole_id(files):
    data, links = files[0].drop_duplicates(CELL), files[1]
    options = {"teacher": ["school", "teacher"], "where": "kind=lead"} | MODEL
    fit = quiet_plug_in_fit(data, links=links, **options)
    dropped, expected = (
        fit.students().query("reason.str.contains('kind')"),
        links.merge(data).query("kind == 'aide'"),
    )
    assert sorted(dropped["teacher"]) == sorted(expected["school"] + "/" + expected["teacher"])
    with pytest.raises(jaxvam.DataError, match="one teacher at a time"):
        fit.students(dropped["teacher"].tolist())
