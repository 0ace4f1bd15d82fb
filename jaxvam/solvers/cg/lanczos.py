"""Preconditioned conjugate gradients on a batch of columns, with Lanczos quadrature.

It solves (M + C)x = b, given products with C and with M⁻¹; M times a direction follows from the
residuals. With M = LL', A = L⁻¹(M + C)L⁻ᵀ and z = L⁻¹b, it also gives z' log(A) z.

CG's coefficients are the Lanczos tridiagonal T, and z' log(A) z ≈ |z|² e₁' log(T) e₁. We take
log T = ∫ [1/(1 + t) − (T + t)⁻¹] dt by the trapezoid rule in log t. At each node, e₁'(T + t)⁻¹e₁
is a sum that grows by one term a step, so T is never stored and may be of any length.
The same recurrence also solves (M + C + σM)x = b at one node σ, with no further product.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

MOST_STEPS = 2000
STEPS_A_TEST = 3  # on a GPU, where the loop's test makes the card wait for the host
_SPACING = 0.6  # the rule's error is about exp(−2π² / spacing)
_SHIFTS = np.exp(np.arange(-36, 30, _SPACING))[:, None]
_NODE = 58
SHIFT = float(_SHIFTS[_NODE, 0])  # σ, about 0.3

Columns = Float[Array, "rows _columns"]


class Iterate(NamedTuple):
    steps: Int[Array, ""]
    solution: Columns
    residual: Columns
    direction: Columns
    weighed: Columns  # M times the direction
    squared: Float[Array, " columns"]  # r'M⁻¹r, for the residual r
    carried: Float[Array, " columns"]  # the last step's part of T's next diagonal entry
    coupling: Float[Array, "shifts columns"]  # T's squared off-diagonal over the last pivot
    weight: Float[Array, "shifts columns"]
    resolvent: Float[Array, "shifts columns"]
    shifted_solution: Float[Array, "rows shifted"]
    shifted_direction: Float[Array, "rows shifted"]
    shrinkage: Float[Array, " shifted"]  # the shifted system's residual over `residual`

    @property
    def log_quadrature(self) -> Float[Array, " columns"]:
        """e₁' log(T) e₁, for the columns that started from zero."""
        return _SPACING * (_SHIFTS * (1 / (1 + _SHIFTS) - self.resolvent)).sum(0)


def conjugate_gradients(
    link: Callable[[Columns], Columns],
    precondition: Callable[[Columns], Columns],
    dot: Callable[[Columns, Columns], Array],
    start: Columns,
    residual: Columns,
    target: Float[Array, " columns"],
    n_shifted: int = 0,
) -> Iterate:
    """Iterate each column until `squared` is at most `target`. `link` multiplies by C.

    The last `n_shifted` columns, which must start from zero, are solved with the shift too.
    """
    last = slice(len(target) - n_shifted, None)

    def step(now: Iterate) -> Iterate:
        active = now.squared > target
        product = now.weighed + link(now.direction)
        # A finished column stands still, so that its result does not depend on the others.
        curvature = jnp.where(active, dot(now.direction, product) / now.squared, 1.0)
        length = jnp.where(active, 1 / curvature, 0.0)
        residual = now.residual - length * product
        correction = precondition(residual)
        squared = dot(residual, correction)
        ratio = jnp.where(active, squared / now.squared, 0.0)
        pivot = curvature + now.carried + _SHIFTS - now.coupling
        coupling = ratio * curvature**2 / pivot
        shifted_length = jnp.where(active, 1 / pivot[_NODE], 0.0)[last]
        shrink = curvature[last] * shifted_length
        return Iterate(
            steps=now.steps + 1,
            solution=now.solution + length * now.direction,
            residual=residual,
            direction=correction + ratio * now.direction,
            weighed=residual + ratio * now.weighed,
            squared=squared,
            carried=ratio * curvature,
            coupling=coupling,
            weight=jnp.where(active, now.weight * coupling / pivot, 0.0),
            resolvent=now.resolvent + jnp.where(active, now.weight / pivot, 0.0),
            shifted_solution=now.shifted_solution + shifted_length * now.shifted_direction,
            shifted_direction=now.shrinkage * shrink * correction[:, last]
            + ratio[last] * shrink**2 * now.shifted_direction,
            shrinkage=now.shrinkage * jnp.where(active[last], shrink, 1.0),
        )

    zeros, correction = jnp.zeros((len(_SHIFTS), len(target))), precondition(residual)
    first = Iterate(
        jnp.array(0), start, residual, correction, residual, dot(residual, correction),
        zeros[0], zeros, zeros + 1, zeros, start[:, last], correction[:, last], jnp.ones(n_shifted),
    )  # fmt: skip

    def several(now: Iterate) -> Iterate:
        return lax.fori_loop(0, STEPS_A_TEST, lambda _, each: step(each), now)

    def until_done(advance: Callable[[Iterate], Iterate]) -> Callable[[Iterate], Iterate]:
        return partial(
            lax.while_loop,
            lambda now: (now.steps < MOST_STEPS) & (now.squared > target).any(),
            advance,
        )

    return lax.platform_dependent(first, cpu=until_done(step), default=until_done(several))
