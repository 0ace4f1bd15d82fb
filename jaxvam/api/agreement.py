"""Several processes fit as one only if all were asked for the same fit."""

import dataclasses

import jax
import numpy as np

from jaxvam._version import __version__
from jaxvam.engine import peers
from jaxvam.options.fitting import ModelOptions, RunOptions
from jaxvam.roster.roster import Roster


def require_same_request(roster: Roster, model: ModelOptions, run: RunOptions) -> None:
    """The data is compared as it was read, so its path, format and order of rows may differ."""
    if not peers.are_together():
        return
    places = [
        roster.scores.student,
        roster.scores.year,
        roster.scores.subject,
        roster.scores.stage,
        roster.fixed.x.cell,
    ]
    places += [roster.fixed.x.rest.indices, roster.fixed.x.rest.indptr]
    links = [column for links in roster.links.values() for column in links.columns.values()]
    names = [roster.tests.years.tolist(), *(each.names.tolist() for each in roster.links.values())]
    # Single precision, since two machines may round a formula's functions differently.
    numbers = [
        roster.scores.y,
        roster.tests.times,
        roster.tests.stage_times,
        roster.fixed.x.rest.data,
    ]
    numbers += [] if roster.scores.error is None else [roster.scores.error]
    peers.agree(
        versions=(__version__, jax.__version__),
        data=[places, links, [list(map(str, n)) for n in names], list(map(np.float32, numbers))],
        formula=roster.term_names,
        **dataclasses.asdict(model),
        **dataclasses.asdict(run),
    )
