"""How much memory is free, and how much a fit will need."""

import ctypes
import sys

import numpy as np
import psutil
from jax import Device

from jaxvam.em.chunks import LARGEST_CHUNK
from jaxvam.engine.cgroups import headrooms
from jaxvam.errors import DataError
from jaxvam.model.design import Design
from jaxvam.model.pairs import Pairs


def available_memory(device: Device | None = None) -> float:
    """Bytes that a fit may use: the least of free memory, a cgroup's limit and a ulimit."""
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


def release_freed_memory() -> None:
    """glibc keeps what reading and compiling have freed, and XLA's large arrays never reuse it."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def gigabytes(size: float) -> str:
    return f"{size / 1e9:,.{2 if size < 1e10 else 0}f} GB"


def refuse_oversized_roster(n_records: int, n_places: int, n_covariates: int) -> None:
    needed = 8.0 * 3 * n_records * n_places * (n_covariates + 1)
    if needed > (available := available_memory()):
        raise DataError(
            f"{n_records:,} students by {n_places} scores by {n_covariates} covariates need about "
            f"{gigabytes(needed)}, and {gigabytes(available)} is free. Use fewer covariates, or "
            "fit parts of the data apart."
        )


def refuse_oversized_links(design: Design) -> None:
    """Counting the pairs is itself large when students have very many teachers."""
    per_student = np.diff(design.links.indptr).astype(float)
    most_pairs = float(len(design.units.slot_unit)) ** 2 * len(design.records.patterns)
    needed = 50 * min(np.square(per_student).sum(), most_pairs)  # `@` would wake BLAS threads
    if needed > (available := available_memory()):
        raise DataError(
            f"Students have up to {per_student.max():.0f} links each, and pairing them may take "
            f"{gigabytes(needed)}; {gigabytes(available)} is free. Leave out the smallest shares, "
            "or fit parts of the data apart."
        )


def shared_memory(design: Design, pairs: Pairs, n_shards: int) -> float:
    """What the E-step and the average information need, whichever the solver."""
    structure, records = design.structure, design.records
    n_columns, n_places = structure.n_free + design.n_fixed, records.grid.shape[1]
    in_window = records.windows.shape[1] * pairs.width
    tables = (len(records.patterns) + design.ties.shape[1]) * n_places**2
    tables += design.cells.shape[1] * in_window
    scores = records.grid.size * (design.columns.shape[1] + 2) + 6 * design.links.nnz
    divided = scores + 3 * pairs.n_padded + 3 * design.links.nnz * 2
    chunk = min(len(records), LARGEST_CHUNK["cpu"]) * n_places
    whole = 3 * (pairs.width * pairs.n_units + chunk) * n_columns + 6 * tables
    whole += len(records.windows) * len(structure.channels) * in_window * structure.n_free
    return 8.0 * (divided / n_shards + whole + 10 * structure.size**2)
