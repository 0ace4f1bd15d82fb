"""The rated classes of a fit, with the figures that the checks of its ratings need.

A *class* is one teacher's students in one test. Each student counts in it by their link's share.
"""

from functools import cached_property

import numpy as np
from jaxtyping import Float, Int

from jaxvam.data.keys import numbered, positions
from jaxvam.families.shared_parts import commonest
from jaxvam.model.fading import LAST_TESTED
from jaxvam.results.effects import current_numbers, part_numbers
from jaxvam.results.pooling import centred, group_means, row_of_each
from jaxvam.results.ratings.keys import groupings
from jaxvam.results.ratings.weights import class_keys, scored_links
from jaxvam.results.record import FitRecord
from jaxvam.results.scores import ByScore, surprises
from jaxvam.roster.history import latest_scores
from jaxvam.roster.roster import TEACHER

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
        self.have_teachers = roster.options.rated == TEACHER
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
        """The mean earlier score, less what the school's and district's teaching added last year.

        A good school's students begin a grade ahead because of that school, which is no fault of
        the ratings.
        """
        record = self.record
        # By each part, the component that has its links. Without teachers, the school's part lasts.
        components = {part: part for part in record.shared_members}
        if record.model.lasting and not self.have_teachers:
            components["lasting"] = TEACHER
        means = np.append(record.posterior.means, 0.0)
        added = np.zeros(len(self.earlier_scores))
        for part, component in components.items():
            if (earlier := record.units.model.earlier.get(component)) is not None:
                links = earlier.links
                by_link = (
                    links.share * means[part_numbers(record, part)[links.subject, links.member]]
                )
                added += np.bincount(
                    earlier.row, by_link * (earlier.when == LAST_TESTED), len(added)
                )
        return self.mean(self.earlier_scores - added)

    @cached_property
    def shared_part(self) -> tuple[ByClass, ByClass]:
        """The sum of the shared parts of each class's effect, and its variance before any data."""
        record = self.record
        is_shared = np.isin(record.structure.parent_parts, list(record.shared_members))
        units = record.units.parts[record.effects.unit[self.effect_number], 1:][:, is_shared]
        loadings = record.effects.parent_rows(record.estimates.theta)[self.effect_number][
            :, is_shared
        ]
        return (loadings * record.estimates.mean[units]).sum((1, 2)), np.square(loadings).sum(
            (1, 2)
        )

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
        if self.school is None:
            return False
        return not self.have_teachers or len(np.unique(self.school)) >= ENOUGH_SCHOOLS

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
        shocks, shock_variance = self._of_sections()
        effect = self.effect + self._total((residuals + shocks)[self._link_score]) / squared_shares
        noise = noise[self.test] / squared_shares + shock_variance
        return centred(effect, self.test, self.size), noise

    def _of_sections(self) -> tuple[ByScore, ByClass]:
        """Return each score's predicted section shock, and what sections add to a class's noise.

        The prediction of a shock leans on the teacher's other years, so it must not be taken out of
        a figure that is to rest on the class alone.
        """
        record, roster = self.record, self.record.roster
        shocks, variances = np.zeros((2, len(roster.scores)))
        column = roster.options.section
        if column is None or column not in roster.groups:
            return shocks, np.zeros(len(self))
        sections = roster.groups[column]
        number, score = current_numbers(record, column, sections), roster.scores_of(sections)
        counts = (number >= 0) & (score >= 0)
        number, score, share = number[counts], score[counts], sections.share[counts]
        np.add.at(shocks, score, share * record.posterior.means[number])
        variance = record.effects.prior_variances(record.estimates.theta, number)
        np.add.at(variances, score, share * variance * np.bincount(number, share)[number])
        return shocks, self._total(variances[self._link_score]) / self.size**2
