"""How much memory is free, and how much a fit will need."""

import contextlib
import ctypes
import re
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import psutil
from jax import Device
from jax.errors import JaxRuntimeError

from jaxvam.em.chunks import largest_chunk
from jaxvam.engine.cgroups import headrooms
from jaxvam.errors import DataError
from jaxvam.model.design import Design
from jaxvam.model.pairs import Pairs

# The bytes that the compiler and the report take, for each effort.
COMPILING = {"least": 1e8, "quick": 2e8, "large": 2e8}
SAMPLED_SLOTS = 200  # whose pairs are counted, to predict those of all


def available_memory(device: Device | None = None) -> float:
    """Return the bytes free on a GPU or, on the host, within any cgroup's limit and ulimit."""
    if device and device.platform != "cpu" and (stats := device.memory_stats()):
        return stats["bytes_limit"] - stats["bytes_in_use"]
    process = psutil.Process()
    used = process.memory_info()
    limits = [psutil.virtual_memory().available, *headrooms(used.rss)]
    if hasattr(psutil, "RLIMIT_AS"):
        address_space = process.rlimit(psutil.RLIMIT_AS)[0]
        if address_space != psutil.RLIM_INFINITY:
            limits.append(address_space - used.vms)
    return max(0, min(limits))


@contextlib.contextmanager
def as_memory_error() -> Iterator[None]:
    """Raise a MemoryError, with advice, in place of the RuntimeError by which XLA reports one."""
    try:
        yield
    except JaxRuntimeError as error:
        if not re.search("RESOURCE_EXHAUSTED|[Oo]ut of memory|MemoryError", str(error)):
            raise
        raise MemoryError("Out of memory. Try solver='cg', or a simpler persistence=.") from error


def share_of_memory_maps() -> float:
    """Return the share that is in use of the memory maps that Linux allows; 0 on other systems."""
    try:
        most = int(Path("/proc/sys/vm/max_map_count").read_bytes())
        return Path("/proc/self/maps").read_bytes().count(b"\n") / most
    except OSError:
        return 0.0


def release_freed_memory() -> None:
    """Give back the memory that glibc keeps once freed, which XLA's large arrays never reuse."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def gigabytes(size: float) -> str:
    return f"{size / 1e9:,.{2 if size < 1e10 else 0}f} GB"


def refuse_oversized_links(design: Design) -> None:
    """Refuse a design whose records have so many links that even counting pairs would not fit."""
    links = design.links
    step = 1 + links.shape[1] // SAMPLED_SLOTS
    needed = 50.0 * step * (links[:, ::step].T.tocsr() @ links).nnz
    if needed > (available := available_memory()):
        most_links = np.diff(links.indptr).max()
        raise DataError(
            f"Students have up to {most_links} links each, and pairing them may take "
            f"{gigabytes(needed)}; {gigabytes(available)} is free. Leave out the smallest shares, "
            "or fit parts of the data apart.",
            code="too-large",
        )


def memory_beside_solver(design: Design, pairs: Pairs, n_shards: int, platform: str) -> float:
    """Predict the bytes that the E-step and the average information need on each device."""
    structure, records = design.structure, design.records
    n_places, window = records.grid.shape[1], records.windows.shape[1]
    column = 8.0 * pairs.n_units * pairs.width  # one right-hand side
    solutions = column * (design.n_fixed + 1 + pairs.width)
    kept = 3 * solutions  # of the present point, the last one and the warm start
    of_e_step = 2 * solutions + 16 * pairs.n_padded / n_shards
    chunk = 8.0 * min(np.bincount(records.cohort).max(), largest_chunk(platform)) * n_places
    of_information = (1.5 * column + 4 * chunk) * structure.n_free
    tables = (1.5 * len(records.patterns) + design.ties.shape[1]) * n_places**2
    tables += design.cells.shape[1] * window * pairs.width
    changes = len(records.windows) * len(structure.channels) * window * pairs.width
    small = 8.0 * (6 * tables + changes * structure.n_free + 10 * structure.size**2)
    return _problem_bytes(design, pairs) / n_shards + kept + max(of_e_step, of_information) + small


def _problem_bytes(design: Design, pairs: Pairs) -> float:
    """Predict the size of the `Problem`'s chunks and counts, which the devices divide."""
    records, links = design.records, design.links
    window = records.windows.shape[1]
    n_pairs = len(pairs.row)
    per_record = np.diff(links.indptr).astype(float)
    n_products = np.sum(per_record * (per_record + 1)) / 2  # of two links of one record
    by_link = 1.4 * (30 + 2 * window)  # with the chunks' padding, and the slots' totals
    total = records.grid.size * (8 * (design.n_met + 1) + 10) + by_link * links.nnz
    total += 16 * n_pairs
    if design.units.noise is None:
        total += 24 * min(n_products / 2, n_pairs * len(records.patterns))
    else:  # the counts, what an E-step makes of them, and a weight for each pattern in a count
        n_counts = min(n_products, n_pairs * per_record.mean())
        n_weights = n_counts + (n_products - n_counts) * len(records.patterns) / len(records)
        total += 24 * n_weights + n_counts * (36 + 8 * (window**2 + pairs.width**2))
    if (events := design.events) is not None:  # their chunks, and a second H while it is filled
        n_contacts = np.diff(events.contacts.indptr).astype(float)
        total += 10 * np.sum(n_contacts * (n_contacts + 3)) + 2 * events.weights.nbytes
        total += 20 * links.nnz + 20 * events.grid.size + 24 * pairs.n_padded
    return total


def predicted_peak(needed: float, effort: str) -> float:
    """Predict this process's peak bytes, if it compiles with this effort and allocates `needed`."""
    release_freed_memory()
    return psutil.Process().memory_info().rss + COMPILING[effort] + needed
