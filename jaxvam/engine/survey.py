"""What a fit will do, settled before anything large is allocated: its plan, solver and devices."""

import functools
from typing import NamedTuple

from jax import Device

from jaxvam.engine.choose import Choice, choose_solver
from jaxvam.engine.devices import find_devices, local_devices
from jaxvam.engine.memory import refuse_oversized_links
from jaxvam.engine.planning import make_plan
from jaxvam.model.design import Design
from jaxvam.model.pairs import Pairs, count_pairs
from jaxvam.options.fitting import RunOptions
from jaxvam.options.plan import Plan
from jaxvam.solvers.dense.clusters import find_clusters


class Survey(NamedTuple):
    pairs: Pairs
    plan: Plan
    choice: Choice
    devices: list[Device]  # that the solver will run on


def survey(design: Design, options: RunOptions, plan: Plan | None = None) -> Survey:
    """Count H's pairs, make the plan unless it is given, and choose the solver and its devices."""
    devices = find_devices(options.device)
    local = local_devices(devices)
    if design.events is not None:  # a record's events may fill any block, so they cannot be split
        devices = local[:1]
    refuse_oversized_links(design)
    pairs = count_pairs(design)
    clusters = functools.cache(lambda: find_clusters(pairs))
    plan = plan or make_plan(design, pairs, options, clusters)
    choice = choose_solver(design, pairs, options, plan, clusters, local[0], len(devices))
    return Survey(pairs, plan, choice, devices if choice.name == "cg" else local[:1])
