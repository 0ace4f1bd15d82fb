"""Which current effects each rating pools, and with what weights.

A rating is a weighted mean of teachers' current effects. Each link from a teacher to a student with
a score adds its share to the weight of that teacher's effect.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from jaxvam.annotations import Label
from jaxvam.data.keys import matches, numbered, positions
from jaxvam.data.rows import Memberships, Sittings
from jaxvam.errors import DataError
from jaxvam.options.rating import LAST, RatingOptions
from jaxvam.results.contrasts import Columns
from jaxvam.results.effects import current_numbers, current_weights
from jaxvam.results.labels import axis_codes
from jaxvam.results.pooling import count_distinct, group_means, row_of_each, weight_matrix
from jaxvam.results.ratings.keys import groupings, is_subgroup, labels_of, subgroups
from jaxvam.results.ratings.spoilt import require_fair_to_rate
from jaxvam.results.record import FitRecord
from jaxvam.roster.roster import TEACHER, Roster

Codes = Int[np.ndarray, " links"]
Selection = dict[str, list[int]]  # the codes to keep, by "year", "subject" or "grade"


@dataclass(frozen=True)
class Scored(Sittings):
    """The teachers' links to students who have a score in that year and subject."""

    effect: Codes  # the number of the teacher's current effect; -1 for a class that is not rated
    weight: Float[np.ndarray, " links"]
    teacher: Codes
    link: Codes  # the position in `Roster.teachers`


class Pools(NamedTuple):
    """What each rating of one table pools. The ratings are in the order of their keys."""

    codes: dict[str, Int[np.ndarray, " ratings"]]  # by key; -1 for students of no known group
    weights: sparse.csr_array  # ratings by effects; a row adds up to 1, or is empty
    counts: Columns  # n_students, fte and n_years
    links: Scored  # a link stands once for each group that its student is in
    rating: Codes  # the rating that each link counts in
    tests: sparse.csr_array  # ratings by tests: whether the rating rests on the test
    points: Float[np.ndarray, " ratings"]  # the score points that an effect of 1 is worth


def scored_links(record: FitRecord) -> Scored:
    """Return the links that count in ratings, and the scored links of unrated classes."""
    roster, links = record.roster, record.roster.teachers
    effect = current_numbers(record, TEACHER, links)
    is_scored = (effect >= 0) & roster.are_counted(links)
    if not record.rates_baseline:
        has_no_past = record.baseline.contains(links)
        effect[has_no_past] = -1
        is_scored = np.where(has_no_past, roster.are_scored(links), is_scored)
    link = np.flatnonzero(is_scored).astype(np.int32)
    return Scored(
        student=links.student[link].astype(np.int32),
        year=links.year[link],
        subject=links.subject[link],
        stage=links.stage[link],
        effect=effect[link],
        weight=links.share[link],
        teacher=links.member[link].astype(np.int32),
        link=link,
    )


def selection(record: FitRecord, options: RatingOptions) -> Selection:
    """Return the codes of the years, subjects and grades that the options name."""
    chosen = {}
    for axis in ("year", "subject", "grade"):
        if named := getattr(options, f"{axis}s"):
            chosen[axis] = sorted({code for label in named for code in _codes(record, axis, label)})
    return chosen


def _codes(record: FitRecord, axis: str, label: Label) -> list[int]:
    """Return a label's code. Text that is no label may be "last", or labels parted by commas."""
    try:
        return [record.find(axis, label)]
    except DataError:
        if axis == "year" and isinstance(label, str) and label == LAST:
            links = record.roster.teachers
            return [int(links.year[record.roster.are_scored(links)].max(initial=0))]
        if not (isinstance(label, str) and "," in label):
            raise
    return [code for part in label.split(",") for code in _codes(record, axis, part.strip())]


def among(rows: Sittings, chosen: Selection) -> Bool[np.ndarray, " rows"]:
    """Tell which rows are in the chosen years, subjects and grades."""
    is_chosen = np.ones(len(rows), bool)
    for axis, codes in chosen.items():
        is_chosen &= np.isin(axis_codes(rows)[axis], codes)
    return is_chosen


def selected_links(record: FitRecord, options: RatingOptions) -> tuple[Scored, Selection]:
    """Return the scored links that the options keep, and their selection. Refuse an unfair fit."""
    require_fair_to_rate(record)
    scored = scored_links(record)
    if not (chosen := selection(record, options)):
        return scored, chosen
    scored = scored.take(among(scored, chosen))
    if not len(scored):
        text = "No teacher has a scored student in those years, subjects and grades. Name others."
        raise DataError(text, code="not-in-fit")
    return scored, chosen


def _split_by_group(
    roster: Roster, scored: Scored, groups: Memberships
) -> tuple[Codes | slice, Codes, Float[np.ndarray, " links"] | float]:
    """List each link once for each group, such as a school, that its student is in.

    Return the link's position, the group or -1 for none, and the part of the link that it gets.
    """
    group_cells, cells = roster.tests.cells(groups), roster.tests.cells(scored)
    first = positions(group_cells, cells)
    if (group_cells[1:] > group_cells[:-1]).all():  # as is usual, no student is in two
        return slice(None), np.where(first >= 0, groups.member[first], -1), 1.0
    link, membership = matches(group_cells, cells)
    part = groups.share[membership] / np.bincount(link, groups.share[membership])[link]
    ungrouped = np.flatnonzero(first < 0)
    group = np.append(groups.member[membership], np.full(len(ungrouped), -1))
    return np.append(link, ungrouped), group, np.append(part, np.ones(len(ungrouped)))


def _assign_ratings(
    roster: Roster, scored: Scored, by: Sequence[str]
) -> tuple[Scored, Codes, dict[str, Int[np.ndarray, " ratings"]]]:
    """Return the links after any split by groups, each one's rating, and the ratings' keys."""
    keys: Columns = {}
    for key in by:
        if key in groupings(roster):
            link, group, part = _split_by_group(roster, scored, groupings(roster)[key])
            scored = replace(scored.take(link), weight=scored.weight[link] * part)
            keys = {name: codes[link] for name, codes in keys.items()} | {key: group}
        elif is_subgroup(roster, key):
            keys[key] = subgroups(roster, key).codes[scored.link]
        else:
            keys[key] = scored.teacher if key == TEACHER else axis_codes(scored)[key]
    rating = np.zeros(len(scored), np.int64)
    for key, codes in keys.items():
        span = len(labels_of(roster, key)) + 1  # so that the code -1 sorts last
        rating = numbered(rating * span + codes % span)[1]
    example = row_of_each(rating)
    return scored, rating.astype(np.int32), {key: codes[example] for key, codes in keys.items()}


def pool(record: FitRecord, scored: Scored, by: Sequence[str]) -> Pools:
    """Pool these links into one rating for each combination of the keys `by`."""
    roster = record.roster
    scored, link_rating, codes = _assign_ratings(roster, scored, by)
    n_ratings = link_rating.max(initial=-1) + 1
    is_rated = scored.effect >= 0
    rating, weight = link_rating[is_rated], scored.weight[is_rated]
    fte = np.bincount(rating, weight, n_ratings)
    counts = {
        "n_students": count_distinct(scored.student[is_rated], rating, n_ratings),
        "fte": fte,
        "n_years": count_distinct(scored.year[is_rated], rating, n_ratings),
    }

    def by_rating(values: np.ndarray, column: Codes, n_columns: int) -> sparse.csr_array:
        return sparse.csr_array((values, (rating, column[is_rated])), (n_ratings, n_columns))

    tests = by_rating(np.ones(len(rating), bool), roster.tests.number(scored), len(roster.tests))
    if any(is_subgroup(roster, key) for key in by):  # then the students' covariates count too
        of_links = by_rating(weight / fte[rating], scored.link, len(roster.teachers))
        weights = of_links @ current_weights(record, TEACHER, roster.teachers)
    else:
        weights = by_rating(weight / fte[rating], scored.effect, len(record.effects))
    points = np.ones(n_ratings)
    if roster.tests.scales is not None:
        deviations = roster.latest_deviations[scored.subject[is_rated], scored.stage[is_rated]]
        points = np.where(fte > 0, group_means(deviations, rating, weight, n_ratings), 1.0)
    return Pools(codes, weights, counts, scored, link_rating, tests, points)


def group_effect_weights(record: FitRecord, pools: Pools, key: str) -> sparse.csr_array:
    """Return weights that average a grouping's own effects over the links of `pools`, by `key`."""
    tests, groups, links = record.roster.tests, record.roster.groups[key], pools.links
    group = pools.codes[key][pools.rating]
    span = len(groups.names)
    memberships = tests.cells(groups) * span + groups.member
    membership = positions(memberships, tests.cells(links) * span + group)
    counts = (links.effect >= 0) & (group >= 0)
    rating = pools.rating[counts]
    weight = links.weight[counts] / pools.counts["fte"][rating]
    numbers = current_numbers(record, key, groups)[membership[counts]]
    return weight_matrix(weight, rating, numbers, pools.weights.shape)


def last_years(pools: Pools) -> Int[np.ndarray, " ratings"]:
    """Return the last year in which each rating has a scored student."""
    years = np.zeros(len(pools.points), np.int32)
    np.maximum.at(years, pools.rating, pools.links.year)
    return years


def last_groups(roster: Roster, pools: Pools, key: str) -> sparse.csr_array:
    """Return a matrix of ratings by groups: the weight in each group of a rating's last year."""
    groups = groupings(roster)[key]
    is_last = pools.links.year == last_years(pools)[pools.rating]
    latest = pools.links.take(is_last)
    link, group, part = _split_by_group(roster, latest, groups)
    shape = (len(pools.points), len(groups.names))
    return weight_matrix(latest.weight[link] * part, pools.rating[is_last][link], group, shape)


def minority_share(roster: Roster, scored: Scored, key: str) -> float:
    """Return the share of a group's students whose group is under half of their class.

    It is the mean over the groups. It is near 0 for places, and large for students' traits.
    """
    link, group, _ = _split_by_group(roster, scored, groupings(roster)[key])
    is_known = group >= 0
    if not is_known.any():
        return 0.0
    group = numbered(group[is_known])[1]
    class_number = numbered(class_keys(roster, scored)[link][is_known])[1]
    group_in_class = numbered(class_number * len(group) + group)[1]
    n_alike = np.bincount(group_in_class)[group_in_class]
    is_minority = 2 * n_alike < np.bincount(class_number)[class_number]
    return float(group_means(is_minority, group).mean())


def class_keys(roster: Roster, scored: Scored) -> Codes:
    """Return a key for each link's class, which is one teacher's students in one test."""
    test = roster.tests.number(scored).astype(np.int64)
    return test * len(roster.teachers.names) + scored.teacher
