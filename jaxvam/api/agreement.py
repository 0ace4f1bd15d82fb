"""Several processes fit as one only if all were asked for the same fit."""

import dataclasses

import jax
import numpy as np

from jaxvam._version import __version__
from jaxvam.engine import peers
from jaxvam.options.fitting import ModelOptions, RunOptions
from jaxvam.roster.roster import LINK_ARRAYS, Roster


def require_same_request(roster: Roster, model: ModelOptions, run: RunOptions) -> None:
    """The data is compared as it was read, so its path, format and order of rows may differ."""
    if not peers.are_together():
        return
    places = [roster.student, roster.year, roster.subject, roster.stage, roster.x.cell]
    places += [roster.x.rest.indices, roster.x.rest.indptr]
    links = [getattr(each, name) for each in roster.links.values() for name in LINK_ARRAYS]
    names = [roster.years.tolist(), *(each.names.tolist() for each in roster.links.values())]
    # Single precision, since two machines may round a formula's functions differently.
    numbers = [roster.y, roster.times, roster.stage_times, roster.x.rest.data]
    numbers += [] if roster.error is None else [roster.error]
    peers.agree(
        versions=(__version__, jax.__version__),
        data=[places, links, [list(map(str, n)) for n in names], list(map(np.float32, numbers))],
        formula=roster.term_names,
        **dataclasses.asdict(model),
        **dataclasses.asdict(run),
    )
