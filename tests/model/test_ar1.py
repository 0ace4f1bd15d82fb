"""Autoregressive persistence: its form, its place among the models, and its bounds."""

import numpy as np
import pandas as pd
import pytest
from support import assert_close, case, named_parameters, plug_in_fit, quiet_fit

import jaxvam

AR1 = {"persistence": "ar1"}


def true_covariances(rho, years, later=0.3):
    def of(times):
        deviation = np.where(times == times[0], 0.4, later)
        return np.outer(deviation, deviation) * rho ** abs(times[:, None] - times)

    return {year: of(np.array(years[n:])) for n, year in enumerate(years)}


@pytest.mark.parametrize(
    ("rho", "years"),
    [(0.6, [1, 2, 4]), (-0.5, [1, 2, 4]), case(0.6, [1, 1.5, 3], usual=False)],
)
@pytest.mark.exhaustive
def test_its_form_and_parameters_are_recovered(rho, years):
    truth = true_covariances(rho, years)
    drawn = jaxvam.simulate(**AR1, n_students=9000, years=years, teacher_cov=truth, mobility=0.03)
    fit = plug_in_fit(drawn.data, **AR1)
    assert fit.converged and fit.warnings == [] and not fit.singular and fit.is_maximum
    found, error = fit.variance_parameters().loc["persistence", ["estimate", "std_error"]]
    assert abs(found - rho) < 3 * error < 0.2 and fit.n_parameters == 3 + 6 + 1 + 6
    for year, table in fit.teacher_cov.items():
        deviation, times = np.sqrt(np.diag(table)), table.index.to_numpy()
        form = np.outer(deviation, deviation) * found ** abs(times[:, None] - times)
        assert_close(table, form, 1e-10)
        assert_close(table, truth[year], 0.25)
    both = fit.teacher_effects.merge(drawn.teacher_effects)
    assert len(both) == len(fit.teacher_effects) == 6 * 360
    assert both["effect"].between(both["lower"], both["upper"]).mean() == pytest.approx(
        0.95, abs=0.025
    )
    assert fit.check_derivatives().discrepancy < 1e-5


@pytest.mark.parametrize("seed", [case(0), *(case(n, usual=False) for n in (1, 2))])
@pytest.mark.parametrize("truth", ["ZP", "VP", "GP"])
def test_it_lies_between_the_others(truth, seed):
    data = jaxvam.simulate(truth, n_students=600, class_size=20, seed=seed).data
    zp, decay, ar1, gp = (
        quiet_fit(data, persistence=name, intervals="plug-in")
        for name in ("ZP", "decay", "ar1", "GP")
    )
    assert ar1.converged and ar1.n_iter < 30
    assert max(zp.loglik, decay.loglik) - 1e-4 < ar1.loglik < gp.loglik + 1e-4
    tests = jaxvam.compare(zp, decay, ar1, gp).tests.set_index(["smaller", "larger"])
    assert tests.loc[[("ZP", "ar1"), ("decay", "ar1"), ("ar1", "GP")], "df"].tolist() == [4, 3, 3]


@pytest.mark.slow
def test_a_correlation_of_one_is_vp_and_has_no_error():
    data = jaxvam.simulate("VP", n_students=600, class_size=20, seed=2).data
    fit, vp = plug_in_fit(data, **AR1), plug_in_fit(data, persistence="VP")
    table = fit.variance_parameters()
    assert table.loc["persistence", "estimate"] == pytest.approx(1, abs=1e-8)
    assert (
        np.isnan(table.loc["persistence", "std_error"])
        and "boundary" in table.loc["persistence", "note"]
    )
    assert fit.singular and fit.is_maximum and fit.warnings == []
    assert fit.ranks[["rank", "size"]].head(3).to_numpy().tolist() == [[1, 3], [1, 2], [1, 1]]
    assert fit.loglik == pytest.approx(vp.loglik, abs=1e-5)
    theirs = vp.variance_parameters()
    shared = theirs.index.intersection(table.index)
    np.testing.assert_allclose(
        table.loc[shared, "std_error"], theirs.loc[shared, "std_error"], 1e-3
    )


def test_a_negative_correlation_is_found_beyond_later_variances_of_zero():
    """From a positive ρ the later σ fall to zero, where ρ has no slope to follow."""
    truth = true_covariances(-1.0, [1, 2], later=0.08)
    data = jaxvam.simulate(**AR1, n_students=6000, n_years=2, teacher_cov=truth).data
    fit, vp = plug_in_fit(data, **AR1), plug_in_fit(data, persistence="VP")
    assert fit.loglik > vp.loglik - 1e-4 and named_parameters(fit)["persistence"] < -0.5


@pytest.mark.slow
def test_it_is_integrated_saved_refitted_and_reported(tmp_path):
    drawn = jaxvam.simulate(**AR1, n_students=200, class_size=20)
    fit = quiet_fit(drawn.data, **AR1)
    assert fit.intervals == "integrated" and fit.warnings == []
    fit.save(tmp_path / "fit")
    loaded = jaxvam.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(loaded.teacher_effects, fit.teacher_effects)
    assert loaded.summary() == fit.summary()
    assert fit.refit(drawn.data["y"]).loglik.item() == pytest.approx(fit.loglik, abs=1e-3)
    assert plug_in_fit(drawn.data, **AR1, start=fit).n_iter <= 2
    fit.report(tmp_path / "page.html")
    assert "autoregressive persistence" in (tmp_path / "page.html").read_text()


def test_simulate_refuses_a_covariance_of_another_form():
    free = jaxvam.simulate("GP").teacher_cov
    with pytest.raises(jaxvam.DataError, match="persistence='ar1' can have"):
        jaxvam.simulate(**AR1, teacher_cov=free)
