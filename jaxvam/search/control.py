"""The `if` and the `while` of the optimiser, which let one step serve three kinds of caller.

- With JAX's arrays they are `lax.cond` and `lax.while_loop`, so the step can be transformed.
- With NumPy's arrays for one optimisation they are Python's own, so nothing is compiled.
- With NumPy's arrays for a batch, they compute only the rows in which the condition holds.

Whatever differs between a batch's rows must be passed as an argument, and not closed over.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jax import lax

from jaxvam.annotations import Tree
from jaxvam.search.geometry.arrays import Flag

T = TypeVar("T")


def update_where(condition: Flag, update: Callable[..., T], value: T, *arguments: Tree) -> T:
    """Return `update(value, *arguments)` where the condition holds, and `value` elsewhere."""
    if isinstance(condition, jax.Array):
        return lax.cond(condition, lambda: update(value, *arguments), lambda: value)
    if not condition.any():
        return value
    if condition.all():
        return update(value, *arguments)

    def merged(whole: np.ndarray, old: np.ndarray, new: np.ndarray) -> np.ndarray:
        if new is not old:
            whole = whole.copy()
            whole[condition] = new
        return whole

    part, arguments = take_rows((value, arguments), condition)
    return jax.tree.map(merged, value, part, update(part, *arguments))


def repeat_while(
    condition: Callable[..., Flag], update: Callable[..., T], value: T, *arguments: Tree
) -> T:
    """Replace `value` by `update(value, *arguments)` while `condition(value, *arguments)` holds."""
    holds = condition(value, *arguments)
    if isinstance(holds, jax.Array):
        return lax.while_loop(
            lambda now: condition(now, *arguments), lambda now: update(now, *arguments), value
        )
    while holds.any():
        value = update_where(holds, update, value, *arguments)
        holds = condition(value, *arguments)
    return value


def take_rows(batch: T, rows: np.ndarray) -> T:
    return jax.tree.map(lambda array: array[rows], batch)
