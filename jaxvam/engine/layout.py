"""Turning a design, and the solver chosen for it, into arrays on the devices."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Device

from jaxvam.em.chunks import build_chunks
from jaxvam.em.counts import build_counts
from jaxvam.em.event_chunks import build_events
from jaxvam.em.patterns import build_patterns
from jaxvam.em.problem import Problem
from jaxvam.engine.choose import Choice
from jaxvam.engine.devices import place
from jaxvam.model.design import Design
from jaxvam.model.pairs import Pairs
from jaxvam.options.plan import Plan
from jaxvam.solvers.base import Solver
from jaxvam.solvers.cg.blocks import pack_units
from jaxvam.solvers.cg.plan import pairs_at_once, plan_cg, shard_pairs
from jaxvam.solvers.cholmod.host import HostFactor
from jaxvam.solvers.cholmod.solver import plan_cholmod
from jaxvam.solvers.dense.clusters import Clusters
from jaxvam.solvers.dense.solver import plan_dense
from jaxvam.solvers.padding import Padding, shared_padding

MOSTLY_COMPILING = 0.1  # an iteration's predicted seconds, below which designs share their shapes


class OnDevices(NamedTuple):
    problem: Problem
    solver: Solver
    padding: Padding
    host_factor: HostFactor | None = None  # CHOLMOD's, which must live as long as its solver


def lay_out(
    design: Design, pairs: Pairs, choice: Choice, plan: Plan, devices: list[Device]
) -> OnDevices:
    """Build the E-step's and the solver's arrays, and put them on the devices."""
    with jax.enable_x64(True):
        if choice.analysis is None:
            return _for_cg(design, pairs, plan, devices)
        platform = devices[0].platform
        layout = _for_exact(design, pairs, choice, plan, platform, Padding())
        if choice.cost.seconds < MOSTLY_COMPILING and len(pairs.bands) == 1:
            # That first build has told the lengths. Build again if padding saves a compilation.
            needed = layout.padding
            model = (design.structure, choice.name, design.n_fixed, plan.nodes, *needed.lengths)
            padding = shared_padding(model, needed)
            if padding.lengths != needed.lengths:
                layout = _for_exact(design, pairs, choice, plan, platform, padding)
        problem, solver = place(lambda _: (layout.problem, layout.solver), devices)
        return layout._replace(problem=problem, solver=solver)


def _for_cg(design: Design, pairs: Pairs, plan: Plan, devices: list[Device]) -> OnDevices:
    n_shards = len(devices)
    platform = devices[0].platform
    longest_row = pairs.longest_row
    packing = pack_units(pairs, (design.units.lasting_parent, pairs.hub), n_shards)
    at_once = pairs_at_once(pairs, platform)

    def build(shard: int) -> tuple[Problem, Solver]:
        held, units = shard_pairs(pairs, packing, shard, at_once)
        solver = plan_cg(held, packing, longest_row, plan.probes, shard, n_shards, at_once)
        return _problem(design, held, plan, platform, Padding(), units, shard, n_shards), solver

    problem, solver = place(build, devices)
    return OnDevices(problem, solver, Padding())


def _for_exact(
    design: Design, pairs: Pairs, choice: Choice, plan: Plan, platform: str, padding: Padding
) -> OnDevices:
    if len(pairs.bands) == 1:
        n_pairs = len(pairs.row)
        pairs = pairs.subset(np.ones(n_pairs, bool), [padding.length("pairs", n_pairs)])
    problem = _problem(design, pairs, plan, platform, padding, np.arange(pairs.n_units), 0, 1)
    if isinstance(choice.analysis, Clusters):
        return OnDevices(problem, plan_dense(pairs, choice.analysis, padding), padding)
    assert choice.analysis is not None
    solver, host_factor = plan_cholmod(pairs, choice.analysis)
    return OnDevices(problem, solver, padding, host_factor)


def _problem(
    design: Design,
    pairs: Pairs,
    plan: Plan,
    platform: str,
    padding: Padding,
    units: np.ndarray,
    shard: int,
    n_shards: int,
) -> Problem:
    """Return one shard's `Problem` on the host. It fills the rows of H that belong to `units`."""
    bands = build_counts(design, pairs, units, padding)
    chunks = patterns = events = held = None
    if design.structure.has_scores:
        chunks = build_chunks(design, shard, n_shards, platform, padding)
        patterns = build_patterns(design, padding)
    if design.events:
        events = build_events(design, pairs, plan.nodes, platform, padding)
    if design.holds_beta:
        held = (np.zeros(design.n_fixed), np.zeros((design.n_fixed,) * 2))
    n_units = padding.length("units", pairs.n_units)
    return Problem(chunks, patterns, bands, n_units, n_shards, held, events)
