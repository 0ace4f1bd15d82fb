"""A large fit starts from the maximum of a sample, which is found while its own arrays are made."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from dataclasses import replace

import jax

from jaxvam.engine.engine import Engine
from jaxvam.errors import DataError
from jaxvam.model.design import Design, build_design
from jaxvam.model.units import build_units
from jaxvam.options.fitting import ModelOptions, RunOptions
from jaxvam.roster.roster import Roster
from jaxvam.roster.sample import sample_of
from jaxvam.search.ascent import ascend
from jaxvam.search.geometry.scales import Scales, Theta
from jaxvam.search.restart import restart
from jaxvam.search.start import moment_start
from jaxvam.search.state import Climb
from jaxvam.search.step import BadStart

LEAST_SCORES = 1_000_000  # below this the sample would not repay its compiling
ONE_IN = 8
# The sample's own error is far more than what so loose a climb leaves.
PROBES, TOL, MOST_STEPS = 4, 1e-4, 15


@contextlib.contextmanager
def head_start(
    roster: Roster,
    model: ModelOptions,
    run: RunOptions,
    design: Design,
    scales: Scales,
    is_wanted: bool,
) -> Iterator[Callable[[], Theta | None]]:
    """Gives a function that waits for the start. None stands for the usual one."""
    abandoned = threading.Event()

    def heed(_: Climb) -> None:
        if abandoned.is_set():
            raise CancelledError

    def climb() -> Theta | None:
        sample = sample_of(roster, design.y, ONE_IN)
        if len(sample.y) < LEAST_SCORES // ONE_IN**2:
            return None
        options = replace(run, solver="cg", probes=PROBES, tol=TOL, max_iter=MOST_STEPS)
        # A sample may lack a subject or a grade, or not be fit at all, where the whole is sound.
        with contextlib.suppress(DataError, BadStart):
            small = build_design(sample, build_units(sample, model))
            engine, own = Engine(small, options), Scales(small)
            engine.compile_iteration()
            summit = ascend(engine, own, Climb(moment_start(small, own)), heed)
            if summit.converged:
                return restart(small.structure, summit.point.theta, design, scales)
        return None

    if not is_wanted or len(design.y) < LEAST_SCORES or run.method == "em":
        yield lambda: None
    elif jax.process_count() > 1:  # their meetings must come in one order
        yield climb
    else:
        pool = ThreadPoolExecutor(1)
        try:
            yield pool.submit(climb).result
        finally:
            abandoned.set()
            pool.shutdown(wait=False)
