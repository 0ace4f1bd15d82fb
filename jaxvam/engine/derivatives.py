"""Minus the observed information: the derivative of the *score*, the log-likelihood's gradient."""

import numpy as np
from jaxtyping import Float
from scipy.linalg import block_diag

from jaxvam.em import information
from jaxvam.em.laplace import laplace_changes
from jaxvam.engine.engine import Engine, Guess
from jaxvam.solvers.padding import pad

TANGENT_MEMORY = 4e8  # bytes for one batch of directions through the E-step


def in_batches(engine: Engine, directions: np.ndarray) -> Float[np.ndarray, "batches size theta"]:
    """Split the directions into equal batches, padded with zeros, to bound the memory."""
    n_batches = int(np.ceil(len(directions) / max(1, TANGENT_MEMORY // engine.cost.memory)))
    size = -(-len(directions) // n_batches)
    return pad(directions, size * n_batches).reshape(n_batches, size, -1)


def score_changes(
    engine: Engine, theta: np.ndarray, directions: np.ndarray, guess: Guess = None
) -> tuple[Float[np.ndarray, "directions theta"], Float[np.ndarray, "directions fixed"]]:
    """Return the derivatives of the score, and of the estimate of β, along each direction."""
    arrays = (engine.problem, engine.solver)
    n = len(directions)
    if not engine.structure.probit:
        batches = in_batches(engine, directions)
        parts = [engine.run(information.score_changes, arrays, theta, batch) for batch in batches]
        of_score, of_beta = map(np.concatenate, zip(*parts, strict=True))
        return of_score[:n], of_beta[:n]

    # With events β has no closed form, so it moves along directions of its own, and is solved for.
    point, workspace = engine.evaluate(theta, None, guess)
    mode = engine.guess_from(point)
    with_beta = block_diag(directions, np.eye(engine.design.n_fixed))
    parts = [
        engine.run(laplace_changes, (*arrays, workspace.factor), theta, mode, batch)
        for batch in in_batches(engine, with_beta)
    ]
    theta_score, beta_score = np.hsplit(np.concatenate(parts)[: len(with_beta)], [len(theta)])
    of_beta = -np.linalg.solve(beta_score[n:].T, beta_score[:n].T).T
    return theta_score[:n] + of_beta @ theta_score[n:], of_beta
