"""From a finished search to the estimates, and what is doubtful about them."""

import numpy as np

from jaxvam.engine.engine import Engine
from jaxvam.errors import DataError
from jaxvam.inference.diagnosis import explain_collapse, unbounded_persistence
from jaxvam.inference.findings import Collapse, Doubts, Estimates
from jaxvam.inference.identification import (
    FlatDirections,
    baseless_parameters,
    confounded_parameters,
)
from jaxvam.inference.monte_carlo import refine
from jaxvam.search.collapse import collapsed_measures, overstated_measures
from jaxvam.search.geometry.chart import VANISHED
from jaxvam.search.geometry.scales import Scales, Theta
from jaxvam.search.loop import Outcome


def conclude(engine: Engine, scales: Scales, outcome: Outcome) -> tuple[Estimates, Doubts]:
    design = engine.design
    summit, loglik, unit_cov, errors = refine(engine, scales, outcome.summit)
    local, posterior, theta = summit.local, summit.point.posterior, summit.point.theta
    if design.structure.residual.covariance(theta).diagonal().min(initial=0) < 0:
        raise DataError(
            "The measurement errors are larger than all that the model leaves of some test's "
            "scores. Check error= or reliability=, which overstate them.",
            code="bad-error",
        )
    step, remaining_gain = local.newton
    is_newton = summit.converged and engine.options.method != "em"
    ranks = local.chart.ranks(step if is_newton else None)
    baseless = baseless_parameters(scales, theta, local.chart, ranks)
    confounded = confounded_parameters(engine, scales, theta, local, baseless)
    within = FlatDirections(
        local.chart, local.overlap, design.n_observations, local.chart.within(ranks)
    )
    unbounded = (
        unbounded_persistence(engine, scales, theta, local, within) & ~baseless & ~confounded
    )

    def collapse_at(theta: Theta | None) -> Collapse | None:
        # Rounding can stall a climb just short of a singular R.
        least = (VANISHED * (10 if summit.stalled else 1)) ** 2
        if theta is None:
            return None
        measures = collapsed_measures(design, scales, theta, engine.held_beta, least)
        return explain_collapse(design, measures) if len(measures) else None

    worst_solve_error, engine.worst_solve_error = engine.worst_solve_error, 0.0
    doubts = Doubts(
        summit.stalled, collapse_at(theta), collapse_at(outcome.collapse),
        overstated_measures(design, scales, theta).tolist(), unbounded,
        outcome.is_unsettled, outcome.apart, worst_solve_error,
    )  # fmt: skip
    basis = design.beta_basis
    estimates = Estimates(
        theta=theta,
        beta=design.beta_offset + basis @ np.asarray(posterior.beta),
        beta_cov=basis @ np.asarray(posterior.stated_cov) @ basis.T,
        mean=np.asarray(posterior.mean),
        unit_cov=unit_cov,
        shift=np.asarray(posterior.solved)[:, :, :-1] @ np.linalg.inv(basis),
        confounded=confounded,
        baseless=baseless,
        ranks=ranks,
        loglik=loglik,
        converged=summit.converged and worst_solve_error <= 1,
        remaining_gain=remaining_gain,
        solver=engine.name,
        monte_carlo_error=errors,
        history=list(summit.history),
        starts=outcome.starts,
    )
    return estimates, doubts
