"""A large fit starts from the maximum of a sample, which is found while its own arrays are made."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Float

from jaxvam.data.fixed_columns import FixedColumns
from jaxvam.data.rows import Sittings
from jaxvam.engine.engine import Engine
from jaxvam.errors import DataError
from jaxvam.families.building import build_model
from jaxvam.model.design import Design, build_design
from jaxvam.model.units import build_units
from jaxvam.options.fitting import ModelOptions, RunOptions
from jaxvam.roster.roster import Roster
from jaxvam.search.collapse import collapsed_measures
from jaxvam.search.geometry.scales import Scales, Theta
from jaxvam.search.optimise import Stepper
from jaxvam.search.run import BadStart, Run
from jaxvam.search.starts import moment_start
from jaxvam.search.warm_start import warm_start

LEAST_SCORES = 1_000_000  # below this the sample would not repay its compiling
ONE_IN = 8  # of the students is in the sample
PROBES = 4
MOST_STEPS = 15
LAST_GAIN = 5  # in log-likelihood per parameter; such a step misses by less than the sample does
NEIGHBOURS = 32  # teachers who are drawn together, since IDs often go school by school
LEAST_SHARE = 0.15  # of a class; a student who moved on to a class with less is left out

Rows = TypeVar("Rows", bound=Sittings)


def sample_of(roster: Roster, residuals: Float[np.ndarray, " scores"], one_in: int) -> Roster:
    """Return a roster of about one student in `one_in`, drawn by their first teachers.

    Students are drawn by their links alone, so the model holds for the sample too. The
    `residuals` stand for its scores, and it has no fixed effects.
    """
    links = roster.teachers
    first_link = np.flatnonzero(np.diff(links.student, prepend=-1))
    order = np.random.default_rng(0).permutation(len(links.names) // NEIGHBOURS + 1)
    is_drawn = order[links.member[first_link] // NEIGHBOURS] % one_in == 0
    is_chosen = np.zeros(len(roster.students), bool)
    is_chosen[links.student[first_link]] = is_drawn
    of_class = links.year * len(links.names) + links.member
    is_stray = np.bincount(of_class, is_chosen[links.student]) < LEAST_SHARE * np.bincount(of_class)
    is_chosen[links.student[is_stray[of_class]]] = False
    new_code = is_chosen.cumsum() - 1

    def of_chosen(table: Rows) -> Rows:
        table = table.take(np.flatnonzero(is_chosen[table.student]))
        return replace(table, student=new_code[table.student])

    scores = of_chosen(replace(roster.scores, y=residuals))
    return replace(
        roster,
        students=roster.students[is_chosen],
        observations=scores,
        memberships={name: of_chosen(links) for name, links in roster.memberships.items()},
        fixed=replace(roster.fixed, x=FixedColumns.from_entries(len(scores), [])),
    )


def _near_maximum(engine: Engine, abandoned: threading.Event) -> Theta | None:
    """Return variance parameters near the maximum, or None. The last step is given no E-step."""
    scales = Scales(engine.design)
    engine.compile_iteration()
    stepper = Stepper(engine, scales, Run(moment_start(engine.design, scales)))
    while len(stepper.run.history) < MOST_STEPS and not abandoned.is_set():
        state = stepper.state
        step, gain = state.newton
        is_near = gain < LAST_GAIN * engine.structure.n_free
        if is_near and np.linalg.norm(step) <= state.memory.radius:
            return scales.lifted(state.model.chart.moved(step))
        stepper.step()
    return None


@contextlib.contextmanager
def head_start(
    roster: Roster,
    model: ModelOptions,
    run: RunOptions,
    design: Design,
    scales: Scales,
    is_wanted: bool,
) -> Iterator[Callable[[], Theta | None]]:
    """Begin to fit a sample, and yield a function that waits for the start that this gives.

    That function returns None where the usual start should be taken.
    """
    abandoned = threading.Event()

    def from_sample() -> Theta | None:
        sample = sample_of(roster, design.y, ONE_IN)
        if len(sample.scores) < LEAST_SCORES // ONE_IN**2:
            return None
        # A sample may lack a subject or a grade, or not be fit at all, where the whole is sound.
        with contextlib.suppress(DataError, BadStart):
            small = build_design(build_units(build_model(sample, model)))
            engine = Engine(small, replace(run, solver="cg", probes=PROBES))
            if (sampled := _near_maximum(engine, abandoned)) is not None:
                theta = warm_start(small.structure, sampled, design, scales)
                # Its residual covariance may be singular, or invalid for scores that it never met.
                return None if collapsed_measures(design, scales, theta) else theta
        return None

    is_large = len(design.y) >= LEAST_SCORES
    is_plain = not (roster.is_lagged or design.units.noise or design.events)
    if not (is_wanted and is_large and is_plain) or run.method == "em":
        yield lambda: None
    elif jax.process_count() > 1:  # all processes must run compiled code in the same order
        yield from_sample
    else:
        pool = ThreadPoolExecutor(1)
        try:
            yield pool.submit(from_sample).result
        finally:
            abandoned.set()
            pool.shutdown(wait=False)
