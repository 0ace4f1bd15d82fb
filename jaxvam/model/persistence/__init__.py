"""The persistence models, one to a module. `options.fitting.PERSISTENCES` registers them."""

import importlib

from jaxvam.model.persistence.base import Persistence


def find_persistence(name: str | None) -> Persistence:
    """Return the persistence model of this name, or for None that of the ratings model."""
    return importlib.import_module(f"{__name__}.{(name or 'faded').lower()}").MODEL
