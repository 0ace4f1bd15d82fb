"""One optimisation on the host: how far it has come, and how it ended."""

from dataclasses import dataclass, field, replace
from enum import IntEnum

import numpy as np
from jaxtyping import Float

from jaxvam.em.estep import Workspace
from jaxvam.engine.engine import Engine, Guess, Point
from jaxvam.search.geometry.scales import Theta
from jaxvam.search.history import Row
from jaxvam.search.newton import Memory


class Status(IntEnum):
    RUNNING = 0
    CONVERGED = 1
    STALLED = 2  # no step raises the log-likelihood, yet this is no maximum
    OUT_OF_STEPS = 3


class BadStart(ArithmeticError):
    """The likelihood is not finite at a start. It signals the caller to try another."""


@dataclass(frozen=True)
class Run:
    """All that a checkpoint needs for an optimisation to go on as if it had never stopped."""

    theta: Theta
    beta: Float[np.ndarray, " fixed"] | None = None  # only plain EM under ML carries β along
    guess: Guess = None  # the warm start that led to θ, so that its E-step repeats exactly
    history: tuple[Row, ...] = ()
    memory: Memory = field(default_factory=Memory)


def first_e_step(engine: Engine, run: Run) -> tuple[Run, Point, Workspace]:
    """Evaluate the run's θ, and begin its history if it has none."""
    point, workspace = engine.evaluate(run.theta, run.beta, run.guess)
    if not (np.isfinite(point.loglik) and np.isfinite(point.score).all()):
        raise BadStart
    history = run.history or (Row(point.loglik, point.loglik, "start", True),)
    return replace(run, history=history), point, workspace
