"""A `ulimit -v` counts what the libraries only reserve. Short of that, they abort the process."""

import os
import sys

from jaxvam.engine.threads import usable_cores
from jaxvam.errors import DataError, Message

# Bytes. A small fit reserves 3.3 GB on two cores, and 2.1 with one heap and one BLAS thread.
LEAST, USUAL, FOR_EACH_CORE = 2.3e9, 3.0e9, 0.25e9


def check_address_space() -> list[Message]:
    """To be called before JAX is loaded."""
    if sys.platform != "linux":
        return []
    import resource

    limit, needed = (
        resource.getrlimit(resource.RLIMIT_AS)[0],
        USUAL + FOR_EACH_CORE * usable_cores(),
    )
    if limit == resource.RLIM_INFINITY or limit >= needed:
        return []
    text = (
        f"The address space is limited to {limit / 1e9:.1f} GB (ulimit -v). JAX and the BLAS "
        f"reserve about {needed / 1e9:.1f} GB here, far more than they use, and abort without it. "
        "Raise the limit; MALLOC_ARENA_MAX=1 in the environment saves about 1 GB."
    )
    if limit < LEAST and "MALLOC_ARENA_MAX" not in os.environ:
        raise DataError(text, code="too-large")
    return [Message("address-space", text)]
