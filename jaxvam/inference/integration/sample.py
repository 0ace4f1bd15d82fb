"""Intervals that allow for the uncertainty of θ, from a normal approximation or from chains."""

import numpy as np

from jaxvam.engine.engine import Engine
from jaxvam.inference.findings import Integrated
from jaxvam.inference.integration.draws import Mixture, mixture_of_each
from jaxvam.inference.integration.normal import normal_draws
from jaxvam.inference.integration.prior import Prior, weak_prior
from jaxvam.search.geometry.scales import Scales, Theta
from jaxvam.search.progress import counting, show_phase
from jaxvam.search.starts import off_the_boundary

WARM_UP = (4, 6)  # the moves in each round of warming up, before which the chains are whitened
FIRST_LOOK, MOST_MOVES = 8, 256  # moves before the sample is first judged, and at most
LEAP_BUDGET = 2000  # a chain's leapfrog steps, after which the sample is not extended
AIM = 0.006  # for the worst error of a tail's chance


def integrate(
    engine: Engine, scales: Scales, theta: Theta, progress: bool | None
) -> Integrated | None:
    """Integrate θ out of β and the effects, as the plan says. Return None if that breaks down.

    The fit then keeps its plug-in intervals. `theta` is the estimate, and `engine` must be exact.
    """
    try:
        with np.errstate(all="ignore"):
            prior = weak_prior(scales, off_the_boundary(scales, theta))
            if engine.plan.intervals == "integrated":
                result = _sampled(engine, prior, progress)
            else:
                with show_phase("intervals", progress):
                    result = _approximated(engine, scales, prior)
    except np.linalg.LinAlgError:
        return None
    return result if np.isfinite(result.fixed).all() and np.isfinite(result.effects).all() else None


def _approximated(engine: Engine, scales: Scales, prior: Prior) -> Integrated:
    """Mix over a few normal draws of θ. Raise `LinAlgError` if under half of them are valid."""
    thetas = normal_draws(engine, scales, prior)
    n_draws = engine.plan.draws
    moments = np.array(mixture_of_each(engine, thetas[:n_draws]))
    # Where θ holds R's entries, and not its Cholesky factor, a draw can make it indefinite.
    is_valid = np.isfinite(moments).all((0, 2))
    if 2 * is_valid.sum() < n_draws:
        raise np.linalg.LinAlgError
    fixed, effects = np.split(Mixture(*moments[:, is_valid]).summary(), [engine.design.n_fixed], 1)
    thetas = np.delete(thetas, np.flatnonzero(~is_valid), 0)
    return Integrated(thetas, fixed, effects, 0.0, int(is_valid.sum()))


def _sampled(engine: Engine, prior: Prior, progress: bool | None) -> Integrated:
    """Run the chains until they agree on the intervals, or their budget is spent."""
    from jaxvam.inference.integration.chains import N_CHAINS, Chains  # loads blackjax

    chains = Chains(engine, prior)
    for n_moves in counting(WARM_UP, len(WARM_UP), "intervals: warming up", progress):
        chains.warm_up(n_moves)
    thetas: list[np.ndarray] = []
    parts = []
    n_moves = FIRST_LOOK
    while True:
        more = range(len(thetas), n_moves)
        for _ in counting(more, len(more), f"intervals: {n_moves * N_CHAINS} draws", progress):
            chains.move()
            thetas.append(chains.thetas)
        parts.append(mixture_of_each(engine, np.concatenate(thetas[more.start :])))
        mixture = Mixture(*np.concatenate(parts, axis=1))
        error = mixture.tail_error(N_CHAINS) if chains.have_all_moved else 1.0
        if not error > AIM or n_moves == MOST_MOVES or chains.n_leaps > LEAP_BUDGET:
            break
        # The error falls as the root of the draws, and is itself too noisy for a long stride.
        n_moves = min(MOST_MOVES, round(n_moves * np.clip((error / AIM) ** 2, 1.2, 1.6)))
    fixed, effects = np.split(mixture.summary(), [engine.design.n_fixed], axis=1)
    return Integrated(np.concatenate(thetas), fixed, effects, error)
