"""One model fitted to many columns of scores of the same students and tests.

A small problem's columns are searched in batches. Any column that this leaves in doubt, and every
column of a large problem, gets the search of a single fit, without compiling again.
"""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from jaxvam.engine.batches import batches_for
from jaxvam.engine.engine import Engine
from jaxvam.engine.threads import blas_threads
from jaxvam.errors import DataError
from jaxvam.inference.effects import Effects
from jaxvam.inference.findings import Refit
from jaxvam.inference.monte_carlo import refine
from jaxvam.model.design import LARGEST_SPREAD, Design
from jaxvam.search.batched import BatchSearch
from jaxvam.search.collapse import collapsed_measures
from jaxvam.search.geometry.scales import Scales, Theta, deviations
from jaxvam.search.loop import search
from jaxvam.search.progress import counting
from jaxvam.search.stopping import SAME_HEIGHT

LIKE_SCALE = 2.0  # scores whose deviation differs by a larger ratio do not suit the fit's scales

Scores = Float[np.ndarray, " scores"]


def refit_all(
    engine: Engine, theta: Theta, columns: Iterable[Scores], n: int, progress: bool | None
) -> Iterator[Refit]:
    """Yield a refit for each of the `n` columns, in order. `theta` is the fit's estimate."""
    refits = _refits(engine.with_options(method="accelerated"), theta, iter(columns))
    # A column that is not finite is marked as failed, which says more than NumPy would.
    with blas_threads(), np.errstate(invalid="ignore", over="ignore"):
        yield from counting(refits, n, "refitting", progress)


def _refits(engine: Engine, theta: Theta, columns: Iterator[Scores]) -> Iterator[Refit]:
    effects = Effects(engine.design.units)
    if (batches := batches_for(engine)) is None:
        yield from (_refit_alone(engine, effects, y) for y in columns)
        return
    batch_search = BatchSearch(batches, Scales(engine.design), theta)
    while group := list(itertools.islice(columns, batch_search.n_runs)):
        yield from _refit_together(engine, effects, batch_search, group)


def _refit_together(
    engine: Engine, effects: Effects, batch_search: BatchSearch, columns: list[Scores]
) -> Iterator[Refit]:
    scales = batch_search.scales
    designs = [engine.design.with_scores(y) for y in columns]
    suited = [n for n, y in enumerate(columns) if _suits(scales, designs[n], y)]
    if suited:
        ends = batch_search.search(np.array([designs[n].y for n in suited]))
        moments = effects.moments(ends.given)
    for n, (design, y) in enumerate(zip(designs, columns, strict=True)):
        if n not in suited:
            yield _refit_alone(engine, effects, y)
            continue
        row = suited.index(n)
        theta = np.asarray(ends.given.theta[row])
        if ends.converged[row] and not collapsed_measures(design, scales, theta):
            beta = design.users_beta(ends.given.beta[row], ends.given.beta_cov[row])
            yield Refit(ends.loglik[row], ends.n_iter[row], "", theta, *beta, moments[:, row])
        else:
            yield _refit_alone(engine, effects, y, theta, ends.loglik[row])


def _refit_alone(
    engine: Engine, effects: Effects, y: Scores, seen: Theta | None = None, height: float = -np.inf
) -> Refit:
    """Search as a single fit does, and again from `seen` if that ends below `height`.

    `seen` is the θ at which a batch left this column, and `height` its log-likelihood there.
    """
    engine = engine.with_scores(y)
    design = engine.design
    if n_missing := np.count_nonzero(~np.isfinite(y)):
        return Refit.failed(design, f"It lacks a finite value for {n_missing:,} of the scores.")
    if not _has_usable_spread(design, y):
        return Refit.failed(design, "Its scores do not vary about their means, or vary wildly.")
    scales = Scales(design)
    try:
        result = search(engine, scales, progress=False)
        if seen is not None and height > result.optimum.point.loglik + SAME_HEIGHT:
            result = search(engine, scales, scales.lifted(seen), progress=False)
    except DataError as error:
        return Refit.failed(design, str(error))
    engine = result.engine
    optimum, loglik, unit_cov, _ = refine(engine, scales, result.optimum)
    given = optimum.point.given._replace(unit_cov=unit_cov)
    theta = optimum.point.theta
    beta = design.users_beta(given.beta, given.beta_cov)
    refit = Refit(loglik, len(optimum.history), "", theta, *beta, effects.moments(given))
    if collapsed_measures(design, scales, theta, engine.held_beta):
        return replace(refit, failure="The residual covariance is singular.")
    if not optimum.converged or engine.worst_solve_error > 1:
        return replace(refit, failure="The search did not converge.")
    return refit


def _suits(scales: Scales, design: Design, y: Scores) -> bool:
    """Tell whether a column varies about as much as the fit's scores, whose scales a batch uses."""
    if not _has_usable_spread(design, y):
        return False
    ratios = deviations(design) / scales.deviation
    return bool(np.abs(np.log(ratios)).max() < np.log(LIKE_SCALE))


def _has_usable_spread(design: Design, y: Scores) -> bool:
    rounding = 1e-12 * np.abs(y).max()
    return bool(max(1 / LARGEST_SPREAD, rounding) < np.abs(design.y).max() < LARGEST_SPREAD)
