"""Climb from each start, with a checkpoint and a progress display, and keep the highest summit."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxvam.engine.engine import Engine
from jaxvam.search.chart import Scales
from jaxvam.search.climb import Climb, Summit, climb
from jaxvam.search.history import Row
from jaxvam.search.start import moment_start


class Outcome(NamedTuple):
    summit: Summit
    history: list[Row]  # of the best start
    starts: list[tuple[float, int, bool]]  # each start's log-likelihood, E-steps and convergence


def search(
    engine: Engine,
    scales: Scales,
    first: np.ndarray | None,
    climbs: list[Climb],
    save: Callable[[list[Climb]], None],
    progress: bool | None,
) -> Outcome:
    design, options = engine.design, engine.options
    best: tuple[Summit, Climb] | None = None
    starts = []
    with _display(progress) as show:
        engine.compile_iteration()
        for n in range(options.n_starts):
            if n == len(climbs):
                rng = np.random.default_rng([options.seed, n]) if n else None
                theta = moment_start(design, scales, rng) if n or first is None else first
                climbs.append(
                    Climb(theta, np.zeros(design.n_fixed) if engine.carries_beta else None)
                )

            def report(state: Climb = climbs[n]) -> None:
                save(climbs)
                show(state.history[-1].loglik)

            summit = climb(engine, scales, climbs[n], report)
            starts.append((summit.point.loglik, len(climbs[n].history), summit.converged))
            if best is None or summit.point.loglik > best[0].point.loglik:
                best = summit, climbs[n]
    assert best is not None
    return Outcome(best[0], best[1].history, starts)


@contextlib.contextmanager
def _display(progress: bool | None) -> Iterator[Callable[[float], None]]:
    if progress is None:
        watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        progress = watched and jax.process_index() == 0
    if not progress:
        yield lambda loglik: None
        return
    from tqdm import tqdm

    layout = "fitting: {n} E-steps in {elapsed}{postfix}"
    # A notebook paints standard error red.
    stream = sys.stdout if "ipykernel" in sys.modules else sys.stderr
    with tqdm(
        bar_format=layout, leave=False, file=stream, delay=0.5 * (stream is sys.stdout)
    ) as bar:

        def show(loglik: float) -> None:
            bar.set_postfix_str(f"log-likelihood {loglik:.4f}", refresh=False)
            bar.update()

        yield show
