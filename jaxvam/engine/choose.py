"""Which solver carries out the plan, from predicted time and memory on this machine."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from jax import Device

from jaxvam.engine import peers
from jaxvam.engine.memory import available_memory, gigabytes, shared_memory
from jaxvam.engine.planning import count_columns
from jaxvam.errors import DataError
from jaxvam.model.design import Design
from jaxvam.model.pairs import Pairs
from jaxvam.options.fitting import RunOptions
from jaxvam.options.plan import Plan
from jaxvam.solvers.base import Cost
from jaxvam.solvers.cg.plan import cg_cost
from jaxvam.solvers.cholmod.host import INSTALL_CHOLMOD, fill_reducing_order, has_cholmod
from jaxvam.solvers.cholmod.solver import cholmod_cost
from jaxvam.solvers.cholmod.supernodes import Elimination, eliminate
from jaxvam.solvers.dense.clusters import Clusters
from jaxvam.solvers.dense.solver import dense_cost

# Only ratios between solvers matter, and the few seconds below which exactness is free.
# The GPU figure is an assumption.
FLOPS_PER_SECOND = {"cpu": 3e10, "gpu": 1e12}
EXACT_IS_FREE_BELOW = 3.0  # seconds an iteration
EXACT_IS_WORTH = 3.0  # times CG's time
TOO_QUICK_TO_COMPARE = 0.1  # seconds an iteration
TOO_LARGE_TO_COMPARE = 200_000  # effects; pricing an exact solver would cost an iteration
SMALL_ENOUGH_FOR_DENSE = 400  # effects


@dataclass(frozen=True)
class Choice:
    name: str
    cost: Cost  # the memory is that of the whole fit, on each device
    analysis: Clusters | Elimination | None  # what the solver's plan is made from


def choose_solver(
    design: Design, pairs: Pairs, options: RunOptions, plan: Plan,
    clusters: Callable[[], Clusters], device: Device, n_devices: int,
) -> Choice:  # fmt: skip
    """It refuses what will not fit, before anything large is allocated."""
    if options.solver == "cholmod" and not has_cholmod():
        raise DataError(INSTALL_CHOLMOD, code="missing-extra")
    on_cpu = device.platform == "cpu"
    speed = FLOPS_PER_SECOND["cpu" if on_cpu else "gpu"]
    # All processes must choose alike, so the poorest sets the terms.
    means = peers.gather("the solver", (available_memory(device), on_cpu and has_cholmod()))
    available, may_factor = map(min, zip(*means, strict=True))

    def priced(
        name: str, cost: Cost, analysis: Clusters | Elimination | None = None, n_shards: int = 1
    ) -> Choice:
        memory = cost.memory + shared_memory(design, pairs, n_shards, device.platform)
        return Choice(name, Cost(cost.seconds, memory), analysis)

    def dense() -> Choice:
        return priced("dense", dense_cost(clusters(), speed), clusters())

    def cholmod(most_flops: float) -> Choice:
        elimination = eliminate(pairs, fill_reducing_order(pairs, False), 2 * most_flops)
        if elimination.complete and elimination.flops > TOO_QUICK_TO_COMPARE * speed:
            second = eliminate(pairs, fill_reducing_order(pairs, True), elimination.flops)
            elimination = second if second.complete else elimination
        return priced("cholmod", cholmod_cost(elimination, FLOPS_PER_SECOND["cpu"]), elimination)

    n_columns, n_free = count_columns(design, plan.probes), design.structure.n_free
    cg = priced(
        "cg",
        cg_cost(pairs, n_columns, n_free, n_devices, speed, device.platform),
        n_shards=n_devices,
    )
    if options.solver == "auto" and pairs.n_effects > TOO_LARGE_TO_COMPARE:
        choice = cg
    elif options.solver == "auto":
        patience = max(EXACT_IS_FREE_BELOW, EXACT_IS_WORTH * cg.cost.seconds)
        exact = []
        if may_factor and pairs.n_effects > SMALL_ENOUGH_FOR_DENSE:
            exact.append(cholmod(patience * speed))
        # Dense is the sparse elimination with less freedom, so it can win only narrowly.
        if not exact or TOO_QUICK_TO_COMPARE < exact[0].cost.seconds <= patience:
            exact.append(dense())
        usable = [c for c in exact if c.cost.seconds <= patience and c.cost.memory <= available]
        choice = min(usable, key=lambda c: c.cost.seconds, default=None) or (
            dense() if plan.is_exact else cg
        )
    elif options.solver == "cholmod":
        # A dense block beyond this many flops is beyond the memory too.
        choice = cholmod(max(1e12, 20 * (available / 32) ** 1.5))
    else:
        choice = dense() if options.solver == "dense" else cg

    unfinished = isinstance(choice.analysis, Elimination) and not choice.analysis.complete
    if choice.cost.memory > available or unfinished:
        remedy = (
            f"Use solver='cg', which needs about {gigabytes(cg.cost.memory)}."
            if choice is not cg and cg.cost.memory <= available
            else "Use a simpler persistence model (rGP, VP), fewer covariates, or more machines."
        )
        raise DataError(
            f"solver={choice.name!r} needs {'more than' if unfinished else 'about'} "
            f"{gigabytes(choice.cost.memory)} of memory for {pairs.n_effects:,} effects, and "
            f"{gigabytes(available)} is free. {remedy}",
            code="too-large",
        )
    peers.agree(solver=choice.name)
    return choice
