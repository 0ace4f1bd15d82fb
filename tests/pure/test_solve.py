"""`prepare` and `solve`: the fit's maximum, under `jit`, `vmap` and `grad`."""

import json
from dataclasses import replace
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from support import assert_close, case, named_parameters, quiet_plug_in_fit

import jaxvam
from jaxvam.solvers.cg import blocks

pytestmark = pytest.mark.filterwarnings("ignore::jaxvam.FitWarning")


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


@cache
def cohort():
    """Two years of 20 teachers, with the rows in no order, and labelled by letters."""
    data = jaxvam.simulate("CP", n_students=300, n_years=2, class_size=15).data
    return data.sample(frac=1, random_state=0).rename(index=lambda n: f"r{n}")


@cache
def district():
    options = {"grades": [3, 4, 5], "n_years": 3, "class_size": 15, "error": 0.3}
    data = jaxvam.simulate(n_students=300, **options).data
    return data.assign(y=400 + 50 * data["y"], csem=50 * data["csem"])


@pytest.fixture(scope="module")
def problem():
    return jaxvam.prepare(cohort(), persistence="CP")


def current(fit):
    return fit.teacher_effects.query("years_since == 0").reset_index(drop=True)


def assert_is_the_fit(problem, solution, fit, loglik=1e-4):
    assert solution.converged
    assert solution.loglik == pytest.approx(fit.loglik, abs=loglik)
    assert problem.effects["teacher"].tolist() == current(fit)["teacher"].tolist()
    assert_close(solution.effects, current(fit)["estimate"], 2e-3)
    assert problem.terms == fit.fixed_effects.index.tolist()
    assert_close(solution.beta, fit.fixed_effects["estimate"], 2e-3)
    assert problem.parameters == list(named_parameters(fit))
    assert_close(solution.theta, list(named_parameters(fit).values()), 5e-3)


@jax.jit
def pulled_back(problem, y, weights, cotangent):
    """The solution, and the gradients of its estimates, laid end to end, times the cotangent."""

    def weighted_sum(y, weights):
        solution = jaxvam.solve(problem, y, weights)
        estimates = jnp.concatenate([part.ravel() for part in solution[:4]])
        return estimates @ cotangent, (estimates, solution)

    gradients, (estimates, solution) = jax.grad(weighted_sum, (0, 1), has_aux=True)(y, weights)
    return estimates, solution, gradients


def picks(problem):
    """Cotangents for the log-likelihood, the last β, the first and last θ, and the last effect."""
    ends = np.cumsum([1, len(problem.terms), len(problem.parameters), len(problem.effects)])
    return np.eye(ends[-1])[[0, ends[1] - 1, ends[1], ends[2] - 1, -1]]


def assert_gradients_are_differences(problem, y, cotangents, step=1e-3):
    """Along each gradient itself, which a wrong size would show, and along a random direction."""
    point = [y, problem.weights]
    rng = np.random.default_rng(0)
    for cotangent in cotangents:
        for n, gradient in enumerate(pulled_back(problem, *point, cotangent)[2]):
            size = np.linalg.norm(gradient)
            for direction in (gradient / size, rng.normal(size=len(y))):
                move = step * direction * (np.std(y) if n == 0 else 1)
                ends = [[*point[:n], point[n] + sign * move, *point[n + 1 :]] for sign in (1, -1)]
                ahead, behind = (pulled_back(problem, *end, cotangent)[0] for end in ends)
                scale = size * step * (np.std(y) if n == 0 else 1)
                assert abs((ahead - behind) @ cotangent / 2 - gradient @ move) < 0.01 * scale


def test_the_scores_are_in_the_datas_order(problem):
    scored = cohort().dropna(subset="y")
    np.testing.assert_array_equal(problem.y, scored["y"])
    pd.testing.assert_frame_equal(problem.scores, scored[["student", "year"]], check_dtype=False)


def test_each_of_a_batch_is_its_own_fit_or_is_flagged(problem):
    scored = cohort().dropna(subset="y")
    first = scored["student"].map(scored[scored["year"] == 1].set_index("student")["y"]).fillna(0)
    noisier = scored["y"] + np.random.default_rng(0).normal(size=len(scored))
    good = [scored["y"], noisier, 1e9 + 1e6 * noisier]
    bad = [scored["y"].mask(scored["year"] == 2), 0 * first + 7, first, noisier * np.inf]
    solutions = jax.jit(jax.vmap(jaxvam.solve, (None, 0)))(problem, np.array(good + bad))
    assert solutions.converged.tolist() == [True] * 3 + [False] * 4
    assert np.isnan(solutions.effects[3:]).all() and np.isnan(solutions.loglik[3:]).all()
    for n, y in enumerate(good):
        fit = quiet_plug_in_fit(cohort().assign(y=y), persistence="CP")
        assert_is_the_fit(problem, jax.tree.map(lambda part, n=n: part[n], solutions), fit)


def test_weights_are_the_fits_and_zero_leaves_a_score_out(problem):
    weights = 1000.0 * np.random.default_rng(1).integers(5, size=len(problem.y))
    data = cohort().assign(trials=pd.Series(weights, problem.scores.index))
    data["y"] = data["y"].where(data["trials"] > 0)
    fit = quiet_plug_in_fit(data, persistence="CP", precision="trials")
    y = data["y"][problem.scores.index].to_numpy()
    _, solution, gradients = pulled_back(problem, y, weights, picks(problem)[-1])
    assert_is_the_fit(problem, solution, fit)
    assert np.isfinite(gradients).all() and not gradients[0][weights == 0].any()
    assert not pulled_back(problem, problem.y, -problem.weights, picks(problem)[0])[1].converged


def test_gradients_are_the_differences_of_refits(problem):
    assert_gradients_are_differences(problem, problem.y, picks(problem))


def test_a_variance_at_zero_stays_there_and_spoils_no_gradient(problem):
    scored = cohort().dropna(subset="y")
    # Without its class means, the last year has less variance between classes than chance gives.
    class_means = scored.groupby("teacher")["y"].transform("mean").where(scored["year"] == 2, 0)
    y = jnp.asarray((scored["y"] - class_means).to_numpy())
    at_zero = 1 + len(problem.terms) + problem.parameters.index("teacher[2](2, 2)")
    cotangent = np.eye(picks(problem).shape[1])[at_zero]
    estimates, solution, gradients = pulled_back(problem, y, problem.weights, cotangent)
    assert solution.converged and estimates[at_zero] < 1e-6 and np.abs(gradients).max() < 1e-6
    first_effect = np.roll(picks(problem)[-1], 1 - len(problem.effects))
    assert_gradients_are_differences(problem, y, [*picks(problem)[:4], first_effect])


def test_a_failure_has_no_gradient_unless_it_is_masked_out(problem):
    y = problem.y.at[0].set(np.nan)
    used = picks(problem)[-1]
    assert np.isnan(pulled_back(problem, y, problem.weights, used)[2]).all()
    assert not np.any(pulled_back(problem, y, problem.weights, 0 * used)[2])


@pytest.mark.exhaustive
def test_cg_with_probes_gives_the_exact_gradients(problem, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_BUDGET", 1)
    monkeypatch.setattr(blocks, "LEAST_CAPACITY", 12)
    by_cg = jaxvam.prepare(cohort(), persistence="CP", solver="cg")
    assert len(by_cg._task.layout.solver.block_source) > 2
    for cotangent in picks(problem):
        exact, solution, gradients = pulled_back(problem, problem.y, problem.weights, cotangent)
        ours, _, by_probes = pulled_back(by_cg, problem.y, problem.weights, cotangent)
        assert_close(ours[1:], exact[1:], 2e-3)
        for tried, right in zip(by_probes, gradients, strict=True):
            assert np.linalg.norm(tried - right) < 0.01 * np.linalg.norm(right)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [case("dense"), case("cg", usual=False)])
def test_the_ratings_model_and_each_students_influence(solver):
    problem = jaxvam.prepare(district(), solver=solver)
    fit = quiet_plug_in_fit(district())
    last = picks(problem)[-1]
    _, solution, (_, by_weight) = pulled_back(problem, problem.y, problem.weights, last)
    # This model's β maximises no likelihood, so the log-likelihood moves with its last digits.
    assert_is_the_fit(problem, solution, fit, loglik=0.05)
    assert_gradients_are_differences(problem, problem.y, picks(problem)[1:])

    teacher, year = problem.effects.iloc[-1][["teacher", "year"]]
    influence = -pd.Series(np.asarray(by_weight)).groupby(problem.scores["student"].values).sum()
    students = fit.students(teacher, years=year).query("counted")["student"]
    appeals = [fit.appeal(teacher, student, years=year)["estimate"] for student in students]
    found = np.diff(appeals).ravel()
    assert np.corrcoef(influence[students], found)[0, 1] > 0.98
    assert np.polyfit(influence[students], found, 1)[0] == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(
    "model",
    [
        case({"persistence": "VP", "reml": True}),
        case({"persistence": "GP", "groups": {"school": "ZP"}}, usual=False),
        case({"persistence": "decay", "residual": "intercept"}, usual=False),
        case({"persistence": "ar1", "residual": "ar1"}, usual=False),
        case({"persistence": "ZP", "prior": 1, "reliability": 0.9}, usual=False),
    ],
)
def test_other_models_reach_the_fits_maximum(model):
    data = jaxvam.simulate("VP", n_students=600, class_size=20).data
    problem = jaxvam.prepare(data, **model)
    fit = quiet_plug_in_fit(data, **model)
    solution = jaxvam.solve(problem)
    assert solution.loglik == pytest.approx(fit.loglik, abs=0.05 if "prior" in model else 1e-3)
    assert_close(solution.effects, current(fit)["estimate"], 5e-3)


def test_the_tables_use_the_users_own_words():
    names = {"student": "patient", "teacher": "doctor", "year": "visit"}
    problem = jaxvam.prepare(cohort().rename(columns=names), persistence="CP", **names)
    assert list(problem.scores) == ["patient", "visit"]
    assert list(problem.effects)[:2] == ["doctor", "visit"]
    shown = json.dumps([list(problem.effects), problem.parameters, problem.terms, repr(problem)])
    assert "doctor[1]" in shown and "teacher" not in shown and "student" not in shown


def test_it_lowers_for_a_gpu_and_never_calls_the_host(problem):
    task = replace(problem._weighted_task, platform="gpu")
    on_gpu = replace(problem, _weighted_task=task)

    def effect(y):
        return jaxvam.solve(on_gpu, y, problem.weights).effects[0]

    each = jax.jit(jax.vmap(jax.grad(effect)))
    text = jax.export.export(each, platforms=["cuda"])(np.stack([problem.y] * 2)).mlir_module()
    assert "stablehlo.while" in text and "callback" not in text


def test_what_cannot_be_solved_is_refused(problem):
    with jax.enable_x64(False), pytest.raises(jaxvam.DataError, match="jax_enable_x64"):
        jaxvam.solve(problem)
    with pytest.raises(jaxvam.DataError, match="one number for each"):
        jaxvam.solve(problem, weights=np.ones(3))
    with pytest.raises(jaxvam.DataError, match="solver='dense'"):
        jaxvam.prepare(cohort(), solver="cholmod")
    with pytest.raises(jaxvam.DataError, match="cannot go with missing="):
        jaxvam.prepare(cohort(), missing="both")
    with pytest.raises(TypeError, match="presistence"):
        jaxvam.prepare(cohort(), presistence="CP")
