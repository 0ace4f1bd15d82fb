"""Ratings, the lasting part and forecasts. tests/em has them against the dense formulas."""

import dataclasses
import json
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from naive import Naive
from scipy.stats import norm
from support import assert_close, named_parameters, quiet_fit

import jaxvam
from jaxvam.cli import main
from jaxvam.engine import forms
from jaxvam.engine.engine import Engine
from jaxvam.inference.findings import Integrated, Summed
from jaxvam.inference.integration.draws import mixture_of_each
from jaxvam.inference.posterior import Posterior
from jaxvam.model import pairs
from jaxvam.options.rating import RatingOptions
from jaxvam.results.ratings import tables
from jaxvam.solvers.cg import blocks

MODEL = {"persistence": "VP", "lasting": True, "baseline": "teacher", "solver": "dense"}
FORMULA = "y ~ 0 + C(year) + x"
FIGURES = ["estimate", "std_error"]


@pytest.fixture(scope="module")
def data():
    """Three years of one cohort, whose 36 teachers go on with it and keep half their effect."""
    rng, (student, year) = np.random.default_rng(0), np.divmod(np.arange(3 * 432), 3)
    school = np.where(rng.random(len(year)) < 0.1, rng.integers(6, size=len(year)), student % 6)
    teacher, x = 6 * school + rng.integers(6, size=len(year)), rng.normal(size=len(year))
    effect = 0.3 * (rng.normal(size=36)[teacher] + rng.normal(size=(36, 3))[teacher, year])
    received = effect.reshape(-1, 3) @ [[1, 0.4, 0.3], [0, 1, 0.4], [0, 0, 1]]
    y = received.ravel() + rng.normal(size=432)[student] + 0.6 * rng.normal(size=len(year)) + x
    columns = {"student": student, "year": year + 1, "teacher": teacher, "x": x, "y": y}
    return pd.DataFrame(columns).assign(building=np.array([*"ABCDEF"])[school])


@pytest.fixture(scope="module")
def fit(data):
    return jaxvam.fit(data, FORMULA, school="building", intervals="plug-in", **MODEL)


def with_solver(fit, solver, **changes):
    """The same estimates, as another solver would give their ratings."""
    record = fit._record
    estimates = dataclasses.replace(record.estimates, solver=solver)
    return jaxvam.Fit(dataclasses.replace(record, estimates=estimates, summed={}, **changes))


def test_columns_and_levels(fit):
    table = fit.ratings()
    assert (
        " ".join(table)
        == "teacher estimate std_error lower upper index level n_students fte n_years reason "
        "school last_year"
    )
    assert table["teacher"].tolist() == list(range(36)) and table["level"].nunique() == 5
    assert list(fit.forecast()) == ["teacher", "estimate", "std_error", "lower", "upper", "year"]
    assert 0.2 < fit.lasting_share < 0.8 and f"{fit.lasting_share:.1%}" in fit.summary()

    index = np.resize([-2.001, -2, -1.001, -1, 0, 0.999, 1, 1.999, 2], 36)
    made_up = with_solver(fit, "dense")
    made_up._record.summed["teacher"] = Summed(index, np.ones(36), None, 0.0)
    assert made_up.ratings()["level"].head(9).tolist() == [1, 2, 2, 3, 3, 3, 4, 4, 5]


def test_a_years_rating_is_that_years_effect(fit):
    columns = ["teacher", "estimate", "std_error", "lower", "upper", "index"]
    expected = fit.teacher_effects.query("year == 2")[columns].reset_index(drop=True)
    pd.testing.assert_frame_equal(fit.ratings(years=2)[columns], expected)


def test_the_errors_of_years_are_not_added_as_if_independent(fit):
    by_year = fit.ratings(["teacher", "year"]).eval("square = (fte * std_error) ** 2")
    sums = by_year.groupby("teacher")[["square", "fte"]].sum()
    ratios = fit.ratings()["std_error"] / (np.sqrt(sums["square"]) / sums["fte"])
    assert abs(ratios - 1).min() > 0.01


def test_schools_are_labels_and_no_part_of_the_model(data, fit):
    unknown = data.assign(building=data["building"].where(data["student"] >= 6))
    without, partly = (
        jaxvam.fit(unknown, FORMULA, **MODEL, **s) for s in ({}, {"school": "building"})
    )
    assert without.loglik == partly.loglik == fit.loglik
    table = partly.ratings("school")
    assert table["school"].tolist()[:6] == [*"ABCDEF"] and pd.isna(table["school"].iloc[6])
    assert table["fte"].tolist() == [*unknown["building"].value_counts().sort_index(), 18]
    pd.testing.assert_frame_equal(partly.ratings("building").iloc[:, 1:], table.iloc[:, 1:])
    with pytest.raises(jaxvam.DataError, match="fit with school="):
        without.ratings("school")
    with pytest.raises(jaxvam.DataError, match="column of IDs in school="):
        jaxvam.fit(data, school="campus")
    misspelt = data.assign(building=data["building"].where(data.index > 0, "a"))
    with pytest.warns(jaxvam.FitWarning, match="'building' has IDs that differ only in case"):
        jaxvam.fit(misspelt, FORMULA, school="building", **MODEL)


def test_a_teacher_without_scores_is_counted_in_the_notes(data):
    fit = quiet_fit(
        data.assign(y=data["y"].where(data["teacher"] != 7)),
        persistence="ZP",
        max_iter=1,
        accept="out-of-steps",
    )
    row = fit.ratings().set_index("teacher").loc[7]
    assert np.isnan(row["estimate"]) and row["reason"] == "none of the students has a score"
    assert "no rating for 1 teacher with no scored student" in fit.summary()


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ({"by": "grade"}, "fit with grade="),
        ({"by": "room"}, "'teacher', 'year', 'school'.*slopes="),
        ({"by": ["year", "year"]}, "two columns 'year'"),
        ({"by": []}, "by= is empty"),
        ({"years": [2, 9]}, "no year 9"),
        ({"years": []}, "years= is empty"),
        ({"subjects": "math"}, "no subjects.*fit with subject="),
    ],
)
def test_bad_requests_are_refused(fit, arguments, complaint):
    with pytest.raises(jaxvam.DataError, match=complaint):
        fit.ratings(**arguments)


def test_lasting_is_refused_where_it_cannot_be(data):
    once = data.assign(teacher=data["teacher"] + 100 * data["year"])
    for rows in (once, data[data["year"] == 1]):
        with pytest.raises(jaxvam.DataError, match="seen twice"):
            jaxvam.fit(rows, lasting=True)
    with pytest.raises(jaxvam.DataError, match="Use one of them"):
        jaxvam.fit(data, lasting=True, recurring=True)


def test_lasting_is_compared_with_the_model_that_it_holds(data, fit):
    plain = jaxvam.fit(data, FORMULA, **MODEL | {"lasting": False})
    (test,) = jaxvam.compare(plain, fit).tests.itertuples()
    assert (test.smaller, test.larger, test.df, test.boundary) == ("VP", "VP lasting", 1, True)
    assert test.statistic > 4 and plain.lasting_share is None
    with pytest.raises(jaxvam.DataError, match="Fit with lasting=True"):
        plain.forecast()
    again = jaxvam.fit(data, FORMULA, start=plain, **MODEL)
    assert again.loglik == pytest.approx(fit.loglik, abs=1e-3)


@pytest.mark.exhaustive
def test_refits_report_both_parts(data, fit):
    found = fit.refit(data["y"]).teacher_effects.reset_index(drop=True)
    for name in ("estimate", "std_error"):
        assert_close(found[name], fit.teacher_effects[name], 1e-2)


@pytest.mark.exhaustive
def test_the_longest_lag_of_gp_is_a_note_since_no_result_rests_on_its_split(data):
    with warnings.catch_warnings(action="error"):
        fit = jaxvam.fit(data, FORMULA, **MODEL | {"persistence": "GP"})
    assert "divided arbitrarily" in " ".join(fit.summary().split())
    links = data[["student", "year", "teacher"]].assign(weight=1.0)
    naive, p = (
        Naive(data.drop(columns="teacher"), links, lasting=True, baseline="teacher"),
        named_parameters(fit),
    )
    moved = p | {
        "lasting(2, 2)": p["lasting(2, 2)"] + 0.1,
        "teacher[1](3, 3)": p["teacher[1](3, 3)"] - 0.1,
    }
    place, estimate, covariance = naive.effects(moved)
    rows = [
        place[row.teacher, row.year, row.effect_year] for row in fit.teacher_effects.itertuples()
    ]
    assert_close(fit.teacher_effects["estimate"], estimate[rows], 1e-8)
    assert_close(fit.teacher_effects["std_error"], np.sqrt(np.diag(covariance)[rows]), 1e-8)


def test_tests_on_other_scales_are_warned_of(data):
    stretched = data.assign(y=data["y"] * np.where(data["year"] == 3, 4, 1))
    with pytest.warns(jaxvam.FitWarning) as caught:
        fit = jaxvam.fit(stretched, FORMULA, **MODEL)
    assert any("one size in all tests" in str(each.message) for each in caught)
    with pytest.warns(jaxvam.FitWarning, match="different scales.*in year 3.*standardize="):
        fit.ratings()
    with warnings.catch_warnings(action="error"):
        fit.ratings(["teacher", "year"]), fit.ratings(years=[1, 2])
        jaxvam.fit(stretched, FORMULA, standardize="z", **MODEL).ratings()


def test_integrated_intervals_are_those_of_the_mixture_over_the_draws(data, fit):
    theta, engine = fit._record.estimates.theta, fit._record.engine
    thetas = theta * np.random.default_rng(0).uniform(0.5, 1.5, (3, len(theta)))
    fixed, effects = np.split(mixture_of_each(engine, thetas).summary(), [4], axis=1)
    integrated = with_solver(fit, "dense", integrated=Integrated(thetas, fixed, effects, 0.0))
    naive = Naive(
        data.drop(columns="teacher"),
        data[["student", "year", "teacher"]].assign(weight=1.0),
        "VP",
        lasting=True,
        baseline="teacher",
    )
    given, ahead = [], []
    for p in (named_parameters(fit, each) for each in thetas):
        given.append(naive.ratings(p, ["teacher"])[["estimate", "std_error"]].to_numpy().T)
        place, mean, covariance = naive.effects(p)
        rows = [place[teacher, None, 0] for teacher in range(36)]
        own = np.mean([p[f"teacher[{year}]({year}, {year})"] for year in (1, 2, 3)])
        ahead.append([mean[rows], np.sqrt(np.diag(covariance)[rows] + own)])
    for method, normals in (("ratings", given), ("forecast", ahead)):
        table, (means, errors) = getattr(integrated, method)(), np.swapaxes(normals, 0, 1)
        assert_close(table["std_error"], getattr(fit, method)()["std_error"], 1e-9)
        assert_close(table["integrated_mean"], means.mean(0), 1e-8)
        for limit, chance in (("lower", 0.025), ("upper", 0.975)):
            assert_close(norm.cdf(table[limit], means, errors).mean(0), np.full(36, chance), 1e-4)
    one_year = integrated.teacher_effects.query("year == 3")["upper"]
    assert_close(integrated.ratings(years=3)["upper"], one_year, 1e-12)


@pytest.fixture
def probed(monkeypatch):
    """CG as on a state: many blocks, and too many ratings to solve for."""
    monkeypatch.setattr(blocks, "BLOCK_BUDGET", 0)
    monkeypatch.setattr(blocks, "LEAST_CAPACITY", 8)
    monkeypatch.setattr(forms, "FEW_ROWS", 10)


def test_cg_takes_no_solve_for_each_teacher(fit, probed, monkeypatch):
    cg = with_solver(fit, "cg")
    assert_close(cg.ratings("year")["std_error"], fit.ratings("year")["std_error"], 1e-5)
    standard = tables.standard(with_solver(fit, "cg")._record, RatingOptions())
    monkeypatch.delattr(Engine, "solve")
    found = cg.ratings()
    errors = abs(found["std_error"] / fit.ratings()["std_error"] - 1)
    assert 1e-4 < errors.max() < 0.05
    pd.testing.assert_frame_equal(standard.overall.table, found)

    monkeypatch.setattr(forms, "AIM", 0)
    errors = abs(cg.ratings(years=[1, 2, 3])["std_error"] / fit.ratings()["std_error"] - 1)
    assert errors.max() < 0.01


def test_too_few_probes_are_warned_of(fit, probed, monkeypatch):
    monkeypatch.setattr(forms, "LEAST_PROBES", 4)
    monkeypatch.setattr(forms, "MOST_PROBES", 4)
    with pytest.warns(jaxvam.FitWarning, match="Monte Carlo error is large for ratings"):
        with_solver(fit, "cg", plan=dataclasses.replace(fit.plan, probes=4)).ratings()


def test_cholmod_takes_its_rows_in_batches(fit, monkeypatch):
    monkeypatch.setattr("jaxvam.solvers.cholmod.host.FORMS_AT_ONCE", 7)
    pd.testing.assert_frame_equal(with_solver(fit, "cholmod").ratings(), fit.ratings())


@pytest.mark.exhaustive
def test_bands_of_blocks_keep_the_covariance_with_the_lasting_part(data, monkeypatch):
    options = {"persistence": "GP", "lasting": True, "solver": "dense", "max_iter": 1}
    padded = quiet_fit(data, **options)
    monkeypatch.setattr(pairs, "SMALL", 0)
    banded = quiet_fit(data, **options)
    assert len(banded._record.engine.problem.bands) > 1
    pd.testing.assert_frame_equal(banded.teacher_effects, padded.teacher_effects)


@pytest.mark.exhaustive
def test_several_devices_give_the_same_ratings(data, fit, tmp_path):
    data.to_csv(tmp_path / "scores.csv")
    program = f"""
import jax, jaxvam
jax.config.update("jax_num_cpu_devices", 3)
from jaxvam.engine import forms
from jaxvam.solvers.cg import blocks
blocks.BLOCK_BUDGET, blocks.LEAST_CAPACITY, forms.FEW_ROWS = 0, 16, 10
fit = jaxvam.fit("scores.csv", {FORMULA!r}, **{MODEL | {"solver": "cg", "intervals": "plug-in"}})
assert len(fit._record.engine.devices) == 3
fit.ratings().to_csv("ratings.csv")
fit.teacher_effects.to_csv("effects.csv")
"""
    subprocess.run([sys.executable, "-c", program], check=True, cwd=tmp_path)
    for name, right in {"ratings": fit.ratings(), "effects": fit.teacher_effects}.items():
        keys = list(right.filter(["year", "teacher"]))
        found = pd.read_csv(tmp_path / f"{name}.csv").sort_values(keys, ignore_index=True)
        errors = (found[FIGURES] - right[FIGURES]).div(right["std_error"], axis=0)
        assert (errors.abs().max() < [0.1, 0.05]).all()


def test_the_command_writes_ratings_and_reports_from_its_saved_fit(
    data, fit, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    data.assign(teacher="=" + data["teacher"].astype(str).str.zfill(2)).to_csv("scores.csv")
    flags = "fit scores.csv --persistence VP --solver dense --school building --out out --no-cache"
    flags += " --intervals plug-in --baseline teacher"
    assert main([*flags.split(), "--formula", FORMULA, "--lasting", "--no-report"]) == 0
    for name, expected in {"ratings": fit.ratings(), "forecast": fit.forecast()}.items():
        written = pd.read_csv(f"out/{name}.csv", keep_default_na=False)
        assert written.pop("teacher").tolist() == [f"'={n:02}" for n in range(36)]
        pd.testing.assert_frame_equal(written, expected.iloc[:, 1:], atol=1e-6)
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert summary["lasting_share"] == pytest.approx(fit.lasting_share)

    with monkeypatch.context() as patch:
        patch.delattr(Posterior, "engine")
        for whose, n_names in (("--school B", 6), ("--teacher =07", 1)):
            assert main(f"report out/fit.jaxvam --out page.html {whose}".split()) == 0
            assert (tmp_path / "page.html").read_text("utf-8").count('"=') == n_names
    for wrong, complaint in (
        ("--school Z", "no school 'Z'"),
        ("--out out/fit.jaxvam", "overwrite"),
    ):
        assert main(f"report out/fit.jaxvam --out page.html {wrong}".split()) == 2
        assert complaint in capsys.readouterr().err

    assert main([*flags.split(), "--formula", FORMULA, "--no-report"]) == 0
    assert not (tmp_path / "out" / "forecast.csv").exists()
