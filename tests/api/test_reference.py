"""The right answers on public data, to the tolerances that come with them."""

import json
import subprocess
import sys
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from support import case, quiet_fit

import jaxvam

N_MAXIMA = 37
FLAT = ("dateduc", "baseball", "sgp")


@pytest.fixture(scope="module")
def district(reference_dir, tmp_path_factory):
    path = tmp_path_factory.mktemp("district") / "district.csv"
    subprocess.run([sys.executable, reference_dir / "tools/make_district.py", path], check=True)
    return path


# Every entry is fitted by default, these by the dense solver. `-m ""` fits all by both.
DENSE = (0, 3, 5, 10, 17, 27, 28, 31)


@pytest.mark.parametrize(
    ("number", "solver"),
    [
        case(n, solver, usual=(solver == "dense") == (n in DENSE))
        for n in range(N_MAXIMA)
        for solver in ("dense", "cholmod")
    ],
)
def test_maximum(number, solver, reference_dir, district):
    entries = json.loads((reference_dir / "reference/maxima.json").read_text())
    assert len(entries) == N_MAXIMA
    entry, folder = entries[number], reference_dir / "data"
    fit = quiet_fit(
        district if entry["data"] == "district" else folder / f"{entry['data']}.csv",
        links=entry["links"] and folder / f"{entry['links']}.csv",
        solver=solver,
        intervals="plug-in",
        **{name: entry[name] for name in ("formula", "persistence", "residual", "reml")},
    )
    assert fit.converged and fit.solver == solver
    assert fit.history["loglik"].is_monotonic_increasing
    assert fit.loglik == pytest.approx(
        entry["loglik"], abs=0.01 if entry["data"] in FLAT else 0.002
    )
    if entry["data"] in FLAT:
        return
    assert fit.warnings == []
    beta_se = np.array(entry["beta_se"])
    assert (np.abs(fit.fixed_effects["estimate"] - entry["beta"]) < 0.02 * beta_se).all()
    np.testing.assert_allclose(fit.fixed_effects["std_error"], beta_se, rtol=0.01)
    found = [fit.residual_cov, *fit.teacher_cov.values()]
    for ours, theirs in zip(found, [entry["residual_cov"], *entry["teacher_cov"]], strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=0.01 * np.diag(theirs).max())


def beside_reference(fit, path):
    current = fit.teacher_effects.query("year == effect_year")
    expected = pd.read_csv(path, dtype={"teacher": str})
    both = expected.merge(current, on=["teacher", "year"], suffixes=("", "_ours"))
    assert len(both) == len(expected) == len(current)
    gaps = (both["estimate_ours"] - both["estimate"]).abs() / both["std_error"]
    return gaps, (both["std_error_ours"] / both["std_error"] - 1).abs()


@pytest.mark.parametrize("solver", [case("dense", usual=False), "cholmod"])
@pytest.mark.parametrize("persistence", ["GP", "VP"])
def test_star_effects(persistence, solver, reference_dir):
    fit = jaxvam.fit(reference_dir / "data/star_math.csv", persistence=persistence, solver=solver)
    gaps, errors = beside_reference(
        fit, reference_dir / f"reference/star_math_{persistence}_effects.csv"
    )
    assert gaps.max() < 0.01 and errors.max() < 0.01
    assert fit.n_iter <= 25


@pytest.mark.parametrize("number", [case(n, usual=n == DENSE[0]) for n in range(N_MAXIMA)])
def test_solve_reaches_the_maximum(number, reference_dir, district):
    entry = json.loads((reference_dir / "reference/maxima.json").read_text())[number]
    folder = reference_dir / "data"
    with warnings.catch_warnings(action="ignore", category=jaxvam.FitWarning):
        problem = jaxvam.prepare(
            district if entry["data"] == "district" else folder / f"{entry['data']}.csv",
            links=entry["links"] and folder / f"{entry['links']}.csv",
            **{name: entry[name] for name in ("formula", "persistence", "residual", "reml")},
        )
    with jax.enable_x64(True):
        loglik = float(jaxvam.solve(problem).loglik)
    assert loglik == pytest.approx(entry["loglik"], abs=0.01 if entry["data"] in FLAT else 0.002)


def test_star_effects_by_cg(reference_dir):
    fit = jaxvam.fit(reference_dir / "data/star_math.csv", solver="cg")
    gaps, errors = beside_reference(fit, reference_dir / "reference/star_math_GP_effects.csv")
    assert fit.converged and gaps.max() < 0.1
    assert errors.median() < 0.02 and errors.max() < 0.1
    assert fit.loglik == pytest.approx(-119666.1021, abs=3 * fit.loglik_error)  # maxima.json


@pytest.mark.parametrize("persistence", ["VP", "CP"])
def test_gpvams_standard_errors(persistence, reference_dir):
    formula = "y ~ 0 + C(year) + cont_var"
    fit = jaxvam.fit(reference_dir / "data/vam_data.csv", formula, persistence=persistence)
    ours = fit.variance_parameters().fillna({"year": 0})
    theirs = pd.read_csv(reference_dir / "reference/vam_data_standard_errors.csv").fillna(
        {"year": 0}
    )
    theirs = theirs[theirs["persistence"] == persistence]
    keys = ["component", "year", "row", "column"]
    both = theirs.merge(ours.astype(dict.fromkeys(keys[1:], float)), on=keys)
    assert len(both) == len(theirs) == len(ours)
    np.testing.assert_allclose(both["std_error_y"], both["std_error_x"], rtol=0.01)


def test_awkward_cases(reference_dir, recwarn):
    folder = reference_dir / "cases"
    for expected in json.loads((folder / "expected.json").read_text()):
        options = {
            "persistence": expected["persistence"],
            "links": expected.get("links") and folder / expected["links"],
        }
        recwarn.clear()
        if "error" in expected:
            with pytest.raises(jaxvam.DataError, match=expected["error"]):
                jaxvam.fit(folder / expected["file"], **options)
            continue
        fit = jaxvam.fit(folder / expected["file"], **options)
        assert fit.converged, expected
        assert fit.loglik == pytest.approx(expected.get("loglik", fit.loglik), abs=0.005), expected
        if "teachers" in expected:
            assert fit.teacher_effects["teacher"].nunique() == expected["teachers"], expected
        assert [str(w.message) for w in recwarn if w.category is jaxvam.FitWarning] == fit.warnings
        assert bool(fit.warnings) == expected.get("warning", False), (expected, fit.warnings)
