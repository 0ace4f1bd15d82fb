"""Preconditioned conjugate gradients on a batch of columns, with Lanczos quadrature.

It solves (M + C)x = b, given products with C and with M⁻¹; M times a direction follows from the
residuals. With M = LL', A = L⁻¹(M + C)L⁻ᵀ and z = L⁻¹b, it also gives z' log(A) z.

CG's coefficients are the Lanczos tridiagonal T, and z' log(A) z ≈ |z|² e₁' log(T) e₁. We take
log T = ∫ [1/(1 + t) − (T + t)⁻¹] dt by the trapezoid rule in log t. At each *shift* t, the
*resolvent* e₁'(T + t)⁻¹e₁ is a sum that grows by one term a step, so T is never stored.
The same recurrence also solves (M + C + σM)x = b at one shift σ, with no further product.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

MOST_STEPS = 2000
STEPS_A_TEST = 3  # on a GPU, where the loop's test makes the card wait for the host
_SPACING = 0.6  # the trapezoid rule's error is about exp(−2π² / spacing)
_SHIFTS = np.exp(np.arange(-36, 30, _SPACING))[:, None]
_SOLVED_SHIFT = 58
SHIFT = float(_SHIFTS[_SOLVED_SHIFT, 0])  # σ, about 0.3

Columns = Float[Array, "rows _columns"]


class Iterate(NamedTuple):
    steps: Int[Array, ""]
    solution: Columns
    residual: Columns
    direction: Columns
    m_direction: Columns  # M times the direction
    norm: Float[Array, " columns"]  # r'M⁻¹r, for the residual r
    carried: Float[Array, " columns"]  # the last step's part of T's next diagonal entry
    coupling: Float[Array, "shifts columns"]  # T's squared off-diagonal over the last pivot
    numerator: Float[Array, "shifts columns"]  # of the resolvent's next term
    resolvent: Float[Array, "shifts columns"]
    shifted_solution: Float[Array, "rows shifted"]
    shifted_direction: Float[Array, "rows shifted"]
    shrinkage: Float[Array, " shifted"]  # the shifted system's residual over `residual`

    @property
    def log_quadrature(self) -> Float[Array, " columns"]:
        """Return e₁' log(T) e₁. It holds only for the columns that started from zero."""
        return _SPACING * (_SHIFTS * (1 / (1 + _SHIFTS) - self.resolvent)).sum(0)


def conjugate_gradients(
    times_c: Callable[[Columns], Columns],
    precondition: Callable[[Columns], Columns],
    dot: Callable[[Columns, Columns], Array],
    start: Columns,
    residual: Columns,
    target: Float[Array, " columns"],
    n_shifted: int = 0,
) -> Iterate:
    """Iterate each column from `start`, whose residual is given, until r'M⁻¹r is at most `target`.

    The last `n_shifted` columns, which must start from zero, are solved with the shift σ too.
    """
    shifted = slice(len(target) - n_shifted, None)

    def step(state: Iterate) -> Iterate:
        # A finished column stands still, so that its result does not depend on the others.
        active = state.norm > target
        product = state.m_direction + times_c(state.direction)
        curvature = jnp.where(active, dot(state.direction, product) / state.norm, 1.0)
        length = jnp.where(active, 1 / curvature, 0.0)
        residual = state.residual - length * product
        correction = precondition(residual)
        norm = dot(residual, correction)
        ratio = jnp.where(active, norm / state.norm, 0.0)
        pivot = curvature + state.carried + _SHIFTS - state.coupling  # of T + t, by elimination
        coupling = ratio * curvature**2 / pivot
        shifted_length = jnp.where(active, 1 / pivot[_SOLVED_SHIFT], 0.0)[shifted]
        shrink = curvature[shifted] * shifted_length
        return Iterate(
            steps=state.steps + 1,
            solution=state.solution + length * state.direction,
            residual=residual,
            direction=correction + ratio * state.direction,
            m_direction=residual + ratio * state.m_direction,
            norm=norm,
            carried=ratio * curvature,
            coupling=coupling,
            numerator=jnp.where(active, state.numerator * coupling / pivot, 0.0),
            resolvent=state.resolvent + jnp.where(active, state.numerator / pivot, 0.0),
            shifted_solution=state.shifted_solution + shifted_length * state.shifted_direction,
            shifted_direction=state.shrinkage * shrink * correction[:, shifted]
            + ratio[shifted] * shrink**2 * state.shifted_direction,
            shrinkage=state.shrinkage * jnp.where(active[shifted], shrink, 1.0),
        )

    def several_steps(state: Iterate) -> Iterate:
        return lax.fori_loop(0, STEPS_A_TEST, lambda _, state: step(state), state)

    def is_unfinished(state: Iterate) -> Array:
        return (state.steps < MOST_STEPS) & (state.norm > target).any()

    zeros = jnp.zeros((len(_SHIFTS), len(target)))
    correction = precondition(residual)
    plain = (start, residual, correction, residual, dot(residual, correction))
    quadrature = (zeros[0], zeros, zeros + 1, zeros)
    with_shift = (start[:, shifted], correction[:, shifted], jnp.ones(n_shifted))
    return lax.platform_dependent(
        Iterate(jnp.array(0), *plain, *quadrature, *with_shift),
        cpu=lambda first: lax.while_loop(is_unfinished, step, first),
        default=lambda first: lax.while_loop(is_unfinished, several_steps, first),
    )
