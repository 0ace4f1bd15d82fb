"""One program that several processes run as one.

JAX numbers each launch by the executable's fingerprint, and since 0.12 a CPU collective waits
without end for messages under its own number. The fingerprint covers the paths and lines of the
Python that was traced, and changes when the executable is loaded from the compilation cache, which
only process 0 writes. So these programs are compiled afresh, and without source locations.
"""

from collections.abc import Callable

import jax
from jax.stages import Compiled, Wrapped

from jaxvam.annotations import Tree
from jaxvam.engine import peers
from jaxvam.engine.settings import jax_settings
from jaxvam.internals import fingerprint

ALIKE_EVERYWHERE = {"jax_enable_compilation_cache": False, "jax_traceback_in_locations_limit": 0}


def in_lockstep(jitted: Wrapped, name: str, platform: str) -> Callable:
    programs: dict[tuple, tuple[Compiled, str]] = {}

    def build(arguments: Tree) -> tuple[Compiled, str]:
        with jax_settings(ALIKE_EVERYWHERE):
            program = jitted.lower(*arguments).compile()
        # A GPU's code is tuned to the card, and its collectives need no match.
        mark = fingerprint(program) if platform == "cpu" else None
        return program, f"{name} {mark.hex()[:16]}" if mark else name

    def run(*arguments: Tree) -> Tree:
        leaves, tree = jax.tree.flatten(arguments)
        types = (tree, *(jax.typeof(leaf) for leaf in leaves))
        if types not in programs:
            programs[types] = build(arguments)
        program, title = programs[types]
        # A collective gives up on a process that is 30 seconds late, as one still compiling may be.
        peers.meet(title)
        return program(*arguments)

    return run
