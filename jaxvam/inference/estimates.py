"""From a finished search to the estimates, with their Monte Carlo error under CG."""

import numpy as np

from jaxvam.engine.engine import Engine
from jaxvam.inference.findings import Estimates
from jaxvam.inference.identification import FlatDirections, unidentified
from jaxvam.inference.monte_carlo import refine
from jaxvam.search.chart import Scales
from jaxvam.search.loop import Outcome


def conclude(engine: Engine, scales: Scales, outcome: Outcome) -> Estimates:
    design, (summit, loglik, own_cov, errors) = (
        engine.design,
        refine(engine, scales, outcome.summit),
    )
    point, local = summit.point, summit.local
    posterior, theta = point.posterior, point.theta
    step, remaining_gain = local.newton
    is_newton = summit.converged and engine.options.method != "em"
    ranks = local.chart.ranks(step if is_newton else None)
    n_scores = len(design.y)
    flat = FlatDirections(local.chart, local.overlap, n_scores)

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
