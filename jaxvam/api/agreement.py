"""Several processes fit as one only if all were asked for the same fit."""

import dataclasses

import jax
import numpy as np

from jaxvam._version import __version__
from jaxvam.engine import peers
from jaxvam.options.fitting import ModelOptions, RunOptions
from jaxvam.roster.roster import Roster


def require_same_request(roster: Roster, model: ModelOptions, run: RunOptions) -> None:
    """Refuse unless all processes have the same versions, data and options.

    The data is compared as it was read, so its path, format and order of rows may differ.
    """
    if not peers.are_together():
        return
    scores, x = roster.scores, roster.fixed.x
    codes = [scores.student, scores.year, scores.subject, scores.stage]
    codes += [x.cell, x.rest.indices, x.rest.indptr]
    links = [
        column for table in roster.modelled_links.values() for column in table.columns.values()
    ]
    labels = [roster.tests.years, *(table.names for table in roster.modelled_links.values())]
    texts = [list(map(str, index.tolist())) for index in labels]
    numbers = [scores.y, roster.tests.times, roster.tests.stage_times, x.rest.data]
    numbers += [column for column in (scores.error, scores.precision) if column is not None]
    # Single precision, since two machines may round a formula's functions differently.
    rounded = [np.float32(array) for array in numbers]
    peers.agree(
        versions=(__version__, jax.__version__),
        data=[codes, links, texts, rounded],
        formula=roster.term_names,
        **dataclasses.asdict(model),
        **dataclasses.asdict(run),
    )
