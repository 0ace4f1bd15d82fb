"""Engines with an exact solver, for the work that needs a likelihood without CG's noise."""

import math
from dataclasses import replace

from jaxvam.engine.engine import Engine
from jaxvam.engine.planning import SAMPLED
from jaxvam.engine.survey import survey
from jaxvam.errors import DataError


def exact_engine(engine: Engine) -> Engine:
    """Return this engine if it is exact, or build an exact one. Refuse data too large for that."""
    if engine.is_exact:
        return engine
    if _is_small(engine):
        return engine.with_solver("dense")
    solver = survey(engine.design, replace(engine.options, solver="auto", probes=None)).choice.name
    if solver == "cg":
        raise DataError(
            "intervals='integrated' needs thousands of E-steps with an exact solver, and this "
            "data is too large for that. Use intervals='auto', whose summary tells if a "
            "variance is uncertain enough to matter; or fit a part of the data, with where=.",
            code="needs-exact-solver",
        )
    return engine.with_solver(solver)


def sampling_engine(engine: Engine) -> Engine:
    """Return the engine for Markov chains: dense if small, so that every install draws alike."""
    if _is_small(engine) and engine.options.solver != "cholmod":
        return engine.with_solver("dense")
    return exact_engine(engine)


def _is_small(engine: Engine) -> bool:
    return (engine.plan.work or math.inf) <= SAMPLED
