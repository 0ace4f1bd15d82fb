"""A fit's figures and tables, each made on first use. Summaries, plots and reports read these."""

import dataclasses
import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any, Protocol, TypeAlias, cast

import numpy as np
import pandas as pd

from jaxvam.annotations import Label
from jaxvam.data.rows import Events
from jaxvam.errors import Message, require_choice, warn
from jaxvam.families.school_part import SCHOOL_PART
from jaxvam.inference.findings import INFORMATIONS, Uncertainty
from jaxvam.model.specification import ATTENDANCE, OUTCOME
from jaxvam.options.plan import Plan
from jaxvam.options.rating import RatingOptions
from jaxvam.results import effects, events, scores, variances
from jaxvam.results.cautions import NOT_A_MAXIMUM
from jaxvam.results.contrasts import contrast_table
from jaxvam.results.evidence import intake, validation
from jaxvam.results.evidence.classes import Classes
from jaxvam.results.evidence.findings import Finding
from jaxvam.results.parameters import parameter_table
from jaxvam.results.ratings import lasting, tables
from jaxvam.results.record import Record
from jaxvam.roster.roster import Trait
from jaxvam.search.progress import stage


class Results:
    def __init__(self, record: Record) -> None:
        self.record = record
        estimates, roster = record.estimates, record.roster
        self.loglik: float = estimates.loglik
        self.loglik_error: float = estimates.monte_carlo_error.get("loglik", 0.0)
        self.monte_carlo_error: dict[str, float] = dict(estimates.monte_carlo_error)
        self.converged: bool = estimates.converged
        self.n_iter: int = len(estimates.history)
        self.solver: str = estimates.solver
        self.intervals: str = "plug-in" if record.integrated is None else "integrated"
        self.plan: Plan | None = record.plan
        self.n_obs: int = len(roster.scores.y) or len(cast(Events, roster.events).is_yes)
        self.n_parameters: int = int((~record.structure.absent).sum()) + len(estimates.beta)
        k, spare = self.n_parameters, self.n_obs - self.n_parameters - 1
        self.aic: float = 2 * k - 2 * self.loglik
        self.aicc: float = self.aic + 2 * k * (k + 1) / spare if spare > 0 else math.inf
        self.bic: float = k * math.log(self.n_obs) - 2 * self.loglik
        reading = record.roster.options
        words = [record.model.label, *(f"+slope:{name}" for name in reading.slopes)]
        words += [f"+prior:{reading.prior}"] * bool(reading.prior) + ["+error"] * reading.has_errors
        if reading.event:
            words = words if reading.score else ["probit", *["recurring"] * record.model.recurring]
            words += [
                f"+outcome:{reading.outcome}" if reading.outcome else f"+missing:{reading.missing}"
            ]
        self.label: str = " ".join(words)
        self._standard: tuple[RatingOptions, tables.Standard] | None = None

    @property
    def warnings(self) -> list[str]:
        return list(map(str, self.record.warnings))

    @property
    def options(self) -> dict[str, Any]:
        """The keywords of `jaxvam.fit` that repeat this fit on the same data and links."""
        record = self.record
        parts = (record.roster.options, record.model, record.run)
        return {name: value for part in parts for name, value in dataclasses.asdict(part).items()}

    @cached_property
    def history(self) -> pd.DataFrame:
        """A row per E-step. `loglik` is the best so far, and `trial_loglik` that step's own."""
        index = pd.RangeIndex(1, self.n_iter + 1, name="iteration")
        return pd.DataFrame(self.record.estimates.history, index)

    @cached_property
    def fixed_effects(self) -> pd.DataFrame:
        return contrast_table(self.record, None)

    @cached_property
    def teacher_effects(self) -> pd.DataFrame:
        """Predicted effects, with errors that include the uncertainty of β, and 95% intervals."""
        return effects.effect_table(self.record, "teacher")

    @cached_property
    def event_effects(self) -> pd.DataFrame:
        return events.effect_table(self.record)

    @property
    def outcome_effects(self) -> pd.DataFrame | None:
        """With `outcome=`: each teacher's effect on it, on the probit and in percentage points."""
        return self.event_effects if self.record.roster.options.event == OUTCOME else None

    @property
    def attendance_effects(self) -> pd.DataFrame | None:
        """With `missing=`: the same for the chance that a student takes the test."""
        return self.event_effects if self.record.roster.options.event == ATTENDANCE else None

    @cached_property
    def lasting_share(self) -> pd.Series | float | None:
        """The lasting part's share of the variance of current effects, by subject if it has any."""
        if not self.record.model.lasting:
            return None
        return lasting.share_of(self.record, "lasting", "lasting_share")

    @cached_property
    def school_share(self) -> pd.Series | float | None:
        """The school part's share of the variance of current effects, by subject if it has any."""
        if self.record.model.school_part is not True:
            return None
        return lasting.share_of(self.record, SCHOOL_PART, "school_share")

    @property
    def fading(self) -> float | None:
        """The ratings model's α, with which last year's effects enter this year's scores."""
        block = self.record.structure.fading
        return None if block is None else float(block.reported(self.record.estimates.theta, np)[0])

    @property
    def lasting_share_std_error(self) -> pd.Series | float | None:
        if not self.record.model.lasting:
            return None
        return lasting.lasting_share_error(self.record, self.uncertainty("auto"))

    @property
    def drift(self) -> float | None:
        """The lasting part's correlation from one year to the next; NaN if nothing lasts."""
        if not self.record.model.drifts:
            return None
        place = [parameter.name for parameter in self.record.parameters].index("drift")
        return (
            np.nan if self.record.estimates.baseless[place] else lasting.kept_each_year(self.record)
        )

    @property
    def drift_std_error(self) -> float | None:
        """NaN where the drift is 0 or 1."""
        if not self.record.model.drifts:
            return None
        return float(parameter_table(self.record, self.uncertainty("auto"))["std_error"]["drift"])

    @cached_property
    def cheap_checks(self) -> list[Finding]:
        with stage("checking the ratings", self.record.progress):
            return intake.cheap_checks(Classes(self.record))

    @property
    def new_tilts(self) -> list[Message]:
        """The warnings of a tilt, unless the fit has given them."""
        if not self.converged or any(each.code == "tilt" for each in self.record.warnings):
            return []
        return intake.tilt_warnings(self.record, self.cheap_checks)

    @cached_property
    def _across_years(self) -> list[Finding]:
        return validation.across_years(Classes(self.record))

    def checks(self, traits: Mapping[str, Trait] | None = None) -> list[Finding]:
        """With the tilts of these traits; by default, of `compare_by`."""
        with stage("checking the ratings", self.record.progress):
            found = self.cheap_checks
            if traits is not None:
                found = [each for each in found if not each.trait]
                found += intake.trait_tilts(Classes(self.record), traits)
            return found + self._across_years

    def standard_ratings(self, options: RatingOptions) -> tables.Standard:
        """The latest are kept, for the report that follows the command's tables."""
        if self._standard is None or self._standard[0] != options:
            with stage("ratings", self.record.progress):
                self._standard = options, tables.standard(self.record, options)
            self._standard[1].overall.warnings.extend(self.new_tilts)
        return self._standard[1]

    @cached_property
    def teacher_slopes(self) -> pd.DataFrame | None:
        return effects.slope_table(self.record)

    @cached_property
    def group_effects(self) -> dict[str, pd.DataFrame]:
        return {name: effects.effect_table(self.record, name) for name in self.record.model.groups}

    @cached_property
    def student_effects(self) -> pd.DataFrame | None:
        """Predicted intercepts (and slopes), under residual="intercept" or "growth"."""
        return scores.student_table(self.record, self._score_fit)

    @cached_property
    def teacher_cov(self) -> dict[Label, pd.DataFrame]:
        """By grade or year: the covariance of a teacher's effects on that and each later one."""
        return variances.term_covariances(self.record, "teacher")

    @cached_property
    def teacher_corr(self) -> dict[Label, pd.DataFrame]:
        return {year: variances.correlation(table) for year, table in self.teacher_cov.items()}

    @cached_property
    def group_cov(self) -> dict[str, dict[Label, pd.DataFrame]]:
        return {
            name: variances.term_covariances(self.record, name) for name in self.record.model.groups
        }

    @cached_property
    def residual_cov(self) -> pd.DataFrame:
        """The covariance of one student's scores given the teachers, student effects included."""
        return variances.residual_table(self.record)

    @cached_property
    def residual_corr(self) -> pd.DataFrame:
        return variances.correlation(self.residual_cov)

    @cached_property
    def persistence(self) -> pd.DataFrame:
        """The part α of a teacher's current effect that is expected to be left in each year."""
        return variances.persistence_table(self.record)

    @cached_property
    def ranks(self) -> pd.DataFrame:
        return variances.rank_table(self.record)

    @property
    def singular(self) -> bool:
        """Whether a covariance has less than full rank, which puts the fit on the boundary."""
        return bool((self.ranks["rank"] < self.ranks["size"]).any())

    @property
    def is_maximum(self) -> bool:
        """Whether the fit converged and the information confirms a local maximum."""
        return self.converged and self.uncertainty("auto").is_maximum

    @cached_property
    def _score_fit(self) -> scores.ScoreFit:
        return scores.fit_scores(self.record)

    @cached_property
    def by_score(self) -> dict[str, np.ndarray]:
        return scores.residuals(self.record, self._score_fit)

    @cached_property
    def _by_row(self) -> pd.DataFrame:
        return scores.by_row(self.record, self.by_score)

    @property
    def fitted(self) -> pd.Series:
        """Fixed plus predicted effects, in the input's row order; NaN where a row has no score."""
        return self._by_row["fitted"]

    @property
    def residuals(self) -> pd.DataFrame:
        """Marginal, conditional and scaled residuals, in the input's row order."""
        return self._by_row.drop(columns="fitted")

    def uncertainty(self, information: str) -> Uncertainty:
        require_choice("information", information, INFORMATIONS)
        uncertainty = self.record.uncertainty(information)
        if not uncertainty.is_maximum and NOT_A_MAXIMUM not in self.record.warnings:
            warn(NOT_A_MAXIMUM)
        return uncertainty


class _Front(Protocol):
    """What a user holds."""

    _results: Results


Fitted: TypeAlias = Results | _Front


def results_in(value: object) -> Results | None:
    found = getattr(value, "_results", value)
    return found if isinstance(found, Results) else None
