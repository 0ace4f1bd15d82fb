"""Subjects that no student took in the years before, such as science in a single grade.

Ratings that rest on other subjects' scores alone follow what the students brought. So the ratings
model leaves such a subject out, and rates the rest.
"""

from dataclasses import replace

import numpy as np

from jaxvam.errors import Message
from jaxvam.families.lagged.priors import Priors
from jaxvam.options.reading import ReadOptions
from jaxvam.roster.roster import Roster
from jaxvam.tables.table import listing


class SubjectsWithoutPast(Exception):
    """No failure, but a signal to `families.reading.read_roster` to read again with `options`."""

    def __init__(self, options: ReadOptions, note: Message) -> None:
        self.options = options
        self.note = note


def leave_out_subjects_without_past(roster: Roster, priors: Priors) -> None:
    """Raise `SubjectsWithoutPast` if the ratings model can rate only some of the subjects."""
    options = roster.options
    if not roster.is_for_ratings or roster.tests.subjects is None or options.subject is None:
        return
    is_tested = np.zeros((roster.tests.n_subjects, len(roster.tests.years)), bool)
    is_tested[roster.scores.subject, roster.scores.year] = True
    has_past = np.bincount(roster.scores.subject, priors.reason < 0, roster.tests.n_subjects) > 0
    # A subject of a single year may be misspelt or renamed, and is refused.
    names = roster.tests.subjects[~has_past & (is_tested.sum(1) > 1)]
    where = dict(options.where or {})
    conditions = where.get(options.subject, ())
    added = [f"!={name}" for name in names if f"!={name}" not in conditions]
    if not added or not has_past.any():
        return
    where[options.subject] = (*conditions, *added)
    note = Message(
        "left-out",
        f"There are no ratings in {listing(names)}, whose students have no earlier score in the "
        "same subject. needs_prior='any' rests them on other subjects, but they then follow in "
        "part what the students brought.",
    )
    raise SubjectsWithoutPast(replace(options, where=where), note)
