"""Making the `Plan` of a fit. Every limit here counts sizes or *work*, in flops.

No limit depends on the machine, so that the same data and options get the same statistics
everywhere.
"""

import math
from collections.abc import Callable
from typing import Final

import numpy as np

from jaxvam.model.design import Design
from jaxvam.model.pairs import Pairs
from jaxvam.options.fitting import FEWEST_PROBES, MOST_PROBES, RunOptions
from jaxvam.options.plan import Plan
from jaxvam.solvers.cg.plan import cg_work
from jaxvam.solvers.dense.clusters import Clusters

MOST_COUNTED = 20_000  # effects; to count the work of more would itself take a while

# The most work of one iteration...
EXACT = 9e10  # at which "auto" is exact on any install
SAMPLED = 6e8  # at which sampling θ takes the dense solver
EXPLORED = 1.5e9  # at which the search may add starts of its own
FRESH = 3e10  # at which CG computes its average information anew, however well the last one served
# The most work of one observed information, which takes four iterations for each parameter...
OBSERVED_ERRORS = 3.6e12  # for the standard errors
OBSERVED_STEPS = 6e10  # for steering the search
INTERVAL_BUDGET = 1e10  # the work that intervals "where needed" may spend on draws of θ
DRAWS = (8, 16, 32)
FEW_MEMBERS = 16  # in some subject; an exact fit then draws, whatever that costs
# Beside the solver's, the work for each place of a record...
PER_PLACE = 1200  # in an iteration, for each parameter
PER_DRAWN_PLACE = 1e4  # in one draw of θ

LEAN = 300_000  # columns of X times effects, from which a lean E-step repays a further program
EXTRA_STARTS = 60
SPARE_NODES = 1.2  # the quadrature's nodes are counted for so many times the expected variance
LAPLACE = 4  # an E-step with events costs about so many plain E-steps
PROBE_BUDGET = 400_000  # probes times effects: the noise in θ falls with either
FEWEST_FOR_HUBS = 16  # probes, since the gradient in a hub's variance is the noisiest
DRAW_BUDGET = 8_000_000  # sets of probes times scores: large data pools its errors over effects


def make_plan(
    design: Design, pairs: Pairs, options: RunOptions, clusters: Callable[[], Clusters]
) -> Plan:
    """Decide what a fit can afford. `clusters` runs the dense solver's analysis, if needed."""
    n_free = design.structure.n_free
    n_places = design.records.grid.size
    work = clusters().flops if pairs.n_effects <= MOST_COUNTED else math.inf
    is_exact = work <= EXACT if options.solver == "auto" else options.solver != "cg"
    fewest = FEWEST_FOR_HUBS if pairs.hub_size else FEWEST_PROBES
    probes = options.probes or int(np.clip(PROBE_BUDGET // pairs.n_effects, fewest, MOST_PROBES))
    solver_work = work if is_exact else cg_work(pairs, design.n_fixed + 1 + probes + n_free)
    iteration_work = solver_work + PER_PLACE * n_places * n_free
    observed_work = 4 * n_free * work if is_exact else math.inf
    draws = 0
    nodes = 1
    if design.events is not None:
        observed_work *= 1 + design.n_fixed / n_free
        iteration_work *= LAPLACE
        nodes = count_nodes(design, SPARE_NODES * design.events.shared_deviation**2)
    if options.intervals == "auto":
        affordable = INTERVAL_BUDGET / (work + PER_DRAWN_PLACE * n_places)
        draws = max((n for n in DRAWS if n <= affordable), default=0)
        # Weak evidence may show no variance at all, and plug-in intervals then have no width.
        if not draws and is_exact and _may_be_weak(design):
            draws = DRAWS[0]
    unless_integrated: Final = "where needed" if draws else "plug-in"
    unless_observed: Final = "reused" if not is_exact and solver_work > FRESH else "average"
    return Plan(
        work=work if math.isfinite(work) else None,
        is_exact=is_exact,
        intervals="integrated" if options.intervals == "integrated" else unless_integrated,
        information="observed" if observed_work < OBSERVED_ERRORS else "average",
        steps="observed" if observed_work < OBSERVED_STEPS else unless_observed,
        n_starts=options.n_starts,
        extra_starts=EXTRA_STARTS if iteration_work < EXPLORED else 0,
        probes=probes,
        most_draws=int(np.clip(DRAW_BUDGET // design.n_observations, 32, 64)),
        nodes=nodes,
        draws=draws,
    )


def _may_be_weak(design: Design) -> bool:
    """Tell whether the fit has few members, or has events, which say little of each member."""
    return design.events is not None or _fewest_members(design) < FEW_MEMBERS


def _fewest_members(design: Design) -> int:
    """Return the least number of members that the first component has in a subject with scores."""
    links = design.units.model.components[0].own_links()
    has_member = np.zeros((design.units.model.tests.n_subjects, len(links.names)), bool)
    has_member[links.subject, links.member] = True
    counts = has_member.sum(1)[design.structure.timetable.subjects]
    return int(counts[counts > 0].min(initial=FEW_MEMBERS))


def count_nodes(design: Design, variance: float) -> int:
    """Return the quadrature nodes that give a record's log-probability within 3e-5.

    `variance` is that of the part which a record's events share.
    """
    assert design.events is not None
    most_events = int((design.events.grid >= 0).sum(1).max())
    return 1 if most_events == 1 else math.ceil(4.5 + 4 * variance * most_events)


def pays_to_be_lean(design: Design, options: RunOptions) -> bool:
    """Tell whether CG's search should leave the columns of X out of its E-steps."""
    is_large = design.n_fixed * design.units.sizes.sum() > LEAN
    return design.holds_beta and is_large and not design.structure.reml and options.method != "em"
