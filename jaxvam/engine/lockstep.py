"""Running one compiled function, a *program*, across several processes."""

from collections.abc import Callable

import jax
from jax.stages import Compiled, Wrapped

from jaxvam.annotations import Tree
from jaxvam.engine import peers
from jaxvam.engine.settings import jax_settings


def in_lockstep(jitted: Wrapped, name: str, platform: str) -> Callable:
    """Return a form of `jitted` that all processes compile alike, and start at the same time.

    They meet before each call, so that one which has refused its input, or is at another program,
    stops the others and is not waited for.
    """
    programs: dict[tuple, Compiled] = {}

    def run(*arguments: Tree) -> Tree:
        leaves, tree = jax.tree.flatten(arguments)
        types = (tree, *map(jax.typeof, leaves))
        if types not in programs:
            with jax_settings(peers.ALIKE_EVERYWHERE):
                programs[types] = jitted.lower(*arguments).compile()
        peers.meet(f"{name} on the {platform}")
        return programs[types](*arguments)

    return run
