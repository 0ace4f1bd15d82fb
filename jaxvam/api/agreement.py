"""Several processes fit as one only if all were asked for the same fit."""

import dataclasses

import jax
import numpy as np

from jaxvam._version import __version__
from jaxvam.engine import peers
from jaxvam.options.fitting import ModelOptions, RunOptions
from jaxvam.roster.roster import LINK_ARRAYS, Roster


def require_same_request(roster: Roster, model: ModelOptions, run: RunOptions) -> None:
    """Refuse unless all processes have the same versions, data and options.

    The data is compared as it was read, so its path, format and order of rows may differ.
    """
    if not peers.are_together():
        return
    codes = [roster.student, roster.year, roster.subject, roster.stage, roster.x.cell]
    codes += [roster.x.rest.indices, roster.x.rest.indptr]
    links = [getattr(table, name) for table in roster.links.values() for name in LINK_ARRAYS]
    labels = [roster.years, *(table.names for table in roster.links.values())]
    texts = [list(map(str, index.tolist())) for index in labels]
    numbers = [roster.y, roster.times, roster.stage_times, roster.x.rest.data]
    if roster.error is not None:
        numbers.append(roster.error)
    # Single precision, since two machines may round a formula's functions differently.
    rounded = [np.float32(array) for array in numbers]
    peers.agree(
        versions=(__version__, jax.__version__),
        data=[codes, links, texts, rounded],
        formula=roster.term_names,
        **dataclasses.asdict(model),
        **dataclasses.asdict(run),
    )
