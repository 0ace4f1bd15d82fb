"""The host's handle on batched E-steps, which repay themselves where one E-step is tiny."""

from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Float

from jaxvam.em.batch import e_steps
from jaxvam.em.chunks import build_chunks
from jaxvam.engine.engine import Engine
from jaxvam.engine.memory import available_memory
from jaxvam.engine.threads import usable_cores
from jaxvam.model.given import Given

# An iteration's work, and the scores, above which a call's overhead is no loss.
TINY, FEW_SCORES = 3e8, {"cpu": 20_000, "gpu": 1_000_000}
LARGEST_BATCH = {"cpu": 16, "gpu": 1024}
SHARE_OF_MEMORY = 0.25


def room_for_e_steps(engine: Engine) -> float:
    """How many fit side by side."""
    return SHARE_OF_MEMORY * available_memory(engine.devices[0]) // engine.cost.memory


def count_threads(engine: Engine, each: int = 1) -> int:
    """For calls of `each` E-steps. XLA keeps a small dense one to a single core."""
    if engine.name != "dense" or _kind(engine) != "cpu":
        return 1
    return int(np.clip(room_for_e_steps(engine) // each, 1, usable_cores()))


class Batches:
    """Every call is padded to `size` E-steps, so that one compiled program serves them all."""

    def __init__(self, engine: Engine) -> None:
        """`engine` has the dense solver."""
        self.engine, design, device = engine, engine.design, engine.devices[0]
        self.size = int(np.clip(room_for_e_steps(engine), 1, LARGEST_BATCH[_kind(engine)]))
        self.n_threads = count_threads(engine, self.size)
        numbered = replace(design, y=1.0 + np.arange(len(design.y)))
        chunks = build_chunks(numbered, 0, 1, device.platform, engine.padding)
        self.places = jax.device_put(np.asarray(chunks.rest[..., -1], np.int32), device)

    def evaluate(
        self, thetas: Float[np.ndarray, "n theta"], scores: Float[np.ndarray, "n scores"]
    ) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, "n theta"], Given]:
        """See `e_steps`. `scores` are each a `Design.y`."""
        engine, n_calls = self.engine, -(-len(thetas) // self.size)
        rows = np.arange(n_calls * self.size).clip(max=len(thetas) - 1).reshape(n_calls, -1)
        scores = np.pad(scores, ((0, 0), (0, self.places.size - scores.shape[1])))
        parts = engine.run_each(
            e_steps, (engine.problem, engine.solver, self.places),
            [(thetas[own], scores[own]) for own in rows], self.n_threads,
        )  # fmt: skip
        loglik, score, given = jax.tree.map(
            lambda *each: np.concatenate(each)[: len(thetas)], *parts
        )
        return loglik + engine.loglik_offset, score, given.without_padding(engine.design.units)


def _kind(engine: Engine) -> str:
    return "cpu" if engine.devices[0].platform == "cpu" else "gpu"


def batches_for(engine: Engine) -> Batches | None:
    """None where E-steps are better taken one at a time."""
    is_large = (engine.plan.work or np.inf) > TINY or len(engine.design.y) > FEW_SCORES[
        _kind(engine)
    ]
    return (
        None
        if is_large or engine.holds_beta or jax.process_count() > 1
        else Batches(engine.with_solver("dense"))
    )
