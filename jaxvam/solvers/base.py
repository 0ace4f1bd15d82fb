"""What the E-step asks of a solver."""

from typing import NamedTuple, Protocol, runtime_checkable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, UInt8

from jaxvam.annotations import Tree

# H or H⁻¹ on the pattern of H, band by band, in the order of `model.pairs.Pairs`.
Blocks = tuple[Float[Array, "_pairs _rows _columns"], ...]
# Columns with one row for each latent effect; padding stays zero.
Vectors = Float[Array, "units width columns"]
Signs = UInt8[Array, "units width bytes"]  # a random bit for each effect and probe


class Solution(NamedTuple):
    value: Vectors
    solve_error: Float[Array, ""]  # the worst residual over its tolerance; above 1 the solve failed


class Inversion(NamedTuple):
    factor: Tree  # whatever `solve` needs
    solution: Solution
    logdets: Float[Array, " probes"]  # log det H; one estimate per probe, or the exact value
    inverse: Blocks


@runtime_checkable
class Solver(Protocol):
    """A pytree of index arrays, made once for a pattern, with pure methods."""

    def invert(
        self, data: Blocks, rhs: Vectors, guess: Vectors | None, signs: Signs | None
    ) -> Inversion:
        """Factor H = I + `data` and solve for `rhs`. Exact solvers ignore `guess` and `signs`."""

    def solve(self, factor: Tree, rhs: Vectors, tolerance: ArrayLike) -> Solution:
        """H⁻¹ rhs, with the factor in hand."""


class Cost(NamedTuple):
    """A prediction, made before anything large is allocated."""

    seconds: float  # for one iteration
    memory: float  # bytes


def end_to_end(blocks: Blocks) -> Float[Array, " entries"]:
    return jnp.concatenate([band.ravel() for band in blocks])


def in_bands(flat: Float[Array, " entries"], like: Blocks) -> Blocks:
    parts = jnp.split(flat, np.cumsum([band.size for band in like])[:-1])
    return tuple(part.reshape(band.shape) for part, band in zip(parts, like, strict=True))
