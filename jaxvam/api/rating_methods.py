"""The methods of `Fit` that are about those who are rated, such as the teachers.

They only check their arguments, show progress and give warnings. The work is done in `results/`.
"""

from collections.abc import Callable, Sequence
from numbers import Real

import pandas as pd

from jaxvam.annotations import Label, Source
from jaxvam.errors import warn
from jaxvam.families.reading import find_traits
from jaxvam.options.fitting import require_count
from jaxvam.options.parsing import bad_option, column_names
from jaxvam.options.rating import Cuts, Labels, RatingOptions, Weights, listed
from jaxvam.results.evidence.findings import Finding, table_of
from jaxvam.results.ratings import ranks, tables
from jaxvam.results.ratings.appeal import appeal
from jaxvam.results.ratings.keys import inner_key
from jaxvam.results.ratings.spoilt import why_unfair
from jaxvam.results.record import FitRecord
from jaxvam.results.results import Results
from jaxvam.results.steps import steps
from jaxvam.results.students import students
from jaxvam.results.unshrunk import corrected_variance_table, unshrunk_table
from jaxvam.results.words import as_shown, reworded_message
from jaxvam.search.progress import show_phase


class RatingMethods(Results):
    """The methods of a `Fit` that give ratings and effects, and explain and check them."""

    _input: tuple[Source, Source | None] | None = None  # the data and links, which are not saved

    def ratings(
        self,
        by: str | Sequence[str] | None = None,
        years: Labels = None,
        subjects: Labels = None,
        grades: Labels = None,
        *,
        min_students: int = 0,
        cuts: Cuts = None,
        weights: Weights = None,
        min_effect: float | None = None,
    ) -> pd.DataFrame:
        """Rate each teacher, school or district by the weighted mean of their current effects.

        Args:
            by: what gets a row: any of "teacher", "school", "district", "subject", "grade", "year",
                the fit's `groups` and, for subgroups of students, its `slopes`. By default the
                teachers or, if the data has none, the schools.
            years, subjects, grades: pool only these; each is a label or a list. A year may be
                "last".
            min_students: a rating of fewer scored students is left blank.
            cuts: the rising values of the index that part the levels; by default −2, −1, 1 and 2.
            weights: the weights of years and subjects, in place of their numbers of students, as
                in `{"last": 3, "last-1": 2, "math": 1, "reading": 1}`. They are rescaled over
                those that each rating has, and a year that is not named is left out.
            min_effect: the least size that a rating needs for the top or the bottom level, in
                standard deviations of the students' growth.

        Returns:
            A row for each rating, with its estimate, standard error, 95% interval, index (the
            estimate over its error), level and counts. docs/ratings.md describes each column.
        """
        record = self._scored_record("ratings()")
        options = RatingOptions(years, subjects, grades, min_students, cuts, weights, min_effect)
        return self._by_keys("ratings", by, lambda keys: tables.ratings(record, keys, options))

    def draws(
        self,
        n: int,
        by: str | Sequence[str] | None = None,
        seed: int = 0,
        *,
        years: Labels = None,
        subjects: Labels = None,
        grades: Labels = None,
        min_students: int = 0,
        weights: Weights = None,
    ) -> pd.DataFrame:
        """Draw all the ratings together from their posterior, for a figure that rests on several.

        Args:
            n: the number of draws.
            by, years, subjects, grades, min_students, weights: as in `ratings`.
            seed: for the draws.

        Returns:
            The rows of `ratings`, with their keys as the index, and a column for each draw. A row
            that is not rated is blank.
        """
        record = self._record_without_events("draws()")
        options = RatingOptions(years, subjects, grades, min_students, weights=weights)
        n = require_count("n", n, 1)
        seed = require_count("seed", seed, 0)
        table = self._by_keys("draws", by, lambda keys: ranks.draws(record, keys, options, n, seed))
        table = table.set_index(list(table.columns[:-n]))
        return table.set_axis(pd.RangeIndex(n, name="draw"), axis="columns")

    def rankings(
        self,
        by: str | Sequence[str] | None = None,
        share: float = 0.05,
        *,
        years: Labels = None,
        subjects: Labels = None,
        grades: Labels = None,
        min_students: int = 0,
        weights: Weights = None,
        n: int = 2000,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Rank the ratings, and tell how uncertain each rank is.

        Args:
            by, years, subjects, grades, min_students, weights: as in `ratings`.
            share: the part of those who are ranked that makes up the bottom, and the top.
            n, seed: as in `draws`.

        Returns:
            The rows of `ratings`, with the rank (1 is the highest), its 95% interval, and the
            chances of being in the bottom and the top share. A row without a rank has a reason.
        """
        record = self._record_without_events("rankings()")
        options = RatingOptions(years, subjects, grades, min_students, weights=weights)
        if not (isinstance(share, Real) and 0 < share < 1):
            raise bad_option("share", share, "a number between 0 and 1, such as 0.05")
        n = require_count("n", n, ranks.LEAST_DRAWS)
        seed = require_count("seed", seed, 0)
        return self._by_keys(
            "rankings", by, lambda keys: ranks.rankings(record, keys, options, share, n, seed)
        )

    def unshrunk(self) -> pd.DataFrame:
        """Estimate each class's effect with no shrinkage, by least squares on dummies.

        Returns:
            A row for each rated class, with the estimate and its standard error. The estimates of
            one test have a mean of 0 over its students. docs/ranks.md has the definition.
        """
        record = self._record_without_events("unshrunk()")
        with show_phase("unshrunk effects", record.progress):
            return as_shown(record.roster, unshrunk_table(record))

    def corrected_variance(self) -> pd.DataFrame:
        """Estimate the variance of the classes' effects without assuming that they are normal.

        It is that of `unshrunk`, with the leave-out correction of Kline, Saggio and Sølvsten.

        Returns:
            A row for each year, or each subject and grade, with the corrected variance, its root,
            the uncorrected variance and the number of classes.
        """
        record = self._record_without_events("corrected_variance()")
        with show_phase("unshrunk effects", record.progress):
            return corrected_variance_table(record)

    def students(
        self,
        teacher: Label = None,
        *,
        years: Labels = None,
        subjects: Labels = None,
        grades: Labels = None,
    ) -> pd.DataFrame:
        """List who counted for each teacher, and who did not. It holds students' IDs and scores.

        Args:
            teacher: the ID of one teacher or, without teachers, school; by default, all are listed.
            years, subjects, grades: as in `ratings`.

        Returns:
            A row for each student, test and teacher, with the share, the score, the score that was
            expected with an average teacher, whether it counted and, if not, the reason.
        """
        record = self._scored_record("students()")
        options = RatingOptions(years, subjects, grades)
        with show_phase("students", record.progress):
            return self._handed_over(students(record, teacher, options))

    def steps(
        self,
        teacher: Label = None,
        *,
        years: Labels = None,
        subjects: Labels = None,
        grades: Labels = None,
        weights: Weights = None,
    ) -> pd.DataFrame:
        """Show the way from the students' mean score to each rating, in steps that add up.

        Args:
            teacher: as in `students`.
            years, subjects, grades, weights: as in `ratings`.

        Returns:
            A row for each rated class, and after each teacher's a row for the rating, which has no
            year. docs/report.md describes the columns.
        """
        record = self._scored_record("steps()")
        options = RatingOptions(years, subjects, grades, weights=weights)
        return self._handed_over(steps(record, teacher, options))

    def appeal(
        self,
        teacher: Label,
        without: Labels,
        *,
        years: Labels = None,
        subjects: Labels = None,
        grades: Labels = None,
        min_students: int = 0,
        cuts: Cuts = None,
        weights: Weights = None,
        min_effect: float | None = None,
    ) -> pd.DataFrame:
        """Rate a teacher again without some students, at the same variances. The fit is unchanged.

        Args:
            teacher: the teacher's ID or, in data without teachers, the school's.
            without: the IDs of students who counted in the rating. All their scores are taken out.
            years, subjects, grades, min_students, cuts, weights, min_effect: as in `ratings`.

        Returns:
            Two rows with the figures of `ratings`: as published, and after the appeal.
        """
        record = self._record_without_events("appeal()")
        options = RatingOptions(years, subjects, grades, min_students, cuts, weights, min_effect)
        with show_phase("the appeal", record.progress):
            return self._handed_over(appeal(record, teacher, without, options))

    def forecast(self) -> pd.DataFrame:
        """Predict each teacher's effect in the year to come. The model must have a lasting part.

        Returns:
            A row for each teacher and subject, with the estimate, its error, a 95% interval and
            the year.
        """
        with show_phase("forecast", self.record.progress):
            return self._handed_over(tables.forecast(self.record))

    def left_out(self) -> pd.DataFrame:
        """Predict each class's effect without its own scores. The model must have a lasting part.

        Returns:
            A row for each rated class, with the estimate of its lasting and shared parts,
            and the standard error.
        """
        with show_phase("left-out effects", self.record.progress):
            return as_shown(self.record.roster, tables.left_out_table(self.record))

    def validate(self, by: str | Sequence[str] | None = None) -> pd.DataFrame:
        """Check that the ratings predict, and do not follow which students a teacher was given.

        Args:
            by: columns of the input, such as poverty, that the ratings should not follow. By
                default those of `compare_by`, which are all that a saved fit has. For any other
                column, the input is read again.

        Returns:
            A row for each check of docs/evidence.md, with its estimate, its standard error, the
            value that is expected, and a verdict.
        """
        return table_of(self._checks(by))

    def _checks(self, by: str | Sequence[str] | None) -> list[Finding]:
        record = self._scored_record("validate()")
        if reason := why_unfair(record):
            warn(reworded_message(record.roster, reason))
        if by is None:
            return self.checks()
        return self.checks(find_traits(record.roster, column_names("by", by), self._input))

    def _by_keys(
        self, phase: str, by: str | Sequence[str] | None, make: Callable[[list[str]], tables.Rated]
    ) -> pd.DataFrame:
        """Make a table of ratings for the package's own keys, and hand it over with the user's."""
        roster = self.record.roster
        named = listed("by", roster.options.rated if by is None else by)
        keys = [inner_key(roster, key) for key in named]
        with show_phase(phase, self.record.progress):
            table, codes, warnings = make(keys)
        table = table.rename(columns=dict(zip(keys, named, strict=True)))
        return self._handed_over(tables.Rated(table, codes, warnings + self.new_tilts))

    def _handed_over(self, result: tables.Rated) -> pd.DataFrame:
        """Give a table's warnings and return it, both in the right word for those who are rated."""
        for message in result.warnings:
            warn(reworded_message(self.record.roster, message))
        return as_shown(self.record.roster, result.table)

    def _record_without_events(self, asked_for: str) -> FitRecord:
        """Return the record, or refuse the request if the fit has `outcome=` or `missing=`."""
        self.record.roster.options.refuse_with_events(asked_for)
        return self.record
