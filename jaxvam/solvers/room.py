"""Lengths to pad a roster's arrays to, so that one compiled program serves many rosters.

The first roster of a model is not padded. One of like size that does not fit its shapes gets larger
ones with some to spare, and most later ones fit those. Padding changes only the rounding.
"""

import functools
from collections.abc import Hashable, Mapping

SPARE, LEAST_SPARE = 1.25, 4
LIKE_SIZE = 2.0  # the most by which these lengths may exceed a roster's own:
COSTLY = ("links", "pairs")


class Room:
    def __init__(self, lengths: Mapping[str, int] | None = None) -> None:
        self.lengths = dict(lengths or {})

    def __call__(self, name: str, needed: int) -> int:
        """The length to pad to. One that is not yet known becomes what is needed."""
        return max(needed, self.lengths.setdefault(name, needed))


@functools.lru_cache(maxsize=256)
def _compiled_for(model: Hashable) -> list[dict[str, int]]:
    return []


def shared_room(model: Hashable, own: Room) -> Room:
    """The first that fits, so that a roster always gets the same one in a process."""
    known, needed = _compiled_for(model), own.lengths
    alike = [
        lengths
        for lengths in known
        if all(1 / LIKE_SIZE <= lengths[name] / needed[name] <= LIKE_SIZE for name in COSTLY)
    ]
    for lengths in alike:
        if all(lengths[name] >= length for name, length in needed.items()):
            return Room(lengths)
    if alike:
        needed = {
            name: max(alike[-1][name], int(SPARE * length) + LEAST_SPARE)
            for name, length in needed.items()
        }
    known.append(needed)
    return Room(needed)
