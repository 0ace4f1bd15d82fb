"""A design and its solver as arrays on the devices."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Device

from jaxvam.annotations import Tree
from jaxvam.em.chunks import build_chunks
from jaxvam.em.counts import build_counts
from jaxvam.em.event_chunks import build_events
from jaxvam.em.patterns import build_patterns
from jaxvam.em.problem import Problem
from jaxvam.em.shared_rhs import find_shared_rhs
from jaxvam.engine.choose import Choice
from jaxvam.engine.devices import place
from jaxvam.model.design import Design
from jaxvam.model.pairs import Pairs
from jaxvam.options.plan import Plan
from jaxvam.solvers.base import Solver
from jaxvam.solvers.cg.blocks import pack_units
from jaxvam.solvers.cg.plan import count_at_once, pair_share, plan_cg
from jaxvam.solvers.cholmod.host import HostFactor
from jaxvam.solvers.cholmod.solver import plan_cholmod
from jaxvam.solvers.dense.clusters import Clusters
from jaxvam.solvers.dense.solver import plan_dense
from jaxvam.solvers.padding import Padding, shared_padding

MOSTLY_COMPILING = 0.1  # an iteration's predicted seconds, below which rosters share their shapes


class Layout(NamedTuple):
    problem: Problem
    solver: Solver
    padding: Padding
    host_factor: HostFactor | None = None


def lay_out(
    design: Design, pairs: Pairs, choice: Choice, plan: Plan, devices: list[Device]
) -> Layout:
    with jax.enable_x64(True):
        if choice.analysis is None:
            return _for_cg(design, pairs, plan, devices)
        found = _exact(design, pairs, choice, plan, devices[0].platform, Padding())
        if (
            choice.cost.seconds < MOSTLY_COMPILING
            and len(pairs.bands) == 1
            and found.problem.shared_rhs is None
        ):
            padding = shared_padding(
                (design.structure, choice.name, design.n_fixed, plan.nodes, *found.padding.lengths),
                found.padding,
            )
            if padding.lengths != found.padding.lengths:
                found = _exact(design, pairs, choice, plan, devices[0].platform, padding)
        problem, solver = place(lambda _: found[:2], devices)
        return found._replace(problem=problem, solver=solver)


def _for_cg(design: Design, pairs: Pairs, plan: Plan, devices: list[Device]) -> Layout:
    n_shards, longest_row = len(devices), pairs.longest_row
    packing, at_once = (
        pack_units(pairs, design.units.lasting_parent, n_shards),
        count_at_once(pairs, devices[0].platform),
    )

    def build(shard: int) -> tuple[Problem, Solver]:
        share, own = pair_share(pairs, packing, shard, at_once)
        solver = plan_cg(share, packing, longest_row, plan.probes, shard, n_shards, at_once)
        return _problem(
            design, share, plan, own, shard, n_shards, devices[0].platform, Padding()
        ), solver

    problem, solver = place(build, devices)
    return Layout(problem, solver, Padding())


def _exact(
    design: Design, pairs: Pairs, choice: Choice, plan: Plan, platform: str, padding: Padding
) -> Layout:
    if len(pairs.bands) == 1:
        pairs = pairs.part(np.ones(len(pairs.row), bool), [padding("pairs", len(pairs.row))])
    problem = _problem(design, pairs, plan, np.arange(pairs.n_units), 0, 1, platform, padding)
    if isinstance(choice.analysis, Clusters):
        return Layout(problem, plan_dense(pairs, choice.analysis, padding), padding)
    assert choice.analysis is not None
    solver, host_factor = plan_cholmod(pairs, choice.analysis)
    return Layout(problem, solver, padding, host_factor)


def _problem(
    design: Design,
    share: Pairs,
    plan: Plan,
    own: np.ndarray,
    shard: int,
    n_shards: int,
    platform: str,
    padding: Padding,
) -> Problem:
    bands, shared_rhs = build_counts(design, share, own, padding), find_shared_rhs(design)
    chunks: Tree = None
    patterns: Tree = None
    if design.structure.has_scores:
        chunks = build_chunks(design, shard, n_shards, platform, padding)
        patterns = build_patterns(design, padding)
    events = build_events(design, share, plan.nodes, platform, padding) if design.events else None
    held: Tree = None
    if design.units.noise is not None and design.units.noise.depends_on_beta:
        held = (np.zeros(design.n_fixed), np.zeros((design.n_fixed,) * 2))
    return Problem(
        chunks, patterns, bands, shared_rhs, padding("units", share.n_units), n_shards, held, events
    )
