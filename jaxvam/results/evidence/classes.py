"""The rated classes of a fit, with the figures that the checks of its ratings need.

A *class* is one teacher's students in one test. Each student counts in it by their link's share.
"""

from functools import cached_property

import numpy as np
from jaxtyping import Float, Int

from jaxvam.data.keys import numbered, positions
from jaxvam.families.shared_parts import SCHOOL_PART, commonest
from jaxvam.model.fading import LAST_TESTED
from jaxvam.results.effects import current_numbers
from jaxvam.results.pooling import centred, group_means, row_of_each
from jaxvam.results.ratings.keys import groupings
from jaxvam.results.ratings.weights import class_keys, scored_links
from jaxvam.results.record import FitRecord
from jaxvam.results.scores import ByScore, surprises
from jaxvam.roster.history import latest_scores

ENOUGH_SCHOOLS = 20  # to cluster errors by

ByClass = Float[np.ndarray, " classes"]
Codes = Int[np.ndarray, " classes"]


class Classes:
    """The rated classes. An array has an entry for each class, unless its type says otherwise."""

    def __init__(self, record: FitRecord) -> None:
        roster = record.roster
        links = scored_links(record)
        links = links.take(links.effect >= 0)
        self.record = record
        self._link_class = numbered(class_keys(roster, links))[1]
        self._link_score = roster.scores_of(links)
        self._link_share = links.weight
        example = links.take(row_of_each(self._link_class))
        self.effect_number = example.effect
        self.teacher = example.teacher
        self.year, self.stage, self.subject = example.year, example.stage, example.subject
        self.test = roster.tests.number(example).astype(np.int64)
        self.size: ByClass = self._total(1.0)

    def __len__(self) -> int:
        return len(self.test)

    def _total(self, by_link: np.ndarray | float) -> ByClass:
        return np.bincount(self._link_class, self._link_share * by_link, len(self))

    def mean(self, by_score: ByScore) -> ByClass:
        """Return each class's mean of the values, or NaN unless half of the class has a value."""
        values = by_score[self._link_score]
        known = self._total(np.isfinite(values))
        return self._total(np.nan_to_num(values)) / np.where(2 * known >= self.size, known, np.nan)

    def moments(self, by_score: ByScore) -> Float[np.ndarray, "4 classes"]:
        """Return Σw, Σw², Σwx and Σwx², over the students who have a value x, with shares w."""
        values = by_score[self._link_score]
        is_known = np.isfinite(values)
        x = np.nan_to_num(values)
        return np.stack(list(map(self._total, (is_known, is_known * self._link_share, x, x**2))))

    @cached_property
    def earlier_scores(self) -> ByScore:
        """For each score, the student's latest earlier score, in deviations of its test."""
        return latest_scores(self.record.roster)

    @cached_property
    def intake(self) -> ByClass:
        """The mean earlier score, less what the school part of last year's teaching added to it.

        A good school's students begin a grade ahead because of that school, which is no fault of
        the ratings.
        """
        if (earlier := self.record.units.model.earlier.get(SCHOOL_PART)) is None:
            return self.mean(self.earlier_scores)
        numbers = current_numbers(self.record, SCHOOL_PART, earlier.links)
        by_link = earlier.links.share * np.append(self.record.posterior.means, 0.0)[numbers]
        by_link *= earlier.when == LAST_TESTED
        added = np.bincount(earlier.row, by_link, len(self.earlier_scores))
        return self.mean(self.earlier_scores - added)

    @cached_property
    def school_part(self) -> tuple[ByClass, ByClass]:
        """The school's part of each class's effect, and that part's variance before any data."""
        record = self.record
        if record.class_school is None:
            return np.zeros(len(self)), np.zeros(len(self))
        school_unit = record.units.parts[record.effects.unit[self.effect_number], -1]
        loadings = record.effects.parent_rows(record.estimates.theta)[self.effect_number, -1]
        return (loadings * record.estimates.mean[school_unit]).sum(1), np.square(loadings).sum(1)

    @cached_property
    def school(self) -> Codes | None:
        """The school of most of each class's students, or -1. None if the fit has no schools."""
        roster = self.record.roster
        if (key := roster.options.school_key) is None:
            return None
        schools = groupings(roster)[key]
        school_link = positions(roster.tests.cells(schools), roster.tests.cells(roster.scores))
        # The codes are raised by 1, so that the students of no known school have a vote too.
        votes = np.where(school_link >= 0, schools.member[school_link] + 1, 0)[self._link_score]
        return commonest(self._link_class, votes, self._link_share) - 1 if len(self) else self.test

    @cached_property
    def are_clustered_by_school(self) -> bool:
        return self.school is not None and len(np.unique(self.school)) >= ENOUGH_SCHOOLS

    @cached_property
    def cluster(self) -> Codes:
        """A code that classes share if their errors may be related: the school, or the teacher."""
        if self.school is None or not self.are_clustered_by_school:
            return self.teacher
        return np.where(self.school >= 0, self.school, self.school.max() + 1 + self.teacher)

    @cached_property
    def prior_variance(self) -> ByClass:
        """The variance of each class's effect, before any score is seen."""
        return self.record.effects.prior_variances(self.record.estimates.theta, self.effect_number)

    @cached_property
    def deviation(self) -> ByClass:
        """The standard deviation of true effects in each class's subject."""
        return np.sqrt(group_means(self.prior_variance, self.subject))[self.subject]

    @cached_property
    def effect(self) -> ByClass:
        return self.record.posterior.means[self.effect_number]

    @cached_property
    def unshrunk(self) -> tuple[ByClass, ByClass]:
        """Each class's effect by its own scores alone, and the variance of that figure's noise."""
        roster = self.record.roster
        residuals = surprises(self.record)
        noise = group_means(residuals**2, roster.tests.number(roster.scores))
        squared_shares = self._total(self._link_share)
        effect = self.effect + self._total(residuals[self._link_score]) / squared_shares
        return centred(effect, self.test, self.size), noise[self.test] / squared_shares
