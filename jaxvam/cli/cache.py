"""Turning on JAX's persistent compilation cache, in a folder that nobody else can write to."""

import contextlib
import os
import stat
import sys
from pathlib import Path

import platformdirs

from jaxvam.cli import console


def compilation_cache(is_wanted: bool) -> contextlib.AbstractContextManager[None]:
    """Return a context with JAX's cache on or off. If it is wanted, the user's own setup stays."""
    import jax

    from jaxvam.engine.settings import jax_settings

    if not is_wanted:
        return jax_settings({"jax_enable_compilation_cache": False})
    current = jax.config.values
    if current["jax_compilation_cache_dir"] or not current["jax_enable_compilation_cache"]:
        return contextlib.nullcontext()
    try:
        settings: dict[str, object] = {"jax_compilation_cache_dir": str(_private_folder())}
    except (OSError, RuntimeError) as error:  # RuntimeError: the user has no home folder
        console.warn(
            f"Running without a compilation cache ({error}). Set JAXVAM_CACHE_DIR to a folder "
            "that only you can write to, or pass --no-cache."
        )
        return contextlib.nullcontext()
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        # JAX would skip what compiles in under a second, which is much of a small fit.
        settings["jax_persistent_cache_min_compile_time_secs"] = 0.0
    return jax_settings(settings)


def _private_folder() -> Path:
    """Make and return the cache's folder. JAX would run any code that another user put there."""
    usual = platformdirs.user_cache_dir("jaxvam", appauthor=False, opinion=False)
    folder = Path(os.environ.get("JAXVAM_CACHE_DIR") or usual).expanduser().resolve()
    folder.mkdir(0o700, parents=True, exist_ok=True)
    if sys.platform != "win32":  # where a user's folders are private, and modes mean nothing
        is_shared = folder.stat().st_mode & (stat.S_IWGRP | stat.S_IWOTH)
        if is_shared or folder.stat().st_uid != os.geteuid() or not os.access(folder, os.W_OK):
            raise PermissionError(f"{folder} is read-only, or another user can write to it")
    return folder
