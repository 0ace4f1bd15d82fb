"""Every model and solver against the dense textbook formulas, on small random rosters."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from naive import random_roster
from support import EXTENSIONS, MODELS, assert_close, case, fit_and_naive, named_parameters

from jaxvam.engine.derivatives import score_changes
from jaxvam.model.parameters import from_paper, to_paper
from jaxvam.search.geometry.chart import chart_at
from jaxvam.search.geometry.scales import Scales

EXACT_SOLVERS = ["dense", "cholmod"]
SHARED_SEED = 1  # tests on this roster share their compiled functions


def assert_effects_match(fit, naive, grouping="teacher", relative=1e-9):
    place, estimate, covariance = naive.effects(named_parameters(fit), grouping)
    table = fit.teacher_effects if grouping == "teacher" else fit.group_effects[grouping]
    if naive.recurring:
        keys = [(row.teacher, None, row.years_since) for row in table.itertuples()]
    else:
        keys = list(table[[grouping, "year", "effect_year"]].itertuples(index=False, name=None))
    found = table[["estimate", "std_error"]].to_numpy()
    if naive.slopes and grouping == "teacher":
        slopes = fit.teacher_slopes
        keys += list(slopes[["teacher", "year", "covariate"]].itertuples(index=False, name=None))
        found = np.vstack([found, slopes[["estimate", "std_error"]]])
    order = [place[key] for key in keys]
    assert sorted(order) == list(range(len(place)))
    assert_close(found[:, 0], estimate[order], 1e-6 if fit.solver == "cg" else relative)
    assert_close(found[:, 1], np.sqrt(np.diag(covariance))[order], relative)


def naive_score(fit, naive, theta):
    steps = 1e-20j * np.eye(len(theta))
    return np.array([naive.loglik(named_parameters(fit, theta + s)).imag for s in steps]) / 1e-20


@pytest.mark.parametrize(
    ("model", "solver"),
    [case(m, s, usual=s == "dense" or m not in EXTENSIONS) for m in MODELS for s in EXACT_SOLVERS],
)
@settings(max_examples=3, phases=[Phase.generate])
@given(seed=st.integers(0, 10**6))
def test_likelihood_score_and_effects(model, solver, seed):
    # Each new shape compiles, so the examples of a case share who is linked and scored.
    data, links = random_roster(SHARED_SEED if solver == "dense" else sum(map(ord, model)))
    rng = np.random.default_rng(seed)
    data[["y", "x"]] += rng.normal(size=(len(data), 2))
    links["weight"] *= rng.uniform(0.3, 1, len(links))
    fit, naive = fit_and_naive(None, MODELS[model], (data, links), solver=solver, max_iter=2)
    parameters = named_parameters(fit)
    assert fit.loglik == pytest.approx(naive.loglik(parameters), abs=1e-9)
    assert_close(fit.residual_cov, naive.residual_cov(parameters, np), 1e-12)
    n = naive.x.shape[1]
    beta, beta_cov = naive.predict(parameters, np.eye(n), np.zeros((n, len(naive.y))), 0)
    assert_close(fit.fixed_effects["estimate"], beta, 1e-10)
    assert_close(fit.fixed_effects["std_error"], np.sqrt(np.diag(beta_cov)), 1e-9)
    for grouping in ["teacher", *naive.groups]:
        assert_effects_match(fit, naive, grouping)

    record = fit._record
    theta = record.estimates.theta * np.random.default_rng(seed).uniform(
        0.9, 1.1, record.structure.size
    )
    assert_close(record.engine.evaluate(theta)[0].score, naive_score(fit, naive, theta), 1e-9)


@pytest.mark.parametrize(
    ("model", "solver"),
    [
        case(model, solver, usual=(m + s) % 2 == 0)
        for m, model in enumerate(MODELS)
        for s, solver in enumerate(EXACT_SOLVERS)
    ],
)
def test_information_is_the_hessian_of_the_naive_likelihood(model, solver):
    roster = SHARED_SEED if solver == "dense" else sum(map(ord, model))
    fit, naive = fit_and_naive(roster, MODELS[model], solver=solver, max_iter=1)
    theta = fit._record.estimates.theta
    structure, parameters = fit._record.structure, named_parameters(fit)
    with jax.enable_x64(True):

        def loglik(theta):
            named = dict(zip(parameters, to_paper(structure, theta, jnp), strict=True))
            return naive.loglik(named, xp=jnp)

        hessian = np.asarray(jax.jit(jax.hessian(loglik))(theta))
    assert_close(score_changes(fit._record.engine, theta, np.eye(len(theta)))[0], hessian, 1e-9)
    back = from_paper(structure, np.array(list(parameters.values())))
    assert named_parameters(fit, back) == pytest.approx(parameters)


@pytest.mark.parametrize("model", MODELS)
def test_average_information_is_the_textbook_one(model):
    fit, naive = fit_and_naive(SHARED_SEED, MODELS[model], solver="dense", max_iter=1)
    engine, theta = fit._record.engine, fit._record.estimates.theta
    directions = chart_at(theta, Scales(engine.design)).directions
    found = engine.average_information(*engine.evaluate(theta), directions)

    def covariance(theta):
        return naive.covariance(named_parameters(fit, theta))

    inverse, x = np.linalg.inv(covariance(theta)), naive.x
    projector = inverse - inverse @ x @ np.linalg.solve(x.T @ inverse @ x, x.T @ inverse)
    changes = [covariance(theta + 1e-30j * direction).imag * 1e30 for direction in directions]
    columns = np.array(changes) @ projector @ naive.y
    assert_close(np.asarray(found.matrix), columns @ projector @ columns.T / 2, 1e-9)


@pytest.mark.parametrize("model", [case(m, usual=m in ("VP", "recurring-CP")) for m in MODELS])
def test_cg_agrees_within_its_monte_carlo_error(model):
    fit, naive = fit_and_naive(SHARED_SEED, MODELS[model], solver="cg", max_iter=2, probes=512)
    assert 0 < fit.loglik_error < 0.03
    assert fit.loglik == pytest.approx(
        naive.loglik(named_parameters(fit)), abs=4 * fit.loglik_error
    )
    assert_effects_match(fit, naive, relative=0.02)
    theta = fit._record.estimates.theta
    scores = np.array([fit._record.engine.evaluate(theta, draw=n)[0].score for n in range(20)])
    error = scores.std(0, ddof=1) / np.sqrt(len(scores))
    assert (np.abs(scores.mean(0) - naive_score(fit, naive, theta)) < 5 * error + 1e-4).all()


@pytest.mark.parametrize("model", ["GP", "CP", *list(EXTENSIONS)[::2]])
def test_predictions_condition_on_a_students_scores(model):
    fit, naive = fit_and_naive(SHARED_SEED, MODELS[model], solver="dense", max_iter=2)
    new = naive.data[naive.data["y"].isna()]
    links = naive.links.merge(new[["student", "year"]])
    predicted = fit.predict(new, links=links)
    parameters, unseen = named_parameters(fit), naive.data["y"].isna().to_numpy()
    joint = naive.covariance(parameters, rows=naive.data)
    estimate, covariance = naive.predict(
        parameters, naive.covariates(new), joint[unseen][:, ~unseen], joint[unseen][:, unseen]
    )
    assert predicted.index.equals(new.index)
    assert_close(predicted["estimate"], estimate, 1e-10)
    assert_close(predicted["score_std_error"], np.sqrt(np.diag(covariance)), 1e-9)
    assert (predicted["std_error"] < predicted["score_std_error"]).all()


def test_difference_uses_the_covariance_between_teachers():
    fit, naive = fit_and_naive(SHARED_SEED, MODELS["GP"], solver="dense", max_iter=2)
    place, estimate, covariance = naive.effects(named_parameters(fit))
    weights = np.zeros(len(place))
    weights[[place[0, 2019, 2019], place[2, 2021, 2021]]] = 1, -1
    found = fit.difference((0, 2019), (2, 2021))
    assert found["estimate"] == pytest.approx(weights @ estimate)
    assert found["std_error"] == pytest.approx(np.sqrt(weights @ covariance @ weights))


@pytest.mark.parametrize("model", ["GP", "CP"])
def test_residuals_and_student_effects(model):
    fit, naive = fit_and_naive(SHARED_SEED, MODELS[model], solver="dense", max_iter=2)
    parameters, rows = named_parameters(fit), naive.rows
    marginal = naive.y - naive.x @ fit.fixed_effects["estimate"]
    weighed = np.linalg.solve(naive.covariance(parameters), marginal)
    year = np.searchsorted(naive.years, rows["year"])
    noise = naive.residual_cov(parameters, np)[np.ix_(year, year)] - parameters.get("student", 0)
    noise *= np.equal.outer(*[rows["student"].to_numpy()] * 2)
    assert fit.residuals.index.equals(naive.data.index)
    assert fit.fitted.isna().equals(naive.data["y"].isna())
    found = fit.residuals.loc[rows.index]
    assert_close(found["marginal"], marginal, 1e-9)
    assert_close(found["conditional"], noise @ weighed, 1e-9)
    assert_close(fit.fitted[rows.index], naive.y - noise @ weighed, 1e-9)
    assert (found["scaled"] ** 2).sum() == pytest.approx(weighed @ noise @ weighed)
    if "student" in parameters:
        expected = parameters["student"] * np.bincount(rows["student"], weighed)
        assert_close(fit.student_effects["intercept"], expected, 1e-9)
    else:
        assert fit.student_effects is None


def test_bias_statistic_is_karl_and_zimmermans():
    fit, naive = fit_and_naive(SHARED_SEED, MODELS["GP"], solver="dense", max_iter=2)
    parameters = named_parameters(fit)
    z = np.hstack(
        [term[-1].reshape(len(naive.y), -1) for term in naive.terms(parameters, np, naive.rows)]
    )
    weighed_x = np.linalg.solve(naive.covariance(parameters), naive.x)
    bias = np.linalg.solve(naive.x.T @ weighed_x, weighed_x.T @ z @ naive.effects(parameters)[1])
    test = fit.bias_test(n_permutations=200, seed=3)
    assert_close(test.table["bias"], bias, 1e-9)
    assert test.permutations.equals(fit.bias_test(n_permutations=200, seed=3).permutations)
    assert not test.permutations.equals(fit.bias_test(n_permutations=200, seed=4).permutations)
