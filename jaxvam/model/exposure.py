"""Which of a unit's effects the scores can show, alone and together."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxvam.data.keys import numbered
from jaxvam.data.rows import Memberships
from jaxvam.limits import MAX_YEARS
from jaxvam.model.fading import EarlierLinks
from jaxvam.model.records import Records
from jaxvam.model.term_layout import Effect

YEARS_APART = MAX_YEARS + 1  # beyond any year's code, even next year's


class Exposure(NamedTuple):
    """What the scores show of the units of one stage, or of all recurring ones."""

    contacts: list[tuple[int, int]]  # the stages and subjects with links
    targets: list[Effect]  # each subject and lag at which a linked student has a score
    together: Bool[np.ndarray, "targets targets"]  # whether one unit has both


def unit_keys(
    links: Memberships, recurs: bool, chosen: np.ndarray | slice
) -> Int[np.ndarray, " n"]:
    """Return the key of each chosen link's unit: its member and, unless units recur, its year.

    An earlier class that `is_apart` has `YEARS_APART` added to its year.
    """
    if recurs:
        return links.member[chosen]
    year = links.year[chosen]
    if isinstance(links, EarlierLinks):
        year = year + YEARS_APART * links.is_apart[chosen]
    return year * len(links.names) + links.member[chosen]


def find_exposures(
    links: Memberships, records: Records, recurs: bool, assume_all: bool
) -> dict[int | None, Exposure]:
    """Return the exposure of each stage's units or, under the key None, of recurring units.

    With `assume_all`, every later stage counts as shown.
    """
    timetable = records.timetable
    contact = links.stage * timetable.n_subjects + links.subject
    if not assume_all:
        scored_stages = records.scored_stages[records.pattern[records.of(links)], links.subject]
    exposures: dict[int | None, Exposure] = {}
    for stage in [None] if recurs else np.flatnonzero(np.bincount(links.stage)).tolist():
        chosen = slice(None) if stage is None else np.flatnonzero(links.stage == stage)
        contact_keys, column = numbered(contact[chosen])
        contacts = [divmod(key, timetable.n_subjects) for key in contact_keys.tolist()]
        # For each unit and contact, a bit for each stage at which some student has a score.
        stage_bits = np.full((1, len(contacts)), -1)
        if not assume_all:
            units, unit = numbered(unit_keys(links, recurs, chosen))
            stage_bits = np.zeros((len(units), len(contacts)), np.int64)
            np.bitwise_or.at(stage_bits, (unit, column), scored_stages[chosen])
        shown: dict[Effect, np.ndarray] = {}  # for each unit
        for (first, subject), bits in zip(contacts, stage_bits.T, strict=True):
            for lag, later in timetable.later_stages(first).items():
                if np.any(has_score := bits >> later & 1):
                    shown[Effect(subject, lag)] = shown.get(Effect(subject, lag), 0) | has_score
        targets = sorted(shown)
        by_unit = np.array([shown[target] for target in targets], float)
        by_unit = by_unit.reshape(len(targets), len(stage_bits))
        exposures[stage] = Exposure(contacts, targets, by_unit @ by_unit.T > 0)
    return exposures
