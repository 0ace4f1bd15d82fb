"""One model fitted to many columns of scores of the same students and tests.

A small problem's columns go through `vmap` of the search that `jaxvam.solve` runs. Any column that
this leaves in doubt, and every column of a large problem, gets the search of a single fit, which
may use CHOLMOD and compiles nothing more.
"""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Float

from jaxvam.engine.batches import count_searches, count_threads
from jaxvam.engine.engine import Engine
from jaxvam.engine.survey import survey
from jaxvam.engine.threads import blas_threads
from jaxvam.errors import DataError
from jaxvam.inference.effects import Effects
from jaxvam.inference.findings import Refit
from jaxvam.inference.monte_carlo import refine
from jaxvam.model.design import LARGEST_SPREAD, Design
from jaxvam.model.structure import Structure
from jaxvam.pure.maximum import find_maximum
from jaxvam.pure.task import Task, build_task, centred
from jaxvam.search.collapse import collapsed_measures
from jaxvam.search.geometry.scales import Scales, Theta
from jaxvam.search.loop import search
from jaxvam.search.progress import counting
from jaxvam.search.stopping import SAME_HEIGHT

COLUMNS_AT_ONCE = 64  # that are shared out among the threads

Scores = Float[np.ndarray, " scores"]


def refit_all(
    engine: Engine, theta: Theta, columns: Iterable[Scores], n: int, progress: bool | None
) -> Iterator[Refit]:
    """Yield a refit for each of the `n` columns, in order. `theta` is the fit's estimate."""
    refits = _refits(engine.with_options(method="accelerated"), theta, iter(columns))
    # A column that is not finite is marked as failed, which says more than NumPy would.
    with blas_threads(), np.errstate(invalid="ignore", over="ignore"):
        yield from counting(refits, n, "refitting", progress)


def _refits(engine: Engine, theta: Theta, columns: Iterator[Scores]) -> Iterator[Refit]:
    design = engine.design
    effects = Effects(design.units)
    # Only the host works out the covariance of a β that is held.
    size = 0 if engine.holds_beta else count_searches(engine)
    if not size:
        yield from (_refit_alone(engine, effects, y) for y in columns)
        return
    run = replace(engine.options, solver="dense")
    task = build_task(design, survey(design, run, engine.plan), run, theta, takes_weights=False)
    n_threads = count_threads(engine, "dense")
    while group := list(itertools.islice(columns, max(size, COLUMNS_AT_ONCE))):
        in_calls = np.arange(-(-len(group) // size) * size).clip(max=len(group) - 1)
        scores = np.pad(group, ((0, 0), (0, task.length - len(design.y))))[in_calls]
        calls = [(part,) for part in scores.reshape(-1, size, task.length)]
        results = engine.run_each(search_each, (task,), calls, n_threads)
        loglik, converged, n_steps, given, offsets = jax.tree.map(
            lambda *parts: np.concatenate(parts), *results
        )
        moments = effects.moments(given.without_padding(design.units))
        betas, variances = design.users_beta(given.beta, given.beta_cov)
        betas += offsets - design.beta_offset
        for n, y in enumerate(group):
            end = (given.theta[n], betas[n], variances[n], moments[:, n])
            if converged[n]:
                yield Refit(loglik[n], n_steps[n], "", *end)
            else:
                yield _refit_alone(engine, effects, y, given.theta[n], loglik[n])


def search_each(_: Structure, task: Task, columns: Float[jax.Array, "columns length"]) -> tuple:
    """Return each column's log-likelihood, convergence, steps, posterior and offset of β."""

    def search_one(y: jax.Array) -> tuple:
        scores = centred(task, y, None)
        end = find_maximum(task, scores)
        return end.loglik, end.converged, end.n_steps, end.given, scores.beta_offset

    return jax.vmap(search_one)(columns)


def _refit_alone(
    engine: Engine, effects: Effects, y: Scores, seen: Theta | None = None, height: float = -np.inf
) -> Refit:
    """Search as a single fit does, and again from `seen` if that ends below `height`.

    `seen` is the θ at which `vmap` left this column, and `height` its log-likelihood there.
    """
    engine = engine.with_scores(y)
    design = engine.design
    if n_missing := np.count_nonzero(~np.isfinite(y)):
        return Refit.failed(design, f"It lacks a finite value for {n_missing:,} of the scores.")
    if not _has_usable_spread(design, y):
        return Refit.failed(design, "Its scores do not vary about their means, or vary wildly.")
    scales = Scales(design)
    try:
        result = search(engine, scales, progress=False)
        if seen is not None and height > result.optimum.point.loglik + SAME_HEIGHT:
            result = search(engine, scales, scales.lifted(seen), progress=False)
    except DataError as error:
        return Refit.failed(design, str(error))
    engine = result.engine
    optimum, loglik, unit_cov, _ = refine(engine, scales, result.optimum)
    given = engine.given_at(optimum.point)._replace(unit_cov=unit_cov)
    theta = optimum.point.theta
    beta = design.users_beta(given.beta, given.beta_cov)
    refit = Refit(loglik, len(optimum.history), "", theta, *beta, effects.moments(given))
    if collapsed_measures(design, scales, theta, engine.held_beta):
        return replace(refit, failure="The residual covariance is singular.")
    if not optimum.converged or engine.worst_solve_error > 1:
        return replace(refit, failure="The search did not converge.")
    return refit


def _has_usable_spread(design: Design, y: Scores) -> bool:
    rounding = 1e-12 * np.abs(y).max()
    return bool(max(1 / LARGEST_SPREAD, rounding) < np.abs(design.y).max() < LARGEST_SPREAD)
