"""The host's handle on batched E-steps, which repay themselves where one E-step is tiny."""

from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Float

from jaxvam.em.batch import e_steps
from jaxvam.em.chunks import build_chunks
from jaxvam.engine.engine import Engine
from jaxvam.engine.memory import available_memory, release_freed_memory
from jaxvam.engine.threads import usable_cores
from jaxvam.model.given import Given

# Above this work of an iteration, or this many scores, batching saves nothing.
TINY = 3e8
FEW_SCORES = {"cpu": 20_000, "gpu": 1_000_000}
LARGEST_BATCH = {"cpu": 8, "gpu": 1024}
SHARE_OF_MEMORY = 0.25


def room_for_e_steps(engine: Engine) -> float:
    """Return how many of the engine's E-steps fit side by side in a share of the free memory."""
    return SHARE_OF_MEMORY * available_memory(engine.devices[0]) // engine.cost.memory


def count_threads(engine: Engine, batch_size: int = 1) -> int:
    """Return how many threads should run E-steps, since XLA gives a small E-step only one core."""
    if engine.name != "dense" or _device_kind(engine) != "cpu":
        return 1
    return int(np.clip(room_for_e_steps(engine) // batch_size, 1, usable_cores()))


class Batches:
    """Batched E-steps on an engine with the dense solver.

    Every call is padded to `size` E-steps, so that `e_steps` is compiled only once.
    """

    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        self.size = int(np.clip(room_for_e_steps(engine), 1, LARGEST_BATCH[_device_kind(engine)]))
        self.n_threads = count_threads(engine, self.size)
        self.is_first_call = True
        # The compiler's threads and the search's cannot reuse the memory that each other frees.
        release_freed_memory()
        device = engine.devices[0]
        numbered = replace(engine.design, y=1.0 + np.arange(len(engine.design.y)))
        chunks = build_chunks(numbered, 0, 1, device.platform, engine.padding)
        self.places = jax.device_put(np.asarray(chunks.rest[..., -1], np.int32), device)

    def evaluate(
        self,
        thetas: Float[np.ndarray, "n theta"],
        scores: Float[np.ndarray, "n scores"],
        directions: Float[np.ndarray, "n directions theta"],
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, Given]:
        """Return the results of `e_steps`, for rows of `scores` that are each a `Design.y`.

        Those are described in `em.batch`. A θ that is not valid gets a log-likelihood of −∞, and
        derivatives of zero.
        """
        engine = self.engine
        n_calls = -(-len(thetas) // self.size)
        calls = np.arange(n_calls * self.size).clip(max=len(thetas) - 1).reshape(n_calls, -1)
        scores = np.pad(scores, ((0, 0), (0, self.places.size - scores.shape[1])))
        inputs = [(thetas[rows], scores[rows], directions[rows]) for rows in calls]
        arrays = (engine.problem, engine.solver, self.places)
        results = engine.run_each(e_steps, arrays, inputs, self.n_threads)
        if self.is_first_call:
            self.is_first_call = False
            release_freed_memory()
        loglik, score, average, given = jax.tree.map(
            lambda *parts: np.concatenate(parts)[: len(thetas)], *results
        )
        is_invalid = ~np.isfinite(loglik + score.sum(1) + average.sum((1, 2)))
        loglik[is_invalid] = -np.inf
        score[is_invalid] = average[is_invalid] = 0.0
        given = given.without_padding(engine.design.units)
        return loglik + engine.loglik_offset, score, average, given


def _device_kind(engine: Engine) -> str:
    return "cpu" if engine.devices[0].platform == "cpu" else "gpu"


def batches_for(engine: Engine) -> Batches | None:
    """Return `Batches` on a dense engine, built if need be; or None if batching would not pay."""
    has_many_scores = len(engine.design.y) > FEW_SCORES[_device_kind(engine)]
    is_large = has_many_scores or (engine.plan.work or np.inf) > TINY
    if is_large or engine.holds_beta or jax.process_count() > 1:
        return None
    return Batches(engine.with_solver("dense"))
