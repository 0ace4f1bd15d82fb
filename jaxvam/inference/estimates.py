"""From a finished search to the estimates, and what is doubtful about them."""

import numpy as np

from jaxvam.engine.engine import Engine
from jaxvam.errors import DataError
from jaxvam.inference import identification
from jaxvam.inference.diagnosis import explain_collapse, unbounded_persistence
from jaxvam.inference.findings import Collapse, Doubts, Estimates
from jaxvam.inference.monte_carlo import refine
from jaxvam.search.collapse import collapsed_measures, overstated_measures
from jaxvam.search.geometry.chart import VANISHED
from jaxvam.search.geometry.scales import Scales, Theta
from jaxvam.search.loop import SearchResult


def conclude(engine: Engine, scales: Scales, search: SearchResult) -> tuple[Estimates, Doubts]:
    """Return the estimates at the search's best point, and the grounds for warnings about them.

    Under CG, more probes are first spent to measure and lower the Monte Carlo error.
    """
    design = engine.design
    optimum, loglik, unit_cov, monte_carlo_error = refine(engine, scales, search.optimum)
    theta, posterior = optimum.point.theta, optimum.point.posterior
    if design.structure.residual.covariance(theta).diagonal().min(initial=0) < 0:
        raise DataError(
            "The measurement errors are larger than all that the model leaves of some test's "
            "scores. Check error= or reliability=, which overstate them.",
            code="bad-error",
        )
    local, chart = optimum.local, optimum.local.chart
    step, remaining_gain = local.newton
    is_at_maximum = optimum.converged and engine.options.method != "em"
    ranks = chart.ranks(step if is_at_maximum else None)
    baseless = identification.baseless_parameters(scales, theta, chart, ranks)
    confounded = identification.confounded_parameters(engine, scales, theta, local, baseless)
    flat = identification.FlatDirections(chart, local.overlap, design, chart.within(ranks))
    unbounded = unbounded_persistence(engine, scales, theta, local, flat)

    def collapse_at(theta: Theta) -> Collapse | None:
        # Rounding can stall the optimiser just short of a singular R.
        least = (VANISHED * (10 if optimum.stalled else 1)) ** 2
        measures = collapsed_measures(design, scales, theta, engine.held_beta, least)
        return explain_collapse(design, measures) if len(measures) else None

    doubts = Doubts(
        stalled=optimum.stalled,
        collapse=collapse_at(theta),
        collapse_elsewhere=None if search.collapse is None else collapse_at(search.collapse),
        overstated=overstated_measures(design, scales, theta).tolist(),
        unbounded=unbounded & ~baseless & ~confounded,
        is_unsettled=search.is_unsettled,
        apart=search.apart,
        worst_solve_error=engine.worst_solve_error,
    )
    engine.worst_solve_error = 0.0  # so that later solves are judged by themselves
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
        converged=optimum.converged and doubts.worst_solve_error <= 1,
        remaining_gain=remaining_gain,
        solver=engine.name,
        monte_carlo_error=monte_carlo_error,
        history=list(optimum.history),
        starts=search.starts,
    )
    return estimates, doubts
