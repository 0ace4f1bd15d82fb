"""The `if` and the `while` of the optimiser, which let one step serve two kinds of caller.

With JAX's arrays they are `lax.cond` and `lax.while_loop`, so the step can be transformed. With
NumPy's arrays they are Python's own, so nothing is compiled.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax import lax

from jaxvam.annotations import Tree
from jaxvam.search.geometry.arrays import Flag

T = TypeVar("T")


def update_where(condition: Flag, update: Callable[..., T], value: T, *arguments: Tree) -> T:
    """Return `update(value, *arguments)` if the condition holds, and otherwise `value`."""
    if isinstance(condition, jax.Array):
        return lax.cond(condition, lambda: update(value, *arguments), lambda: value)
    return update(value, *arguments) if condition else value


def repeat_while(
    condition: Callable[..., Flag], update: Callable[..., T], value: T, *arguments: Tree
) -> T:
    """Replace `value` by `update(value, *arguments)` while `condition(value, *arguments)` holds."""
    if isinstance(condition(value, *arguments), jax.Array):
        return lax.while_loop(
            lambda now: condition(now, *arguments), lambda now: update(now, *arguments), value
        )
    while condition(value, *arguments):
        value = update(value, *arguments)
    return value
