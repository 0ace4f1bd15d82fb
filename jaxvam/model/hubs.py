"""*Hubs*: units that are a part of very many effects, as a school's part is.

A hub is all but confounded with the units around it, so CG keeps them in one block.
"""

import numpy as np
from jaxtyping import Int
from scipy import sparse

from jaxvam.data.keys import largest_in_rows
from jaxvam.model.units import Units

MOST_HUBS = 0.99  # a share of the units that have a hub

ByUnit = Int[np.ndarray, " units"]


def find_hubs(units: Units, shared: sparse.csr_array) -> ByUnit:
    """Return the hub that each unit belongs to, or -1. `shared` counts two units' common records.

    Of several kinds of hub, the most numerous counts. A unit belongs to the hub that is a part of
    its effects or, if none is, to the one that it shares most records with. A lasting unit and its
    classes all belong to one hub.
    """
    kinds = [own for own in units.by_term() if own.term.is_shared_part]
    own_hub = np.full(len(units.term), -1)
    if not kinds:
        return own_hub
    hubs = max(kinds, key=lambda own: len(own.keys)).span
    head = np.where(units.lasting_parent < 0, units.parts[:, 0], units.lasting_parent)
    unit, part = np.nonzero((units.parts >= hubs.start) & (units.parts < hubs.stop))
    np.maximum.at(own_hub, head[unit], units.parts[unit, part])
    nearest = largest_in_rows(shared[:, hubs])
    return np.where((own_hub < 0) & (nearest >= 0), hubs.start + nearest, own_hub)[head]


def usual_hub_size(hub: ByUnit, sizes: ByUnit) -> int:
    """Return how many effects nearly every hub has with all its units, or 0 if there is no hub."""
    has_hub = hub >= 0
    if not has_hub.any():
        return 0
    by_hub = np.bincount(hub[has_hub], sizes[has_hub])
    return int(np.quantile(by_hub[hub[has_hub]], MOST_HUBS))
