"""Whether to integrate, and on which engine. blackjax is loaded only once that is decided."""

from dataclasses import replace

import numpy as np

from jaxvam.engine.batches import TINY
from jaxvam.engine.engine import Engine, survey
from jaxvam.errors import DataError
from jaxvam.inference.findings import Doubts, Estimates
from jaxvam.inference.integration.need import has_uncertain_variance

# Integration takes thousands of E-steps. Beyond these, "auto" does not spend them unasked.
MOST_SCORES, MOST_SECONDS = 20_000, 0.02  # an iteration's predicted time


def exact_engine(engine: Engine, most_seconds: float = np.inf) -> Engine | None:
    """The sampler needs the likelihood without noise, which CG does not give."""
    options = replace(engine.options, solver="auto", probes=None)
    choice = engine if engine.is_exact else survey(engine.design, options)[1]
    if choice.name == "cg" or choice.cost.seconds > most_seconds:
        return None
    # A fit takes CHOLMOD for its quick compilation, which so many E-steps do not repay.
    if engine.options.solver == "auto" and choice.name == "cholmod" and choice.cost.seconds < TINY:
        dense = replace(options, solver="dense")
        if survey(engine.design, dense)[1].cost.seconds < choice.cost.seconds:
            return Engine(engine.design, dense)
    return engine if engine.is_exact else Engine(engine.design, options)


def required_engine(engine: Engine) -> Engine:
    if (exact := exact_engine(engine)) is None:
        raise DataError(
            "intervals='integrated' needs thousands of E-steps with an exact solver, and this "
            "data is too large for that. Use intervals='auto', whose summary tells if a variance "
            "is uncertain enough to matter; or fit a part of the data, with where=."
        )
    return exact


def engine_if_needed(engine: Engine, estimates: Estimates, doubts: Doubts) -> Engine | None:
    """For "auto". A fit that failed has a warning, which no interval would mend."""
    design = engine.design
    if not estimates.converged or doubts.collapse is not None or len(design.y) > MOST_SCORES:
        return None
    if not has_uncertain_variance(design.units, estimates):
        return None
    return exact_engine(engine, MOST_SECONDS)
