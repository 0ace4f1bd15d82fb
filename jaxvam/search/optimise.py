"""The host's loop around the optimiser, from one start to a maximum."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from jaxvam.engine.engine import Engine, Point
from jaxvam.search import newton
from jaxvam.search.collapse import has_run_away
from jaxvam.search.geometry.local import LocalModel
from jaxvam.search.geometry.scales import Scales
from jaxvam.search.history import Row
from jaxvam.search.objective import evaluation_of, objective_of
from jaxvam.search.plain_em import plain_em
from jaxvam.search.run import Run, Status, first_e_step
from jaxvam.search.stopping import SAME_HEIGHT, Stopping

STEPS_BEFORE_CONFIRMING = 14  # the end of a slower optimisation needs the observed information


class Optimum(NamedTuple):
    """The end of one optimisation, which is a maximum if it converged."""

    point: Point
    local: LocalModel
    history: tuple[Row, ...]
    converged: bool
    stalled: bool
    before: Point | None = None  # where the last of Newton's steps began
    memory: newton.Memory | None = None  # see `optimise_again`

    @property
    def summary(self) -> tuple[float, int, bool]:
        """Return the log-likelihood, the number of E-steps and whether it converged."""
        return self.point.loglik, len(self.history), self.converged


class Stepper:
    """Takes Newton's steps on an engine, and keeps the `run` that a checkpoint would store."""

    def __init__(
        self, engine: Engine, scales: Scales, start: Run, held: newton.Held = None
    ) -> None:
        self.engine = engine
        self.objective = objective_of(engine, scales)
        run, point, workspace = first_e_step(engine, start)
        memory = run.memory._replace(n_steps=len(run.history))
        self.state = newton.init(self.objective, evaluation_of(point), workspace, memory, held)
        self.run = replace(run, memory=self.state.memory)
        self.before: Point | None = None

    @property
    def point(self) -> Point:
        return self.state.best.details

    def step(self, may_observe: bool = True) -> None:
        """Take one step. Without `may_observe`, the observed information is never computed."""
        objective = self.objective
        if not may_observe:
            objective = replace(objective, observed_information=None)
        kind = "exact newton" if self.state.memory.use_observed else "newton"
        if newton.takes_em_step(objective, self.state.memory):
            kind = "em"
        self.before = self.point  # first, so that the point before it is freed during the step
        solve_error = self.engine.worst_solve_error
        self.state = newton.step(objective, self.state)

        is_accepted = not self.state.memory.failures
        row = Row(self.point.loglik, float(self.state.trial_loglik), kind, is_accepted)
        guess = self.engine.guess_from(self.before) if is_accepted else self.run.guess
        self.run = Run(self.point.theta, None, guess, (*self.run.history, row), self.state.memory)
        if not is_accepted:  # nothing of a rejected trial is kept
            self.engine.worst_solve_error = solve_error

    def release(self, use_observed: bool = False) -> None:
        """Free any held directions and, if asked, steer by the observed information from now on."""
        state = self.state
        memory = state.memory._replace(use_observed=state.memory.use_observed | use_observed)
        self.state = newton.state_at(self.objective, state.best, state.model.chart, memory)

    def is_doubtful(self) -> bool:
        """Tell whether the observed information could refute what looks like a maximum."""
        if self.objective.observed_information is None or self.state.memory.use_observed:
            return False
        chart = self.state.model.chart
        ranks = zip(chart.axes, chart.ranks(self.state.newton.step), strict=True)
        # A single column at zero shows the average information only one of its ways out.
        may_be_saddle = any(not rank and block.rows > block.columns for (block, _), rank in ranks)
        return may_be_saddle or len(self.run.history) > STEPS_BEFORE_CONFIRMING


def optimise(
    engine: Engine, scales: Scales, start: Run, report: Callable[[Run], None] = lambda _: None
) -> Optimum:
    """Maximise the likelihood by the engine's method, calling `report` after each new E-step.

    This raises `BadStart` if the likelihood is not finite at `start`.
    """
    if engine.options.method == "em":
        status, run, point, workspace = plain_em(engine, scales, start, report)
        state = newton.init(objective_of(engine, scales), evaluation_of(point), workspace)
        return _optimum(status, run, state, None)
    stepper = Stepper(engine, scales, start)
    stopping = Stopping.of(engine)
    if not start.history:
        report(stepper.run)
    while True:
        status = Status(stopping.status(stepper.state).item())
        if has_run_away(engine.structure, stepper.point.theta):
            status = Status.STALLED
        if status == Status.RUNNING:
            # After a tiny step by the observed information, it is not worth finding again.
            state = stepper.state
            stepper.step(may_observe=bool(state.model.is_bent or state.newton.gain > SAME_HEIGHT))
            report(stepper.run)
        elif status == Status.CONVERGED and stepper.is_doubtful():
            stepper.release(use_observed=True)
        else:
            return _optimum(status, stepper.run, stepper.state, stepper.before)


def _optimum(status: Status, run: Run, state: newton.State, before: Point | None) -> Optimum:
    """Keep of the last points only what inference needs, since they can be as large as the data."""
    point = state.best.details
    point = replace(point, posterior=point.posterior._replace(moments=None))
    if before is not None:  # `solved` hardly moves in a last step, so the two points share it
        solved = point.posterior.solved
        posterior = before.posterior._replace(solved=solved, moments=None, precision_sums=None)
        before = replace(before, posterior=posterior)
    converged = status == Status.CONVERGED
    stalled = status == Status.STALLED
    return Optimum(point, state.model, run.history, converged, stalled, before, state.memory)


def optimise_again(engine: Engine, scales: Scales, earlier: Optimum) -> Optimum:
    """Go on from an optimum under a slightly changed likelihood, and join the two histories.

    The average information that it had still serves.
    """
    assert earlier.memory is not None
    names = ("anchor", "average", "overlap", "drift")
    memory = newton.Memory(change=0.0, **{name: getattr(earlier.memory, name) for name in names})
    start = Run(earlier.point.theta, guess=engine.guess_from(earlier.point), memory=memory)
    optimum = optimise(engine, scales, start)
    return optimum._replace(history=earlier.history + optimum.history)
