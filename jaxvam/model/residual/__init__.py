"""The residual models, one to a module. `options.fitting.RESIDUALS` registers them."""

import importlib

from jaxvam.model.residual.base import Residual


def find_residual(name: str) -> type[Residual]:
    return importlib.import_module(f"{__name__}.{name}").MODEL
