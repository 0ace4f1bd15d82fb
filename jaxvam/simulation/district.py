"""A made-up district: who sits in which class, and how a class's effects reach the scores."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxvam.annotations import Label
from jaxvam.simulation.truth import draw_normal, persistence_of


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


def cohorts(times: Float[np.ndarray, " years"], recurring: bool) -> dict[int | None, np.ndarray]:
    """The times since contact for each year's units or, under None, for all recurring ones."""
    by_year: dict[int | None, np.ndarray] = {g: lags_from(times, g) for g in range(len(times))}
    return {None: np.unique(np.concatenate([*by_year.values()]))} if recurring else by_year


def numbered(prefix: str, count: int) -> pd.Index:
    """Padded, so that IDs sort as their numbers do."""
    return pd.Index([f"{prefix}{n:0{len(str(count))}}" for n in range(1, count + 1)])


@dataclass(frozen=True)
class Grouping:
    """Teachers or schools, with the covariance of each cohort's effects."""

    column: str
    persistence: str
    unit: Int[np.ndarray, "students years"]
    names: list[pd.Index]  # of the units, in each year
    covariances: dict[int | None, np.ndarray]  # keyed as `cohorts`
    covariates: dict[str, Float[np.ndarray, " students"]]  # those with a random slope

    def ids(self) -> pd.Index:
        """For each student, and within that each year."""
        every = self.names[0].append(self.names[1:])
        return every.take((self.unit + len(self.names[0]) * np.arange(len(self.names))).ravel())

    def covariance_tables(self, years: pd.Index) -> dict[Label, pd.DataFrame]:
        tables = {}
        for year, lags in cohorts(years.to_numpy(float), None in self.covariances).items():
            since = [int(lag) if lag.is_integer() else lag for lag in lags.tolist()]
            labels = [*(since if year is None else years.tolist()[year:]), *self.covariates]
            key = None if year is None else years.tolist()[year]
            tables[key] = pd.DataFrame(self.covariances[year], labels, labels, copy=True)
        return tables

    def draw(
        self, rng: np.random.Generator, years: pd.Index
    ) -> tuple[Float[np.ndarray, "students years"], pd.DataFrame, pd.DataFrame | None]:
        """What each score receives, and the tables of effects and of slopes."""
        times, received = years.to_numpy(float), np.zeros(self.unit.shape)
        effect_parts, slope_parts = [], []
        for year, lags in cohorts(times, None in self.covariances).items():
            contacts = range(len(times)) if year is None else [year]
            names, covariance = self.names[year or 0], self.covariances[year]
            effects, slopes = np.hsplit(draw_normal(rng, covariance, len(names)), [len(lags)])
            carried = self._slope_persistence(covariance[: len(lags), : len(lags)])
            first: dict[int, tuple[int, int]] = {}  # the first year and effect year of each lag
            for g in contacts:
                steps, unit = np.searchsorted(lags, lags_from(times, g)), self.unit[:, g]
                received[:, g:] += effects[:, steps][unit]
                for slope, values in zip(slopes.T, self.covariates.values(), strict=True):
                    received[:, g:] += np.outer(slope[unit] * values, carried[steps])
                first = {step: (g, t) for t, step in enumerate(steps.tolist(), g)} | first
            for step in range(len(lags))[: {"GP": None, "rGP": 2}.get(self.persistence, 1)]:
                g, t = first[step]
                labels = {self.column: names, "year": years[g], "effect_year": years[t]}
                effect_parts.append(pd.DataFrame(labels | {"effect": effects[:, step]}))
            for slope, covariate in zip(slopes.T, self.covariates, strict=True):
                labels = {self.column: names, "year": None if year is None else years[year]}
                slope_parts.append(pd.DataFrame(labels | {"covariate": covariate, "effect": slope}))
        order = ["year", self.column, "effect_year"]
        return (
            received,
            pd.concat(effect_parts).sort_values(order, ignore_index=True),
            pd.concat(slope_parts, ignore_index=True) if slope_parts else None,
        )

    def _slope_persistence(
        self, by_lag: Float[np.ndarray, "lags lags"]
    ) -> Float[np.ndarray, " lags"]:
        if self.persistence in ("GP", "rGP", "ZP"):
            return np.eye(len(by_lag))[0]
        return np.ones(len(by_lag)) if self.persistence == "CP" else persistence_of(by_lag)
