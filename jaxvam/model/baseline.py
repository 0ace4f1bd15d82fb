"""Which classes have no past. Their effect is the class's level, and not its growth.

A class is a teacher's in one year, stage and subject. It is a *baseline* if most of its scored
students have no score from an earlier year; or, if none is scored, most of all its students.
Under the lagged model, it is one if none of its scores counts.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool, Int

from jaxvam.model.records import numbered

if TYPE_CHECKING:
    from jaxvam.roster.roster import Links, Roster


@dataclass(frozen=True)
class Baseline:
    stages: Int[np.ndarray, "years_and_next teachers subjects"]  # a bit is set for each such class

    def of(self, links: Links) -> Bool[np.ndarray, " links"]:
        return self.stages[links.year, links.unit, links.subject] >> links.stage & 1 > 0


def find_baseline(roster: Roster, pools_years: bool) -> Baseline:
    """With `pools_years`, a teacher's classes in a subject are judged as one."""
    links, scores = roster.teachers, roster.all_scores
    first = np.full(len(roster.students), len(roster.years), np.int32)
    np.minimum.at(first, scores.student, scores.year)
    shape = (len(roster.years) + 1, len(links.names), roster.n_subjects)
    place = np.ravel_multi_index((links.year, links.unit, links.subject), shape)
    own = place % (shape[1] * shape[2]) if pools_years else place * len(roster.stages) + links.stage
    own, is_scored = numbered(own)[1], roster.are_scored(links)
    is_new = first[links.student] >= links.year
    counts = (np.bincount(own, each) for each in (is_scored, is_scored & is_new, None, is_new))
    n_scored, n_scored_new, n_all, n_new = counts
    chosen = np.where(n_scored > 0, 2 * n_scored_new > n_scored, 2 * n_new > n_all)[own]
    if roster.lagged is not None:
        chosen = (np.bincount(own, replace(roster, lagged=None).are_scored(links)) == 0)[own]
    stages = np.zeros(shape, np.int32)
    np.bitwise_or.at(stages.reshape(-1), place[chosen], 1 << links.stage[chosen])
    return Baseline(stages)
