"""Climb from each start, with a checkpoint and a progress display, and keep the highest summit."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxvam.engine.engine import Engine, Point
from jaxvam.search.chart import Scales
from jaxvam.search.history import Row
from jaxvam.search.local import Local
from jaxvam.search.progress import display
from jaxvam.search.start import moment_start
from jaxvam.search.state import Climb
from jaxvam.search.step import init, observing, step, surveyed
from jaxvam.search.stopping import judge


class Summit(NamedTuple):
    point: Point
    local: Local
    history: tuple[Row, ...]
    converged: bool
    stalled: bool


class Outcome(NamedTuple):
    summit: Summit  # the highest
    starts: list[tuple[float, int, bool]]  # each start's log-likelihood, E-steps and convergence


def ascend(engine: Engine, scales: Scales, start: Climb, report: Callable[[Climb], None]) -> Summit:
    """Step to a maximum, calling `report` after each E-step."""
    state = init(engine, scales, start)
    if not start.history:
        report(state.climb)
    while (verdict := judge(engine, state)) in ("climbing", "doubtful"):
        if verdict == "doubtful":
            state = observing(engine, *surveyed(engine, scales, state))
            continue
        state = step(engine, scales, state)
        if not state.is_stuck:
            report(state.climb)
    local = surveyed(engine, scales, state)[1]
    return Summit(
        state.point, local, state.climb.history, verdict == "converged", verdict == "stalled"
    )


def search(
    engine: Engine,
    scales: Scales,
    first: Float[np.ndarray, " theta"] | None = None,
    resumed: Sequence[Climb] = (),
    save: Callable[[list[Climb]], None] | None = None,
    progress: bool | None = None,
) -> Outcome:
    """`save` is given every start's state after each E-step, and `resumed` is what it last got."""
    climbs, starts, best = list(resumed), [], None
    with display(progress) as show:
        engine.compile_iteration()
        for n in range(engine.options.n_starts):
            if n == len(climbs):
                climbs.append(_start(engine, scales, n, first))

            def report(climb: Climb, n: int = n) -> None:
                climbs[n] = climb
                if save:
                    save(climbs)
                show(climb.history[-1].loglik)

            summit = ascend(engine, scales, climbs[n], report)
            starts.append((summit.point.loglik, len(summit.history), summit.converged))
            if best is None or summit.point.loglik > best.point.loglik:
                best = summit
    assert best is not None
    return Outcome(best, starts)


def _start(
    engine: Engine, scales: Scales, n: int, first: Float[np.ndarray, " theta"] | None
) -> Climb:
    design = engine.design
    rng = np.random.default_rng([engine.options.seed, n]) if n else None
    theta = moment_start(design, scales, rng) if n or first is None else first
    return Climb(theta, np.zeros(design.n_fixed) if engine.carries_beta else None)
