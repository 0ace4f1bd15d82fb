"""Array arithmetic that runs alike in NumPy and in JAX."""

from collections.abc import Sequence
from types import ModuleType
from typing import Any, TypeAlias

from jaxtyping import Bool, Float

Array: TypeAlias = Any  # NumPy's or JAX's

Flag = Bool[Array, ""]
Scalar = Float[Array, ""]
Parameters = Float[Array, " theta"]  # θ, or a gradient with respect to it
Vector = Float[Array, " directions"]
Matrix = Float[Array, "directions directions"]
Directions = Float[Array, "directions theta"]


def namespace(array: Array) -> ModuleType:
    """Return `numpy` or `jax.numpy`, whichever the array belongs to."""
    return array.__array_namespace__()


def matvec(matrix: Array, vector: Array) -> Array:
    return (matrix @ vector[..., None])[..., 0]


def dot(first: Array, second: Array) -> Array:
    return (first * second).sum(-1)


def norm(vector: Array) -> Array:
    return dot(vector, vector) ** 0.5


def outer(first: Array, second: Array) -> Array:
    return first[..., :, None] * second[..., None, :]


def diagonal_matrix(vector: Array) -> Array:
    return vector[..., None] * namespace(vector).eye(vector.shape[-1])


def block_diagonal(squares: Sequence[Array]) -> Array:
    xp = namespace(squares[0])
    size = sum(square.shape[-1] for square in squares)
    rows = []
    start = 0
    for square in squares:
        stop = start + square.shape[-1]
        zeros = xp.zeros((*square.shape[:-1], size))
        rows.append(xp.concatenate([zeros[..., :start], square, zeros[..., stop:]], -1))
        start = stop
    return xp.concatenate(rows, -2)
