"""Climb from each start, with a checkpoint and a progress display, and keep the highest summit."""

import contextlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxvam.engine.engine import Engine
from jaxvam.errors import DataError
from jaxvam.search.climb import Summit, ascend
from jaxvam.search.collapse import has_collapsed, has_run_away
from jaxvam.search.geometry.scales import Scales, Theta
from jaxvam.search.nodes import with_enough_nodes
from jaxvam.search.progress import display
from jaxvam.search.scouts import OPTIMISM, SAME_HEIGHT, Survey, explore
from jaxvam.search.settling import first_beta, settle, too_large_errors
from jaxvam.search.starts import moment_start, scattered
from jaxvam.search.state import Climb
from jaxvam.search.step import BadStart


class Outcome(NamedTuple):
    engine: Engine  # which holds the summit's β, where that is held
    summit: Summit  # the highest
    # The log-likelihood, E-steps and convergence of each start, then of each scout that did better.
    starts: list[tuple[float, int, bool]]
    collapse: Theta | None  # a higher point, at which R is singular
    is_unsettled: bool
    apart: float  # how far below the highest some start's maximum lies, at least


def search(
    engine: Engine,
    scales: Scales,
    first: Theta | None = None,
    resumed: Sequence[Climb] = (),
    save: Callable[[list[Climb]], None] | None = None,
    progress: bool | None = None,
) -> Outcome:
    """`save` is given every start's state after each E-step, and `resumed` is what it last got."""
    climbs, summits = list(resumed), []

    def merit(summit: Summit) -> tuple[bool, float]:
        """A likelihood that rises without bound has no maximum there."""
        is_unbounded = not summit.converged and has_collapsed(engine, scales, summit.point.theta)
        return not is_unbounded, summit.point.loglik + SAME_HEIGHT * summit.converged

    with display(progress) as show:
        usual = moment_start(engine.design, scales)
        engine = first_beta(engine, usual) if engine.holds_beta else engine
        for n in range(engine.plan.n_starts):
            if n == len(climbs):
                climbs.append(_start(engine, scales, n, usual if n or first is None else first))

            def report(climb: Climb, n: int = n) -> None:
                climbs[n] = climb
                if save:
                    save(climbs)
                show(climb.history[-1].loglik)

            with contextlib.suppress(BadStart):
                summits.append(ascend(engine, scales, climbs[n], report))
        if not summits:
            raise _no_start(first is not None)
        best, starts = max(summits, key=merit), [summit.end for summit in summits]
        highest = max(summits, key=lambda summit: summit.point.loglik)
        collapse = (
            highest.point.theta if has_collapsed(engine, scales, highest.point.theta) else None
        )
        # Plain EM stops short of its maximum, and each start by another distance.
        ends = [summit for summit in summits if summit.converged]
        tops = [
            s.point.loglik + OPTIMISM * s.local.newton[1] * (engine.options.method == "em")
            for s in ends
        ]
        apart = max(summit.point.loglik for summit in ends) - min(tops) if ends else 0.0
        is_finished = best.converged or best.stalled
        is_finished &= not has_run_away(engine.structure, best.point.theta)
        found = Survey(best)
        if (
            engine.options.method != "em"
            and is_finished
            and not has_collapsed(engine, scales, best.point.theta)
        ):
            found = explore(engine, scales, usual, best, show)
        best, starts = found.best, starts + found.ends
        if engine.holds_beta:
            try:
                engine, best = settle(engine, scales, best)
            except BadStart:
                raise too_large_errors() from None
        engine, best = with_enough_nodes(engine, scales, best)
    # Only the highest point's solve bears on the results.
    engine.worst_solve_error = 0.0
    engine.note_solve_error(best.point.posterior.solve_error)
    collapse = collapse if found.collapse is None else found.collapse
    return Outcome(engine, best, starts, collapse, found.is_unsettled, apart)


def _start(engine: Engine, scales: Scales, n: int, theta: Theta) -> Climb:
    if n:
        rng = np.random.default_rng([engine.options.seed, n])
        theta = scattered(theta, engine.structure.terms, scales, rng)
    return Climb(theta, np.zeros(engine.design.n_fixed) if engine.carries_beta else None)


def _no_start(was_given: bool) -> DataError:
    return DataError(
        "The likelihood at the starting values is not finite. "
        + ("Leave out start=, or look" if was_given else "Look")
        + " for extreme scores, shares or slope covariates.",
        code="bad-scores",
    )
