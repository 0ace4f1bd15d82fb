"""Which current effects a rating pools, and with what weights."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from jaxvam.annotations import Label
from jaxvam.data.keys import distinct, numbered
from jaxvam.data.rows import Memberships, Sittings
from jaxvam.errors import DataError
from jaxvam.options.rating import LAST, RatingOptions
from jaxvam.results.effects import current_numbers, current_weights
from jaxvam.results.ratings.keys import groupings, is_subgroup, labels_of, subgroups
from jaxvam.results.ratings.spoilt import require_fair_to_rate
from jaxvam.results.record import Record
from jaxvam.roster.roster import Roster

Codes = Int[np.ndarray, " links"]


@dataclass(frozen=True)
class Scored(Sittings):
    """The teachers' links to students who have a score in that year and subject."""

    effect: Codes  # the teacher's current one, among `Effects`; -1 for a class that is not rated
    weight: Float[np.ndarray, " links"]
    teacher: Codes
    link: Codes  # among the roster's teachers'


class Pools(NamedTuple):
    """A row for each rating, in the order of its keys."""

    codes: dict[str, Int[np.ndarray, " ratings"]]  # -1 for students of no known group
    weights: sparse.csr_array  # ratings by `Effects`; a row adds up to 1, or is empty
    counts: dict[str, np.ndarray]
    links: Scored  # a link stands once for each group that its student is in
    row: Codes  # of each
    tests: sparse.csr_array  # ratings by `Roster.tests`: those that it rests on
    points: Float[np.ndarray, " ratings"]  # the weighted mean of `Roster.latest_deviations`


def scored_links(record: Record) -> Scored:
    roster, links = record.roster, record.roster.teachers
    effect = current_numbers(record, "teacher", links)[:, 0]
    is_scored = (effect >= 0) & roster.are_counted(links)
    if not record.rates_baseline:
        has_no_past = record.baseline.contains(links)
        effect[has_no_past] = -1
        is_scored = np.where(has_no_past, roster.are_scored(links), is_scored)
    link = np.flatnonzero(is_scored).astype(np.int32)
    return Scored(
        links.student[link].astype(np.int32),
        links.year[link],
        links.subject[link],
        links.stage[link],
        effect=effect[link].astype(np.int32),
        weight=links.share[link],
        teacher=links.member[link].astype(np.int32),
        link=link,
    )


def selection(record: Record, options: RatingOptions) -> dict[str, list[int]]:
    """The codes of the years, subjects and grades that are named."""
    roster, found = record.roster, {}

    def codes(role: str, label: Label) -> list[int]:
        try:
            return [record.find(role, label)]
        except DataError:
            if role == "year" and isinstance(label, str) and label == LAST:
                return [last_year(roster)]
            if not (isinstance(label, str) and "," in label):
                raise
        return [n for part in label.split(",") for n in codes(role, part.strip())]

    for role, labels in options.wanted.items():
        if getattr(roster.tests, f"{role}s") is None:
            raise DataError(
                f"The fit has no {role}s. Leave out {role}s=, or fit with {role}=.",
                code="not-in-fit",
            )
        found[role] = sorted({n for label in labels for n in codes(role, label)})
    return found


def last_year(roster: Roster) -> int:
    return int(roster.teachers.year[roster.are_scored(roster.teachers)].max(initial=0))


def among(rows: Sittings, chosen: dict[str, list[int]]) -> Bool[np.ndarray, " links"]:
    """For `selection`'s codes."""
    found = np.ones(len(rows.year), bool)
    for role, codes in chosen.items():
        found &= np.isin(getattr(rows, "stage" if role == "grade" else role), codes)
    return found


def selected(record: Record, options: RatingOptions) -> tuple[Scored, dict[str, list[int]]]:
    require_fair_to_rate(record)
    scored, chosen = scored_links(record), selection(record, options)
    if chosen and not len((scored := scored.take(among(scored, chosen))).weight):
        named = " and ".join(f"{role}s={list(own)!r}" for role, own in options.wanted.items())
        raise DataError(
            f"No teacher has a scored student in {named}. Name others.", code="not-in-fit"
        )
    return scored, chosen


def _in_groups(
    roster: Roster, scored: Scored, links: Memberships
) -> tuple[Codes | slice, Codes, Float[np.ndarray, " links"] | float]:
    """Each link once for each of its student's groups: its number, the group, and the share."""
    theirs, ours = roster.tests.cells(links), roster.tests.cells(scored)
    if (theirs[1:] > theirs[:-1]).all():  # as is usual, no student is in two
        place = np.searchsorted(theirs, ours).clip(max=len(theirs) - 1)
        return slice(None), np.where(theirs[place] == ours, links.member[place], -1), 1.0
    first, last = (np.searchsorted(theirs, ours, side) for side in ("left", "right"))
    counts = (last - first).clip(1)
    link = np.repeat(np.arange(len(ours)), counts)
    place = first[link] + np.arange(len(link)) - (counts.cumsum() - counts)[link]
    is_known, place = (last > first)[link], place.clip(max=len(theirs) - 1)
    share = np.where(is_known, links.share[place], 1.0)
    return link, np.where(is_known, links.member[place], -1), share / np.bincount(link, share)[link]


def _count_distinct(row: Codes, values: Codes, n_rows: int) -> Int[np.ndarray, " ratings"]:
    span = int(values.max(initial=0)) + 1
    return np.bincount(distinct(row.astype(np.int64) * span + values) // span, minlength=n_rows)


def pool(record: Record, scored: Scored, by: Sequence[str]) -> Pools:
    roster, groups = record.roster, groupings(record.roster)
    codes: dict[str, np.ndarray] = {}
    for key in by:
        if key in groups:
            link, group, share = _in_groups(roster, scored, groups[key])
            scored = replace(scored.take(link), weight=scored.weight[link] * share)
            codes = {name: each[link] for name, each in codes.items()} | {key: group}
        elif is_subgroup(roster, key):
            codes[key] = subgroups(roster, key).codes[scored.link]
        else:
            codes[key] = getattr(scored, "stage" if key == "grade" else key)
    row = np.zeros(len(scored.weight), np.int64)
    for key, each in codes.items():
        span = len(labels_of(roster, key)) + 1
        row = numbered(row * span + each % span)[1]
    example = np.empty(row.max(initial=-1) + 1, int)
    example[row] = np.arange(len(row))
    codes, row = {key: each[example] for key, each in codes.items()}, row.astype(np.int32)
    is_rated = scored.effect >= 0
    own, weight = row[is_rated], scored.weight[is_rated]
    fte = np.bincount(own, weight, len(example))
    counts = {
        "n_students": _count_distinct(own, scored.student[is_rated], len(fte)),
        "fte": fte,
        "n_years": _count_distinct(own, scored.year[is_rated], len(fte)),
    }
    n_tests = roster.tests.n_subjects * len(roster.tests.stages) * len(roster.tests.years)
    of_tests = (np.ones(len(own), bool), (own, roster.tests.number(scored)[is_rated]))
    tests = sparse.csr_array(of_tests, (len(fte), n_tests))
    if any(is_subgroup(roster, key) for key in by):
        entries = (weight / fte[own], (own, scored.link[is_rated]))
        shares = sparse.csr_array(entries, (len(fte), len(roster.teachers.member)))
        weights = shares @ current_weights(record, "teacher", roster.teachers)
    else:
        entries = (weight / fte[own], (own, scored.effect[is_rated]))
        weights = sparse.csr_array(entries, (len(fte), len(record.effects)))
    points = np.ones(len(fte))
    if roster.is_for_ratings:
        of_links = roster.latest_deviations[scored.subject[is_rated], scored.stage[is_rated]]
        np.divide(np.bincount(own, weight * of_links, len(fte)), fte, out=points, where=fte > 0)
    return Pools(codes, weights, counts, scored, row, tests, points)


def common_weights(record: Record, pools: Pools, key: str) -> sparse.csr_array:
    """For ratings by a grouping of the model: those of its own effects, on the same scores."""
    roster, links, group = record.roster, record.roster.groups[key], pools.codes[key][pools.row]
    numbers, span = current_numbers(record, key, links)[:, 0], len(links.names)
    theirs = roster.tests.cells(links) * span + links.member
    place = np.searchsorted(theirs, roster.tests.cells(pools.links) * span + group).clip(
        max=len(theirs) - 1
    )
    kept = (pools.links.effect >= 0) & (group >= 0) & (numbers[place] >= 0)
    row = pools.row[kept]
    entries = (pools.links.weight[kept] / pools.counts["fte"][row], (row, numbers[place[kept]]))
    return sparse.csr_array(entries, pools.weights.shape)


def last_years(pools: Pools) -> Int[np.ndarray, " ratings"]:
    found = np.zeros(pools.weights.shape[0], np.int32)
    np.maximum.at(found, pools.row, pools.links.year)
    return found


def last_groups(roster: Roster, pools: Pools, key: str) -> sparse.csr_array:
    """Ratings by groups: how many of the last year's scored students are in each."""
    is_last, links = pools.links.year == last_years(pools)[pools.row], groupings(roster)[key]
    latest = pools.links.take(is_last)
    link, group, share = _in_groups(roster, latest, links)
    kept = group >= 0
    entries = ((latest.weight[link] * share)[kept], (pools.row[is_last][link][kept], group[kept]))
    return sparse.csr_array(entries, (pools.weights.shape[0], len(links.names)))


def minority_share(roster: Roster, scored: Scored, key: str) -> float:
    """Of a group's students, on average: those who are under half of their class."""
    link, group, _ = _in_groups(roster, scored, groupings(roster)[key])
    kept, group = group >= 0, numbered(group[group >= 0])[1]
    own = roster.tests.number(scored).astype(np.int64) * len(roster.teachers.names) + scored.teacher
    own = numbered(own[link][kept])[1]
    part = numbered(own * len(group) + group)[1]
    is_few = 2 * np.bincount(part)[part] < np.bincount(own)[own]
    return float(np.mean(np.bincount(group, is_few) / np.bincount(group))) if len(group) else 0.0
