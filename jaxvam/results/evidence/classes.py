"""The rated classes, with what the checks ask of them. A class is a teacher's in one test."""

from functools import cached_property

import numpy as np
from jaxtyping import Float, Int

from jaxvam.data.keys import numbered
from jaxvam.families.school_part import SCHOOL_PART
from jaxvam.model.fading import LAST_TESTED
from jaxvam.results.effects import current_numbers
from jaxvam.results.ratings.keys import groupings
from jaxvam.results.ratings.weights import scored_links
from jaxvam.results.record import Record
from jaxvam.results.scores import surprises
from jaxvam.roster.history import latest_scores

ENOUGH_SCHOOLS = 20  # to cluster errors by

ByScore = Float[np.ndarray, " scores"]
ByClass = Float[np.ndarray, " classes"]
Codes = Int[np.ndarray, " classes"]


def centred(
    values: Float[np.ndarray, " n"], group: Int[np.ndarray, " n"], weight: Float[np.ndarray, " n"]
) -> Float[np.ndarray, " n"]:
    sums, total = np.bincount(group, weight * values), np.bincount(group, weight)
    return values - (sums / total.clip(1e-300))[group]


class Classes:
    def __init__(self, record: Record) -> None:
        self.record, roster, scored = record, record.roster, scored_links(record)
        links = scored.take(scored.effect >= 0)
        test = roster.tests.number(links).astype(np.int64)
        keys, self._own = numbered(test * len(roster.teachers.names) + links.teacher)
        self._score = roster.scores_of(links)
        self._weight, example = links.weight, np.empty(len(keys), int)
        example[self._own] = np.arange(len(test))
        first = links.take(example)
        self.number, self.teacher, self.test = first.effect, first.teacher, test[example]
        self.year, self.stage, self.subject = first.year, first.stage, first.subject
        self.size: ByClass = self._sums(1.0)

    def __len__(self) -> int:
        return len(self.test)

    def _sums(self, by_link: np.ndarray | float) -> ByClass:
        return np.bincount(self._own, self._weight * by_link, len(self))

    def mean(self, by_score: ByScore) -> ByClass:
        """NaN unless half of the class has a value."""
        values = by_score[self._score]
        known = self._sums(np.isfinite(values))
        return self._sums(np.nan_to_num(values)) / np.where(2 * known >= self.size, known, np.nan)

    def moments(self, by_score: ByScore) -> Float[np.ndarray, "4 classes"]:
        """Of those with a value: the sums of the shares, their squares, and of x and x² by them."""
        values = by_score[self._score]
        is_known, values = np.isfinite(values), np.nan_to_num(values)
        return np.stack(
            list(map(self._sums, (is_known, is_known * self._weight, values, values**2)))
        )

    @cached_property
    def earlier(self) -> ByScore:
        return latest_scores(self.record.roster)

    @cached_property
    def brought(self) -> ByScore:
        """The earlier scores, less what the school part of last year's teaching added to them.

        A good school's students begin a grade ahead because of that school, and that is no tilt.
        """
        record = self.record
        if SCHOOL_PART not in record.units.model.earlier:
            return self.earlier
        links, score, _, when = record.units.model.earlier[SCHOOL_PART]
        number = current_numbers(record, SCHOOL_PART, links)[:, 0]
        added = links.share * np.append(record.posterior.means, 0.0)[number]
        return self.earlier - np.bincount(score, added * (when == LAST_TESTED), len(self.earlier))

    @cached_property
    def school_part(self) -> tuple[ByClass, ByClass]:
        """The part of each class's effect that is its school's, and that part's prior variance."""
        record, units = self.record, self.record.units
        if record.class_school is None:
            return np.zeros(len(self)), np.zeros(len(self))
        unit = units.parts[record.effects.unit[self.number], -1]
        rows = record.effects.parent_rows(record.estimates.theta)[self.number, -1]
        return (rows * record.estimates.mean[unit]).sum(1), np.square(rows).sum(1)

    @cached_property
    def school(self) -> Codes | None:
        """That of most of its students, or -1."""
        if (key := self.record.roster.options.school_key) is None:
            return None
        roster = self.record.roster
        links = groupings(roster)[key]
        theirs, ours = roster.tests.cells(links), roster.tests.cells(roster.scores)
        place = np.searchsorted(theirs, ours).clip(max=len(theirs) - 1)
        of_links = np.where(theirs[place] == ours, links.member[place], -1)
        span = len(links.names) + 1
        keys, part = numbered(self._own.astype(np.int64) * span + of_links[self._score] + 1)
        order, found = np.argsort(np.bincount(part, self._weight)), np.empty(len(self), int)
        found[keys[order] // span] = keys[order] % span - 1  # the last to be written stays
        return found

    @cached_property
    def by_school(self) -> bool:
        return self.school is not None and len(np.unique(self.school)) >= ENOUGH_SCHOOLS

    @cached_property
    def cluster(self) -> Codes:
        if self.school is None or not self.by_school:
            return self.teacher
        return np.where(self.school >= 0, self.school, self.school.max() + 1 + self.teacher)

    @cached_property
    def variance(self) -> ByClass:
        """Of such a class's effect, before any score is seen."""
        return self.record.effects.prior_variances(self.record.estimates.theta, self.number)

    @cached_property
    def deviation(self) -> ByClass:
        """Of the effects in its subject."""
        mean = np.bincount(self.subject, self.variance) / np.bincount(self.subject).clip(1)
        return np.sqrt(mean)[self.subject]

    @cached_property
    def effect(self) -> ByClass:
        return self.record.posterior.means[self.number]

    @cached_property
    def alone(self) -> tuple[ByClass, ByClass]:
        """The mean of score less expected, which is its effect by its own scores; and its noise."""
        left, test = (
            surprises(self.record),
            self.record.roster.tests.number(self.record.roster.scores),
        )
        noise = np.bincount(test, left**2) / np.bincount(test).clip(1)
        squares = self._sums(self._weight)
        mean = self.effect + self._sums(left[self._score]) / squares
        return centred(mean, self.test, self.size), noise[self.test] / squares
