"""The solvers against each other on a district large enough to have structure, and their choice."""

import functools
import re

import jax
import numpy as np
import pytest
from scipy import sparse
from support import assert_close, plug_in_fit

import jaxvam
from jaxvam.engine import choose, derivatives
from jaxvam.engine.derivatives import in_batches, score_changes
from jaxvam.engine.engine import Engine
from jaxvam.engine.survey import survey
from jaxvam.families.building import build_model
from jaxvam.families.reading import read_roster
from jaxvam.model.design import build_design
from jaxvam.model.units import build_units
from jaxvam.options.fitting import ModelOptions, RunOptions
from jaxvam.options.reading import ReadOptions
from jaxvam.search.geometry.chart import chart_at
from jaxvam.search.geometry.scales import Scales
from jaxvam.search.starts import moment_start
from jaxvam.solvers import linalg
from jaxvam.solvers.cg.lanczos import conjugate_gradients
from jaxvam.solvers.cg.runs import plan_runs
from jaxvam.solvers.csr import to_csr


def design_of(data, **model):
    roster = read_roster(data, None, ReadOptions())
    return build_design(build_units(build_model(roster, ModelOptions(**model))))


@pytest.fixture(scope="module")
def data():
    return jaxvam.simulate(n_students=2500, n_years=4, class_size=15, mobility=0.05).data


@pytest.fixture(scope="module")
def engines(data):
    """A solver's engine is made when it is asked for, since CHOLMOD may be absent."""
    design = design_of(data)
    return functools.cache(lambda name: Engine(design, RunOptions(solver=name)))


def test_exact_solvers_agree_with_their_derivatives(engines, monkeypatch):
    dense, cholmod = engines("dense"), engines("cholmod")
    nodes = cholmod.host_factor.nodes
    assert any(node.parent >= 0 and nodes[node.parent].parent >= 0 for node in nodes)
    assert len(dense.solver.border) > 5 and len(dense.solver.root_effects) > 100
    monkeypatch.setattr(linalg, "LARGEST_UNSPLIT", len(dense.solver.root_effects) // 2 + 1)
    theta = moment_start(dense.design, Scales(dense.design))
    directions = chart_at(theta, Scales(dense.design)).directions[::6]
    first, second = (engine.evaluate(theta)[0] for engine in (dense, cholmod))
    assert first.loglik == pytest.approx(second.loglik, abs=1e-8)
    assert_close(first.score, second.score, 1e-10)
    assert_close(first.posterior.unit_cov, second.posterior.unit_cov, 1e-10)

    def score(theta):
        return dense.evaluate(theta)[0].score

    differences = [(score(theta + 1e-5 * d) - score(theta - 1e-5 * d)) / 2e-5 for d in directions]
    whole = score_changes(cholmod, theta, directions)[0]
    assert_close(whole, differences, 1e-6)
    monkeypatch.setattr(derivatives, "TANGENT_MEMORY", 1)
    assert in_batches(cholmod, directions).shape[1] == 1
    assert_close(score_changes(cholmod, theta, directions)[0], whole, 1e-12)


def loops(module):
    """The text of each loop of a lowered program, with the functions that it calls."""
    functions = dict(re.findall(r"^  func\.func \w+ @(\S+?)\((.*?)^  }", module, re.M | re.S))

    def expanded(text):
        return text + "".join(
            expanded(functions[f]) for f in set(re.findall(r"call @(\S+?)\(", text))
        )

    pattern = r"^( +)\S+ = stablehlo\.while(.*?^\1} do {.*?^\1})"
    return [expanded(body) for _, body in re.findall(pattern, module, re.M | re.S)]


def test_the_product_without_scatter_is_the_same_product():
    """Rows are empty, short, and far longer than a run."""
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(40, 900)) * (
        rng.random((40, 900)) < np.geomspace(1e-4, 1, 40)[:, None]
    )
    rows, dense = (
        to_csr(sparse.csr_array(matrix[rng.permutation(40)]), 9000),
        rng.normal(size=(900, 5)),
    )
    with jax.enable_x64(True):
        assert_close(jax.jit(plan_runs(rows.indptr, 900).product)(rows, dense), rows @ dense, 1e-13)


@pytest.mark.parametrize("solver", ["dense", "cg", "cholmod"])
def test_only_cholmod_leaves_the_device(engines, solver, monkeypatch):
    """Each function of an iteration is exported for CUDA, which needs no GPU."""
    engine, texts = engines(solver), []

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

    monkeypatch.setattr(engine, "run", export)
    scales = Scales(engine.design)
    theta = moment_start(engine.design, scales)
    point, workspace = engine.evaluate(theta)
    engine.average_information(point, workspace, chart_at(theta, scales).directions)
    assert [("callback" in text) for text in texts] == [solver == "cholmod"] * 2
    if solver == "cg":
        for text in texts:
            # Only CG's loop asks whether any column is unfinished.
            inner = min((loop for loop in loops(text) if "applies stablehlo.or" in loop), key=len)
            assert "stablehlo.gather" in inner and "stablehlo.scatter" not in inner
        assert any("stablehlo.scatter" in loop for loop in loops(texts[0]))  # outside CG's own


def test_a_card_s_extra_steps_of_cg_change_nothing(monkeypatch):
    rng = np.random.default_rng(0)
    links, rhs = rng.normal(size=(60, 60)) / 40, rng.normal(size=(60, 3)) * [1, 1e-3, 1]

    def solved(platform):
        monkeypatch.setattr(jax.lax, "platform_dependent", lambda now, **ways: ways[platform](now))
        with jax.enable_x64(True):
            end = conjugate_gradients(
                lambda x: (links + links.T) @ x, lambda x: x, lambda a, b: (a * b).sum(0),
                0 * rhs, rhs, np.full(3, 1e-9), 1,
            )  # fmt: skip
            found = [end.solution, end.shifted_solution, end.shrinkage, end.log_quadrature]
            return int(end.steps), list(map(np.asarray, found))

    (n_steps, on_cpu), (n_more, on_card) = solved("cpu"), solved("default")
    assert n_more > n_steps
    for ours, right in zip(on_card, on_cpu, strict=True):
        assert_close(ours, right, 1e-12)


def test_auto_prefers_an_exact_solver_until_it_is_much_slower(data, monkeypatch):
    def chosen(data):
        return survey(design_of(data), RunOptions(device="cpu")).choice.name

    pytest.importorskip("sksparse")
    assert chosen(data) == "cholmod"
    assert chosen(jaxvam.simulate(n_students=200).data) == "dense"
    assert chosen(jaxvam.simulate(n_students=40_000, n_years=4, mobility=0.3).data) == "cg"
    monkeypatch.setattr(choose, "has_cholmod", lambda: False)
    assert chosen(data) == "dense"
    with pytest.raises(jaxvam.DataError, match=r"libsuitesparse-dev.*\[cholmod\]"):
        plug_in_fit(data, solver="cholmod")


@pytest.mark.parametrize("solver", ["dense", "cholmod"])
def test_a_named_solver_that_cannot_fit_is_refused(solver, monkeypatch):
    monkeypatch.setattr(choose, "available_memory", lambda device=None: 8e8)
    data = jaxvam.simulate(n_students=40_000, n_years=4, mobility=0.3).data
    with pytest.raises(jaxvam.DataError, match=rf"'{solver}' needs .* GB.*Use solver='cg'"):
        plug_in_fit(data, solver=solver)


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="this machine has a GPU")
def test_a_missing_gpu_is_explained(data):
    with pytest.raises(jaxvam.DataError, match=r"JAX finds none.*\[cuda\].*nvidia-smi.*'cpu'"):
        plug_in_fit(data, device="gpu")
