"""Made-up teachers or schools: their true effects, and how those reach the scores.

A *unit* is one teacher or school at one stage (a grade, or a year) in one year. It has an effect
at each *lag*, the time from the class to a score, and then its slopes. It has these in all
subjects, though it may teach only one. The units of a *recurring* teacher share their effects.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxvam.annotations import Label
from jaxvam.model.persistence.base import Persistence
from jaxvam.simulation.calendar import Calendar
from jaxvam.simulation.seating import Seating
from jaxvam.simulation.truth import Covariances, subject_blocks, symmetric_root


@dataclass(frozen=True)
class Grouping:
    """All the teachers, or all the schools, of a made-up district."""

    column: str  # "teacher" or "school"
    persistence: Persistence
    calendar: Calendar
    units: pd.DataFrame  # "id", "year" and "stage", sorted by stage, year and post or school
    covariances: Covariances
    covariates: dict[str, Float[np.ndarray, " students"]]  # those with a random slope
    lasting: float = 0.0  # the share of a current effect's variance that stays with an ID
    drift: float = 1.0  # that part's correlation from one year to the next
    # Once drawn: an array of units by subjects by lags and slopes for each key of `covariances`.
    effects: dict[int | None, np.ndarray] = field(default_factory=dict)

    @property
    def recurs(self) -> bool:
        return None in self.covariances

    @cached_property
    def first_units(self) -> Int[np.ndarray, "years stages"]:
        """The number of each year's and stage's first unit. Adding a post gives the post's unit."""
        first = self.units.drop_duplicates(["year", "stage"])
        numbers = np.zeros((len(self.calendar.years), len(self.calendar.stages)), int)
        numbers[first["year"], first["stage"]] = first.index
        return numbers

    def _units_of(self, stage: int | None) -> pd.DataFrame:
        return self.units if stage is None else self.units[self.units["stage"] == stage]

    def links(self, seating: Seating, stage: int) -> Iterator[tuple[np.ndarray, ...]]:
        """Yield the students of a stage, their unit in each subject, and its share of them.

        Where teaching is shared, a second such triple has the students' second teachers.
        """
        year = seating.year[:, stage]
        is_teacher = self.column == "teacher"
        for place, share in seating.teachers(stage) if is_teacher else [seating.schools(stage)]:
            student = np.flatnonzero((year >= 0) & (share > 0))
            unit = self.first_units[year[student], stage, None] + place[student]
            yield student, unit, share[student]

    def have_students(self, seating: Seating) -> Bool[np.ndarray, "units subjects"]:
        """Return whether each unit teaches anyone in each subject."""
        has_students = np.zeros((len(self.units), self.calendar.n_subjects), bool)
        for stage in range(len(self.calendar.stages)):
            for _, unit, _ in self.links(seating, stage):
                has_students[unit, np.arange(self.calendar.n_subjects)] = True
        return has_students

    def standard_normals(
        self, rng: np.random.Generator, stage: int | None, count: int
    ) -> Float[np.ndarray, "units count"]:
        """Draw `count` numbers for each unit of one stage or of all. A recurring ID draws once."""
        ids = self._units_of(stage)["id"]
        owner = pd.factorize(ids)[0] if self.recurs else np.arange(len(ids))
        return rng.standard_normal((owner.max() + 1, count))[owner]

    def with_effects(
        self, rng: np.random.Generator, for_lasting: np.random.Generator
    ) -> "Grouping":
        """Return a copy with newly drawn `effects`. The second generator draws what lasts."""
        n_subjects = self.calendar.n_subjects
        lasting_parts = self._draw_lasting_parts(for_lasting) if self.lasting else None
        by_stage = {}
        for stage, covariance in self.covariances.items():
            normals = self.standard_normals(rng, stage, len(covariance))
            effects = normals @ symmetric_root(covariance)
            if lasting_parts is not None:
                # The lasting part replaces a share of the current effects. The other effects follow
                # by their regression on those, so that the covariance stays as it is.
                current = slice(None, None, len(covariance) // n_subjects)
                root = symmetric_root(covariance[current, current])
                change = (np.sqrt(1 - self.lasting) - 1) * effects[:, current]
                change += np.sqrt(self.lasting) * lasting_parts[self._units_of(stage).index] @ root
                inverse = np.linalg.pinv(covariance[current, current])
                effects += change @ inverse @ covariance[current]
            by_stage[stage] = effects.reshape(len(effects), n_subjects, -1)
        return replace(self, effects=by_stage)

    def _draw_lasting_parts(self, rng: np.random.Generator) -> Float[np.ndarray, "units subjects"]:
        """Draw standard normals that correlate by `drift` between one ID's successive years."""
        calendar = self.calendar
        owner, ids = pd.factorize(self.units["id"])
        parts = rng.standard_normal((len(calendar.years), len(ids), calendar.n_subjects))
        for year, correlation in enumerate(self.drift ** np.diff(calendar.times), 1):
            parts[year] = correlation * parts[year - 1] + np.sqrt(1 - correlation**2) * parts[year]
        return parts[self.units["year"], owner]

    def add_effects(
        self, scores: Float[np.ndarray, "students subjects stages"], seating: Seating, stage: int
    ) -> None:
        """Add the effects of one stage's units to their students' current and later scores."""
        calendar = self.calendar
        key = None if self.recurs else stage
        lags = calendar.lags_by_stage(self.recurs)[key]
        steps = np.searchsorted(lags, calendar.lags_from(stage))
        first_unit = self._units_of(key).index[0]
        for student, unit, share in self.links(seating, stage):
            effects = self.effects[key][unit - first_unit, np.arange(calendar.n_subjects)]
            gains = effects[:, :, steps]
            for slope, covariate in enumerate(self.covariates.values(), len(lags)):
                persisting = self._slope_persistence(self.covariances[key], lags)[:, steps]
                gains += effects[:, :, slope, None] * covariate[student, None, None] * persisting
            scores[student, :, stage:] += gains * share[:, None, None]

    def _slope_persistence(
        self, covariance: np.ndarray, lags: Float[np.ndarray, " lags"]
    ) -> Float[np.ndarray, "subjects lags"]:
        """Return the part of a slope that is left at each lag.

        A slope fades as the current effect does. Where later effects are no multiples of the
        current one, as under GP, it lasts one year.
        """
        if self.persistence.has_later_effects:
            return np.tile(lags == 0, (self.calendar.n_subjects, 1))
        blocks = subject_blocks(covariance, self.calendar.n_subjects, len(lags))
        return np.array([self.persistence.alphas(block, lags) for block in blocks])

    def covariance_tables(self) -> dict[Label, pd.DataFrame]:
        """Return the true covariances, labelled as those of a fit's `teacher_cov` are."""
        calendar = self.calendar
        if self.recurs:
            lags = calendar.lags_by_stage(recurring=True)[None].tolist()
            labels = [*(int(lag) if lag.is_integer() else lag for lag in lags), *self.covariates]
            return {None: calendar.label_covariance(self.covariances[None], labels, "years_since")}
        stages = calendar.stages.tolist()
        return {
            stages[stage]: calendar.label_covariance(
                self.covariances[stage], [*stages[stage:], *self.covariates], calendar.stage_word
            )
            for stage in range(len(stages))
        }

    def effect_tables(self, seating: Seating) -> tuple[pd.DataFrame, pd.DataFrame | None]:
        """Return the tables of true effects and true slopes, of the units that have students."""
        has_students = self.have_students(seating)
        effect_parts, slope_parts = [], []
        for stage, lags in self.calendar.lags_by_stage(self.recurs).items():
            units = self._units_of(stage)
            effects = np.where(has_students[units.index, :, None], self.effects[stage], np.nan)
            for step in range(len(self.persistence.own_lags(lags.tolist()))):
                effect_parts.append(self._table_at_lag(units, lags[step], effects[:, :, step]))
            for slope, covariate in enumerate(self.covariates, len(lags)):
                table = self._table_at_lag(units, 0.0, effects[:, :, slope])
                table = table.rename(columns={"effect_year": "covariate"})
                blanks = dict.fromkeys(table.filter(["year", "grade"])) if self.recurs else {}
                slope_parts.append(table.assign(covariate=covariate, **blanks))
        table = pd.concat(effect_parts)
        order = list(table.filter(["year", "grade", self.column, "subject", "effect_year"]))
        slopes = pd.concat(slope_parts, ignore_index=True) if slope_parts else None
        return table.sort_values(order, ignore_index=True), slopes

    def _table_at_lag(
        self, units: pd.DataFrame, lag: float, effects: Float[np.ndarray, "units subjects"]
    ) -> pd.DataFrame:
        """Return a row for each of these effects at one lag that acts on a test of the data.

        A recurring teacher is listed once, at the first such unit. Effects of NaN are left out.
        """
        calendar = self.calendar
        year, stage = units["year"].to_numpy(), units["stage"].to_numpy()
        effect_year = calendar.find_years(calendar.times[year] + lag)
        stage_times = calendar.stage_times
        has_stage = np.isin((stage_times[stage] + lag).round(6), stage_times.round(6))
        listed = np.flatnonzero((effect_year >= 0) & has_stage)
        if self.recurs:
            listed = listed[~units["id"].iloc[listed].duplicated().to_numpy()]
        position, subject = np.nonzero(~np.isnan(effects[listed]))
        unit = listed[position]
        return pd.DataFrame(
            {
                self.column: pd.Index(units["id"])[unit],
                **calendar.label_columns(year[unit], stage[unit], subject),
                "effect_year": calendar.years[effect_year[unit]],
                "effect": effects[unit, subject],
            }
        )
