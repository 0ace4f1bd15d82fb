"""CG against the exact solvers, and the errors that it states."""

import jax
import numpy as np
import pandas as pd
import pytest
from support import assert_close, case, plug_in_fit, quiet_plug_in_fit

import jaxvam
from jaxvam.solvers.cg import accuracy, blocks, lanczos

LARGE_CLASSES = {"persistence": "VP", "groups": {"school": "ZP"}}


@pytest.fixture
def small_blocks(monkeypatch):
    """Split a small roster as a state's would be. It is otherwise one block, and CG exact."""
    monkeypatch.setattr(blocks, "BLOCK_BUDGET", 0)
    monkeypatch.setattr(blocks, "LEAST_CAPACITY", 24)


@pytest.fixture(scope="module")
def data():
    return jaxvam.simulate(n_students=600, class_size=20, mobility=0.2).data


def worst_errors(fit, exact):
    ours, right = (pd.concat([f.teacher_effects, *f.group_effects.values()]) for f in (fit, exact))
    effects = (ours["estimate"] - right["estimate"]) / right["std_error"]
    return effects.abs().max(), (ours["std_error"] / right["std_error"] - 1).abs().max()


def test_lanczos_quadrature_gives_the_logarithm():
    rng = np.random.default_rng(0)
    values = np.exp(rng.uniform(-5, 2, 60))[:, None]
    rhs = rng.normal(size=(60, 3)) * [1, 1e3, 0]
    within = rng.uniform(0.5, 2, (60, 1))
    size, links = (rhs**2 / within).sum(0), (values - 1) * within
    with jax.enable_x64(True):
        products = (lambda x: links * x, lambda x: x / within, lambda a, b: (a * b).sum(0))
        end = lanczos.conjugate_gradients(*products, 0 * rhs, rhs, 1e-20 * size, 2)
        assert_close(end.solution, rhs / values / within, 1e-8)
        assert_close(end.shifted_solution, rhs[:, 1:] / (values + lanczos.SHIFT) / within, 1e-8)
        expected = (rhs**2 / within * np.log(values)).sum(0)
        np.testing.assert_allclose(size * end.log_quadrature, expected, 1e-9)


def test_cg_is_seeded_and_says_what_is_approximate(data, small_blocks):
    exact = plug_in_fit(data, solver="dense")
    first, again, other = (plug_in_fit(data, solver="cg", seed=seed) for seed in (0, 0, 1))
    # A card adds up its scatters in any order, so only a CPU repeats to the last bit.
    rounding = 0 if jax.default_backend() == "cpu" else 1e-7
    assert abs(first.loglik - again.loglik) <= rounding < abs(first.loglik - other.loglik)
    pd.testing.assert_frame_equal(
        first.teacher_effects, again.teacher_effects, rtol=0, atol=rounding
    )
    assert exact.loglik_error == 0 and "Monte Carlo" not in exact.summary()
    assert "Monte Carlo errors: variance parameters" in first.summary()
    assert jaxvam.compare(exact, first).table["loglik_error"].tolist() == [0, first.loglik_error]
    for fit in (first, other):
        assert fit.converged and fit.loglik == pytest.approx(exact.loglik, abs=3 * fit.loglik_error)
    ours, right = first.variance_parameters(), exact.variance_parameters()
    assert set(ours["information"]) == {"average"} and set(right["information"]) == {"observed"}
    np.testing.assert_allclose(ours["std_error"], right["std_error"], rtol=0.1)
    gap = ((ours["estimate"] - right["estimate"]) / right["std_error"]).abs().max()
    assert 0.2 < gap / first.monte_carlo_error["variance_parameters"] < 4
    with pytest.raises(jaxvam.DataError, match="needs an exact solver"):
        first.variance_parameters("observed")


@pytest.mark.parametrize("seed", [case(5), case(33), *(case(n, usual=False) for n in range(5))])
@pytest.mark.parametrize("is_split", [case(False, usual=False), True])
def test_large_classes_in_schools(reference_dir, request, is_split, seed):
    """The exact log-likelihood is from the README of the reference data's folder faults/."""
    if is_split:
        request.getfixturevalue("small_blocks")
    path = reference_dir / "faults" / "search" / "large_classes.csv"
    exact = plug_in_fit(path, **LARGE_CLASSES, solver="dense")
    fit = plug_in_fit(path, **LARGE_CLASSES, solver="cg", seed=seed)
    assert exact.loglik == pytest.approx(-11164.5579, abs=0.005) and fit.warnings == []
    assert fit.loglik == pytest.approx(exact.loglik, abs=3 * fit.loglik_error)
    effect, std_error = worst_errors(fit, exact)
    assert effect < 0.1 and std_error < 0.05
    assert effect < 2 * fit.monte_carlo_error["worst_effect"]
    assert std_error < 2 * fit.monte_carlo_error["worst_std_error"]


def test_too_few_probes_are_obeyed_and_warned_of(data, small_blocks):
    exact, usual = (plug_in_fit(data, solver=solver) for solver in ("dense", "cg"))
    few = quiet_plug_in_fit(data, solver="cg", probes=4)
    assert few._record.engine.solver.n_probes == 4
    assert worst_errors(few, exact)[0] > 2 * worst_errors(usual, exact)[0]
    stated = few.monte_carlo_error
    assert stated["worst_effect"] > stated["effects"] > usual.monte_carlo_error["effects"]
    assert 1 / 3 < worst_errors(few, exact)[0] / stated["worst_effect"] < 3


@pytest.mark.parametrize(
    ("errors", "probes", "message"),
    [
        ({"worst_effect": 0.2, "worst_std_error": 0.01}, None, "its whole budget"),
        ({"worst_effect": 0.01, "worst_std_error": 0.08}, 4, "with probes=4"),
        ({"loglik": 0.1}, None, "off by inf"),
    ],
)
def test_a_large_error_is_a_warning(errors, probes, message):
    (warning,) = accuracy.accuracy_warnings(errors, probes)
    assert message in warning


def test_a_budget_that_runs_out_is_a_warning(data, small_blocks, monkeypatch):
    monkeypatch.setattr(accuracy, "WORST_EFFECT", 1e-6)
    with pytest.warns(jaxvam.FitWarning, match="after its whole budget of probes"):
        plug_in_fit(data, solver="cg")


def test_a_solve_that_fails_is_reported(monkeypatch, small_blocks):
    monkeypatch.setattr(lanczos, "MOST_STEPS", 2)
    data = jaxvam.simulate(n_students=451).data  # a size of its own, so that it is traced afresh
    fit = quiet_plug_in_fit(data, persistence="CP", solver="cg", max_iter=4)
    assert not fit.converged
    assert any("Conjugate gradients did not converge" in text for text in fit.warnings)


def test_directions_that_the_data_leaves_flat_are_no_monte_carlo_error():
    """With two teachers a year, most of each Γ has vanished."""
    data = jaxvam.simulate(n_students=150, class_size=75, n_years=4).data
    errors = quiet_plug_in_fit(data, solver="cg").monte_carlo_error
    assert errors["worst_effect"] < 0.1 and errors["worst_std_error"] < 0.05
