"""The one climbing loop, and a climb to a maximum."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

from jaxvam.engine.engine import Engine, Point
from jaxvam.search.geometry.local import Local
from jaxvam.search.geometry.scales import Scales
from jaxvam.search.history import Row
from jaxvam.search.state import Climb, State
from jaxvam.search.step import init, observing, step, surveyed
from jaxvam.search.stopping import at_maximum

AnyState = TypeVar("AnyState")
Reason = TypeVar("Reason")


def climb(
    state: AnyState,
    step: Callable[[AnyState], AnyState],
    stop: Callable[[AnyState], Reason | None],
) -> tuple[AnyState, Reason]:
    """Step until `stop` gives a reason."""
    while not (reason := stop(state)):
        state = step(state)
    return state, reason


class Summit(NamedTuple):
    point: Point
    local: Local
    history: tuple[Row, ...]
    converged: bool
    stalled: bool
    before: Point | None = None  # where the last step began

    @property
    def end(self) -> tuple[float, int, bool]:
        return self.point.loglik, len(self.history), self.converged


def ascend(
    engine: Engine, scales: Scales, start: Climb, report: Callable[[Climb], None] = lambda _: None
) -> Summit:
    """Climb to a maximum, calling `report` after each E-step."""
    before = None

    def advance(state: State) -> State:
        nonlocal before
        before = state.point  # first, so that the point before it is gone during the step
        state = step(engine, scales, state)
        if not state.is_stuck:
            report(state.climb)
        return state

    def begin() -> State:
        state = init(engine, scales, start)
        if not start.history:
            report(state.climb)
        return state

    # No name holds the first state, whose arrays are large.
    state, verdict = climb(begin(), advance, partial(at_maximum, engine))
    if verdict == "doubtful":
        state = observing(engine, *surveyed(engine, scales, state))
        state, verdict = climb(state, advance, partial(at_maximum, engine))
    local = surveyed(engine, scales, state)[1]
    if before is not None:  # β's part in the errors hardly moves, and is the largest array to keep
        solved = state.point.posterior.solved
        before = replace(
            before,
            posterior=before.posterior._replace(solved=solved, moments=None, precision_sums=None),
        )
    point = state.point  # nor are the moments needed, which with noise are as large as the data
    point = replace(point, posterior=point.posterior._replace(moments=None))
    outcome = (verdict == "converged", verdict == "stalled")
    return Summit(point, local, state.climb.history, *outcome, before)
