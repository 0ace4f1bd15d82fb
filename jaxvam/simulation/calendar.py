"""The years, grades and subjects in which a made-up district tests its students.

A *stage* is a grade or, where there are no grades, the year. A *cohort* is the students who move up
through the stages together. A *lag* is the time from a class to a score that the class affects.
"""

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxvam.data.tests import Tests


class Calendar(Tests):
    """The tests of a made-up district. Its subjects stay in the order that the user gave."""

    @property
    def cohort_years(self) -> Int[np.ndarray, "cohorts stages"]:
        """The code of the year in which each cohort is at each stage, or -1 if there is none."""
        if self.grades is None:
            return np.arange(len(self.years))[None]
        starts = np.unique(self.times[:, None] - self.stage_times)
        return self.find_years(starts[:, None] + self.stage_times)

    def find_years(self, times: Float[np.ndarray, "*shape"]) -> Int[np.ndarray, "*shape"]:
        """Return the code of the year at each of these times, or -1 where there is none."""
        years = pd.Index(self.times.round(6))
        return years.get_indexer(times.round(6).ravel()).reshape(times.shape)

    def lags_from(self, stage: int) -> Float[np.ndarray, " lags"]:
        """Return the time from a stage to itself and to each later one."""
        return (self.stage_times[stage:] - self.stage_times[stage]).round(9)

    def lags_by_stage(self, recurring: bool) -> dict[int | None, np.ndarray]:
        """Return the lags at which the teachers of each stage affect scores.

        Recurring teachers keep their effects at every stage, so they have one entry, under None.
        """
        lags = [self.lags_from(stage) for stage in range(len(self.stages))]
        return {None: np.unique(np.concatenate(lags))} if recurring else dict(enumerate(lags))

    def label_covariance(self, matrix: np.ndarray, labels: list, name: str) -> pd.DataFrame:
        """Return the matrix as a table that has these row labels within each subject."""
        index = pd.Index(labels)
        if self.subjects is not None:
            pairs = [(subject, label) for subject in self.subjects for label in labels]
            index = pd.MultiIndex.from_tuples(pairs, names=["subject", name])
        return pd.DataFrame(matrix, index, index, copy=True)

    def label_columns(
        self, year: np.ndarray, stage: np.ndarray, subject: np.ndarray | None = None
    ) -> dict[str, pd.Index]:
        """Turn codes into the columns year, grade and subject, as far as the district has them."""
        columns = {"year": self.years[year]}
        if self.grades is not None:
            columns["grade"] = self.grades[stage]
        if self.subjects is not None and subject is not None:
            columns["subject"] = self.subjects[subject]
        return columns
