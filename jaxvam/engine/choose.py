"""Choosing the solver that carries out the plan, by predicted time and memory on this machine."""

from collections.abc import Callable
from dataclasses import dataclass

from jax import Device

from jaxvam.engine import peers
from jaxvam.engine.memory import available_memory, gigabytes, memory_beside_solver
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
    name: str  # "dense", "cholmod" or "cg"
    cost: Cost  # the memory is that of the whole fit, on each device
    analysis: Clusters | Elimination | None  # what an exact solver's index arrays are made from


def choose_solver(
    design: Design,
    pairs: Pairs,
    options: RunOptions,
    plan: Plan,
    clusters: Callable[[], Clusters],
    device: Device,
    n_devices: int,
) -> Choice:
    """Return the solver that was asked for or, for "auto", an exact one unless CG is much faster.

    A solver that will not fit in memory is refused here, before anything large is allocated.
    `clusters` runs the dense solver's analysis, which is slow, and so is called only if needed.
    """
    if options.solver == "cholmod" and not has_cholmod():
        raise DataError(INSTALL_CHOLMOD, code="missing-extra")
    on_cpu = device.platform == "cpu"
    speed = FLOPS_PER_SECOND["cpu" if on_cpu else "gpu"]
    # All processes must choose alike, so the poorest sets the terms.
    resources = peers.gather("the solver", (available_memory(device), on_cpu and has_cholmod()))
    available, may_use_cholmod = map(min, zip(*resources, strict=True))

    def priced(name: str, cost: Cost, analysis: Clusters | Elimination | None) -> Choice:
        n_shards = n_devices if name == "cg" else 1
        memory = cost.memory + memory_beside_solver(design, pairs, n_shards, device.platform)
        return Choice(name, Cost(cost.seconds, memory), analysis)

    def dense() -> Choice:
        return priced("dense", dense_cost(clusters(), speed), clusters())

    def cholmod(most_flops: float) -> Choice:
        elimination = eliminate(pairs, fill_reducing_order(pairs, thorough=False), 2 * most_flops)
        if elimination.complete and elimination.flops > TOO_QUICK_TO_COMPARE * speed:
            better = eliminate(pairs, fill_reducing_order(pairs, thorough=True), elimination.flops)
            elimination = better if better.complete else elimination
        return priced("cholmod", cholmod_cost(elimination, FLOPS_PER_SECOND["cpu"]), elimination)

    def fastest_exact(most_seconds: float) -> Choice | None:
        exact = []
        is_block_diagonal = len(pairs.row) == pairs.n_units
        if may_use_cholmod and pairs.n_effects > SMALL_ENOUGH_FOR_DENSE and not is_block_diagonal:
            exact.append(cholmod(most_seconds * speed))
        # Dense is the sparse elimination with less freedom, so it can win only narrowly.
        if not exact or TOO_QUICK_TO_COMPARE < exact[0].cost.seconds <= most_seconds:
            exact.append(dense())
        usable = [c for c in exact if c.cost.seconds <= most_seconds and c.cost.memory <= available]
        return min(usable, key=lambda choice: choice.cost.seconds, default=None)

    n_solves = (design.n_fixed + 1 + plan.probes, design.structure.n_free)
    choice = cg = priced("cg", cg_cost(pairs, *n_solves, n_devices, speed, device.platform), None)
    if options.solver == "dense":
        choice = dense()
    elif options.solver == "cholmod":
        # A dense block beyond this many flops is beyond the memory too.
        choice = cholmod(max(1e12, 20 * (available / 32) ** 1.5))
    elif options.solver == "auto" and pairs.n_effects <= TOO_LARGE_TO_COMPARE:
        most_seconds = max(EXACT_IS_FREE_BELOW, EXACT_IS_WORTH * cg.cost.seconds)
        choice = fastest_exact(most_seconds) or (dense() if plan.is_exact else cg)
    is_priced = not isinstance(choice.analysis, Elimination) or choice.analysis.complete
    if choice.cost.memory > available or not is_priced:
        remedy = (
            "Fit parts of the data apart, use more machines, or take a simpler model: "
            "persistence='ZP' with prior=2 in place of the ratings model, or 'VP' in place of 'GP'."
        )
        if cg.cost.memory <= available:
            remedy = f"Use solver='cg', which needs about {gigabytes(cg.cost.memory)}."
        raise DataError(
            f"solver={choice.name!r} needs {'about' if is_priced else 'more than'} "
            f"{gigabytes(choice.cost.memory)} of memory for {pairs.n_effects:,} effects, and "
            f"{gigabytes(available)} is free. {remedy}",
            code="too-large",
        )
    peers.agree(solver=choice.name)
    return choice
