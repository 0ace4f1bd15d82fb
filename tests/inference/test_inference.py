"""Standard errors, their edges, the public likelihood, and comparisons."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from naive import Naive, random_roster
from scipy import stats
from support import FORMULA, assert_close, named_parameters, plug_in_fit, quiet_plug_in_fit

import jaxvam
from jaxvam.engine import planning


@pytest.fixture(scope="module")
def truth():
    return jaxvam.simulate("VP", n_students=600, class_size=20, slopes="x", seed=4)


@pytest.fixture(scope="module")
def fit(truth):
    return plug_in_fit(truth.data, FORMULA, persistence="VP")


@pytest.mark.parametrize(("solver", "reml"), [("dense", False), ("cholmod", True)])
def test_the_public_likelihood_under_jit_grad_and_hessian(solver, reml):
    data, links = random_roster(1)
    model = {"persistence": "VP" if reml else "GP", "reml": reml}
    likelihood = jaxvam.likelihood(data, FORMULA, links=links, solver=solver, **model)
    naive, n_fixed = Naive(data, links, **model), 0 if reml else 4

    def expected(values):
        named = dict(zip(likelihood.names, values, strict=True))
        return naive.loglik(named, values[:n_fixed] if n_fixed else None, jnp)

    at = likelihood.values * 1.05
    assert likelihood.loglik(at) == pytest.approx(naive.loglik(
        dict(zip(likelihood.names, at, strict=True)), at[:n_fixed] if n_fixed else None
    ), abs=1e-9)  # fmt: skip
    with pytest.raises(jaxvam.DataError, match="enable_x64"):
        jax.grad(likelihood.loglik)(at)
    with pytest.raises(jaxvam.DataError, match=f"Expected {len(at)} parameters"):
        likelihood.score(at[1:])
    assert np.isnan(likelihood.loglik(-at))
    with jax.enable_x64(True):
        gradient, hessian = jax.jit(lambda x: (jax.grad(expected)(x), jax.hessian(expected)(x)))(at)
        assert_close(jax.jit(jax.grad(likelihood.loglik))(at), gradient, 1e-9)
        assert_close(jax.hessian(likelihood.loglik)(at), hessian, 1e-9)
    assert_close(likelihood.score(at), gradient, 1e-9)
    assert_close(-likelihood.information(at), hessian, 1e-9)


def test_the_covariance_of_all_estimates_inverts_the_information(fit):
    likelihood = fit.likelihood()
    assert likelihood.loglik(likelihood.values) == pytest.approx(fit.loglik, abs=1e-8)
    expected = np.linalg.inv(likelihood.information(likelihood.values))
    covariance, size = fit.covariance(), np.sqrt(np.diag(expected))
    assert covariance.index.tolist() == likelihood.names
    assert_close(covariance / np.outer(size, size), expected / np.outer(size, size), 1e-3)
    table = fit.variance_parameters()
    np.testing.assert_allclose(table["std_error"], size[4:], rtol=1e-3)
    assert fit.is_maximum and not fit.singular and set(table["note"]) == {""}
    assert "confirms a local maximum" in fit.summary(standard_errors=True)


def test_correlations_and_shares_follow_the_delta_method(fit):
    table, covariance = fit.variance_parameters(), fit.covariance()

    def check(row, column, names, function):
        values = table["estimate"][names].to_numpy()
        slopes = (
            np.array([function(*(values + 1e-20j * e)).imag for e in np.eye(len(names))]) / 1e-20
        )
        error = np.sqrt(slopes @ covariance.loc[names, names].to_numpy() @ slopes)
        assert table.loc[row, [column, f"{column}_std_error"]].tolist() == pytest.approx(
            [function(*values), error]
        )

    names = ["residual(2, 1)", "residual(1, 1)", "residual(2, 2)"]
    check(names[0], "correlation", names, lambda both, a, b: both / np.sqrt(a * b))
    names = ["teacher[2](2, 2)", "teacher[1](1, 1)", "persistence[1](2, 1)", "residual(2, 2)"]
    check(names[0], "share", names, lambda own, past, alpha, r: own / (own + alpha**2 * past + r))
    np.testing.assert_allclose(fit.variance_shares().sum(axis=1), 1)


def test_check_derivatives_reports_the_discrepancy(fit):
    assert 0 < fit.check_derivatives().discrepancy < 1e-6 < fit.check_derivatives(1e-2).discrepancy


def test_a_costly_information_falls_back_and_says_so(truth, fit, monkeypatch):
    monkeypatch.setattr(planning, "OBSERVED_ERRORS", 0.0)
    again = plug_in_fit(truth.data, FORMULA, persistence="VP")
    table = again.variance_parameters()
    assert set(table["information"]) == {"average"}
    assert "average information" in again.summary(standard_errors=True)
    np.testing.assert_allclose(table["std_error"], fit.variance_parameters()["std_error"], rtol=0.1)


def test_errors_on_the_boundary_are_those_of_the_lower_rank():
    """Where every Γ of GP has rank 1, GP is VP."""
    shape = jaxvam.simulate("VP", n_students=300, n_years=2, seed=0)
    fits = (plug_in_fit(shape.redraw(seed).data, tol=1e-10) for seed in range(20))
    seed, gp = next((seed, fit) for seed, fit in enumerate(fits) if fit.singular)
    vp = plug_in_fit(shape.redraw(seed).data, persistence="VP", tol=1e-10)
    assert "teacher[1] rank 1 of 2" in " ".join(gp.summary().split()) and gp.warnings == []
    ours, theirs = gp.variance_parameters(), vp.variance_parameters()
    shared = ours.index.intersection(theirs.index)
    assert len(shared) == 5 and gp.is_maximum
    np.testing.assert_allclose(ours["std_error"][shared], theirs["std_error"][shared], rtol=1e-4)
    row = ours.loc["teacher[1](2, 1)"]
    assert "rank 1 of 2" in row["note"] and np.isnan(row["correlation_std_error"])
    assert gp.check_derivatives().discrepancy < 1e-5


def test_alpha_of_a_year_without_teacher_variance(truth):
    data = truth.data.assign(y=np.random.default_rng(0).normal(size=len(truth.data)))
    data["y"] = data["y"].where(truth.data["y"].notna())
    second = data["student"].map(data[data["year"] == 2].set_index("student")["teacher"])
    data["y"] -= data.groupby([second, "year"])["y"].transform("mean") * (data["year"] > 1)
    with pytest.warns(jaxvam.FitWarning, match=r"persistence\[2\]\(3, 2\).*zero.*'CP'"):
        fit = plug_in_fit(data, FORMULA, persistence="VP")
    table = fit.variance_parameters()
    assert fit.converged and fit.singular
    assert table.loc["persistence[2](3, 2)", ["estimate", "std_error"]].isna().all()
    assert np.isnan(table.loc["teacher[2](2, 2)", "std_error"])
    assert "boundary" in table.loc["teacher[2](2, 2)", "note"]
    assert table.loc[table["component"] == "residual", "std_error"].gt(0).all()


def test_classes_that_never_mix_are_named():
    data = jaxvam.simulate(n_students=400, n_years=2, classes_per_school=1, mobility=0).data
    with pytest.warns(
        jaxvam.FitWarning,
        match=r"teacher\[1\]\(2, 2\); teacher\[2\]\(2, 2\)\..*never mix.*'VP' or 'CP'",
    ):
        fit = plug_in_fit(data)
    assert fit.converged
    table = fit.variance_parameters("average")
    assert table.index[table["std_error"].isna()].tolist() == [
        "teacher[1](2, 2)",
        "teacher[2](2, 2)",
    ]


def test_years_never_seen_together_are_named(truth):
    data = truth.data[truth.data["year"] != np.where(truth.data["student"] % 2, 1, 3)]
    with pytest.warns(jaxvam.FitWarning, match=r"residual\(3, 1\)\..*both of two tests.*residual="):
        fit = plug_in_fit(data, persistence="ZP")
    table = fit.variance_parameters("average")
    assert table.index[table["std_error"].isna()].tolist() == ["residual(3, 1)"]
    assert "does not identify" in table.loc["residual(3, 1)", "note"]


def test_a_point_that_is_no_maximum_is_not_confirmed(truth, fit):
    inflated = plug_in_fit(truth.data.assign(y=10 * truth.data["y"]), FORMULA, persistence="VP")
    stuck = quiet_plug_in_fit(truth.data, FORMULA, persistence="VP", start=inflated, max_iter=1)
    with pytest.warns(jaxvam.FitWarning, match="not positive definite"):
        table = stuck.variance_parameters()
    assert table["std_error"].isna().all() and not stuck.is_maximum


def test_contrasts(fit):
    growth = fit.contrast({"C(year)[2]": 1, "C(year)[1]": -1}).iloc[0]
    weights = np.array([-1, 1, 0, 0])
    assert growth["estimate"] == pytest.approx(weights @ fit.fixed_effects["estimate"])
    assert growth["std_error"] ** 2 == pytest.approx(
        weights @ fit._record.estimates.beta_cov @ weights
    )
    assert growth["p_value"] == pytest.approx(2 * stats.norm.sf(abs(growth["z"])))
    assert fit.contrast(weights).iloc[0].tolist() == growth.tolist()
    assert fit.contrast({"a": {"x": 1}, "b": {"C(year)[1]": 2}}).index.tolist() == ["a", "b"]
    for bad in ({"age": 1}, [1, 2], {"x": 0}, {"x": "one"}):
        with pytest.raises(jaxvam.DataError, match="contrast"):
            fit.contrast(bad)


def test_reliability_index_and_criteria(fit):
    table = fit.teacher_effects.query("year == 2")
    variance = named_parameters(fit)["teacher[2](2, 2)"]
    np.testing.assert_allclose(table["reliability"], 1 - table["std_error"] ** 2 / variance)
    np.testing.assert_allclose(table["index"], table["estimate"] / table["std_error"])
    assert fit.n_parameters == 4 + 6 + 6 and fit.aic == 32 - 2 * fit.loglik
    assert fit.bic - fit.aic == pytest.approx(16 * (np.log(fit.n_obs) - 2))
    assert fit.aicc - fit.aic == pytest.approx(2 * 16 * 17 / (fit.n_obs - 17))
    with pytest.raises(jaxvam.DataError, match="no teacher 'nobody'"):
        fit.difference("nobody", table["teacher"].iloc[0])


def test_the_bias_test_finds_students_sorted_to_teachers(truth, fit):
    current = truth.teacher_effects.query("year == effect_year").set_index("teacher")["effect"]
    data = truth.data.assign(x=truth.data["x"] + 3 * truth.data["teacher"].map(current))
    sorted_fit = plug_in_fit(data, FORMULA, persistence="VP")
    assert sorted_fit.bias_test({"x": 1}).table["p_value"].item() < 0.001
    assert fit.bias_test({"x": 1}).table["p_value"].item() > 0.01


def test_compare(truth, fit):
    data = truth.data
    cp, without_x = (plug_in_fit(data, f, persistence="CP") for f in (FORMULA, None))
    zp = plug_in_fit(
        data.astype({"student": str}).sample(frac=1, random_state=0), FORMULA, persistence="ZP"
    )
    comparison = jaxvam.compare(fit, cp, without_x, zp)
    tests = comparison.tests.set_index(["smaller", "larger"])
    assert tests["df"].to_dict() == {
        ("CP (2)", "VP"): 3,
        ("CP (3)", "VP"): 4,
        ("CP (3)", "CP (2)"): 1,
        ("ZP", "VP"): 3,
    }
    statistic = 2 * (cp.loglik - without_x.loglik)
    assert tests.loc[("CP (3)", "CP (2)"), "p_value"] == pytest.approx(stats.chi2.sf(statistic, 1))
    assert not tests["boundary"].any()
    both = pd.merge(fit.teacher_effects, cp.teacher_effects, on="teacher")
    assert comparison.correlations.loc["VP", "CP (2)"] == pytest.approx(
        both["estimate_x"].corr(both["estimate_y"])
    )
    assert "only a guide" in " ".join(str(jaxvam.compare(fit, plug_in_fit(data, FORMULA))).split())

    others = data.assign(teacher=data["teacher"].astype(str) + "x")
    with pytest.raises(jaxvam.DataError, match="different data"):
        jaxvam.compare(cp, plug_in_fit(others, FORMULA, persistence="CP"))
    reml = plug_in_fit(data, FORMULA, persistence="CP", reml=True)
    with pytest.raises(jaxvam.DataError, match="ML and REML"):
        jaxvam.compare(cp, reml)
    with pytest.raises(jaxvam.DataError, match="different fixed effects"):
        jaxvam.compare(
            reml, plug_in_fit(data.assign(x=data["x"] ** 2), FORMULA, persistence="CP", reml=True)
        )
