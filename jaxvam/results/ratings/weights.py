"""Which current effects a rating pools, and with what weights."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from scipy import sparse

from jaxvam.errors import DataError
from jaxvam.model.records import distinct, numbered
from jaxvam.results.effects import current_effects_of
from jaxvam.results.record import Record
from jaxvam.roster.roster import Lagged, Links, Roster

Codes = Int[np.ndarray, " links"]


class Scored(NamedTuple):
    """The teachers' links to students who have a score in that year and subject."""

    effect: Codes  # the teacher's current one, among `Effects`; -1 for a class that is not rated
    weight: Float[np.ndarray, " links"]
    student: Codes
    teacher: Codes
    year: Codes
    stage: Codes
    subject: Codes

    def take(self, chosen: Bool[np.ndarray, " links"] | Int[np.ndarray, " some"]) -> "Scored":
        return Scored(*(each[chosen] for each in self))


class Pools(NamedTuple):
    """A row for each rating, in the order of its keys."""

    codes: dict[str, Int[np.ndarray, " ratings"]]  # -1 for students of no known group
    weights: sparse.csr_array  # ratings by `Effects`; a row adds up to 1, or is empty
    counts: dict[str, np.ndarray]
    tests: sparse.csr_array  # ratings by `test_codes`: those that it rests on


def scored_links(record: Record) -> Scored:
    records, parts = record.units.records, []

    def add(links: Links, chosen: Bool[np.ndarray, " links"], numbers: np.ndarray) -> None:
        numbers = np.broadcast_to(numbers, chosen.shape)
        codes = (numbers, links.student, links.unit, links.year, links.stage, links.subject)
        number, *others = (each[chosen].astype(np.int32) for each in codes)
        parts.append((number, links.weight[chosen], *others))

    for members, effect, kind, links, unit in current_effects_of(record, "teacher"):
        is_scored = records.has_score(records.of(links), effect.subject, links.stage)
        if not record.rates_baseline:
            is_scored &= ~record.baseline.of(links)
        add(links, is_scored, record.effects.number(members.span.start + unit, kind))
    if not record.rates_baseline:
        links = record.roster.teachers
        add(links, record.baseline.of(links) & record.roster.are_scored(links), np.array(-1))
    if not parts:
        return Scored(*[np.zeros(0, int)] * len(Scored._fields))
    return Scored(*map(np.concatenate, zip(*parts, strict=True)))


def groupings(roster: Roster) -> dict[str, Links]:
    """What a rating may be by, besides the teacher, subject, grade and year."""
    if roster.schools is None:
        return roster.groups
    return {"school": roster.schools, str(roster.options.school): roster.schools} | roster.groups


def labels_of(roster: Roster, key: str) -> pd.Index:
    own = {"teacher": roster.teachers.names, "subject": roster.subjects, "grade": roster.grades}
    known = {
        name: labels
        for name, labels in (own | {"year": roster.years}).items()
        if labels is not None
    }
    known |= {name: links.names for name, links in groupings(roster).items()}
    if key not in known:
        keyword = f"{key}=" if key in (*own, "school") else "groups="
        raise DataError(
            f"by= names {key!r}, which the fit lacks. Use any of {', '.join(map(repr, known))}; or "
            f"fit with {keyword}.",
            code="not-in-fit",
        )
    return known[key]


def test_codes(roster: Roster, rows: Roster | Lagged | Scored) -> Int[np.ndarray, " rows"]:
    """A *test* is a subject and a stage in one year."""
    return (rows.subject * len(roster.stages) + rows.stage) * len(roster.years) + rows.year


def _in_groups(
    roster: Roster, scored: Scored, links: Links
) -> tuple[Codes, Codes, Float[np.ndarray, " links"]]:
    """Each link once for each of its student's groups: its number, the group, and the share."""

    def cell(rows: Scored | Links) -> np.ndarray:
        student = rows.student.astype(np.int64)
        return (student * len(roster.years) + rows.year) * roster.n_subjects + rows.subject

    theirs, ours = cell(links), cell(scored)
    first, last = (np.searchsorted(theirs, ours, side) for side in ("left", "right"))
    counts = (last - first).clip(1)
    link = np.repeat(np.arange(len(ours)), counts)
    place = first[link] + np.arange(len(link)) - (counts.cumsum() - counts)[link]
    is_known, place = (last > first)[link], place.clip(max=len(theirs) - 1)
    share = np.where(is_known, links.weight[place], 1.0)
    return link, np.where(is_known, links.unit[place], -1), share / np.bincount(link, share)[link]


def _count_distinct(row: Codes, values: Codes, n_rows: int) -> Int[np.ndarray, " ratings"]:
    span = int(values.max(initial=0)) + 1
    return np.bincount(distinct(row * span + values) // span, minlength=n_rows)


def pool(record: Record, scored: Scored, by: Sequence[str]) -> Pools:
    roster, groups = record.roster, groupings(record.roster)
    codes: dict[str, np.ndarray] = {}
    for key in by:
        if key in groups:
            link, group, share = _in_groups(roster, scored, groups[key])
            scored = scored.take(link)._replace(weight=scored.weight[link] * share)
            codes = {name: each[link] for name, each in codes.items()} | {key: group}
        else:
            codes[key] = getattr(scored, "stage" if key == "grade" else key)
    row = np.zeros(len(scored.weight), np.int64)
    for key, each in codes.items():
        span = len(labels_of(roster, key)) + 1
        row = numbered(row * span + each % span)[1]
    example = np.empty(row.max(initial=-1) + 1, int)
    example[row] = np.arange(len(row))
    row, scored = row[scored.effect >= 0], scored.take(scored.effect >= 0)
    fte = np.bincount(row, scored.weight, len(example))
    counts = {
        "n_students": _count_distinct(row, scored.student, len(fte)),
        "fte": fte,
        "n_years": _count_distinct(row, scored.year, len(fte)),
    }
    n_tests = roster.n_subjects * len(roster.stages) * len(roster.years)
    tests = (np.ones(len(row), bool), (row, test_codes(roster, scored)))
    weights = (scored.weight / fte[row], (row, scored.effect))
    return Pools(
        {key: each[example] for key, each in codes.items()},
        sparse.csr_array(weights, (len(fte), len(record.effects))),
        counts,
        sparse.csr_array(tests, (len(fte), n_tests)),
    )
