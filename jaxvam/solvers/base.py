"""What the E-step asks of a solver.

A solver works with H = I + Z'R⁻¹Z, the posterior precision of the latent vectors. H has a block for
each pair of units that share a record, and is zero elsewhere. The E-step needs solves with H,
log det H, and the *selected inverse*: the blocks of H⁻¹ at those same pairs.

A unit has at most `width` latent *effects*, and arrays are padded to that width with zeros.
"""

from typing import NamedTuple, Protocol, runtime_checkable

from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, UInt8

from jaxvam.annotations import Tree

# A block for each pair of units, with one array for each band of `model.pairs.Pairs`.
Blocks = tuple[Float[Array, "_pairs _rows _columns"], ...]
Vectors = Float[Array, "units width columns"]  # columns with a row for each latent effect
Signs = UInt8[Array, "units width bytes"]  # a random bit for each effect and each of CG's probes


class Solution(NamedTuple):
    value: Vectors
    solve_error: Float[Array, ""]  # the worst residual over its tolerance; above 1 the solve failed


class Inversion(NamedTuple):
    factor: Tree  # whatever `Solver.solve` needs for further solves with this H
    solution: Solution
    logdets: Float[Array, " probes"]  # log det H: one estimate per probe, or the exact value
    inverse: Blocks  # the selected inverse


@runtime_checkable
class Solver(Protocol):
    """A pytree of index arrays, made once for the sparsity pattern of H, with pure methods."""

    def invert(
        self, blocks: Blocks, rhs: Vectors, guess: Vectors | None, signs: Signs | None
    ) -> Inversion:
        """Factor H = I + `blocks`, solve for `rhs`, and find log det H and the selected inverse.

        CG starts from `guess` and makes its probes from `signs`. Exact solvers ignore both.
        """

    def solve(self, factor: Tree, rhs: Vectors, tolerance: ArrayLike) -> Solution:
        """Return H⁻¹ times `rhs`, from the factor that `invert` gave."""


class Cost(NamedTuple):
    """What a solver is predicted to need, before anything large is allocated."""

    seconds: float  # for one iteration
    memory: float  # bytes
