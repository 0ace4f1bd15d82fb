"""Which of a unit's effects the scores can show, alone and together."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxvam.model.records import Records, numbered

if TYPE_CHECKING:
    from jaxvam.roster.roster import Links


class Effect(NamedTuple):
    subject: int
    lag: float  # the time since contact
    slope: int | None = None  # the covariate that it is the slope of


EVENT = Effect(-1, 0.0)  # on the probit of `model.probit`


class Exposure(NamedTuple):
    """Of the units of one stage, or of all recurring ones."""

    contacts: list[tuple[int, int]]  # the stages and subjects with links
    targets: list[Effect]  # each subject and lag at which a linked student has a score
    together: Bool[np.ndarray, "targets targets"]  # whether one unit has both


def unit_keys(links: Links, recurring: bool, chosen: np.ndarray | slice) -> Int[np.ndarray, " n"]:
    """What tells a stage's units apart: the year and the ID, or the ID alone."""
    unit = links.unit[chosen]
    return unit if recurring else links.year[chosen] * len(links.names) + unit


def find_exposures(
    links: Links, records: Records, recurring: bool, assume_all: bool
) -> dict[int | None, Exposure]:
    """By stage, or under None. With `assume_all`, every later stage counts as shown."""
    timetable, n_subjects = records.timetable, records.timetable.n_subjects
    contact = links.stage * n_subjects + links.subject
    if not assume_all:
        scored = records.scored_stages[records.pattern[records.of(links)], links.subject]
    exposures: dict[int | None, Exposure] = {}
    for stage in [None] if recurring else np.flatnonzero(np.bincount(links.stage)).tolist():
        own = slice(None) if stage is None else np.flatnonzero(links.stage == stage)
        distinct, column = numbered(contact[own])
        contacts = [divmod(each, n_subjects) for each in distinct.tolist()]
        bits = np.full((1, len(contacts)), -1)
        if not assume_all:
            units, unit = numbered(unit_keys(links, recurring, own))
            bits = np.zeros((len(units), len(contacts)), np.int64)
            np.bitwise_or.at(bits, (unit, column), scored[own])
        seen: dict[Effect, np.ndarray] = {}
        for (first, subject), of_units in zip(contacts, bits.T, strict=True):
            for lag, later in timetable.later_stages(first).items():
                if np.any(has := of_units >> later & 1):
                    seen[Effect(subject, lag)] = seen.get(Effect(subject, lag), 0) | has
        targets = sorted(seen)
        shown = np.array([seen[target] for target in targets], float).reshape(-1, len(bits))
        exposures[stage] = Exposure(contacts, targets, shown @ shown.T > 0)
    return exposures
