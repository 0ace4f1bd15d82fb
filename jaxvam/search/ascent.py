"""One climb, from a start to its summit."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from jaxvam.engine.engine import Engine, Point
from jaxvam.search.geometry.local import Local
from jaxvam.search.geometry.scales import Scales
from jaxvam.search.history import Row
from jaxvam.search.state import Climb
from jaxvam.search.step import init, observing, step, surveyed
from jaxvam.search.stopping import judge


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


def ascend(engine: Engine, scales: Scales, start: Climb, report: Callable[[Climb], None]) -> Summit:
    """Step to a maximum, calling `report` after each E-step."""
    state, before = init(engine, scales, start), None
    if not start.history:
        report(state.climb)
    while (verdict := judge(engine, state)) in ("climbing", "doubtful"):
        if verdict == "doubtful":
            state = observing(engine, *surveyed(engine, scales, state))
            continue
        before = state.point
        state = step(engine, scales, state)
        if not state.is_stuck:
            report(state.climb)
    local = surveyed(engine, scales, state)[1]
    if before is not None:  # β's part in the errors hardly moves, and is the largest array to keep
        solved = state.point.posterior.solved
        before = replace(before, posterior=before.posterior._replace(solved=solved))
    return Summit(
        state.point,
        local,
        state.climb.history,
        verdict == "converged",
        verdict == "stalled",
        before,
    )
