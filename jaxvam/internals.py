"""The private parts of JAX and pandas that jaxvam uses. Each is None if a release drops it."""

import sys
from typing import Any

AS_BYTES = "iso-8859-1"  # one character for each byte, so that text can be decoded afterwards


def jax_cluster() -> Any:
    """This process's `process_id` among `num_processes`, and the `client` of their shared store."""
    state = getattr(sys.modules.get("jax._src.distributed"), "global_state", None)
    is_known = all(hasattr(state, name) for name in ("client", "num_processes", "process_id"))
    return state if is_known else None


def fingerprint(program: Any) -> bytes | None:
    """Of a compiled JAX program."""
    return getattr(program.runtime_executable(), "fingerprint", None)


class StataAsBytes:
    """A base to put before pandas' `StataReader`, which takes no encoding and hides its formats."""

    reads_bytes = False  # else pandas has decoded the text itself

    def _set_encoding(self) -> None:
        self._encoding, self.reads_bytes = AS_BYTES, True

    @property
    def display_formats(self) -> list[str] | None:
        return getattr(self, "_fmtlist", None)
