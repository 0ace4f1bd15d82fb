"""Padding each shard's arrays to the largest, since all shards run the same compiled code."""

from collections.abc import Iterable, Sequence

import jax
import numpy as np

from jaxvam.annotations import Tree

# Arrays of these names hold the bounds of rows, and are padded with empty rows instead of zeros.
BOUNDS = ("indptr", "entry_bounds")

Shapes = Sequence[Sequence[int]]  # of a tree's leaves


def shapes_of(tree: Tree) -> Shapes:
    return [leaf.shape for leaf in jax.tree.leaves(tree)]


def largest(by_shard: Iterable[Shapes]) -> Shapes:
    """Return, for each leaf, the smallest shape that holds it on every shard."""
    return [tuple(map(max, zip(*shapes, strict=True))) for shapes in zip(*by_shard, strict=True)]


def grown(tree: Tree, shapes: Shapes) -> Tree:
    """Return the tree with each leaf padded to its shape in `shapes`."""

    def grow(path: tuple, leaf: np.ndarray, shape: Sequence[int]) -> np.ndarray:
        if leaf.shape == tuple(shape):
            return leaf
        is_bounds = path and getattr(path[-1], "name", None) in BOUNDS
        spare = [(0, new - old) for old, new in zip(leaf.shape, shape, strict=True)]
        return np.pad(leaf, spare, "edge" if is_bounds else "constant")

    return jax.tree.map_with_path(grow, tree, jax.tree.unflatten(jax.tree.structure(tree), shapes))
