"""The plainest call gives fair ratings with honest intervals, and a named model never bad ones."""

import importlib
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import case, plug_in_fit, quiet_plug_in_fit

import jaxvam
from jaxvam.cli import main

NAMED = {"subject": "subject", "grade": "grade", "prior": 1, "error": "csem", "persistence": "ZP"}
TEST = ["subject", "grade", "year"]


def district(n_students=400, subjects=("math", "reading"), grades=(3, 4, 5), **options):
    """Unequal schools and tracked classes, with true scores that change little over the years."""
    grades = np.array(grades)
    over_years = 0.75 * 0.95 ** abs(grades[:, None] - grades)
    same_subject = np.eye(len(subjects))
    kept = {grade: 0.4 ** np.sqrt(grades[n:] - grade) for n, grade in enumerate(grades.tolist())}
    drawn = jaxvam.simulate(
        "VP",
        n_students=n_students,
        grades=grades.tolist(),
        subjects=list(subjects),
        residual_cov=np.kron(0.85 + 0.15 * same_subject, over_years),
        teacher_cov={
            grade: np.kron(0.024 + 0.016 * same_subject, np.outer(share, share))
            for grade, share in kept.items()
        },
        **{"lasting": 0.6, "intake": 0.4, "tracking": 0.6, "error": 0.35} | options,
    )
    data = drawn.data
    poor = np.where(data["student"] % 3 == 0, "yes", "no")
    return data.assign(y=400 + 40 * data["y"], csem=40 * data["csem"], poor=poor)


@pytest.fixture(scope="module")
def data():
    return district()


@pytest.fixture(scope="module")
def fit(data):
    return plug_in_fit(data)


def rescaled(data, factor, shift=0.0):
    return data.assign(y=data["y"] * factor + shift, csem=data["csem"] * factor)


def with_repeaters(data):
    """One in 25 of the last year's fourth-graders is held back, on a scale that rises by grade."""
    last = data[data["year"] == 3]
    held = last["student"][(last["grade"] == 5) & (last["student"] % 25 == 0)].unique()
    places = last[last["grade"] == 4].drop_duplicates("student").head(len(held))
    swap = dict(zip(held, places["student"], strict=True))
    moved = last.assign(student=last["student"].replace({v: k for k, v in swap.items()}))
    moved = moved[~((moved["grade"] == 5) & moved["student"].isin(held))]
    both = pd.concat([data[data["year"] < 3], moved], ignore_index=True)
    return rescaled(both, 1.0, 250 * both["grade"])


def test_columns_are_taken_by_name_and_the_model_has_all_its_parts(fit, data):
    taken = {
        "subject": "subject",
        "grade": "grade",
        "school": "school",
        "error": "csem",
        "prior": 2,
    }
    assert fit.options | taken == fit.options and fit.warnings == []
    assert fit.options["lasting"] is True and fit.options["school_part"] is True
    assert -1 < fit.fading < 0 and "a school's teachers have in common" in fit.summary()
    for options in (taken, fit.options):
        assert quiet_plug_in_fit(data, **options).loglik == pytest.approx(fit.loglik, abs=1e-6)
    plain = quiet_plug_in_fit(data, lasting=False, school_part=False, context="none")
    assert plain.lasting_share is None and plain.school_share is None
    assert not plain.fixed_effects.index.str.contains("context").any()


def test_without_errors_it_says_what_it_assumed(fit, data):
    assumed = plug_in_fit(data.drop(columns="csem"))
    assert "The data gives no errors" in " ".join(assumed.summary().split())
    gap = (assumed.ratings()["estimate"] - fit.ratings()["estimate"]) / fit.ratings()["std_error"]
    assert gap.abs().max() < 0.5


def test_no_level_depends_on_a_tests_scale(fit, data):
    factor = np.where(data["year"] == 2, 1.6, 1.0) * data["grade"]
    other = plug_in_fit(rescaled(data, factor, 250 * data["grade"] + 30 * data["year"]))
    for by in (["teacher"], ["school"], ["teacher", "year", "subject"]):
        ours, theirs = other.ratings(by), fit.ratings(by)
        assert ours["level"].equals(theirs["level"])
        np.testing.assert_allclose(ours["effect_size"], theirs["effect_size"], atol=1e-4)
    latest = data.query("year == 3").groupby(["subject", "grade"])["y"].std().rename("points")
    effects = fit.teacher_effects.merge(latest.reset_index())
    np.testing.assert_allclose(effects["estimate"], effects["effect_size"] * effects["points"])


def test_a_formula_adds_to_the_tests_means(data):
    easier = rescaled(data, 1.0, 15 * ((data["grade"] == 5) & (data["year"] == 3)))
    first, second = (plug_in_fit(each, "y ~ poor") for each in (data, easier))
    assert first.ratings()["level"].equals(second.ratings()["level"])
    assert first.fixed_effects.index[first.fixed_effects.index.str.contains("poor")].size == 1


def test_a_repeaters_score_does_not_count(fit, data):
    repeating = plug_in_fit(with_repeaters(data))
    assert "repeated or skipped" in " ".join(repeating.summary().split())
    assert repeating.ratings()["effect_size"].corr(fit.ratings()["effect_size"]) > 0.98


SPOILT = {
    "changed its scale": lambda data: (rescaled(data, np.where(data["year"] == 3, 1.6, 1)), None),
    "repeated or skipped": lambda data: (with_repeaters(data), None),
    "no mean for each test": lambda data: (
        rescaled(data, 1.0, 20 * ((data["grade"] == 5) & (data["year"] == 3))),
        "y ~ poor",
    ),
}


@pytest.mark.parametrize("cause", SPOILT)
def test_a_named_model_refuses_ratings_that_would_be_spoilt(cause, data, tmp_path):
    spoilt, formula = SPOILT[cause](data)
    assert quiet_plug_in_fit(data, formula, **NAMED).ratings()["level"].notna().any()
    named = quiet_plug_in_fit(spoilt, formula, **NAMED)
    assert np.isfinite(named.teacher_effects["estimate"]).all()
    for ask in (named.ratings, lambda: named.report(tmp_path / "report.html")):
        with pytest.raises(jaxvam.DataError, match=f"{cause}.*Leave out persistence=") as refused:
            ask()
        assert refused.value.code == "unfair-ratings"
    with pytest.warns(jaxvam.FitWarning, match=cause):
        named.validate()


def test_the_command_keeps_the_fit_that_it_refuses_to_rate(data, tmp_path, capsys):
    SPOILT["changed its scale"](data)[0].to_csv(tmp_path / "scores.csv", index=False)
    flags = [f"--{name}={value}" for name, value in NAMED.items()]
    flags += ["--intervals=plug-in", "--no-cache", f"--out={tmp_path}"]
    assert main(["fit", str(tmp_path / "scores.csv"), *flags]) == 2
    assert "changed its scale" in " ".join(capsys.readouterr().err.split())
    assert (tmp_path / "fit.jaxvam").exists() and not list(tmp_path.glob("*ratings*"))


@pytest.mark.parametrize("intake", [0.0, 0.6])
def test_one_cohort_has_levels_only_if_its_classes_began_alike(intake):
    cohort = jaxvam.simulate("VP", n_students=1500, intake=intake).data.drop(columns="school")
    unnamed, named = (quiet_plug_in_fit(cohort, **each) for each in ({}, {"persistence": "GP"}))
    assert unnamed.loglik == named.loglik and unnamed.ratings()["estimate"].notna().any()
    assert unnamed.ratings()["level"].isna().all() == bool(intake)
    assert ("Levels are withheld" in unnamed.summary()) == bool(intake)
    assert named.ratings()["level"].notna().any()


@pytest.mark.parametrize("seed", [case(0), case(1, usual=False), case(2, usual=False)])
def test_a_small_district_with_four_subjects_and_a_ceiling_is_rated(seed):
    small = district(130, ["math", "reading", "science", "history"], seed=seed)
    top = small.groupby(TEST)["y"].transform("quantile", 0.9)
    small = small.assign(
        y=small["y"].clip(upper=top), csem=small["csem"] * (1 + (small["y"] > top))
    )
    fit = jaxvam.fit(small)
    assert fit.warnings == [] and fit.ratings()["std_error"].max() < 0.2 * 40


@pytest.mark.parametrize("seed", [case(113), case(85, usual=False)])
def test_a_residual_covariance_that_the_errors_make_up_for_is_no_collapse(seed, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "bench")
    fit = plug_in_fit(importlib.import_module("small_districts").draw(seed)[1])
    fourth = fit.residual_cov.xs(4, level=1).xs(4, level=1, axis=1)
    assert np.linalg.eigvalsh(fourth)[0] < 0 and fit.converged and fit.warnings == []


def test_slopes_on_an_earlier_score_do_not_undo_the_correction(data):
    plain, sloped = (plug_in_fit(data, prior=1, **more) for more in ({}, {"slopes": "prior()"}))
    slopes = [fit.fixed_effects.filter(like="prior(", axis=0) for fit in (plain, sloped)]
    gaps = slopes[1]["estimate"] - slopes[0]["estimate"]
    assert (gaps.abs() < 2 * slopes[0]["std_error"]).all()
    assert sloped.converged and sloped.warnings == []


def test_a_score_at_the_ceiling_counts_as_the_tail_and_is_shown_as_it_was(data):
    cut = data.assign(y=data["y"].clip(upper=data.groupby(TEST)["y"].transform("quantile", 0.8)))
    found = plug_in_fit(cut)
    tails = data[data["y"] > cut["y"]].groupby(TEST)["y"].mean()
    gaps = found._record.roster.tests.scales.highest_counts_as.ravel() - tails
    assert abs(gaps.mean()) < 2 and (tails - cut.groupby(TEST)["y"].max()).min() > 10
    shown = found.students().dropna(subset="score").merge(cut, on=["student", "year", "subject"])
    np.testing.assert_allclose(shown["score"], shown["y"])


def test_seven_subjects_in_six_grades_are_laid_out(tmp_path, capsys):
    district(150, [*"abcdefg"], range(3, 9)).to_csv(tmp_path / "scores.csv", index=False)
    assert main(["check", str(tmp_path / "scores.csv")]) == 0
    assert "It would use the" in capsys.readouterr().out


def test_a_saved_fit_gives_all_that_it_gave(fit, data, tmp_path):
    fit.save(tmp_path / "fit")
    loaded = jaxvam.load(tmp_path / "fit")
    assert loaded.summary() == fit.summary() and loaded.options == fit.options
    for method in ("ratings", "forecast", "left_out", "students", "project", "validate"):
        pd.testing.assert_frame_equal(getattr(loaded, method)(), getattr(fit, method)(), atol=1e-6)
    assert plug_in_fit(data, start=loaded).n_iter < fit.n_iter


@pytest.fixture(scope="module")
def tools(reference_dir):
    names = ("make_k12", "make_study", "judge")
    return {name: runpy.run_path(reference_dir / f"tools/{name}.py") for name in names}


def judged(tools, data, truth):
    """The bias, coverage and error of mathematics: by year, pooled, and by school."""
    fit, truth = jaxvam.fit(data), tools["judge"]["with_a_past"](truth).query("subject == 'math'")
    assert fit.warnings == []
    keys = (["teacher", "year"], ["teacher"], ["school"])
    judge = tools["judge"]["judge"]
    return pd.DataFrame(judge(fit.ratings(by, subjects="math"), truth, by) for by in keys)


def elementary(tools, seed, **options):
    scores, truth, _ = tools["make_k12"]["system"](2112, seed, **options)
    return (table.query("grade <= 5 and subject != 'science'") for table in (scores, truth))


@pytest.mark.parametrize("matching", [case(0.0), case(0.4, usual=False)])
def test_a_school_system_is_rated_fairly_with_honest_intervals(matching, tools):
    found = sum(judged(tools, *elementary(tools, n, matching=matching)) for n in range(3)) / 3
    assert (found["covered"] >= [0.92, 0.9, 0.87]).all() and (found["bias"].abs() < 0.1).all()
    assert (found["error"] <= [0.52, 0.43, 0.26]).all()


def test_the_year_after_one_without_tests_is_covered(tools):
    data, truth = elementary(tools, 0)
    data = data.assign(y=data["y"].mask(data["year"] == 2020))
    assert judged(tools, data, truth.query("year != 2020"))["covered"][0] > 0.9


def test_thirteen_real_schools_ratings_do_not_follow_poverty(thirteen_schools):
    options, poor = thirteen_schools
    fit = quiet_plug_in_fit(**options, school="SCHOOL_NUMBER")
    rated = fit.ratings().set_index("teacher")["estimate"].dropna()
    assert len(rated) > 100 and abs(rated.corr(poor)) < 0.3
