"""How close CG must come to an exact solver, and the warning if it does not. This loads no JAX."""

import math
from collections.abc import Mapping

from jaxvam.errors import Message

WORST_EFFECT = 0.1  # the most that an effect may be off by, in its standard errors
WORST_STD_ERROR = 0.05  # the most that a standard error may be off by, as a share of itself


def accuracy_warnings(errors: Mapping[str, float], probes: int | None) -> list[Message]:
    """Return a warning if a fit's Monte Carlo `errors` are too large. `probes` is the option."""
    # An error that could not be measured is absent, and must not pass for a small one.
    effect = errors.get("worst_effect", math.inf)
    std_error = errors.get("worst_std_error", math.inf)
    if not errors or (effect <= WORST_EFFECT and std_error <= WORST_STD_ERROR):
        return []
    cause = "after its whole budget of probes" if probes is None else f"with probes={probes}"
    remedy = "set probes= to some hundreds" if probes is None else "raise probes= or leave it out"
    text = (
        f"The CG solver's Monte Carlo error is large {cause}: an effect may be off by "
        f"{effect:.2g} of its standard error, and a standard error by {std_error:.1%}. Use "
        f"solver='cholmod' or solver='dense', or {remedy}."
    )
    return [Message("monte-carlo-error", text)]
