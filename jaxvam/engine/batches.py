"""How many E-steps, or whole searches, may run side by side on one design."""

import jax
import numpy as np

from jaxvam.engine.engine import Engine
from jaxvam.engine.memory import available_memory
from jaxvam.engine.threads import usable_cores

# Above this work of an iteration, or this many scores, the host's part of a search costs little.
TINY = 3e8
FEW_SCORES = {"cpu": 20_000, "gpu": 1_000_000}
LARGEST_BATCH = {"cpu": 4, "gpu": 1024}  # a CPU takes a batch's searches in turn
SHARE_OF_MEMORY = 0.25


def room_for_e_steps(engine: Engine) -> float:
    """Return how many of the engine's E-steps fit side by side in a share of the free memory."""
    return SHARE_OF_MEMORY * available_memory(engine.devices[0]) // engine.cost.memory


def count_threads(engine: Engine, solver: str | None = None) -> int:
    """Return how many threads should run E-steps, since XLA gives a small E-step only one core."""
    if (solver or engine.name) != "dense" or _device_kind(engine) != "cpu":
        return 1
    return int(np.clip(room_for_e_steps(engine), 1, usable_cores()))


def count_searches(engine: Engine) -> int:
    """Return how many searches one compiled call should hold, or 0 if the host should loop."""
    has_many_scores = len(engine.design.y) > FEW_SCORES[_device_kind(engine)]
    if has_many_scores or (engine.plan.work or np.inf) > TINY or jax.process_count() > 1:
        return 0
    return int(np.clip(room_for_e_steps(engine), 1, LARGEST_BATCH[_device_kind(engine)]))


def _device_kind(engine: Engine) -> str:
    return "cpu" if engine.devices[0].platform == "cpu" else "gpu"
