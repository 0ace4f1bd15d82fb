"""Which current effects each rating pools, and with what weights.

A rating is a weighted mean of teachers' current effects. Each link from a teacher to a student with
a score adds its share to the weight of that teacher's effect, unless `weights=` says otherwise.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from jaxvam.annotations import Label
from jaxvam.data.keys import numbered, positions
from jaxvam.data.rows import Sittings
from jaxvam.errors import DataError
from jaxvam.families.lagged.predictors import rated_subjects
from jaxvam.options.rating import LAST, RatingOptions
from jaxvam.results.contrasts import Columns
from jaxvam.results.effects import current_numbers, current_weights
from jaxvam.results.labels import axis_codes
from jaxvam.results.pooling import count_distinct, group_means, row_of_each, weight_matrix
from jaxvam.results.ratings import reasons
from jaxvam.results.ratings.keys import CLASS_KEYS, groupings, is_subgroup, labels_of, subgroups
from jaxvam.results.ratings.places import likely_groups, split_by_group
from jaxvam.results.ratings.rules import Rules, read_rules, reweighted
from jaxvam.results.ratings.spoilt import require_fair_to_rate
from jaxvam.results.record import FitRecord, once_per_fit
from jaxvam.results.words import reworded
from jaxvam.roster.roster import TEACHER, Roster

Codes = Int[np.ndarray, " links"]
Selection = dict[str, list[int]]  # the codes to keep, by "year", "subject" or "grade"


@dataclass(frozen=True)
class Scored(Sittings):
    """The teachers' links to students who have a score, and those of classes without any score."""

    effect: Codes  # the number of the teacher's current effect; -1 for a link that does not count
    weight: Float[np.ndarray, " links"]
    teacher: Codes
    link: Codes  # the position in `Roster.teachers`
    reason: Codes  # why the link does not count, as a position in `reasons.TEXTS`
    rules: Rules = field(default_factory=Rules)  # by which these links are to be pooled

    @property
    def has_score(self) -> Bool[np.ndarray, " links"]:
        return self.reason != reasons.NO_SCORE


class Pools(NamedTuple):
    """What each rating of one table pools. The ratings are in the order of their keys."""

    codes: dict[str, Int[np.ndarray, " ratings"]]  # by key; -1 for students of no known group
    weights: sparse.csr_array  # ratings by effects; a row adds up to 1, or is empty
    counts: Columns  # n_students, fte and n_years
    # A link stands once for each group that its student is in. If it counts, its `weight` over its
    # rating's "fte" is its part of that rating, under any `weights=` too.
    links: Scored
    rating: Codes  # the rating that each link counts in
    tests: sparse.csr_array  # ratings by tests: whether the rating rests on the test
    points: Float[np.ndarray, " ratings"]  # the score points that an effect of 1 is worth

    def mean(self, by_measure: Float[np.ndarray, "subjects stages"]) -> Float[np.ndarray, " _"]:
        """Return each rating's weighted mean of a figure of its tests, or 1 if nothing counts."""
        links = self.links
        weight = links.weight * (links.effect >= 0)
        means = group_means(by_measure[links.subject, links.stage], self.rating, weight)
        return np.where(self.counts["fte"] > 0, means, 1.0)

    def reasons(self, min_students: int) -> np.ndarray:
        """Return for each rating why it has no figures, or "" if it has them."""
        links, n_ratings = self.links, len(self.points)
        has_score = links.has_score
        rating = self.rating[has_score]
        shape = (n_ratings, len(reasons.TEXTS))
        by_reason = weight_matrix(1.0, rating, links.reason[has_score], shape).toarray()
        commonest = np.where(by_reason.any(1), by_reason.argmax(1), reasons.NO_SCORE)
        commonest[by_reason[:, reasons.NO_WEIGHT] > 0] = reasons.NO_WEIGHT  # those would count
        is_rated = self.counts["fte"] > 0
        texts = np.array(reasons.TEXTS, object)[np.where(is_rated, reasons.COUNTS, commonest)]
        is_small = is_rated & (self.counts["n_students"] < min_students)
        of_small = is_small[rating] & (links.reason[has_score] != reasons.NO_WEIGHT)
        n_scored = count_distinct(links.student[has_score][of_small], rating[of_small], n_ratings)
        texts[is_small] = f"it rests on fewer than {min_students} scored students"
        texts[n_scored >= max(1, min_students)] = (
            f"fewer than {min_students} of the students have the earlier scores that a rating needs"
        )
        return texts


@once_per_fit
def scored_links(record: FitRecord) -> Scored:
    """Return the links of the subjects that are rated, each with its effect or its reason."""
    roster, links = record.roster, record.roster.teachers
    effect = current_numbers(record, TEACHER, links)
    reason = reasons.link_reasons(record, effect)
    scored = Scored(
        student=links.student.astype(np.int32),
        year=links.year,
        subject=links.subject,
        stage=links.stage,
        effect=np.where(reason == reasons.COUNTS, effect, -1),
        weight=links.share,
        teacher=links.member.astype(np.int32),
        link=np.arange(len(links), dtype=np.int32),
        reason=reason,
    )
    class_number = numbered(class_keys(roster, scored))[1]
    is_kept = scored.has_score | (np.bincount(class_number, scored.has_score) == 0)[class_number]
    return scored.take(is_kept & rated_subjects(roster)[links.subject])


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
    every = scored = scored_links(record)
    if chosen := selection(record, options):
        scored = every.take(among(every, chosen))
        if not scored.has_score.any():
            text = "No teacher has a scored student in those years, subjects and grades"
            if record.roster.options.rate is not None:
                text += ", among the subjects of rate="
            raise DataError(reworded(record.roster, f"{text}. Name others."), code="not-in-fit")
    if options.weights is None and options.min_effect is None:
        return scored, chosen
    counted = every.take(every.effect >= 0)
    rules = read_rules(record, options, counted, among(counted, chosen))
    return replace(scored, rules=rules), chosen


def _split(roster: Roster, scored: Scored, key: str) -> tuple:
    return split_by_group(roster, scored, class_keys(roster, scored), key)


def _giving_rows(scored: Scored, by: Sequence[str]) -> Scored:
    """Keep the links without scores only where a teacher or a class would lack a row."""
    is_kept = scored.has_score
    if is_kept.all() or (TEACHER in by and set(by) <= set(CLASS_KEYS)):
        return scored
    if TEACHER in by:
        is_kept |= np.bincount(scored.teacher, is_kept)[scored.teacher] == 0
    return scored.take(is_kept)


def _assign_ratings(
    roster: Roster, scored: Scored, by: Sequence[str]
) -> tuple[Scored, Codes, dict[str, Int[np.ndarray, " ratings"]]]:
    """Return the links after any split by groups, each one's rating, and the ratings' keys."""
    keys: Columns = {}
    for key in by:
        if key in groupings(roster):
            link, group, part = _split(roster, scored, key)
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
    scored, link_rating, codes = _assign_ratings(roster, _giving_rows(scored, by), by)
    share = scored.weight
    if axis_weights := scored.rules.weights_within(by):
        weight = reweighted(scored, share * (scored.effect >= 0), link_rating, axis_weights)
        is_dropped = (scored.effect >= 0) & (weight == 0)
        scored = replace(
            scored,
            effect=np.where(is_dropped, -1, scored.effect),
            weight=np.where(weight > 0, weight, share),
            reason=np.where(is_dropped, reasons.NO_WEIGHT, scored.reason),
        )
    n_ratings = link_rating.max(initial=-1) + 1
    is_rated = scored.effect >= 0
    rating, weight = link_rating[is_rated], scored.weight[is_rated]
    fte = np.bincount(rating, share[is_rated], n_ratings)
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
    pools = Pools(codes, weights, counts, scored, link_rating, tests, np.ones(n_ratings))
    if roster.tests.scales is None:
        return pools
    return pools._replace(points=pools.mean(roster.latest_deviations))


def group_effect_weights(record: FitRecord, pools: Pools, key: str) -> sparse.csr_array:
    """Return weights that average a grouping's own effects over the links of `pools`, by group."""
    tests, groups, links = record.roster.tests, record.roster.groups[key], pools.links
    (group_of_rating,) = pools.codes.values()
    group = group_of_rating[pools.rating]
    span = len(groups.names)
    memberships = tests.cells(groups) * span + groups.member
    membership = positions(memberships, tests.cells(links) * span + group)
    counts = (links.effect >= 0) & (group >= 0)
    rating = pools.rating[counts]
    weight = links.weight[counts] / pools.counts["fte"][rating]
    numbers = current_numbers(record, key, groups)[membership[counts]]
    return weight_matrix(weight, rating, numbers, pools.weights.shape)


def last_groups(roster: Roster, pools: Pools, key: str) -> sparse.csr_array:
    """Return a matrix of ratings by groups: the weight in each group of a rating's last year.

    That is its last year in which a group is known. Without one, the students' records may tell.
    """
    groups, links = groupings(roster)[key], pools.links
    link, group, part = _split(roster, links, key)
    rating = pools.rating[link]
    year = np.where(group >= 0, links.year[link], -1)
    last = np.full(len(pools.points), -1, year.dtype)
    np.maximum.at(last, rating, year)
    group = np.where(year == last[rating], group, -1)
    known = weight_matrix(links.weight[link] * part, rating, group, (len(last), len(groups.names)))
    is_unplaced = last[pools.rating] < 0
    owner = pools.rating[is_unplaced]
    return known + likely_groups(groups, links.take(is_unplaced), owner, len(last))


def minority_share(roster: Roster, scored: Scored, key: str) -> float:
    """Return the share of a group's students whose group is under half of their class.

    It is the mean over the groups. It is near 0 for places, and large for students' traits.
    """
    link, group, _ = _split(roster, scored, key)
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
