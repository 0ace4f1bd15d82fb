"""What the E-step asks of a solver."""

from typing import Any, NamedTuple, Protocol

from jax import Array
from jaxtyping import Float

# H or H⁻¹ on the pattern of H, in the order of `model.pairs.Pairs`.
Blocks = Float[Array, "pairs width width"]
# Columns with one row for each latent effect; padding stays zero.
Vectors = Float[Array, "units width columns"]


class Solution(NamedTuple):
    value: Vectors
    miss: Float[Array, ""]  # the worst residual over its tolerance; above 1 the solve failed


class Inversion(NamedTuple):
    factor: Any  # whatever `solve` needs
    solution: Solution
    logdets: Float[Array, " probes"]  # log det H; one estimate per probe, or the exact value
    inverse: Blocks


class Solver(Protocol):
    """A pytree of index arrays, made once for a pattern, with pure methods."""

    def invert(self, data: Blocks, rhs: Vectors, guess: Vectors | None, key: Any) -> Inversion:
        """Factor H = I + `data` and solve for `rhs`. Exact solvers ignore `guess` and `key`."""

    def solve(self, factor: Any, rhs: Vectors, guess: Vectors | None, tolerance: float) -> Solution:
        """H⁻¹ rhs, with the factor in hand."""


class Cost(NamedTuple):
    """A prediction, made before anything large is allocated."""

    seconds: float  # for one iteration
    memory: float  # bytes
