"""The `Plan` of a fit. Every limit here counts operations or sizes, and none asks the machine."""

import math
from collections.abc import Callable

import numpy as np

from jaxvam.em.shared_rhs import are_apart
from jaxvam.model.design import Design
from jaxvam.model.pairs import Pairs
from jaxvam.options.fitting import FEWEST_PROBES, MOST_PROBES, RunOptions
from jaxvam.options.plan import Plan
from jaxvam.solvers.cg.plan import cg_work
from jaxvam.solvers.dense.clusters import Clusters

MOST_COUNTED = 20_000  # effects; to count the work of more would itself take a while

# The most work of one iteration...
EXACT = 9e10  # at which "auto" is exact on any install
SAMPLED = 6e8  # at which chains take the dense solver
EXPLORED, PER_PLACE = 1.5e9, 1200  # for extra starts, with the work of each place and parameter
FRESH = 3e10  # at which CG computes its average information anew, however well the last one served
# The most for one observed information, which takes four iterations' work for each parameter.
OBSERVED_ERRORS, OBSERVED_STEPS = 3.6e12, 6e10

# The work that intervals "where needed" may spend on draws of θ, with that of each place.
INTERVAL_BUDGET, PER_DRAWN_PLACE, DRAWS = 1e10, 1e4, (8, 16, 32)

EXTRA_STARTS = 60
SPARE_NODES = 1.2  # they are counted for so many times the variance
LAPLACE = 4  # an E-step with events is about so many without
PROBE_BUDGET = 400_000  # probes times effects: the noise in θ falls with either
# A school is too large for one of CG's blocks, so its part's score needs more probes. They add
# little beside the lagged model's many slopes, each of which is a right-hand side too.
FEWEST_FOR_SCHOOLS = 64
DRAW_BUDGET = 8_000_000  # draws times scores: a large roster's errors are pooled over many effects


def make_plan(
    design: Design, pairs: Pairs, options: RunOptions, clusters: Callable[[], Clusters]
) -> Plan:
    n_scores, n_free, events = design.n_observations, design.structure.n_free, design.events
    work = clusters().flops if pairs.n_effects <= MOST_COUNTED else math.inf
    fewest = (
        FEWEST_FOR_SCHOOLS
        if any(term.is_shared_part for term in design.structure.terms)
        else FEWEST_PROBES
    )
    probes = options.probes or int(np.clip(PROBE_BUDGET // pairs.n_effects, fewest, MOST_PROBES))
    by_cg = cg_work(pairs, count_columns(design, probes), n_free)
    is_exact = work <= EXACT if options.solver == "auto" else options.solver != "cg"
    observed = 4 * n_free * work if is_exact else math.inf
    iteration = (work if is_exact else by_cg) + PER_PLACE * design.records.grid.size * n_free
    affordable = INTERVAL_BUDGET / (work + PER_DRAWN_PLACE * design.records.grid.size)
    draws = max((n for n in DRAWS if n <= affordable), default=0) * (options.intervals == "auto")
    nodes = 1
    if events is not None:
        observed *= 1 + design.n_fixed / n_free
        iteration, draws = LAPLACE * iteration, 0
        nodes = count_nodes(design, SPARE_NODES * events.shared_deviation**2)
    is_reused = not is_exact and by_cg > FRESH
    return Plan(
        work=work if math.isfinite(work) else None,
        is_exact=is_exact,
        intervals="integrated"
        if options.intervals == "integrated"
        else ("where needed" if draws else "plug-in"),
        information="observed" if observed < OBSERVED_ERRORS else "average",
        steps="observed" if observed < OBSERVED_STEPS else ("reused" if is_reused else "average"),
        n_starts=options.n_starts,
        extra_starts=EXTRA_STARTS * (iteration < EXPLORED),
        probes=probes,
        most_draws=int(np.clip(DRAW_BUDGET // n_scores, 32, 64)),
        nodes=nodes,
        draws=draws,
    )


def count_nodes(design: Design, variance: float) -> int:
    """They give a record's log-probability within 3e-5, if its events share that variance."""
    assert design.events is not None
    most = int((design.events.grid >= 0).sum(1).max())
    return 1 if most == 1 else math.ceil(4.5 + 4 * variance * most)


def count_columns(design: Design, n_probes: int) -> int:
    """CG's right-hand sides in one E-step."""
    n_columns = design.n_fixed + 1
    if are_apart(design):  # a cohort seldom meets more cell means than it has places
        n_met = design.records.grid.shape[1] + design.n_met + 1
        if (events := design.events) is not None:
            n_met += events.grid.shape[1] + events.rest.shape[1]
        n_columns = min(n_columns, n_met)
    return n_probes + n_columns
