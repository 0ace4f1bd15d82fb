"""Padding each shard's arrays to the largest, since all run one program."""

from collections.abc import Iterable, Sequence

import jax
import numpy as np

from jaxvam.annotations import Tree

BOUNDS = (
    "indptr",
    "entry_bounds",
)  # these arrays are padded with empty rows, and others with zeros

Shapes = Sequence[Sequence[int]]  # of a tree's leaves


def shapes_of(tree: Tree) -> Shapes:
    return [leaf.shape for leaf in jax.tree.leaves(tree)]


def largest(every: Iterable[Shapes]) -> Shapes:
    return [tuple(map(max, zip(*each, strict=True))) for each in zip(*every, strict=True)]


def grown(tree: Tree, shapes: Shapes) -> Tree:
    def grow(path: tuple, leaf: np.ndarray, shape: Sequence[int]) -> np.ndarray:
        if leaf.shape == tuple(shape):
            return leaf
        padded = np.zeros(shape, leaf.dtype)
        padded[tuple(map(slice, leaf.shape))] = leaf
        is_bounds = path and getattr(path[-1], "name", None) in BOUNDS
        return np.maximum.accumulate(padded, -1) if is_bounds else padded

    leaves, layout = jax.tree.flatten_with_path(tree)
    return jax.tree.unflatten(
        layout, [grow(path, leaf, to) for (path, leaf), to in zip(leaves, shapes, strict=True)]
    )
