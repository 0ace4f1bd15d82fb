"""Made-up teachers or schools, and how their effects reach the scores."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxvam.annotations import Label
from jaxvam.model.persistence.base import Persistence
from jaxvam.simulation.district import Axes, lags_by_stage, lags_from
from jaxvam.simulation.seating import Taught
from jaxvam.simulation.truth import draw_normal, subject_blocks, symmetric_root

# Each unit's effects by lag, and then its slopes; keyed as `lags_by_stage`.
Drawn: TypeAlias = dict[int | None, Float[np.ndarray, "_units subjects _effects"]]


@dataclass(frozen=True)
class Grouping:
    """A unit has effects in all subjects, though it may teach only one."""

    column: str
    model: Persistence
    axes: Axes
    name_of: Callable[[int, int], pd.Index]  # the IDs of all places, in a year and stage
    covariances: dict[int | None, np.ndarray]  # keyed as `lags_by_stage`
    covariates: dict[str, Float[np.ndarray, " students"]]  # those with a random slope
    lasting: float = 0.0  # the share of a current effect's variance that stays with an ID
    drift: float = 1.0  # that part's correlation from one year to the next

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
    def _lags(self) -> dict[int | None, np.ndarray]:
        return lags_by_stage(self.axes.times, None in self.covariances)

    @cached_property
    def _first_units(self) -> Int[np.ndarray, "years stages"]:
        first = self.units.drop_duplicates(["year", "stage"])
        starts = np.zeros((len(self.axes.years), len(self.axes.stages)), int)
        starts[first["year"], first["stage"]] = first.index
        return starts

    def unit_of(
        self, stage: int, year: Int[np.ndarray, " n"], place: Int[np.ndarray, "n subjects"]
    ) -> Int[np.ndarray, "n subjects"]:
        """Rows of `units`."""
        return self._first_units[year, stage, None] + place

    def _units_of(self, stage: int | None) -> pd.DataFrame:
        return self.units if stage is None else self.units[self.units["stage"] == stage]

    def covariance_tables(self) -> dict[Label, pd.DataFrame]:
        tables, stages = {}, self.axes.stages.tolist()
        for stage, lags in self._lags.items():
            since = [int(lag) if lag.is_integer() else lag for lag in lags.tolist()]
            labels = [*(since if stage is None else stages[stage:]), *self.covariates]
            index = self.axes.by_subject(labels, "years_since" if stage is None else None)
            key = None if stage is None else stages[stage]
            tables[key] = pd.DataFrame(self.covariances[stage], index, index, copy=True)
        return tables

    def draw(self, rng: np.random.Generator, for_lasting: np.random.Generator) -> Drawn:
        drawn, lasting = {}, self._lasting_parts(for_lasting) if self.lasting else None
        for stage, covariance in self.covariances.items():
            units = self._units_of(stage)
            owner = pd.factorize(units["id"])[0] if stage is None else np.arange(len(units))
            effects = draw_normal(rng, covariance, owner.max() + 1)[owner]
            if lasting is not None:
                # A part of the current effects is exchanged; the others follow by their regression.
                now = slice(None, None, len(covariance) // self.axes.n_subjects)
                change = (np.sqrt(1 - self.lasting) - 1) * effects[:, now]
                root = symmetric_root(covariance[now, now])
                change += np.sqrt(self.lasting) * lasting[units.index] @ root
                effects += change @ np.linalg.pinv(covariance[now, now]) @ covariance[now]
            drawn[stage] = effects.reshape(len(units), self.axes.n_subjects, -1)
        return drawn

    def _lasting_parts(self, rng: np.random.Generator) -> Float[np.ndarray, "units subjects"]:
        """Standard normals."""
        owner, years = pd.factorize(self.units["id"])[0], self.axes.years.to_numpy(float)
        parts = rng.standard_normal((len(years), owner.max() + 1, self.axes.n_subjects))
        for year, kept in enumerate(self.drift ** np.diff(years), 1):
            parts[year] = kept * parts[year - 1] + np.sqrt(1 - kept**2) * parts[year]
        return parts[self.units["year"], owner]

    def received(
        self, drawn: Drawn, stage: int, year: Int[np.ndarray, " students"], taught: Taught
    ) -> Float[np.ndarray, "students subjects later"]:
        """What the scores of this and each later stage get from the units of this one."""
        key, here = None if None in drawn else stage, (year >= 0) & (taught.share > 0)
        lags, subjects = self._lags[key], np.arange(self.axes.n_subjects)
        unit = self.unit_of(stage, year[here], taught.place[here]) - self._units_of(key).index[0]
        own, steps = (
            drawn[key][unit, subjects],
            np.searchsorted(lags, lags_from(self.axes.times, stage)),
        )
        found = np.zeros((len(year), len(subjects), len(steps)))
        found[here] = own[:, :, steps]
        for n, values in enumerate(self.covariates.values(), len(lags)):
            carried = self._slope_persistence(self.covariances[key], lags)[:, steps]
            found[here] += own[:, :, n, None] * values[here, None, None] * carried
        return found * taught.share[:, None, None]

    def tables(
        self, drawn: Drawn, is_used: Bool[np.ndarray, "units subjects"]
    ) -> tuple[pd.DataFrame, pd.DataFrame | None]:
        """Of effects and of slopes, for the units and subjects that have students."""
        effect_parts, slope_parts = [], []
        for stage, lags in self._lags.items():
            units = self._units_of(stage)
            for step in range(len(self.model.own_lags(lags.tolist()))):
                effects = np.where(is_used[units.index], drawn[stage][:, :, step], np.nan)
                effect_parts.append(self._table(units, lags[step], effects))
            for n, covariate in enumerate(self.covariates, len(lags)):
                slopes = np.where(is_used[units.index], drawn[stage][:, :, n], np.nan)
                table = self._table(units, 0.0, slopes).assign(effect_year=covariate)
                if stage is None:
                    table[[name for name in ("year", "grade") if name in table]] = None
                slope_parts.append(table.rename(columns={"effect_year": "covariate"}))
        table = pd.concat(effect_parts)
        order = [n for n in ("year", "grade", self.column, "subject", "effect_year") if n in table]
        return (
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
        ).dropna(subset="effect")

    def _slope_persistence(
        self, covariance: np.ndarray, lags: Float[np.ndarray, " lags"]
    ) -> Float[np.ndarray, "subjects lags"]:
        blocks = subject_blocks(covariance, self.axes.n_subjects, len(lags))
        if self.model.has_later_effects:
            return np.eye(len(lags))[[0] * len(blocks)]
        return np.array([self.model.alphas(block, lags) for block in blocks])
