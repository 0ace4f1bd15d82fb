"""Which solver to use, from predicted time and memory, before anything large is allocated."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from jaxvam.errors import DataError
from jaxvam.model.design import Design
from jaxvam.model.pairs import Pairs
from jaxvam.options import RunOptions
from jaxvam.solvers.base import Cost
from jaxvam.solvers.cg import cg_cost, count_probes
from jaxvam.solvers.cholmod import cholmod_cost
from jaxvam.solvers.cholmod_host import INSTALL_CHOLMOD, fill_reducing_order, has_cholmod
from jaxvam.solvers.clusters import find_clusters
from jaxvam.solvers.dense import dense_cost
from jaxvam.solvers.supernodes import eliminate

# Only ratios between solvers matter, and the few seconds below which exactness is free.
# The GPU figure is an assumption.
FLOPS_PER_SECOND = {"cpu": 3e10, "gpu": 1e12}
EXACT_IS_FREE_BELOW = 3.0  # seconds an iteration
EXACT_IS_WORTH = 3.0  # times CG's time
TOO_QUICK_TO_COMPARE = 0.1  # seconds an iteration
SMALL_ENOUGH_FOR_DENSE = 400  # effects


@dataclass(frozen=True)
class Choice:
    name: str
    cost: Cost  # the memory is that of the whole fit, on each device
    analysis: Any  # what the solver's plan is made from


def available_memory(device: Any = None) -> float:
    """Bytes that a fit may use: the least of free memory, a container's cap and a ulimit."""
    if device and device.platform != "cpu" and (stats := device.memory_stats()):
        return stats["bytes_limit"] - stats["bytes_in_use"]
    process = psutil.Process()
    used = process.memory_info()
    limits = [psutil.virtual_memory().available]
    for cap in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):  # no such file, or "max"
            limits.append(int(Path(cap).read_text()) - used.rss)
    if hasattr(psutil, "RLIMIT_AS"):
        address_space = process.rlimit(psutil.RLIMIT_AS)[0]
        if address_space != psutil.RLIM_INFINITY:
            limits.append(address_space - used.vms)
    return max(0, min(limits))


def gigabytes(size: float) -> str:
    return f"{size / 1e9:,.{2 if size < 1e10 else 0}f} GB"


def refuse_oversized_roster(n_students: int, n_years: int, n_fixed: int) -> None:
    needed = 8.0 * 3 * n_students * n_years * (n_fixed + 1)
    if needed > (available := available_memory()):
        raise DataError(
            f"{n_students:,} students by {n_years} years by {n_fixed} fixed effects need about "
            f"{gigabytes(needed)}, and {gigabytes(available)} is free. Use fewer covariates, or "
            "fit parts of the data apart."
        )


def refuse_oversized_links(design: Design) -> None:
    """Counting the pairs is itself large when students have very many teachers."""
    per_student = np.diff(design.informative_links.indptr).astype(float)
    most_pairs = float(len(design.units.slot_unit)) ** 2 * len(design.patterns)
    needed = 50 * min(np.square(per_student).sum(), most_pairs)  # `@` would wake BLAS threads
    if needed > (available := available_memory()):
        raise DataError(
            f"Students have up to {per_student.max():.0f} links each, and pairing them may take "
            f"{gigabytes(needed)}; {gigabytes(available)} is free. Leave out the smallest shares, "
            "or fit parts of the data apart."
        )


def _shared_memory(design: Design, pairs: Pairs, n_shards: int) -> float:
    """What the E-step and the average information need, whichever the solver."""
    structure, square = design.structure, pairs.width**2
    n_columns = structure.n_free + design.n_fixed
    per_column = structure.n_years * len(design.units.slot_unit) + pairs.width * pairs.n_units
    tables = len(design.patterns) * len(structure.channels) + len(pairs.cells)
    divided = design.columns.size + square * (3 * len(pairs.row) + len(pairs.entry_pair))
    whole = 3 * per_column * n_columns + 6 * tables * structure.n_years * pairs.width
    whole += len(structure.channels) * structure.n_years * pairs.width * structure.n_free
    return 8.0 * (divided / n_shards + whole + 10 * structure.size**2)


def choose_solver(
    design: Design, pairs: Pairs, options: RunOptions, device: Any, n_devices: int
) -> Choice:
    if options.solver == "cholmod" and not has_cholmod():
        raise DataError(INSTALL_CHOLMOD)
    on_cpu = device.platform == "cpu"
    speed = FLOPS_PER_SECOND["cpu" if on_cpu else "gpu"]
    available = available_memory(device)

    def priced(name: str, cost: Cost, analysis: Any = None, n_shards: int = 1) -> Choice:
        memory = cost.memory + _shared_memory(design, pairs, n_shards)
        return Choice(name, Cost(cost.seconds, memory), analysis)

    def dense() -> Choice:
        clusters = find_clusters(pairs)
        return priced("dense", dense_cost(clusters, speed), clusters)

    def cholmod(most_flops: float) -> Choice:
        elimination = eliminate(pairs, fill_reducing_order(pairs, False), 5 * most_flops)
        if elimination.complete and elimination.flops > TOO_QUICK_TO_COMPARE * speed:
            second = eliminate(pairs, fill_reducing_order(pairs, True), elimination.flops)
            elimination = second if second.complete else elimination
        return priced("cholmod", cholmod_cost(elimination, FLOPS_PER_SECOND["cpu"]), elimination)

    n_columns = count_probes(pairs, options.probes) + design.n_fixed + design.structure.n_free
    cg = priced("cg", cg_cost(pairs, n_columns, n_devices, speed), n_shards=n_devices)
    if options.solver == "auto":
        patience = max(EXACT_IS_FREE_BELOW, EXACT_IS_WORTH * cg.cost.seconds)
        exact = []
        if on_cpu and pairs.n_effects > SMALL_ENOUGH_FOR_DENSE and has_cholmod():
            exact.append(cholmod(patience * speed))
        # Dense is the sparse elimination with less freedom, so it can win only narrowly.
        if not exact or TOO_QUICK_TO_COMPARE < exact[0].cost.seconds <= patience:
            exact.append(dense())
        usable = [c for c in exact if c.cost.seconds <= patience and c.cost.memory <= available]
        choice = min(usable, key=lambda c: c.cost.seconds, default=cg)
    elif options.solver == "cholmod":
        # A dense block beyond this many flops is beyond the memory too.
        choice = cholmod(max(1e12, 20 * (available / 32) ** 1.5))
    else:
        choice = dense() if options.solver == "dense" else cg

    unfinished = choice.name == "cholmod" and not choice.analysis.complete
    if choice.cost.memory > available or unfinished:
        remedy = (
            f"Use solver='cg', which needs about {gigabytes(cg.cost.memory)}."
            if choice is not cg and cg.cost.memory <= available
            else "Use a simpler persistence model (rGP, VP), fewer covariates, or more machines."
        )
        raise DataError(
            f"solver={choice.name!r} needs {'more than' if unfinished else 'about'} "
            f"{gigabytes(choice.cost.memory)} of memory for {pairs.n_effects:,} effects, and "
            f"{gigabytes(available)} is free. {remedy}"
        )
    return choice
