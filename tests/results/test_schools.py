"""Ratings of schools and districts, with and without teachers, and the rows that lack a rating."""

import json
import re
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from support import assert_close, quiet_fit

import jaxvam
from jaxvam.cli import main
from jaxvam.inference.findings import Sums
from jaxvam.options.rating import RatingOptions
from jaxvam.results.effects import NUMBER, addressed_effects
from jaxvam.results.ratings.tables import coming_year_label
from jaxvam.results.summary import checks_in_words
from jaxvam.results.words import in_words_of


def make_state():
    """Three years of grades 3 to 5, in 8 districts of 3 schools, with 2 teachers in each grade."""
    rng = np.random.default_rng(1)
    n_seats = 24 * 2 * 9
    cohort, seat, year = (codes.ravel() for codes in np.indices((5, n_seats, 3)))
    student = cohort * n_seats + seat
    grade = cohort + year + 1
    school = seat % 24
    room = rng.permuted(np.indices((5, 18, 24, 3))[1] % 2, axis=1).ravel()
    teacher = 6 * school + 2 * (grade - 3) + room
    ability = rng.normal(size=5 * n_seats)[student]
    shared = 0.15 * (rng.normal(size=8)[school // 3] + rng.normal(size=24)[school])
    own = 0.2 * rng.normal(size=144)[teacher % 144]
    own += 0.1 * rng.normal(size=(144, 3))[teacher % 144, year]
    rows = pd.DataFrame({"student": student, "year": 2021 + year, "grade": grade})
    rows["teacher"] = [f"T{number}" for number in teacher]
    rows["school"] = [f"S{number:02}" for number in school]
    rows["district"] = [f"D{number}" for number in school // 3]
    noise = 0.45 * rng.normal(size=(2, len(rows)))
    reading = rows.assign(subject="reading", y=500 + 40 * (ability + shared + own + noise[0]))
    math = rows.assign(subject="math", y=200 + 10 * (ability + noise[1]))
    return pd.concat([math, reading], ignore_index=True).query("3 <= grade <= 5")


@pytest.fixture(scope="module")
def data():
    """The state, with the accidents that leave a teacher without a rating or a school."""
    data = make_state().reset_index(drop=True)
    teacher, year = data["teacher"], data["year"]
    data.loc[teacher == "T2", "y"] = np.nan
    data.loc[(teacher == "T8") & (year == 2023), "y"] = np.nan
    data.loc[teacher == "T14", "school"] = None
    data.loc[(teacher == "T20") & (year == 2023), "teacher"] = "successor"
    data.loc[(teacher == "T26") & (data["subject"] == "math"), "teacher"] = "math only"
    movers = data[(data["teacher"] == "T32") & (year == 2023) & (data["subject"] == "reading")]
    moved = movers.head(3).assign(teacher="T38", school="S06", district="D2")
    return pd.concat([data, moved], ignore_index=True)


@pytest.fixture(scope="module")
def fit(data):
    """A fit of both subjects, with teachers."""
    return quiet_fit(data, solver="dense")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The command's results for the state without its teachers, in which only reading is rated."""
    folder = tmp_path_factory.mktemp("schools")
    make_state().drop(columns="teacher").to_csv(folder / "scores.csv", index=False)
    (folder / "rules.toml").write_text("min-effect = 0.4\n[weights.year]\nlast = 3\nlast-1 = 1\n")
    flags = "--rate reading --intervals plug-in --no-cache --no-report --accept wild-score"
    paths = ["--out", str(folder / "out"), "--settings", str(folder / "rules.toml")]
    assert main(["fit", str(folder / "scores.csv"), *flags.split(), *paths]) == 0
    return folder / "out"


@pytest.fixture(scope="module")
def schools(folder):
    return jaxvam.load(folder / "fit.jaxvam")


def test_no_result_calls_a_school_a_teacher(schools, folder):
    counted = schools.students("S01").query("counted")
    changes = jaxvam.changes(schools, schools)
    tables = [
        schools.ratings(),
        schools.ratings(["school", "subject", "grade", "year"]),
        schools.teacher_effects,
        schools.forecast(),
        schools.left_out(),
        schools.appeal("S01", counted["student"].head(2).tolist()),
        counted,
        changes.teachers,
        changes.revisions,
    ]
    assert all("school" in table for table in tables)
    assert all(set(table["subject"]) == {"reading"} for table in tables if "subject" in table)
    findings = [finding for finding in schools.checks() if "not apply" not in finding.verdict]
    assert [finding.name for finding in findings if not finding.lack] == [
        *("tilt", "test_tilt", "school_tilt", "stability", "forecast")
    ]
    summary = json.loads((folder / "summary.json").read_text())
    assert summary.pop("options")["accept"] == summary["accepted"] == ["wild-score"]
    assert re.search("Overruled +wild-score", schools.summary())
    texts = [table.to_csv() for table in (*tables, schools.ranks, schools.variance_shares())]
    texts += [repr(changes), repr(jaxvam.compare(schools, schools)), checks_in_words(findings)]
    texts += [json.dumps(summary), schools.summary().replace("\n", " ")]
    texts += [path.read_text("utf-8") for path in folder.glob("*.csv")]
    text = re.sub(r"There is no column 'teacher'.*?\(--teacher\)", "", " ".join(texts))
    assert re.findall(".{20}teacher.{20}", text, re.IGNORECASE) == []
    with pytest.raises(jaxvam.DataError, match="no teachers, and rates schools"):
        schools.ratings("teacher")
    with pytest.raises(jaxvam.DataError, match="has no school 'S99'"):
        schools.students("S99")


def test_the_command_writes_each_level_under_the_settings_rules(schools, folder, capsys):
    rules = {"weights": {"last": 3, "last-1": 1}, "min_effect": 0.4}
    for by in ("school", "district"):
        for ending, years in (("", None), ("_last_year", "last")):
            written = pd.read_csv(folder / f"{by}_ratings{ending}.csv")
            expected = schools.ratings(by, years, **rules)
            assert written[by].tolist() == expected[by].tolist()
            assert_close(written["growth_effect_size"], expected["growth_effect_size"], 1e-9)
    assert main(["students", str(folder), "--school", "S01"]) == 0
    assert "S01" in capsys.readouterr().out
    assert main(["fit", "--settings", str(folder / "settings.toml"), "--weights", "2022=1"]) == 2
    assert "none for the year 2023" in capsys.readouterr().err


def test_a_forecast_holds_every_shared_part(schools, fit):
    """Without the class's own part, last year's effects are what next year's should be."""
    for fitted, keys in ((schools, ["school"]), (fit, ["teacher", "subject"])):
        record = fitted.record
        assert "district part" in record.shared_members
        rows = addressed_effects(record, "teacher").query("year == 2023")
        number = rows[NUMBER].to_numpy()
        own_loadings = record.effects.rows(record.estimates.theta)[record.effects.kind[number], 0]
        own = (own_loadings * record.estimates.mean[record.effects.unit[number]]).sum(1)
        rows[keys[0]] = rows["teacher"]
        expected = (rows["effect_size"] - own).groupby([rows[key] for key in keys]).mean()
        found = fitted.forecast().set_index(keys)["effect_size"]
        assert_close(found[expected.index], expected, 1e-8)


def test_districts_pool_their_classes(fit):
    effects = fit.teacher_effects.query("n_scored > 0 and district not in ['D1', 'D2']")
    total = (effects["effect_size"] * effects["n_scored"]).groupby(effects["district"]).sum()
    expected = total / effects.groupby("district")["n_scored"].sum()
    found = fit.ratings("district").set_index("district")["effect_size"]
    assert len(expected) == 6
    assert_close(found[expected.index], expected, 1e-9)
    assert fit.district_share.between(0, 1).all()


def test_a_school_that_shares_a_student_pools_only_its_own_classes(fit):
    table = fit.ratings(["teacher", "school"], years=2023, subjects="reading")
    of_movers = table.set_index("teacher").loc[["T32", "T38"]]
    assert of_movers["school"].tolist() == ["S05", "S06"]
    assert of_movers["fte"].tolist() == [9 - 1.5, 9 + 1.5]


def test_everyone_keeps_a_row_with_the_true_reason(fit):
    table = fit.ratings(min_students=10).set_index("teacher")
    assert "no earlier score" in table.loc["T0", "reason"]
    assert table.loc["T2", "reason"] == "none of the students has a score"
    assert "fewer than 10 of the students have the earlier scores" in table.loc["T8", "reason"]
    assert table.loc["successor", "reason"] == "it rests on fewer than 10 scored students"
    assert table.loc[["T2", "T14"], "school"].tolist() == ["S00", "S02"]
    assert table.loc[["T8", "T20"], "last_year"].tolist() == [2023, 2022]
    assert fit.ratings(years=2022).set_index("teacher").loc["T9", "last_year"] == 2023
    last_year = fit.standard_ratings(RatingOptions()).last_year.table.set_index("teacher")
    assert last_year.loc["T8", "reason"] == "none of the students has a score"
    assert fit.ratings("school")["school"].notna().sum() == 24
    forecast = fit.forecast()
    assert set(forecast["year"]) == {2024}
    assert {"T8", "T20"} <= set(forecast["teacher"])  # one who has left may come back


@pytest.mark.parametrize(
    ("last", "coming"),
    [
        (2023, 2024),
        (20232024, 20242025),
        ("2023_2024", "2024_2025"),
        ("SY 08-09", "SY 09-10"),
        ("third", "after third"),
    ],
)
def test_the_coming_year_is_spelt_like_the_last(last, coming):
    roster = SimpleNamespace(tests=SimpleNamespace(years=pd.Index([last])), last_tested=0)
    assert coming_year_label(roster) == coming


def test_a_composite_has_its_weights_and_the_posteriors_error(fit):
    plain = fit.standard_ratings(RatingOptions()).overall.table  # which the fit now has stored
    weights = {"last": 3, 2022: 1, "math": 1, "reading": 4}
    table = fit.ratings(weights=weights).set_index("teacher")
    rows = addressed_effects(fit.record, "teacher")
    shares = {  # in the order 2022 math, 2022 reading, 2023 math, 2023 reading, as far as taught
        "T9": [0.05, 0.2, 0.15, 0.6],
        "T20": [0.2, 0.8],
        "math only": [0.25, 0.75],
    }
    for teacher, share in shares.items():
        own = rows[rows["teacher"] == teacher]
        assert_close(table.loc[teacher, "effect_size"], own["effect_size"] @ share, 1e-9)
        effects = fit.record.posterior.chosen(own[NUMBER].to_numpy())
        variance = share @ fit.record.posterior.covariance(Sums(effects)) @ share
        assert_close(
            table.loc[teacher, "index"], own["effect_size"] @ share / np.sqrt(variance), 1e-6
        )
    assert abs(table["estimate"].to_numpy() - plain["estimate"]).max() > 0.1
    for spelling in (
        "last=3,last-1=1,last-2=5,math=1,reading=4",
        ["2023=3,2022=1", "math=1,reading=4"],
    ):
        pd.testing.assert_frame_equal(fit.ratings(weights=spelling).set_index("teacher"), table)
    student = fit.students("T9").query("counted")["student"].iloc[0]
    appeal = fit.appeal("T9", student, weights=weights)
    assert_close(appeal["estimate"][0], table.loc["T9", "estimate"], 1e-9)
    assert (
        jaxvam.changes(fit, fit, weights=weights)
        .teachers["new_estimate"]
        .equals(table["estimate"].reset_index(drop=True))
    )


def test_a_year_that_is_not_named_is_left_out(fit):
    table = fit.ratings(weights={"year": {"last": 1}}).set_index("teacher")
    last = fit.ratings(years="last").set_index("teacher").dropna(subset="estimate")
    columns = ["estimate", "std_error", "n_students", "fte"]
    assert_close(table.loc[last.index, columns], last[columns], 1e-9)
    assert "no weight" in table.loc["T20", "reason"]
    by_year = ["teacher", "year"]
    pd.testing.assert_frame_equal(fit.ratings(by_year, weights="last=1"), fit.ratings(by_year))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"weights": {2022: 1}}, "none for the year 2023"),
        ({"weights": {"math": 2}}, "none for the subject 'reading'"),
        ({"weights": {"maths": 2}}, "no year or subject"),
        ({"weights": {"last": 1, 2023: 2}}, "two weights"),
        ({"weights": {"last": 0}}, "gives 0 to every year"),
        ({"weights": {"last": -1}}, "not valid"),
        ({"weights": [3, 2, 1]}, "not valid"),
        ({"weights": "share"}, "named with weight="),
        ({"min_effect": -0.4}, "not valid"),
        ({"min_effect": 0.4, "cuts": [1, 2]}, "both sides"),
    ],
)
def test_rules_that_cannot_be_meant_are_refused(fit, options, words):
    with pytest.raises(jaxvam.DataError, match=words):
        fit.ratings(**options)


def test_the_outer_levels_need_the_effect_size_too(fit):
    chosen = {"subjects": "reading", "grades": 5}
    plain, table = (fit.ratings(**chosen, min_effect=least).dropna() for least in (None, 0.7))
    students = fit.students(**chosen).query("counted").drop_duplicates(["student", "year"])
    test_deviation = students.groupby("year")["score"].transform("std")
    growth = (students["score"] - students["expected"]) / test_deviation
    assert_close(table["growth_effect_size"], table["effect_size"] / growth.std(), 0.02)
    is_small = table["growth_effect_size"].abs() < 0.7
    is_outer = plain["level"].isin([1, 5])
    assert (is_outer & is_small).any() and (is_outer & ~is_small).any()
    assert (
        table["level"].tolist() == plain["level"].mask(is_small, plain["level"].clip(2, 4)).tolist()
    )


def test_only_the_packages_own_words_are_reworded():
    text = "Teachers and a teacher's class in teachers.csv, 'lead teacher' and teacher_effects"
    expected = "Schools and a school's class in teachers.csv, 'lead teacher' and teacher_effects"
    assert in_words_of("school", text) == expected


def test_many_slopes_are_summarised_by_test(fit, monkeypatch):
    assert "prior(math, 2)" in fit.summary()
    monkeypatch.setattr("jaxvam.results.summary.MOST_SLOPES", 5)
    monkeypatch.setattr("jaxvam.results.summary.MOST_CORRELATED", 3)
    assert re.search(r"effects, by subject and grade\n +4 +5\n  math ", fit.summary())
    assert re.search(r"reading grade 5 +6 +prior\(\w+, 1\) +0\.\d+", fit.summary())
