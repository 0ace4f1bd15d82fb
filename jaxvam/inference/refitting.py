"""One model fitted to many columns of scores on its roster.

A small roster's columns climb together. Whatever that leaves in doubt, and every column of a large
roster, gets a search of its own on the engine's compiled programs.
"""

import functools
import itertools
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxvam.engine.batches import Batches, batches_for
from jaxvam.engine.engine import Engine
from jaxvam.engine.threads import blas_threads
from jaxvam.errors import DataError
from jaxvam.inference.effects import Effects
from jaxvam.inference.findings import Refit
from jaxvam.inference.monte_carlo import refine
from jaxvam.model.design import LARGEST_SPREAD, Design
from jaxvam.search.batched import Base, Ends, base_at, climb_together
from jaxvam.search.collapse import collapsed_measures
from jaxvam.search.geometry.scales import Scales, Theta, deviations
from jaxvam.search.loop import search
from jaxvam.search.progress import counting
from jaxvam.search.scouts import SAME_HEIGHT, shared_starts

BATCHES_IN_STEP = 32  # so many climb together, that the slowest few leave little of a batch idle
NUMBERS_IN_STEP = 2e7  # in their inverse informations
LIKE_SCALE = 2.0  # scores whose deviation is further off than this ratio do not suit shared starts

Scores = Float[np.ndarray, " scores"]


class _Best(NamedTuple):
    theta: Theta
    loglik: float
    converged: bool
    n_iter: int


class Refitter:
    def __init__(self, engine: Engine, theta: Theta) -> None:
        """`theta` is the fit's."""
        self.engine, self.scales = engine.with_options(method="accelerated"), Scales(engine.design)
        self.theta, self.batches = theta, batches_for(self.engine)
        self.effects = Effects(engine.design.units)

    def refit(self, columns: Iterable[Scores]) -> Iterator[Refit]:
        """In the columns' order, as they finish."""
        if self.batches is None:
            yield from (self._alone(y, None) for y in columns)
            return
        n_climbs = min(
            BATCHES_IN_STEP * self.batches.size, NUMBERS_IN_STEP // self.engine.structure.size**2
        )
        size, waiting = max(1, int(n_climbs) // len(self._starts)), iter(columns)
        while group := list(itertools.islice(waiting, size)):
            yield from self._together(self.batches, group)

    @functools.cached_property
    def _points(self) -> tuple[list[Theta], list[Theta]]:
        return shared_starts(self.engine, self.scales, self.theta)

    @functools.cached_property
    def _starts(self) -> list[Base]:
        return [base_at(self.engine, self.scales, theta) for theta in self._points[0]]

    @functools.cached_property
    def _further_starts(self) -> list[Base]:
        return [base_at(self.engine, self.scales, theta) for theta in self._points[1]]

    def _together(self, batches: Batches, columns: list[Scores]) -> Iterator[Refit]:
        designs = {n: self.engine.design.with_scores(y) for n, y in enumerate(columns)}
        suited = [n for n, design in designs.items() if self._suits(design, columns[n])]
        best: dict[int, _Best] = {}
        finished = {}
        if suited:
            scores = np.array([designs[n].y for n in suited])
            best = dict(zip(suited, self._climb(batches, scores), strict=True))
            given = batches.evaluate(np.array([best[n].theta for n in suited]), scores)[2]
            effects = self.effects.moments(given)
        for row, n in enumerate(suited):
            theta, loglik, converged, n_iter = best[n]
            if converged and not len(collapsed_measures(designs[n], self.scales, theta)):
                beta = designs[n].users_beta(given.beta[row], given.beta_cov[row])
                finished[n] = Refit(loglik, n_iter, "", theta, *beta, effects[:, row])
        for n, y in enumerate(columns):
            yield finished[n] if n in finished else self._alone(y, best.get(n))

    def _suits(self, design: Design, y: Scores) -> bool:
        if not _has_usable_spread(design, y):
            return False
        ratios = deviations(design) / self.scales.deviation
        return bool(np.abs(np.log(ratios)).max() < np.log(LIKE_SCALE))

    def _climb(self, batches: Batches, scores: Float[np.ndarray, "n scores"]) -> list[_Best]:
        ends = climb_together(batches, self._starts, scores)
        best = [_highest(ends, row) for row in range(len(scores))]
        lowest = ends.loglik.min(1, where=np.isfinite(ends.loglik), initial=np.inf)
        has_peaks = np.flatnonzero(ends.loglik.max(1) > lowest + 3 * SAME_HEIGHT)
        if len(has_peaks) and self._points[1]:
            size = max(1, ends.loglik.size // len(self._further_starts))
            for rows in np.split(has_peaks, range(size, len(has_peaks), size)):
                further = climb_together(batches, self._further_starts, scores[rows])
                for n, row in enumerate(rows):
                    if further.loglik[n].max() > best[row].loglik + SAME_HEIGHT:
                        best[row] = _highest(further, n)
        return best

    def _alone(self, y: Scores, seen: _Best | None) -> Refit:
        """The search of a single fit. It goes on from `seen` too, if that is higher."""
        engine = self.engine.with_scores(y)
        design = engine.design
        if not _has_usable_spread(design, y):
            return Refit.failed(design, _unusable(y))
        scales = Scales(design)
        try:
            outcome = search(engine, scales, progress=False)
            if seen is not None and seen.loglik > outcome.summit.point.loglik + SAME_HEIGHT:
                outcome = search(engine, scales, scales.lifted(seen.theta), progress=False)
        except DataError as error:
            return Refit.failed(design, str(error))
        engine = outcome.engine
        summit, loglik, unit_cov, _ = refine(engine, scales, outcome.summit)
        theta, given = summit.point.theta, summit.point.given._replace(unit_cov=unit_cov)
        beta = design.users_beta(given.beta, given.beta_cov)
        refit = Refit(loglik, len(summit.history), "", theta, *beta, self.effects.moments(given))
        if len(collapsed_measures(design, scales, theta, engine.held_beta)):
            return replace(refit, failure="The residual covariance is singular.")
        if not summit.converged or engine.worst_solve_error > 1:
            return replace(refit, failure="The search did not converge.")
        return refit


def refit_all(
    engine: Engine, theta: Theta, columns: Iterable[Scores], n: int, progress: bool | None
) -> Iterator[Refit]:
    # A column that is not finite is marked as failed, which says more than NumPy would.
    with blas_threads(), np.errstate(invalid="ignore", over="ignore"):
        yield from counting(Refitter(engine, theta).refit(columns), n, "refitting", progress)


def _highest(ends: Ends, row: int) -> _Best:
    start = (ends.loglik[row] + SAME_HEIGHT * ends.converged[row]).argmax()
    return _Best(*(each[row, start] for each in ends))


def _has_usable_spread(design: Design, y: Scores) -> bool:
    rounding = 1e-12 * np.abs(y).max()
    return bool(max(1 / LARGEST_SPREAD, rounding) < np.abs(design.y).max() < LARGEST_SPREAD)


def _unusable(y: Scores) -> str:
    if n_bad := int((~np.isfinite(y)).sum()):
        return f"It lacks a finite value for {n_bad:,} of the fit's scores."
    return "Its scores do not vary beyond the fixed effects, or vary too extremely."
