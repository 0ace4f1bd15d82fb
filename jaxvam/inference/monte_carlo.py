"""CG's Monte Carlo error: measuring it, and spending probes to make it small."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxvam.engine.engine import Engine
from jaxvam.inference.identification import FlatDirections
from jaxvam.search.chart import Scales
from jaxvam.search.loop import Summit
from jaxvam.solvers.cg.solver import PROBE_TOLERANCE

N_REPLICATES = 6  # further E-steps with fresh probes, after CG has converged


class Refined(NamedTuple):
    summit: Summit
    loglik: float
    own_cov: Float[np.ndarray, "units width width"]
    errors: dict[str, float]  # empty for an exact solver


def refine(engine: Engine, scales: Scales, summit: Summit) -> Refined:
    point, local = summit.point, summit.local
    if engine.is_exact:
        return Refined(summit, point.loglik, np.asarray(point.posterior.own_cov), {})
    is_newton = summit.converged and engine.options.method != "em"
    within = local.chart.within(local.chart.ranks(local.newton[0] if is_newton else None))
    informed = FlatDirections(local.chart, local.overlap, len(engine.design.y), within).informed
    return Refined(summit, *_replicate(engine, summit, informed))


def _replicate(
    engine: Engine, summit: Summit, informed: Float[np.ndarray, "directions informed"]
) -> tuple[float, np.ndarray, dict[str, float]]:
    """Average fresh probes into the log-likelihood and the variances, and measure their noise.

    The probes that steered the search would flatter the log-likelihood, so they are left out.
    """
    point, design = summit.point, engine.design
    beta = np.asarray(point.posterior.beta) if engine.carries_beta else None
    logliks, scores, own_covs = [], [], []
    for draw in range(1, N_REPLICATES + 1):
        again = engine.evaluate(point.theta, beta, point.posterior.solved, draw)[0]
        logliks.append(again.logliks)
        scores.append(again.score)
        own_covs.append(np.asarray(again.posterior.own_cov))
    directions = informed.T @ summit.local.chart.directions
    information = informed.T @ summit.local.information @ informed
    covariance = np.linalg.pinv(information, hermitian=True)
    # Where each set of probes would have moved the estimates.
    steps = np.array(scores) @ directions.T @ covariance
    parameter_error = steps.std(0, ddof=1) / np.sqrt(np.abs(np.diag(covariance)))
    better = point.theta + steps.mean(0) @ directions
    moved = engine.evaluate(better, beta, point.posterior.solved)[0]

    def current(theta: np.ndarray) -> Float[np.ndarray, "units width"]:
        rows = np.zeros((len(design.structure.terms), design.structure.width))
        for row, term in zip(rows, design.structure.terms, strict=True):
            row[: term.factor.columns] = term.factor.of(theta)[0]
        return rows[design.units.term]

    row = current(point.theta)
    variances = np.stack([np.einsum("ui,uij,uj->u", row, cov, row) for cov in own_covs])
    variance = np.abs(variances.mean(0))
    effect_change = current(better) * np.asarray(moved.posterior.mean)
    effect_change = (effect_change - row * np.asarray(point.posterior.mean)).sum(1)
    every_loglik = np.concatenate(logliks)
    # Stopping the probes' solves short costs the quadrature about their squared residual.
    truncation = PROBE_TOLERANCE**2 * design.units.sizes.sum()
    errors = {
        "loglik": np.hypot(every_loglik.std(ddof=1) / np.sqrt(len(every_loglik)), truncation),
        "variance_parameters": parameter_error.max(),
        "effects": np.sqrt(np.median(effect_change**2 / variance) / 0.455),  # χ²₁'s median
        "std_errors": np.median(variances.std(0, ddof=1) / variance) / 2 / np.sqrt(N_REPLICATES),
    }
    finite = {name: float(value) for name, value in errors.items() if np.isfinite(value)}
    return float(every_loglik.mean()), np.mean(own_covs, axis=0), finite
