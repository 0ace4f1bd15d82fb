"""The years, grades and subjects of a made-up district.

A *stage* is a grade or, where there are no grades, a year.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Float, Int


def lags_from(times: Float[np.ndarray, " years"], year: int) -> Float[np.ndarray, " later"]:
    return (times[year:] - times[year]).round(9)


def lags_by_stage(
    times: Float[np.ndarray, " years"], recurring: bool
) -> dict[int | None, np.ndarray]:
    """The times since contact for each stage's units or, under None, for all recurring ones."""
    by_year: dict[int | None, np.ndarray] = {g: lags_from(times, g) for g in range(len(times))}
    return {None: np.unique(np.concatenate([*by_year.values()]))} if recurring else by_year


def numbered(prefix: str, count: int) -> pd.Index:
    """Padded, so that IDs sort as their numbers do."""
    return pd.Index([f"{prefix}{n:0{len(str(count))}}" for n in range(1, count + 1)])


@dataclass(frozen=True)
class Axes:
    years: pd.Index
    grades: pd.Index | None
    subjects: pd.Index | None

    @property
    def stages(self) -> pd.Index:
        return self.years if self.grades is None else self.grades

    @property
    def times(self) -> Float[np.ndarray, " stages"]:
        return self.stages.to_numpy(float)

    @property
    def n_subjects(self) -> int:
        return 1 if self.subjects is None else len(self.subjects)

    @property
    def cohort_years(self) -> Int[np.ndarray, "cohorts stages"]:
        """The year in which each cohort is at each stage, or -1 if the data lacks that year."""
        if self.grades is None:
            return np.arange(len(self.years))[None]
        starts = np.unique(self.years.to_numpy(float)[:, None] - self.times)
        return self.find_years(starts[:, None] + self.times)

    def find_years(self, values: np.ndarray) -> np.ndarray:
        known = pd.Index(self.years.to_numpy(float).round(6))
        return known.get_indexer(values.round(6).ravel()).reshape(values.shape)

    def by_subject(self, labels: list, name: str | None = None) -> pd.Index:
        if self.subjects is None:
            return pd.Index(labels)
        name = name or ("year" if self.grades is None else "grade")
        pairs = [(subject, label) for subject in self.subjects for label in labels]
        return pd.MultiIndex.from_tuples(pairs, names=["subject", name])

    def keys(self, year: np.ndarray, stage: np.ndarray, subject: np.ndarray) -> dict[str, pd.Index]:
        """The columns that place rows, as far as the district has them."""
        given = {
            "year": (self.years, year),
            "grade": (self.grades, stage),
            "subject": (self.subjects, subject),
        }
        return {
            name: labels[codes] for name, (labels, codes) in given.items() if labels is not None
        }
