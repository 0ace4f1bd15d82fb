"""The extensions recover known parameters, and agree with outside programs."""

import numpy as np
import pytest
from support import assert_close, case, plug_in_fit

import jaxvam

MODELS = {
    "decay-ar1-school": {"persistence": "decay", "residual": "ar1", "groups": {"school": "ZP"}},
    "recurring-toeplitz": {"persistence": "VP", "residual": "toeplitz", "recurring": True},
    "slopes-growth": {"persistence": "GP", "residual": "growth", "slopes": "x"},
    "slopes-compound": {"persistence": "CP", "residual": "compound", "slopes": "x"},
    "diagonal-school": {"persistence": "rGP", "residual": "diagonal", "groups": {"school": "CP"}},
}


@pytest.mark.parametrize("model", [case(m, usual=n < 3) for n, m in enumerate(MODELS)])
def test_known_parameters_are_recovered(model):
    truth = jaxvam.simulate(
        **MODELS[model], n_students=15_000, years=[2019, 2021, 2022], mobility=0.03
    )
    fit = plug_in_fit(truth.data, **MODELS[model], solver="cholmod")
    assert fit.converged and fit.warnings == []
    assert_close(fit.residual_cov, truth.residual_cov, 0.05)
    # With 600 teachers a year a variance has a standard error near 7%; with 200 schools, 20%.
    for year, covariance in truth.teacher_cov.items():
        assert fit.teacher_cov[year].index.equals(covariance.index)
        assert_close(fit.teacher_cov[year], covariance, 0.25)
    for name, by_year in truth.group_cov.items():
        for year, covariance in by_year.items():
            assert_close(fit.group_cov[name][year], covariance, 0.6)
    both = fit.teacher_effects.merge(truth.teacher_effects)
    assert len(both) == len(fit.teacher_effects)
    assert np.mean(both["effect"].between(both["lower"], both["upper"])) == pytest.approx(
        0.95, abs=0.03
    )


# The values below are printed by bench/agreement.py, from lme4 1.1-31 and nlme 3.1-162.


def test_star_with_school_effects_agrees_with_lme4():
    fit = plug_in_fit(jaxvam.datasets.star(), persistence="CP", groups={"school": "ZP"})
    assert fit.loglik == pytest.approx(-120140.404993, abs=1e-4)
    assert fit.teacher_cov[0].loc[0, 0] == pytest.approx(119.425723, rel=1e-3)
    assert fit.group_cov["school"][0].loc[0, 0] == pytest.approx(373.016063, rel=1e-3)


def test_recurring_cp_agrees_with_lme4():
    data = jaxvam.simulate("CP", recurring=True, n_students=600, seed=1).data
    fit = plug_in_fit(data, persistence="CP", recurring=True)
    assert fit.loglik == pytest.approx(-1901.493618, abs=1e-4)
    assert fit.teacher_cov[None].loc[0, 0] == pytest.approx(0.175306, rel=1e-3)
    assert fit.teacher_effects["teacher"].is_unique


def test_ar1_with_a_gap_agrees_with_nlme():
    data = jaxvam.simulate("CP", "ar1", years=[2019, 2021, 2022], n_students=300, seed=1).data
    fit = plug_in_fit(data, persistence="CP", residual="ar1")
    assert fit.loglik == pytest.approx(-976.179160, abs=1e-4)
    assert fit.residual_corr.loc[2022, 2021] == pytest.approx(0.640968, rel=1e-3)
    assert fit.residual_corr.loc[2021, 2019] == pytest.approx(0.640968**2, rel=1e-3)


@pytest.mark.parametrize("residual", ["growth", "ar1", "intercept"])
def test_a_residual_model_that_needs_more_years_is_refused(residual):
    data = jaxvam.simulate(n_students=100, n_years=2 if residual == "growth" else 1).data
    with pytest.raises(jaxvam.DataError, match="needs at least"):
        plug_in_fit(data, residual=residual)
