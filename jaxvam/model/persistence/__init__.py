"""The persistence models, one to a module. `options.fitting.PERSISTENCES` registers them."""

import importlib

from jaxvam.model.persistence.base import Persistence


def find_persistence(name: str) -> Persistence:
    return importlib.import_module(f"{__name__}.{name.lower()}").MODEL
