"""Teacher value-added models by maximum likelihood, in JAX.

Names load on first use, so that importing jaxvam waits for neither JAX nor pandas. Only the
names in `__all__` are public.
"""

import importlib
from typing import TYPE_CHECKING

from jaxvam._version import __version__
from jaxvam.errors import DataError, FitWarning

if TYPE_CHECKING:
    from jaxvam import datasets, plots
    from jaxvam.api.fit import Fit, changes, load
    from jaxvam.api.functions import fit, likelihood
    from jaxvam.api.solving import Problem, Solution, prepare, solve
    from jaxvam.experiments.bootstrap import compare
    from jaxvam.simulation.simulate import simulate
    from jaxvam.tables.wide import from_wide

__all__ = [
    "DataError",
    "Fit",
    "FitWarning",
    "Problem",
    "Solution",
    "__version__",
    "changes",
    "compare",
    "datasets",
    "fit",
    "from_wide",
    "likelihood",
    "load",
    "plots",
    "prepare",
    "simulate",
    "solve",
]

_HOMES = {
    "Fit": "api.fit",
    "Problem": "api.solving",
    "Solution": "api.solving",
    "changes": "api.fit",
    "compare": "experiments.bootstrap",
    "fit": "api.functions",
    "from_wide": "tables.wide",
    "likelihood": "api.functions",
    "load": "api.fit",
    "prepare": "api.solving",
    "simulate": "simulation.simulate",
    "solve": "api.solving",
}


def __getattr__(name: str) -> object:
    if name in ("datasets", "plots"):
        return importlib.import_module(f"jaxvam.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"jaxvam.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'jaxvam' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
