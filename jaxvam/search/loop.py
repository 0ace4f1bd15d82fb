"""A whole fit's search: optimise from each start, restart where needed, and keep the highest."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxvam.engine.engine import Engine
from jaxvam.engine.planning import SPARE_NODES, count_nodes
from jaxvam.errors import DataError
from jaxvam.search.collapse import has_run_away
from jaxvam.search.geometry.scales import Scales, Theta
from jaxvam.search.held_beta import settle_beta, with_first_beta
from jaxvam.search.optimise import Optimum, optimise, optimise_again
from jaxvam.search.progress import display
from jaxvam.search.restart_points import random_start
from jaxvam.search.restarts import Restarts, has_collapsed
from jaxvam.search.run import BadStart, Run
from jaxvam.search.starts import moment_start
from jaxvam.search.stopping import OPTIMISM, SAME_HEIGHT
from jaxvam.search.within import pin_slopes


class SearchResult(NamedTuple):
    engine: Engine  # it holds the optimum's β, in a model where β is held, and may be lean
    optimum: Optimum  # the highest
    starts: list[tuple[float, int, bool]]  # `Optimum.summary` of each start and better restart
    collapse: Theta | None  # a higher point, at which R is singular
    is_unsettled: bool  # restarts still found higher maxima when they ran out
    apart: float  # how far below the highest some start's maximum lies, at least


def search(
    engine: Engine,
    scales: Scales,
    first: Theta | None = None,
    resumed: Sequence[Run] = (),
    save: Callable[[list[Run]], None] | None = None,
    progress: bool | None = None,
) -> SearchResult:
    """Find the highest maximum of the likelihood.

    Args:
        first: the first start, in place of the one from the data's moments.
        resumed: what `save` was last given, in a search that was interrupted.
        save: a function that is given the run of every start so far, after each E-step.
        progress: whether to show the E-steps; by default on a terminal or in a notebook.
    """
    engine = engine.lean()
    runs = list(resumed)
    optima = []

    def is_collapsed(optimum: Optimum) -> bool:
        return has_collapsed(engine, scales, optimum.point.theta)

    def merit(optimum: Optimum) -> tuple[bool, float]:
        is_unbounded = not optimum.converged and is_collapsed(optimum)
        return not is_unbounded, optimum.point.loglik + SAME_HEIGHT * optimum.converged

    def report(n: int, run: Run) -> None:
        runs[n] = run
        if save:
            save(runs)
        show(run.history[-1].loglik)

    with display(progress) as show:
        usual = moment_start(engine.design, scales)
        pinned = pin_slopes(engine.design) if engine.design.units.model.pins_slopes else None
        if engine.holds_beta:
            engine = with_first_beta(engine, usual, pinned)
        for n in range(engine.plan.n_starts):
            if n == len(runs):
                theta = usual if first is None else first
                if n:
                    rng = np.random.default_rng([engine.options.seed, n])
                    theta = random_start(usual, engine.structure.terms, scales, rng)
                beta = np.zeros(engine.design.n_fixed) if engine.carries_beta else None
                runs.append(Run(theta, beta))
            with contextlib.suppress(BadStart):
                optima.append(optimise(engine, scales, runs[n], partial(report, n)))
        if not optima:
            raise DataError(
                "The likelihood at the starting values is not finite. Leave out start= if you gave "
                "it, or look for extreme scores, shares or slope covariates.",
                code="bad-scores",
            )

        best = max(optima, key=merit)
        restarts = Restarts(engine, scales, usual, best, show)
        highest = max(optima, key=lambda optimum: optimum.point.loglik)
        if is_collapsed(highest):
            restarts.collapse = highest.point.theta
        has_ended = (best.converged or best.stalled) and engine.options.method != "em"
        is_unbounded = has_run_away(engine.structure, best.point.theta) or is_collapsed(best)
        if has_ended and not is_unbounded:
            restarts.explore()
        best = restarts.best
        if engine.holds_beta:
            engine, best = settle_beta(engine, scales, best, pinned)
        engine, best = _with_enough_nodes(engine, scales, best)
    # Only the highest point's solve bears on the results.
    engine.worst_solve_error = 0.0
    engine.note_solve_error(best.point.posterior.solve_error)
    if engine.columns is not None:
        engine.note_solve_error(engine.columns.solve_error)
    starts = [optimum.summary for optimum in optima] + restarts.improvements
    apart = _distance_apart(optima, engine.options.method == "em")
    return SearchResult(engine, best, starts, restarts.collapse, restarts.is_unsettled, apart)


def _distance_apart(optima: list[Optimum], is_em: bool) -> float:
    """Return how far the lowest of the converged maxima lies below the highest, at least."""
    maxima = [optimum for optimum in optima if optimum.converged]
    logliks = np.array([maximum.point.loglik for maximum in maxima])
    # Plain EM stops short of its maximum, and each start by another distance.
    shortfalls = [OPTIMISM * maximum.local.newton[1] if is_em else 0.0 for maximum in maxima]
    return float(logliks.max() - (logliks + shortfalls).min()) if maxima else 0.0


def _with_enough_nodes(engine: Engine, scales: Scales, optimum: Optimum) -> tuple[Engine, Optimum]:
    """Optimise again with more quadrature nodes, until they suffice for the events' variance.

    An optimisation that stalled goes on too, since too few nodes may be the cause.
    """
    structure = engine.structure
    while (optimum.converged or optimum.stalled) and engine.plan.nodes > 1:
        theta = optimum.point.theta
        assert structure.probit is not None and structure.probit.intercept is not None
        whole = structure.student_variance(theta)
        # Nodes cover what the scores leave of a record's part. Of b'ε that is mostly under half.
        shared = float(whole + theta[structure.probit.intercept.start] ** 2) / 2
        if has_run_away(structure, theta):
            break
        if count_nodes(engine.design, shared / SPARE_NODES) <= engine.plan.nodes:
            break
        # Each change compiles again, so allow for all of the record's part.
        nodes = count_nodes(engine.design, SPARE_NODES * whole)
        engine = Engine(engine.design, engine.options, replace(engine.plan, nodes=nodes))
        optimum = optimise_again(engine, scales, optimum)
    return engine, optimum
