"""How close CG must come to an exact solver, and the warning if it does not. This loads no JAX."""

import math
from collections.abc import Mapping

from jaxvam.errors import Message

WORST_EFFECT = 0.1  # in standard errors
WORST_STD_ERROR = 0.05  # relative


def accuracy_warnings(errors: Mapping[str, float], probes: int | None) -> list[Message]:
    """`errors` are a new fit's Monte Carlo errors, and `probes` is what its caller asked for."""
    # An error that could not be measured is left out, and is not to be taken for a small one.
    effect, std_error = (errors.get(name, math.inf) for name in ("worst_effect", "worst_std_error"))
    if not errors or (effect <= WORST_EFFECT and std_error <= WORST_STD_ERROR):
        return []
    cause, remedy = "after its whole budget of probes", "set probes= to some hundreds"
    if probes is not None:
        cause, remedy = f"with probes={probes}", "raise probes= or leave it out"
    return [
        Message(
            "monte-carlo-error",
            f"The CG solver's Monte Carlo error is large {cause}: an effect may be off by "
            f"{effect:.2g} of its standard error, and a standard error by {std_error:.1%}. Use "
            f"solver='cholmod' or solver='dense', or {remedy}.",
        )
    ]
