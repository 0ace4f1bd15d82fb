"""The figures and tables that a user reads from a fit. Each table is made on first use."""

import dataclasses
import math
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxvam.annotations import Label
from jaxvam.errors import require_choice, warn
from jaxvam.families.shared_parts import DISTRICT_PART, SCHOOL_PART
from jaxvam.inference.findings import INFORMATIONS, Uncertainty
from jaxvam.model.specification import ATTENDANCE, OUTCOME
from jaxvam.options.plan import Plan
from jaxvam.results import effects, events, scores, variances
from jaxvam.results.cautions import NOT_A_MAXIMUM
from jaxvam.results.contrasts import Columns, contrast_table
from jaxvam.results.parameters import parameter_table
from jaxvam.results.ratings import lasting
from jaxvam.results.record import FitRecord
from jaxvam.results.words import reworded_message
from jaxvam.roster.roster import TEACHER


class FitAttributes:
    """The attributes of a `Fit`. docs/api.md lists the columns of its tables."""

    def __init__(self, record: FitRecord) -> None:
        self._record = record
        estimates = record.estimates
        self.label: str = _model_label(record)
        self.rated: str = record.roster.options.rated  # "teacher", "school" or "district"
        self.loglik: float = estimates.loglik
        self.loglik_error: float = estimates.monte_carlo_error.get("loglik", 0.0)
        self.monte_carlo_error: dict[str, float] = dict(estimates.monte_carlo_error)
        self.converged: bool = estimates.converged
        self.n_iter: int = len(estimates.history)
        self.solver: str = estimates.solver
        self.intervals: str = "plug-in" if record.integrated is None else "integrated"
        self.plan: Plan | None = record.plan
        self.n_obs: int = len(record.roster.scores) or len(record.roster.events or ())
        self.n_parameters: int = int((~record.structure.absent).sum()) + len(estimates.beta)
        k, n = self.n_parameters, self.n_obs
        self.aic: float = 2 * k - 2 * self.loglik
        self.aicc: float = self.aic + 2 * k * (k + 1) / (n - k - 1) if n > k + 1 else math.inf
        self.bic: float = k * math.log(n) - 2 * self.loglik

    @property
    def warnings(self) -> list[str]:
        roster = self._record.roster
        return [str(reworded_message(roster, warning)) for warning in self._record.warnings]

    @property
    def options(self) -> dict[str, Any]:
        """The keywords of `jaxvam.fit` that repeat this fit on the same data and links."""
        parts = (self._record.roster.options, self._record.model, self._record.run)
        return {name: value for part in parts for name, value in dataclasses.asdict(part).items()}

    @cached_property
    def history(self) -> pd.DataFrame:
        """A row per E-step. `loglik` is the best so far, and `trial_loglik` that step's own."""
        index = pd.RangeIndex(1, self.n_iter + 1, name="iteration")
        return pd.DataFrame(self._record.estimates.history, index)

    @cached_property
    def fixed_effects(self) -> pd.DataFrame:
        return contrast_table(self._record, None)

    @cached_property
    def teacher_effects(self) -> pd.DataFrame:
        """Predicted effects, with errors that include the uncertainty of β, and 95% intervals."""
        return effects.effect_table(self._scored_record("teacher_effects"), TEACHER)

    @cached_property
    def outcome_effects(self) -> pd.DataFrame | None:
        """Each teacher's effect on the `outcome=`: in its units, or on the probit and in points."""
        has_them = self._record.roster.options.event == OUTCOME
        return events.effect_table(self._record) if has_them else None

    @cached_property
    def attendance_effects(self) -> pd.DataFrame | None:
        """With `missing=`, each teacher's effect on the chance that a student takes the test."""
        has_them = self._record.roster.options.event == ATTENDANCE
        return events.effect_table(self._record) if has_them else None

    @cached_property
    def teacher_slopes(self) -> pd.DataFrame | None:
        """Each teacher's predicted slope on each covariate of `slopes=`."""
        return effects.slope_table(self._record) if self._record.roster.options.slopes else None

    @cached_property
    def group_effects(self) -> dict[str, pd.DataFrame]:
        """For each grouping of `groups=`, a table like `teacher_effects`.

        With `score=None`, these are the `group_outcome_effects`.
        """
        record = self._record
        if not record.structure.has_scores:
            return self.group_outcome_effects
        return {name: effects.effect_table(record, name) for name in record.model.groups}

    @cached_property
    def group_outcome_effects(self) -> dict[str, pd.DataFrame]:
        """For each grouping of `groups=`, a table like `outcome_effects`, if the fit has those."""
        record = self._record
        if record.roster.options.event != OUTCOME:
            return {}
        return {name: events.effect_table(record, name) for name in record.model.groups}

    @cached_property
    def student_effects(self) -> pd.DataFrame | None:
        """Students' predicted intercepts and slopes, under residual="intercept" or "growth"."""
        return scores.student_table(self._scored_record("student_effects"))

    @cached_property
    def lasting_share(self) -> pd.Series | float | None:
        """The lasting part's share of the variance of current effects, by subject if it has any."""
        if not self._record.model.lasting:
            return None
        return lasting.variance_share(self._record, "lasting", "lasting_share")

    @property
    def lasting_share_std_error(self) -> pd.Series | float | None:
        if not self._record.model.lasting:
            return None
        return lasting.lasting_share_error(self._record, self._uncertainty())

    @cached_property
    def school_share(self) -> pd.Series | float | None:
        """The school's share of the variance of current effects, by subject if it has any.

        In data without teachers, the school's own part is the one that lasts.
        """
        is_rated = self._record.roster.options.rated == "school"
        return self._share("lasting" if is_rated else SCHOOL_PART, "school_share")

    @cached_property
    def district_share(self) -> pd.Series | float | None:
        """The district part's share of that variance, if there are enough districts for one."""
        return self._share(DISTRICT_PART, "district_share")

    def _share(self, part: str, name: str) -> pd.Series | float | None:
        if part not in self._record.structure.parent_parts:
            return None
        return lasting.variance_share(self._record, part, name)

    @property
    def fading(self) -> float | None:
        """The ratings model's α, with which last year's effects enter this year's scores."""
        if (block := self._record.structure.fading) is None:
            return None
        return float(block.reported(self._record.estimates.theta, np)[0])

    @property
    def drift(self) -> float | None:
        """The lasting part's correlation from one year to the next; NaN if nothing lasts."""
        record = self._record
        if not record.model.drifts:
            return None
        position = [parameter.name for parameter in record.parameters].index("drift")
        return np.nan if record.estimates.baseless[position] else lasting.yearly_correlation(record)

    @property
    def drift_std_error(self) -> float | None:
        """The standard error of `drift`. It is NaN where the drift is 0 or 1."""
        if not self._record.model.drifts:
            return None
        return float(parameter_table(self._record, self._uncertainty())["std_error"]["drift"])

    @cached_property
    def teacher_cov(self) -> dict[Label, pd.DataFrame]:
        """By grade or year, the covariance of a teacher's effects on that and each later one."""
        return variances.term_covariances(self._scored_record("teacher_cov"), TEACHER)

    @cached_property
    def teacher_corr(self) -> dict[Label, pd.DataFrame]:
        self._scored_record("teacher_corr")
        return {stage: variances.correlation(table) for stage, table in self.teacher_cov.items()}

    @cached_property
    def group_cov(self) -> dict[str, dict[Label, pd.DataFrame]]:
        """For each grouping of `groups=`, matrices like those of `teacher_cov`."""
        groups = self._record.model.groups
        return {name: variances.term_covariances(self._record, name) for name in groups}

    @cached_property
    def residual_cov(self) -> pd.DataFrame:
        """The covariance of one student's scores given the teachers, student effects included."""
        return variances.residual_table(self._scored_record("residual_cov"))

    @cached_property
    def residual_corr(self) -> pd.DataFrame:
        return variances.correlation(variances.residual_table(self._scored_record("residual_corr")))

    @cached_property
    def persistence(self) -> pd.DataFrame:
        """The part α of a teacher's current effect that is expected to be left in each year."""
        return variances.persistence_table(self._scored_record("persistence"))

    @cached_property
    def ranks(self) -> pd.DataFrame:
        """The estimated rank and the size of each covariance matrix."""
        return variances.rank_table(self._record)

    @property
    def singular(self) -> bool:
        """Whether a covariance has less than full rank, which puts the fit on the boundary."""
        return bool((self.ranks["rank"] < self.ranks["size"]).any())

    @property
    def is_maximum(self) -> bool:
        """Whether the fit converged and the information, which is costly, confirms a maximum."""
        return self.converged and self._uncertainty().is_maximum

    @property
    def fitted(self) -> pd.Series:
        """Fixed plus predicted effects, in the input's row order; NaN where a row has no score."""
        self._scored_record("fitted")
        return self._by_row["fitted"]

    @property
    def residuals(self) -> pd.DataFrame:
        """Marginal, conditional and scaled residuals, in the input's row order."""
        self._scored_record("residuals")
        return self._by_row.drop(columns="fitted")

    @cached_property
    def _by_score(self) -> Columns:
        return scores.fitted_and_residuals(self._record)

    @cached_property
    def _by_row(self) -> pd.DataFrame:
        return scores.in_input_order(self._record, self._by_score)

    def _scored_record(self, asked_for: str) -> FitRecord:
        """Return the `FitRecord`, or refuse what was asked for if the fit has no scores."""
        self._record.roster.options.require_scores(asked_for)
        return self._record

    def _uncertainty(self, information: str = "auto") -> Uncertainty:
        """Return the variance parameters' errors (costly once), and warn if not at a maximum."""
        require_choice("information", information, INFORMATIONS)
        uncertainty = self._record.uncertainty(information)
        if not uncertainty.is_maximum and NOT_A_MAXIMUM not in self._record.warnings:
            warn(NOT_A_MAXIMUM)
        return uncertainty


def _model_label(record: FitRecord) -> str:
    """Return a short name for the model, such as "ZP +prior:2 +error"."""
    reading = record.roster.options
    words = [record.model.label, *(f"+slope:{name}" for name in reading.slopes)]
    if reading.prior:
        words.append(f"+prior:{reading.prior}")
    if reading.has_errors:
        words.append("+error")
    if not reading.score:
        link = "linear" if events.is_number(record) else "probit"
        words = [f"{link} recurring" if record.model.recurring else link]
    if reading.outcome:
        words.append(f"+outcome:{reading.outcome}")
    elif reading.event:
        words.append(f"+missing:{reading.missing}")
    return " ".join(words)
