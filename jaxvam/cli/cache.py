"""JAX's persistent compilation cache. It holds executable code, so its folder must be private."""

import contextlib
import os
import stat
import sys
from pathlib import Path
from typing import Any

from jaxvam.cli import console


def cache_folder() -> Path:
    if chosen := os.environ.get("JAXVAM_CACHE_DIR"):
        return Path(chosen).expanduser()
    if os.path.isabs(base := os.environ.get("XDG_CACHE_HOME", "")):
        return Path(base, "jaxvam")
    if sys.platform == "win32":
        return Path(os.environ.get("LOCALAPPDATA") or Path.home() / "AppData/Local", "jaxvam")
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "jaxvam"


def private_folder() -> Path | None:
    """The cache's folder, made if need be; or None, with a warning, if it cannot be trusted."""
    try:
        folder = cache_folder().resolve()
        folder.mkdir(0o700, parents=True, exist_ok=True)
        fault = _fault(folder)
    except (OSError, RuntimeError) as error:  # RuntimeError: the user has no home folder
        fault = f"its folder cannot be made ({error})"
    if fault is None:
        return folder
    console.warn(
        f"Running without a compilation cache, because {fault}. Set JAXVAM_CACHE_DIR to a folder "
        "that only you can write to, or pass --no-cache."
    )
    return None


def _fault(folder: Path) -> str | None:
    if sys.platform != "win32":  # where a user's folders are private, and modes mean nothing
        status = folder.stat()
        if status.st_uid != os.geteuid():
            return f"{folder} belongs to another user"
        if status.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
            return f"others can write to {folder}"
    return None if os.access(folder, os.W_OK | os.X_OK) else f"{folder} is read-only"


def _settings(config: Any, wanted: bool) -> dict[str, object]:
    if not wanted:
        return {"jax_enable_compilation_cache": False}
    if config.jax_compilation_cache_dir is not None or not config.jax_enable_compilation_cache:
        return {}  # the user's own choice
    if (folder := private_folder()) is None:
        return {}
    settings: dict[str, object] = {"jax_compilation_cache_dir": str(folder)}
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        # JAX would skip what compiles in under a second, which is much of a small fit.
        settings["jax_persistent_cache_min_compile_time_secs"] = 0.0
    return settings


def compilation_cache(wanted: bool) -> contextlib.AbstractContextManager[None]:
    """The settings are put back afterwards, for a program that calls `main` itself."""
    import jax

    from jaxvam.engine.settings import jax_settings

    return jax_settings(_settings(jax.config, wanted))
