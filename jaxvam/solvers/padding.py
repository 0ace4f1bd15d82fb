"""Lengths to pad a roster's arrays to, so that one compiled program serves many rosters.

The first roster of a model is not padded. One of like size that does not fit its shapes gets larger
ones with some to spare, and most later ones fit those. Padding changes only the rounding.
"""

import functools
import math
from collections.abc import Hashable, Mapping
from typing import NamedTuple

# Rosters are alike if these lengths are within this ratio.
COSTLY, LIKE_SIZE = ("links", "pairs"), 2.0


class Padding:
    def __init__(self, lengths: Mapping[str, int] | None = None) -> None:
        self.lengths = dict(lengths or {})

    def __call__(self, name: str, needed: int) -> int:
        """The length to pad to. One that is not yet known becomes what is needed."""
        return max(needed, self.lengths.setdefault(name, needed))


class _Known(NamedTuple):
    needed: dict[str, int]  # the most that the rosters behind it did
    lengths: dict[str, int]


@functools.lru_cache(maxsize=256)
def _compiled_for(model: Hashable) -> list[_Known]:
    return []


def _with_spare(length: int) -> int:
    """Small counts vary the most from roster to roster, and cost the least."""
    return int(1.25 * length + 1.5 * math.sqrt(length) + 2)


def shared_padding(model: Hashable, own: Padding) -> Padding:
    """The first that fits, so that a roster always gets the same one in a process."""
    known, needed = _compiled_for(model), own.lengths
    costly = [name for name in COSTLY if name in needed]
    alike = [
        each
        for each in known
        if all(1 / LIKE_SIZE <= each.needed[name] / needed[name] <= LIKE_SIZE for name in costly)
    ]
    for _, lengths in alike:
        if all(lengths[name] >= length for name, length in needed.items()):
            return Padding(lengths)
    if alike:
        needed = {name: max(length, alike[-1].needed[name]) for name, length in needed.items()}
    known.append(
        _Known(needed, {name: _with_spare(n) if alike else n for name, n in needed.items()})
    )
    return Padding(known[-1].lengths)
