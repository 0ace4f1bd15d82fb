"""Precision weights, for scores that are means of unequal numbers of trials."""

import numpy as np
import pandas as pd
import pytest
from naive import Naive, random_district, random_roster
from support import FORMULA, assert_close, case, named_parameters, plug_in_fit, quiet_plug_in_fit

import jaxvam

DISTRICT = {"subject": "subject", "grade": "grade"}


def with_trials(data, seed=0):
    return data.assign(trials=np.random.default_rng(seed).integers(1, 6, len(data)))


@pytest.mark.parametrize(
    "model",
    [
        case({"persistence": "VP"}),
        case({"persistence": "CP", "residual": "intercept"}),
        case({"persistence": "ZP", "residual": "ar1", **DISTRICT}),
        case({"persistence": "GP", "residual": "growth", "reml": True}, usual=False),
    ],
)
def test_the_likelihood_is_that_of_the_weighted_covariance(model):
    data, links = random_district(1) if "grade" in model else random_roster(1, 40)
    model = model | {"precision": "trials"}
    data = with_trials(data)
    formula = "y ~ 0 + C(subject):C(grade):C(year) + x" if "grade" in model else FORMULA
    fit = quiet_plug_in_fit(data, formula, links=links, max_iter=3, **model)
    expected = Naive(data, links, **model).loglik(named_parameters(fit))
    assert fit.loglik == pytest.approx(expected, abs=1e-7)


def means_of_trials(n_students=600, seed=0):
    """Three years of means of 1 to 20 trials, each of variance 4, about a student's level."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"student": np.repeat(np.arange(n_students), 3)})
    data["year"] = np.tile([1, 2, 3], n_students)
    data["teacher"] = rng.integers(20, size=len(data)) + 20 * (data["year"] - 1)
    data["trials"] = rng.integers(1, 21, len(data))
    noise = rng.normal(size=len(data)) * np.sqrt(4 / data["trials"])
    levels = rng.normal(size=n_students)[data["student"]]
    return data.assign(y=levels + rng.normal(0, 0.5, 60)[data["teacher"]] + noise)


@pytest.fixture(scope="module")
def weighted():
    data = means_of_trials()
    return data, plug_in_fit(data, persistence="ZP", residual="intercept", precision="trials")


def test_the_variance_of_one_trial_is_recovered(weighted):
    parameters = named_parameters(weighted[1])
    assert np.mean([parameters[f"residual({t}, {t})"] for t in (1, 2, 3)]) == pytest.approx(4, 0.1)
    assert parameters["student"] == pytest.approx(1, abs=0.2)


def test_scaled_residuals_allow_for_the_weights(weighted):
    data, fit = weighted
    parameters = named_parameters(fit)
    variance = data["year"].map(lambda t: parameters[f"residual({t}, {t})"]) / data["trials"]
    assert_close(fit.residuals["scaled"], fit.residuals["conditional"] / np.sqrt(variance), 1e-9)


@pytest.mark.parametrize("factor", [1e-8, 1e6])
def test_the_weights_units_change_only_the_residual_variance(weighted, factor):
    data, fit = weighted
    options = {"persistence": "ZP", "residual": "intercept", "precision": "trials"}
    other = plug_in_fit(data.assign(trials=data["trials"] * factor), **options)
    assert not other.warnings
    assert other.loglik == pytest.approx(fit.loglik, abs=1e-3)
    assert_close(other.teacher_effects["estimate"], fit.teacher_effects["estimate"], 1e-3)
    assert_close(other.predict(data)["std_error"], fit.predict(data)["std_error"], 1e-2)


@pytest.mark.parametrize("residual", ["unstructured", "intercept"])
def test_the_average_information_allows_for_the_weights(weighted, residual):
    data = weighted[0].assign(trials=weighted[0]["trials"] * 1000)
    fit = plug_in_fit(data, persistence="ZP", residual=residual, precision="trials")
    average, observed = (fit.variance_parameters(kind) for kind in ("average", "observed"))
    np.testing.assert_allclose(average["std_error"], observed["std_error"], rtol=0.1)
    assert fit.is_maximum and fit.n_iter < 12


def test_draws_have_the_weighted_variances_and_a_saved_fit_keeps_the_weights(weighted, tmp_path):
    data, fit = weighted
    fit.save(tmp_path / "fit.jaxvam")
    loaded = jaxvam.load(tmp_path / "fit.jaxvam")
    variances = loaded.simulate(200).var(axis=1)
    slope = np.polyfit(1 / data["trials"], variances, 1)[0]
    assert slope == pytest.approx(4, rel=0.12)
    assert loaded.refit(data["y"]).loglik.iloc[0] == pytest.approx(fit.loglik, abs=1e-3)


def test_the_ratings_model_takes_weights_and_equal_ones_change_nothing():
    data = jaxvam.simulate(n_students=150, n_years=3, grades=[3, 4, 5], class_size=15).data
    plain = quiet_plug_in_fit(data)
    equal = quiet_plug_in_fit(data.assign(trials=1), precision="trials")
    assert_close(equal.teacher_effects["estimate"], plain.teacher_effects["estimate"], 1e-6)
    unequal = quiet_plug_in_fit(with_trials(data), precision="trials")
    assert unequal.converged and unequal.loglik < plain.loglik


@pytest.mark.parametrize("weight", [0, -1, np.nan])
def test_a_score_without_a_positive_weight_is_refused(weight):
    data = means_of_trials(30).astype({"trials": float})
    data.loc[4, "trials"] = weight
    with pytest.raises(jaxvam.DataError, match="weight in column 'trials'"):
        jaxvam.fit(data, precision="trials")


def test_weights_do_not_go_with_errors():
    with pytest.raises(jaxvam.DataError, match="reliability= and precision= both"):
        jaxvam.fit(means_of_trials(30), precision="trials", reliability=0.9)
