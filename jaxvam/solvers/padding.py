"""Padding arrays to shared lengths, so that code compiled once serves many small designs.

The first design of a model is not padded. If one of like size does not fit those shapes, it gets
larger ones with some to spare, and most later designs fit these. Padding changes only the rounding.
"""

import functools
import math
from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np

# Two designs are of like size if their numbers of these are within this ratio.
COSTLY = ("links", "pairs")
LIKE_SIZE = 2.0


class Padding:
    """The length to which each named axis is padded."""

    def __init__(self, lengths: Mapping[str, int] | None = None) -> None:
        self.lengths = dict(lengths or {})

    def length(self, axis: str, needed: int) -> int:
        """Return the padded length of an axis. A new axis is remembered with what it needs."""
        return max(needed, self.lengths.setdefault(axis, needed))


class _Shapes(NamedTuple):
    needed: dict[str, int]  # the most that was needed by the designs for which these were chosen
    padded: dict[str, int]


@functools.lru_cache(maxsize=256)
def _compiled_for(model: Hashable) -> list[_Shapes]:
    """Return the shapes that this process has used for a model. The caller appends to the list."""
    return []


def shared_padding(model: Hashable, unpadded: Padding) -> Padding:
    """Return the padding for a design with these lengths, reusing compiled shapes if they fit.

    New shapes are remembered, and the first that fit are taken, so a design's shapes never change.
    """
    needed = unpadded.lengths

    def is_alike(shapes: _Shapes) -> bool:
        ratios = (shapes.needed[axis] / needed[axis] for axis in COSTLY if axis in needed)
        return all(1 / LIKE_SIZE <= ratio <= LIKE_SIZE for ratio in ratios)

    alike = list(filter(is_alike, _compiled_for(model)))
    for shapes in alike:
        if all(shapes.padded[axis] >= n for axis, n in needed.items()):
            return Padding(shapes.padded)
    padded = needed
    if alike:
        needed = {axis: max(n, alike[-1].needed[axis]) for axis, n in needed.items()}
        # Small counts vary the most between designs, and cost the least to pad.
        padded = {axis: int(1.25 * n + 1.5 * math.sqrt(n) + 2) for axis, n in needed.items()}
    _compiled_for(model).append(_Shapes(needed, padded))
    return Padding(padded)


def pad(values: np.ndarray, length: int, dtype: type | None = None) -> np.ndarray:
    """Return a copy of `values` with zeros appended along the first axis, up to `length`."""
    padded = np.zeros((length, *values.shape[1:]), dtype or values.dtype)
    padded[: len(values)] = values
    return padded
