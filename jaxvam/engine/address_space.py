"""A check of `ulimit -v`. It counts memory that JAX only reserves, and JAX aborts without that."""

import os
import sys

from jaxvam.engine.threads import usable_cores
from jaxvam.errors import DataError, Message

# A small fit reserves 3.3 GB on two cores, and 2.1 GB with one heap and one BLAS thread.
LEAST_BYTES = 2.3e9
USUAL_BYTES = 3.0e9
BYTES_PER_CORE = 0.25e9


def check_address_space() -> list[Message]:
    """Refuse a limit that JAX cannot load under, and return a warning of one that is tight."""
    if sys.platform != "linux":
        return []
    import resource

    limit, _ = resource.getrlimit(resource.RLIMIT_AS)
    needed = USUAL_BYTES + BYTES_PER_CORE * usable_cores()
    if limit == resource.RLIM_INFINITY or limit >= needed:
        return []
    text = (
        f"The address space is limited to {limit / 1e9:.1f} GB (ulimit -v). JAX and the BLAS "
        f"reserve about {needed / 1e9:.1f} GB here, far more than they use, and abort without it. "
        "Raise the limit; MALLOC_ARENA_MAX=1 in the environment saves about 1 GB."
    )
    if limit < LEAST_BYTES and "MALLOC_ARENA_MAX" not in os.environ:
        raise DataError(text, code="too-large")
    return [Message("address-space", text)]
