"""A made-up district: who sits in which class, and how a class's effects reach the scores.

A *stage* is a grade or, where there are no grades, a year.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxvam.annotations import Label
from jaxvam.model.persistence.base import Persistence
from jaxvam.simulation.truth import draw_normal, subject_blocks


def seat_students(
    rng: np.random.Generator,
    n_students: int,
    n_years: int,
    class_size: int,
    classes_per_school: int,
    mobility: float,
) -> Int[np.ndarray, "students years"]:
    """Each student's class. Movers trade schools, and each school deals its classes anew."""
    n_classes = max(1, round(n_students / class_size))
    class_of_seat = np.arange(n_students) * n_classes // n_students
    school = class_of_seat // classes_per_school
    classes = np.empty((n_students, n_years), np.int64)
    for year in range(n_years):
        if year:
            movers = np.flatnonzero(rng.random(n_students) < mobility)
            school[movers] = rng.permutation(school[movers])
        classes[np.argsort(school + rng.random(n_students) / 2), year] = class_of_seat
    return classes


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


@dataclass(frozen=True)
class Grouping:
    """Teachers or schools, with the covariance of their effects. Each has all subjects."""

    column: str
    model: Persistence
    axes: Axes
    year: Int[np.ndarray, "students stages"]  # -1 where the student is not in the data
    place: Int[np.ndarray, "students stages"]  # the class or the school
    name_of: Callable[[int, int], pd.Index]  # the IDs of all places, in a year and stage
    covariances: dict[int | None, np.ndarray]  # keyed as `lags_by_stage`
    covariates: dict[str, Float[np.ndarray, " students"]]  # those with a random slope

    @cached_property
    def units(self) -> pd.DataFrame:
        """A row for each stage, year and place, in that order."""
        tests = [
            (g, y)
            for g, years in enumerate(self.axes.cohort_years.T)
            for y in np.unique(years)
            if y >= 0
        ]
        return pd.concat(
            [pd.DataFrame({"id": self.name_of(y, g), "year": y, "stage": g}) for g, y in tests],
            ignore_index=True,
        )

    @cached_property
    def unit(self) -> Int[np.ndarray, "students stages"]:
        """Each student's row of `units`, wherever the student is in the data."""
        first = self.units.drop_duplicates(["year", "stage"])
        starts = np.zeros((len(self.axes.years), len(self.axes.stages)), int)
        starts[first["year"], first["stage"]] = first.index
        return starts[self.year, np.arange(self.year.shape[1])] + self.place

    def covariance_tables(self) -> dict[Label, pd.DataFrame]:
        tables, stages = {}, self.axes.stages.tolist()
        for stage, lags in lags_by_stage(self.axes.times, None in self.covariances).items():
            since = [int(lag) if lag.is_integer() else lag for lag in lags.tolist()]
            labels = [*(since if stage is None else stages[stage:]), *self.covariates]
            index = self.axes.by_subject(labels, "years_since" if stage is None else None)
            key = None if stage is None else stages[stage]
            tables[key] = pd.DataFrame(self.covariances[stage], index, index, copy=True)
        return tables

    def draw(
        self, rng: np.random.Generator
    ) -> tuple[Float[np.ndarray, "students subjects stages"], pd.DataFrame, pd.DataFrame | None]:
        """What each score receives, and the tables of effects and of slopes."""
        times, n_subjects = self.axes.times, self.axes.n_subjects
        received = np.zeros((len(self.year), n_subjects, len(times)))
        effect_parts, slope_parts = [], []
        for stage, lags in lags_by_stage(times, None in self.covariances).items():
            units = self.units if stage is None else self.units[self.units["stage"] == stage]
            owner = pd.factorize(units["id"])[0] if stage is None else np.arange(len(units))
            drawn = draw_normal(rng, self.covariances[stage], owner.max() + 1)
            drawn = drawn.reshape(len(drawn), n_subjects, -1)[owner]
            effects, slopes = np.split(drawn, [len(lags)], axis=2)
            carried = self._slope_persistence(self.covariances[stage], lags)
            for g in units["stage"].unique():
                steps, here = np.searchsorted(lags, lags_from(times, g)), self.year[:, g] >= 0
                unit = self.unit[here, g] - units.index[0]
                received[here, :, g:] += effects[:, :, steps][unit]
                for n, values in enumerate(self.covariates.values()):
                    received[here, :, g:] += (slopes[unit, :, n] * values[here, None])[
                        :, :, None
                    ] * carried[:, steps]
            for step in range(len(self.model.own_lags(lags.tolist()))):
                effect_parts.append(self._table(units, lags[step], effects[:, :, step]))
            for n, covariate in enumerate(self.covariates):
                table = self._table(units, 0.0, slopes[:, :, n]).assign(effect_year=covariate)
                if stage is None:
                    table[[name for name in ("year", "grade") if name in table]] = None
                slope_parts.append(table.rename(columns={"effect_year": "covariate"}))
        table = pd.concat(effect_parts)
        order = [n for n in ("year", "grade", self.column, "subject", "effect_year") if n in table]
        return (
            received,
            table.sort_values(order, ignore_index=True),
            pd.concat(slope_parts, ignore_index=True) if slope_parts else None,
        )

    def _table(
        self, units: pd.DataFrame, lag: float, effects: Float[np.ndarray, "units subjects"]
    ) -> pd.DataFrame:
        """The effects that act on a year of the data; a recurring unit's, at its first."""
        axes, year, stage = self.axes, units["year"].to_numpy(), units["stage"].to_numpy()
        later = axes.find_years(axes.years.to_numpy(float)[year] + lag)
        has_stage = np.isin((axes.times[stage] + lag).round(6), axes.times.round(6))
        chosen = np.flatnonzero((later >= 0) & has_stage)
        if None in self.covariances:
            chosen = chosen[~units["id"].iloc[chosen].duplicated().to_numpy()]
        subject, row = (
            np.tile(np.arange(axes.n_subjects), len(chosen)),
            chosen.repeat(axes.n_subjects),
        )
        return pd.DataFrame(
            {
                self.column: pd.Index(units["id"])[row],
                **axes.keys(year[row], stage[row], subject),
                "effect_year": axes.years[later[row]],
                "effect": effects[row, subject],
            }
        )

    def _slope_persistence(
        self, covariance: np.ndarray, lags: Float[np.ndarray, " lags"]
    ) -> Float[np.ndarray, "subjects lags"]:
        blocks = subject_blocks(covariance, self.axes.n_subjects, len(lags))
        if self.model.has_later_effects:
            return np.eye(len(lags))[[0] * len(blocks)]
        return np.array([self.model.alphas(block, lags) for block in blocks])
