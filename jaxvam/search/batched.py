"""The search for many columns of scores on one small problem.

All their optimisations take the optimiser's steps together, on batched E-steps. Each stops by
its own rule, and then costs nothing.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxvam.engine.batches import Batches
from jaxvam.model.given import Given
from jaxvam.search import newton
from jaxvam.search.control import repeat_while, take_rows
from jaxvam.search.geometry.arrays import Array, Directions, Flag, Parameters, Scalar
from jaxvam.search.geometry.chart import chart_at
from jaxvam.search.geometry.scales import Scales, Theta
from jaxvam.search.objective import Evaluation, Objective
from jaxvam.search.restart_points import mixer_starts, nested_starts, random_start, rate_starts
from jaxvam.search.restarts import LONG_PATIENCE, MOST_STEPS, PATIENCE, assess_risk
from jaxvam.search.run import Status
from jaxvam.search.starts import moment_start, off_the_boundary
from jaxvam.search.stopping import SAME_HEIGHT, Stopping

# The numbers in all the states that step together. With more, the slowest few cost less.
NUMBERS_AT_ONCE = 1.2e6
FEW_REFINEMENTS = 3  # of a step; beside such small E-steps, more cost more than they save
NEAR = 0.05  # a promised gain so small that the height of the maximum ahead is known

Columns = Float[np.ndarray, "columns scores"]  # each row is a `Design.y`


class Ends(NamedTuple):
    """Where some optimisations ended."""

    column: Int[np.ndarray, " n"]
    loglik: Float[np.ndarray, " n"]  # −∞ if the start had none
    converged: Bool[np.ndarray, " n"]
    n_iter: Int[np.ndarray, " n"]
    given: Given


class BatchSearch:
    """Searches every column from the fit's θ, and then from restarts that all columns share."""

    def __init__(self, batches: Batches, scales: Scales, fitted: Theta) -> None:
        self.batches = batches
        self.scales = scales
        engine = batches.engine
        self.stopping = Stopping.of(engine)
        risk = assess_risk(engine)
        usual = moment_start(engine.design, scales)
        rng = np.random.default_rng(engine.options.seed)

        def at_random(n: int) -> list[Theta]:
            return [random_start(usual, engine.structure.terms, scales, rng) for _ in range(n)]

        starts = list(nested_starts(scales, usual, usual)) if risk.rates or risk.is_loose else []
        for block in risk.mixers:
            starts += mixer_starts(scales, usual, usual, block)
        n_random = engine.plan.n_starts - 1
        if risk.has_few_units:
            n_random += PATIENCE
            for block in risk.rates:
                starts += rate_starts(scales, usual, usual, block)
        self.fitted = fitted
        self.restarts = [start.theta for start in starts] + at_random(n_random)
        # These starts are for the columns that have shown a second peak.
        self.further = at_random(2 * LONG_PATIENCE if risk.has_few_units and risk.has_alphas else 0)

        design = engine.design
        n_effects = design.units.sizes.size * design.structure.width
        per_run = len(design.y) + 10 * len(fitted) ** 2 + n_effects * (design.n_fixed + 1)
        self.n_runs = batches.size * max(1, int(NUMBERS_AT_ONCE / per_run / batches.size))

    def search(self, scores: Columns) -> Ends:
        """Return each column's highest end. There may be up to `n_runs` columns."""
        columns = np.arange(len(scores))
        thetas = np.tile(self.fitted, (len(scores), 1))
        best = self._optimise(scores, columns, thetas, np.full(len(scores), -np.inf))
        best, lowest = self._restart(scores, best, columns, self.restarts)
        with_peaks = np.flatnonzero(lowest < best.loglik - 3 * SAME_HEIGHT)
        return self._restart(scores, best, with_peaks, self.further)[0]

    def _restart(
        self, scores: Columns, best: Ends, columns: np.ndarray, starts: Sequence[Theta]
    ) -> tuple[Ends, Float[np.ndarray, " columns"]]:
        """Try these columns from each start. Return every column's best end and lowest peak."""
        lowest = best.loglik.copy()
        waiting = itertools.product(starts, columns)
        while group := list(itertools.islice(waiting, self.n_runs)):
            thetas, column = map(np.array, zip(*group, strict=True))
            heights = np.where(best.converged, best.loglik, -np.inf)
            ends = self._optimise(scores, column, thetas, heights[column])
            np.minimum.at(lowest, column[ends.converged], ends.loglik[ends.converged])
            ends = jax.tree.map(lambda old, new: np.concatenate([old, new]), best, ends)
            order = np.lexsort((-ends.loglik - SAME_HEIGHT * ends.converged, ends.column))
            best = take_rows(ends, order[np.unique(ends.column[order], return_index=True)[1]])
        return best, lowest

    def _optimise(
        self, scores: Columns, column: np.ndarray, thetas: Parameters, heights: Scalar
    ) -> Ends:
        """Optimise each θ for its column, but stop any that nears the column's best height."""

        def evaluate(thetas: Parameters, directions: Directions, column: np.ndarray) -> tuple:
            # One call gives the average information too, which then serves as the workspace.
            loglik, score, average, given = self.batches.evaluate(
                thetas, scores[column], directions
            )
            errors = np.zeros(len(thetas))
            return Evaluation(thetas, loglik[:, None], score, (column, given), errors), average

        objective = Objective(
            self.scales,
            evaluate=lambda thetas, directions, at: evaluate(thetas, directions, at.details[0]),
            average_information=lambda at, average, directions: (average, None),
            most_refinements=FEW_REFINEMENTS,
        )

        def is_running(state: newton.State, height: Array) -> Flag:
            is_unfinished = self.stopping.status(state) == Status.RUNNING
            gain = state.newton.gain
            is_arriving = (gain < NEAR) & (abs(state.best.loglik + gain - height) < SAME_HEIGHT)
            return is_unfinished & ~is_arriving & (state.memory.n_steps < MOST_STEPS)

        def first_state(thetas: Parameters) -> newton.State:
            directions = chart_at(thetas, self.scales).directions
            return newton.init(objective, *evaluate(thetas, directions, column))

        # No name holds the first state, so that it is freed after the first step.
        last = repeat_while(
            is_running,
            lambda state, _: newton.step(objective, state),
            first_state(off_the_boundary(self.scales, thetas)),
            heights,
        )
        converged = self.stopping.status(last) == Status.CONVERGED
        return Ends(column, last.best.loglik, converged, last.memory.n_steps, last.best.details[1])
