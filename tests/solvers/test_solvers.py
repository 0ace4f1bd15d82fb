"""The solvers against each other on a district large enough to have structure, and their choice."""

import jax
import numpy as np
import pytest
from support import assert_close, quiet_fit

import jaxvam
from jaxvam.engine import choose
from jaxvam.engine import engine as engine_module
from jaxvam.engine.engine import Engine, survey
from jaxvam.model.design import build_design
from jaxvam.model.units import build_units
from jaxvam.options.fitting import ModelOptions, RunOptions
from jaxvam.options.reading import ReadOptions
from jaxvam.roster.build import read_roster
from jaxvam.search.geometry.chart import chart_at
from jaxvam.search.geometry.scales import Scales
from jaxvam.search.start import moment_start
from jaxvam.solvers import linalg
from jaxvam.solvers.cg import lanczos


def design_of(data, **model):
    roster = read_roster(data, None, ReadOptions())
    return build_design(roster, build_units(roster, ModelOptions(**model)))


@pytest.fixture(scope="module")
def data():
    return jaxvam.simulate(n_students=2500, n_years=4, class_size=15, mobility=0.05).data


@pytest.fixture(scope="module")
def engines(data):
    design = design_of(data)
    return {name: Engine(design, RunOptions(solver=name)) for name in ("dense", "cholmod", "cg")}


def test_exact_solvers_agree_with_their_derivatives(engines, monkeypatch):
    dense, cholmod = engines["dense"], engines["cholmod"]
    nodes = cholmod._host_factor.nodes
    assert any(node.parent >= 0 and nodes[node.parent].parent >= 0 for node in nodes)
    assert len(dense.solver.border) > 5 and len(dense.solver.root_effects) > 100
    monkeypatch.setattr(linalg, "LARGEST_UNSPLIT", len(dense.solver.root_effects) // 2 + 1)
    theta = moment_start(dense.design, Scales(dense.design))
    directions = chart_at(theta, Scales(dense.design)).directions[::6]
    first, second = (engine.evaluate(theta)[0] for engine in (dense, cholmod))
    assert first.loglik == pytest.approx(second.loglik, abs=1e-8)
    assert_close(first.score, second.score, 1e-10)
    assert_close(first.posterior.own_cov, second.posterior.own_cov, 1e-10)

    def score(theta):
        return dense.evaluate(theta)[0].score

    differences = [(score(theta + 1e-5 * d) - score(theta - 1e-5 * d)) / 2e-5 for d in directions]
    whole = cholmod.score_changes(theta, directions)[0]
    assert_close(whole, differences, 1e-6)
    monkeypatch.setattr(engine_module, "TANGENT_MEMORY", 1)
    assert cholmod.in_batches(directions).shape[1] == 1
    assert_close(cholmod.score_changes(theta, directions)[0], whole, 1e-12)


@pytest.mark.parametrize("solver", ["dense", "cg", "cholmod"])
def test_only_cholmod_leaves_the_device(engines, solver, monkeypatch):
    """Each function of an iteration is exported for CUDA, which needs no GPU."""
    engine, texts = engines[solver], []

    def export(function, split, *whole):
        leaves, tree = jax.tree.flatten((*split, *whole))

        def flat(*leaves):
            result = function(engine.structure, *jax.tree.unflatten(tree, leaves))
            shapes.append(jax.tree.map(lambda x: np.ones(x.shape, x.dtype), result))
            return jax.tree.leaves(result)

        shapes = []
        with engine.running():
            if solver == "cholmod":
                texts.append(jax.jit(flat).lower(*leaves).as_text())
            else:
                exported = jax.export.export(jax.jit(flat), platforms=["cuda"])(*leaves)
                texts.append(exported.mlir_module())
        return shapes[0]

    monkeypatch.setattr(engine, "_run", export)
    scales = Scales(engine.design)
    theta = moment_start(engine.design, scales)
    point, workspace = engine.evaluate(theta)
    engine.average_information(point, workspace, chart_at(theta, scales).directions)
    assert [("callback" in text) for text in texts] == [solver == "cholmod"] * 2


def test_lanczos_quadrature_gives_the_logarithm():
    rng = np.random.default_rng(0)
    values = np.exp(rng.uniform(-5, 2, 60))[:, None]
    rhs = rng.normal(size=(60, 3)) * [1, 1e3, 0]
    size = (rhs**2).sum(0)
    with jax.enable_x64(True):
        end = lanczos.conjugate_gradients(
            lambda x: values * x, lambda a, b: (a * b).sum(0), 0 * rhs, rhs, 1e-20 * size, 2
        )
        assert_close(end.solution, rhs / values, 1e-8)
        assert_close(end.shifted_solution, rhs[:, 1:] / (values + lanczos.SHIFT), 1e-8)
        np.testing.assert_allclose(
            size * end.log_quadrature, (rhs**2 * np.log(values)).sum(0), 1e-9
        )


def test_cg_is_seeded_and_says_what_is_approximate(data):
    exact = jaxvam.fit(data, solver="cholmod")
    first, again, other = (jaxvam.fit(data, solver="cg", seed=seed) for seed in (0, 0, 1))
    assert first.loglik == again.loglik != other.loglik
    assert first.teacher_effects.equals(again.teacher_effects)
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


def test_a_solve_that_fails_is_reported(monkeypatch):
    monkeypatch.setattr(lanczos, "MOST_STEPS", 2)
    data = jaxvam.simulate(n_students=151).data  # a size of its own, so that it is traced afresh
    fit = quiet_fit(data, persistence="CP", solver="cg", max_iter=4)
    assert not fit.converged
    assert any("Conjugate gradients did not converge" in text for text in fit.warnings)


def test_auto_prefers_an_exact_solver_until_it_is_much_slower(data, monkeypatch):
    def chosen(data):
        return survey(design_of(data), RunOptions())[1].name

    assert chosen(data) == "cholmod"
    assert chosen(jaxvam.simulate(n_students=200).data) == "dense"
    assert chosen(jaxvam.simulate(n_students=40_000, n_years=4, mobility=0.3).data) == "cg"
    monkeypatch.setattr(choose, "has_cholmod", lambda: False)
    assert chosen(data) == "dense"
    with pytest.raises(jaxvam.DataError, match=r"libsuitesparse-dev.*\[cholmod\]"):
        jaxvam.fit(data, solver="cholmod")


@pytest.mark.parametrize("solver", ["dense", "cholmod"])
def test_a_named_solver_that_cannot_fit_is_refused(solver, monkeypatch):
    monkeypatch.setattr(choose, "available_memory", lambda device=None: 8e8)
    data = jaxvam.simulate(n_students=40_000, n_years=4, mobility=0.3).data
    with pytest.raises(jaxvam.DataError, match=rf"'{solver}' needs .* GB.*Use solver='cg'"):
        jaxvam.fit(data, solver=solver)


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="this machine has a GPU")
def test_a_missing_gpu_names_the_extra(data):
    with pytest.raises(jaxvam.DataError, match=r"\[cuda\]"):
        jaxvam.fit(data, device="gpu")
