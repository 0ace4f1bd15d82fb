"""The one `step` reaches the same maximum on the host, in a batch, and under `jit` and `vmap`."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from support import assert_close, case, quiet_plug_in_fit

import jaxvam
from jaxvam.em.estep import e_step
from jaxvam.em.information import average_information
from jaxvam.search import newton
from jaxvam.search.control import repeat_while
from jaxvam.search.geometry.chart import chart_at
from jaxvam.search.geometry.scales import Scales
from jaxvam.search.objective import STEERING_TOLERANCE, Evaluation, Objective
from jaxvam.search.optimise import optimise
from jaxvam.search.run import Run, Status
from jaxvam.search.starts import moment_start
from jaxvam.search.stopping import Stopping


def traced_maximum(engine, scales, chunks, theta):
    """Optimise from `theta`, for the scores in `chunks`, with nothing but JAX's operations."""
    arrays = (engine.structure, replace(engine.problem, chunks=chunks), engine.solver)
    _, beta, first_guess, signs = jax.tree.map(jnp.asarray, engine.e_step_inputs(theta))

    def evaluate(theta, directions, nearby):
        guess = first_guess if nearby is None or engine.is_exact else nearby.details.solved
        posterior, workspace = e_step(*arrays, theta, beta, guess, signs)
        return Evaluation(theta, posterior.logliks, posterior.score, posterior), workspace

    def average(at, workspace, directions):
        arguments = (workspace, at.theta, at.details, directions, STEERING_TOLERANCE)
        return average_information(*arrays, *arguments).matrix, None

    objective = Objective(scales, evaluate, average)
    stopping = Stopping.of(engine)
    state = lax.while_loop(
        lambda state: stopping.status(state) == Status.RUNNING,
        lambda state: newton.step(objective, state),
        newton.init(objective, *evaluate(theta, None, None)),
    )
    return stopping.status(state), state.best.loglik, state.best.theta


@pytest.mark.parametrize(
    ("persistence", "solver"),
    [
        case("CP", "dense"),
        case("CP", "cg"),
        case("VP", "dense", usual=False),
        case("ar1", "dense", usual=False),
    ],
)
def test_a_loop_under_jit_and_vmap_reaches_the_hosts_maximum(persistence, solver):
    data = jaxvam.simulate(persistence, n_students=300, n_years=2, class_size=15).data
    # Without its class means, the last year has less variance between classes than chance gives.
    flat = data["y"] - data.groupby("teacher")["y"].transform("mean").where(data["year"] == 2, 0)
    fits = [
        quiet_plug_in_fit(rows, persistence=persistence, solver=solver)
        for rows in (data, data.assign(y=flat))
    ]
    # By default CG would stop while a variance of zero is still 0.00004.
    engine = fits[0]._record.engine.with_options(tol=1e-10)
    engines = [engine.with_scores(fit._record.roster.scores.y) for fit in fits]
    scales = Scales(engine.design)
    start = moment_start(engine.design, scales)
    chunks = jax.tree.map(lambda *both: np.stack(both), *(e.problem.chunks for e in engines))
    with engine.running():
        solve = jax.jit(jax.vmap(lambda ys: traced_maximum(engine, scales, ys, jnp.asarray(start))))
        statuses, logliks, thetas = map(np.asarray, solve(chunks))

    assert statuses.tolist() == [Status.CONVERGED] * 2
    last_factor = engine.structure.terms[-1].factor
    for other, loglik, theta, is_zero in zip(engines, logliks, thetas, (False, True), strict=True):
        host = optimise(other, scales, Run(start))
        assert loglik == pytest.approx(host.point.loglik, abs=1e-5)
        for found in (theta, host.point.theta):
            assert (abs(last_factor.of(found)).max() < 1e-3) == is_zero


@pytest.mark.parametrize("persistence", ["GP", "decay", "ar1"])
def test_a_batch_of_charts_is_each_chart_alone(persistence):
    data = jaxvam.simulate(persistence, n_students=150, class_size=10).data
    design = quiet_plug_in_fit(data, persistence=persistence, max_iter=1)._record.engine.design
    scales = Scales(design)
    thetas = 2 * np.random.default_rng(0).normal(size=(6, design.structure.size))
    batch = chart_at(scales.lifted(thetas, 0.3), scales)
    assert (batch.pivots.power != 0).any() == (persistence != "GP")
    for n, theta in enumerate(thetas):
        alone = chart_at(scales.lifted(theta, 0.3), scales)
        assert_close(batch.directions[n], alone.directions, 1e-12)
        assert_close(batch.express(batch)[n], np.eye(len(alone.directions)), 1e-9)


def test_each_row_of_a_batch_stops_by_itself():
    sizes = []

    def doubled(values, limits):
        sizes.append(len(values))
        return 2 * values

    ends = repeat_while(np.less, doubled, np.ones(3), np.array([1, 8, 3]))
    assert ends.tolist() == [1, 8, 4] and sizes == [2, 2, 1]
