"""What a fit with events gives: its tables, files and pages, and how it ends on hopeless data."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.stats import norm
from support import case, plug_in_fit

import jaxvam
from jaxvam.cli import main

FIXTURES = Path(__file__).parent.parent / "fixtures"
MODEL = {"grade": "grade", "persistence": "CP"}


@pytest.fixture(scope="module")
def drawn():
    return jaxvam.simulate(
        "CP", n_students=1000, n_years=2, grades=[3, 4], outcome=0.5, absence=True
    )


@pytest.fixture(scope="module")
def absent(drawn):
    return jaxvam.fit(drawn.data, **MODEL, missing="both")


@pytest.fixture(scope="module")
def alone(drawn):
    return jaxvam.fit(drawn.data, grade="grade", score=None, outcome="passed")


def test_effects_follow_the_truth(drawn, absent, alone):
    assert absent.outcome_effects is None and alone.attendance_effects is None
    # Without the scores, the student's ability is noise too, which makes the probit's scale 1.25.
    for found, truth, scale in (
        (absent.attendance_effects, drawn.attendance_effects, 1.0),
        (alone.outcome_effects, drawn.outcome_effects, 1.25),
    ):
        assert list(found)[:7] == [
            "teacher",
            "year",
            "grade",
            "estimate",
            "std_error",
            "lower",
            "upper",
        ]
        both = found.merge(truth)
        misses = (both["estimate"] - both["effect"] / scale) / both["std_error"]
        assert len(both) == len(truth) and misses.std() == pytest.approx(1, abs=0.2)
        assert both["std_error"].mean() < 0.8 * both["effect"].std() / scale
        assert (both["n_students"] == 25).all()
        assert (
            (both["points_lower"] < both["points"]) & (both["points"] < both["points_upper"])
        ).all()


def test_points_are_what_an_effect_adds_to_the_share(drawn, alone):
    """A student has two teachers, or one in the first and the last cohort."""
    effects, variances = alone.outcome_effects, alone.variance_parameters()["estimate"]
    deviation = np.sqrt(1 + variances.mean() * (4 / 3 - 1))
    means = alone.fixed_effects["estimate"].to_numpy()
    gains = norm.cdf((means + effects[["estimate"]].to_numpy()) / deviation) - norm.cdf(
        means / deviation
    )
    np.testing.assert_allclose(effects["points"], 100 * gains.mean(1), atol=0.05)


def test_compare_shows_whose_rating_moves(drawn, absent):
    ordinary = plug_in_fit(drawn.data, **MODEL)
    found = jaxvam.compare(ordinary, absent)
    old, new = (
        fit.ratings().set_index("teacher").dropna(subset="estimate") for fit in (ordinary, absent)
    )
    moves = (new["estimate"] - old["estimate"]) / old["std_error"]
    assert (
        found.moves["teacher"].tolist() == moves.abs().sort_values(ascending=False).index.tolist()
    )
    np.testing.assert_allclose(found.moves["move"], moves[found.moves["teacher"]])
    assert found.tests.empty
    assert "different data" in found.notes[0] and "outcomes or absences" in found.notes[0]
    assert f"{moves.abs().idxmax()}" in repr(found)
    with pytest.raises(jaxvam.DataError, match="bootstrap= cannot go with missing="):
        jaxvam.compare(ordinary, absent, bootstrap=9)


@pytest.mark.exhaustive
def test_kinds_of_absence_are_nested(drawn, absent):
    fits = [jaxvam.fit(drawn.data, **MODEL, missing=kind) for kind in ("teacher", "student")]
    tests = jaxvam.compare(*fits, absent).tests
    assert tests[["df", "larger"]].to_numpy().tolist() == [[2, absent.label]] * 2
    assert (tests["p_value"] < 0.01).all()
    assert "correlation with" not in fits[1].summary() and len(fits[1].attendance_effects) == 160


@pytest.mark.parametrize("name", ["absent", "alone"])
def test_a_saved_fit_is_whole(name, request, tmp_path):
    fit = request.getfixturevalue(name)
    fit.save(tmp_path / "fit")
    for again in (jaxvam.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        assert again.summary() == fit.summary() and again.options == fit.options
        pd.testing.assert_frame_equal(again.event_effects, fit.event_effects)
    if name == "absent":
        pd.testing.assert_frame_equal(again.ratings("year"), fit.ratings("year"), rtol=1e-5)
    again.report(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    title = "taking the test" if name == "absent" else "the outcome"
    assert f"<h2>Effects on {title}</h2>" in page and f"effects on {title}" in fit.summary()


def test_a_stored_fit_opens():
    """Never regenerate it."""
    fit = jaxvam.load(FIXTURES / "fit-v5-outcome.jaxvam")
    assert fit.loglik == pytest.approx(-1251.2730, abs=1e-4)
    assert fit.outcome_effects["estimate"].std() == pytest.approx(0.270419, abs=1e-5)
    assert fit.fixed_effects.index[-1] == "outcome:x"


def test_what_a_fit_cannot_give_is_refused_by_name(drawn, absent, alone, tmp_path):
    calls = {"predict": [drawn.data], "project": [], "simulate": [1], "refit": [drawn.data["y"]]}
    calls |= {"likelihood": [], "check_derivatives": [], "bias_test": [], "appeal": ["T2-4-01", 1]}
    for name, arguments in calls.items():
        with pytest.raises(jaxvam.DataError, match=rf"{name}\(\) cannot go with missing="):
            getattr(absent, name)(*arguments)
    for call in (
        alone.ratings, alone.students, alone.validate, lambda: alone.teacher_effects,
        lambda: jaxvam.plots.residual_qq(alone), lambda: jaxvam.changes(alone, alone),
        lambda: alone.report(tmp_path / "page.html", teacher="T2-4-01"),
    ):  # fmt: skip
        with pytest.raises(jaxvam.DataError, match="this fit has score=None"):
            call()
    ax = jaxvam.plots.caterpillar(alone, on="outcome", grade=4, ax=Figure().subplots())
    points = alone.outcome_effects.query("grade == 4")["points"].sort_values()
    np.testing.assert_allclose(ax.lines[3].get_ydata(), points)


def test_the_command(drawn, alone, tmp_path, capsys):
    drawn.data.drop(columns="y").to_csv(tmp_path / "rows.csv", index=False)
    words = [str(tmp_path / "rows.csv"), "--grade", "grade", "--outcome", "passed", "--no-score"]
    assert main(["check", *words]) == 0 and "Of 3,000 events" in capsys.readouterr().out
    assert main(["fit", *words, "--school=school", "--no-cache", "--out", str(tmp_path / "a")]) == 0
    summary = json.loads((tmp_path / "a/summary.json").read_text())
    assert summary["loglik"] == pytest.approx(alone.loglik) and summary["options"]["score"] is None
    assert sorted(summary["files"]) == sorted(path.name for path in (tmp_path / "a").iterdir())
    written = pd.read_csv(tmp_path / "a/outcome_effects.csv")
    pd.testing.assert_frame_equal(written, alone.outcome_effects, check_dtype=False, atol=1e-4)
    assert "no-score = true" in (tmp_path / "a/settings.toml").read_text()
    assert main(["fit", *words, "--reml"]) == 2 and "reml=" in capsys.readouterr().err
    assert main(["fit", *words, "--cuts", "1", "2"]) == 2 and "--cuts" in capsys.readouterr().err


@pytest.mark.parametrize(
    "cause", [case("class"), case("cut", usual=False), case("never", usual=False)]
)
def test_a_climb_without_a_top_ends_and_says_why(cause):
    data = jaxvam.simulate("ZP", n_students=600, n_years=1 + (cause == "never"), missing=0).data
    never = (data["student"] % 10 == 0) | (data.index == 0) | (data.index == 3)
    changes, options, words = {
        "class": ({"passed": data["teacher"] > "T1-12"}, {"score": None}, "all yes or all no"),
        "cut": ({"passed": data["y"] > 0}, {}, "a cut of one of them"),
        "never": ({"y": data["y"].mask(never)}, {"outcome": None, "missing": "both"}, "or none"),
    }[cause]  # fmt: skip
    with pytest.warns(jaxvam.FitWarning, match=words):
        fit = jaxvam.fit(data.assign(**changes), **{"outcome": "passed"} | options)
    assert not fit.converged and fit.n_iter < 100


@pytest.mark.parametrize("score", [None, "y"])
def test_an_outcome_with_schools_of_its_own(score, drawn, tmp_path):
    """Every second school passes more of its students, and its teachers are not to gain by that."""
    data = drawn.data.dropna(subset="teacher")
    school = data.groupby("student")["school"].transform("last")
    is_lenient = pd.factorize(school, sort=True)[0] % 2 == 0
    is_excused = is_lenient & (pd.factorize(data["student"])[0] % 3 > 0)
    data = data.assign(
        school=school, passed=data["passed"].mask(is_excused & (data["passed"] == 0), 1)
    )
    data.to_csv(tmp_path / "scores.csv", index=False)
    flags = "--no-score" if score is None else "--persistence CP"
    flags += " --grade grade --outcome passed --group school:ZP --no-cache"
    assert (
        main(["fit", str(tmp_path / "scores.csv"), *flags.split(), "--out", str(tmp_path / "out")])
        == 0
    )
    fit = jaxvam.load(tmp_path / "out" / "fit.jaxvam")
    assert fit.converged and "school, grade 4" in fit.summary()

    lenient = pd.Series(is_lenient, data.index)
    effects = fit.outcome_effects.groupby("teacher")["points"].mean()
    by_kind = effects.groupby(lenient.groupby(data["teacher"]).mean() > 0.5).mean()
    assert abs(by_kind[True] - by_kind[False]) < 5
    if score is None:
        schools = fit.group_effects["school"].groupby("school")["points"].mean()
        by_kind = schools.groupby(lenient.groupby(data["school"]).first()).mean()
        assert by_kind[True] - by_kind[False] > 10


def test_cg_states_a_small_error_where_every_covariance_is_singular():
    data = jaxvam.simulate("CP", n_students=400, outcome=True, absence=True, seed=2).data
    fit = plug_in_fit(data, persistence="CP", outcome="passed", solver="cg")
    assert fit.singular and not fit.warnings
    assert fit.loglik_error < 0.01 and fit.monte_carlo_error["worst_effect"] < 0.02
