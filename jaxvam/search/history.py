"""What a search records of each E-step."""

from typing import NamedTuple


class Row(NamedTuple):
    """One E-step in the history."""

    loglik: float  # of the best point so far
    trial_loglik: float
    step: str  # "start", "newton", "exact newton" or "em"
    accepted: bool
