"""JAX's global settings, changed for a while."""

import contextlib
from collections.abc import Iterator, Mapping

import jax
from jax.experimental.compilation_cache.compilation_cache import reset_cache


@contextlib.contextmanager
def jax_settings(values: Mapping[str, object]) -> Iterator[None]:
    """Give JAX's settings these values within the block, and then put the old ones back.

    Both changes hold for the whole process, and each resets JAX's persistent compilation cache,
    which is opened again on its next use. No file of that cache is deleted.
    """

    def apply(values: Mapping[str, object]) -> None:
        for name, value in values.items():
            jax.config.update(name, value)
        reset_cache()  # JAX reads the compilation cache's settings only once

    before = {name: getattr(jax.config, name) for name in values}
    apply(values)
    try:
        yield
    finally:
        apply(before)
