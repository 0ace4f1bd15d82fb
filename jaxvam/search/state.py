"""The state of a search. It is frozen: a step gives a new one."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

from jaxvam.em.estep import Workspace
from jaxvam.engine.engine import Guess, Point
from jaxvam.search.geometry.local import Local
from jaxvam.search.history import Row


@dataclass(frozen=True)
class Climb:
    """One start's progress: all that a checkpoint needs to go on as if never stopped."""

    theta: Float[np.ndarray, " theta"]
    beta: Float[np.ndarray, " fixed"] | None = None  # only plain ML EM carries β along
    history: tuple[Row, ...] = ()
    change: float = np.inf  # of the log-likelihood, in the last step
    radius: float = 1.0  # of the trust region
    failures: int = 0  # steps rejected in a row
    use_observed: bool = False
    trail: Float[np.ndarray, "points 2 theta"] | None = None  # recent θ and scores, oldest first
    # Where the average information was last computed, what it was, and how far θ has moved since.
    anchor: Float[np.ndarray, " theta"] | None = None
    average: Float[np.ndarray, "directions directions"] | None = None
    overlap: Float[np.ndarray, "columns columns"] | None = None
    drift: float = np.inf
    # CG's warm start. It led to the current point, so evaluating it again repeats it exactly.
    guess: Guess = None
    # Directions that a scout keeps fixed for a while. Scouts are never stored.
    held: Bool[np.ndarray, " directions"] | None = None


@dataclass(frozen=True)
class State:
    """A climb, with what can be computed again from it."""

    climb: Climb
    point: Point
    # Newton's steps need the local model. Plain EM needs it only at the end, and until then keeps
    # the workspace that it is made from, which is large.
    surroundings: Local | Workspace
    is_stuck: bool = False  # the EM step led to no valid point
