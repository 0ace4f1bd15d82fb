"""From a finished search to the estimates, with their Monte Carlo error under CG."""

import numpy as np
from jaxtyping import Float

from jaxvam.engine.engine import Engine
from jaxvam.inference.findings import Estimates
from jaxvam.inference.identification import FlatDirections, unidentified
from jaxvam.search.chart import Scales
from jaxvam.search.loop import Outcome, Summit
from jaxvam.solvers.cg.solver import PROBE_TOLERANCE

N_REPLICATES = 6  # further E-steps with fresh probes, after CG has converged


def conclude(engine: Engine, scales: Scales, outcome: Outcome) -> Estimates:
    design, summit = engine.design, outcome.summit
    point, local = summit.point, summit.local
    posterior, theta = point.posterior, point.theta
    step, remaining_gain = local.newton
    is_newton = summit.converged and engine.options.method != "em"
    ranks = local.chart.ranks(step if is_newton else None)
    n_scores = len(design.y)
    flat = FlatDirections(local.chart, local.overlap, n_scores)

    loglik, own_cov = point.loglik, np.asarray(posterior.own_cov)
    errors: dict[str, float] = {}
    if not engine.is_exact:
        within = local.chart.within(ranks)
        informed = FlatDirections(local.chart, local.overlap, n_scores, within).informed
        loglik, own_cov, errors = _replicate(engine, summit, informed)
    basis = design.beta_basis
    confounded, baseless = unidentified(scales, theta, flat, ranks)
    return Estimates(
        theta=theta,
        beta=design.beta_offset + basis @ np.asarray(posterior.beta),
        beta_cov=basis @ np.asarray(posterior.beta_cov) @ basis.T,
        mean=np.asarray(posterior.mean),
        own_cov=own_cov,
        shift=np.asarray(posterior.solved)[:, :, :-1] @ np.linalg.inv(basis),
        confounded=confounded,
        baseless=baseless,
        ranks=ranks,
        loglik=loglik,
        converged=summit.converged,
        remaining_gain=remaining_gain,
        solver=engine.name,
        monte_carlo_error=errors,
        history=list(summit.history),
        starts=outcome.starts,
    )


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
