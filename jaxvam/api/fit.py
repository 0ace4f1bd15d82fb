"""The result of a fit. Each table is made on first use."""

import dataclasses
import math
import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxvam.annotations import Label, PathLike, Source
from jaxvam.errors import FitWarning, require_choice
from jaxvam.experiments.refits import Refits
from jaxvam.experiments.scores import read_scores, simulated_scores
from jaxvam.inference.bias import BiasTest, permutation_test
from jaxvam.inference.findings import INFORMATIONS, Uncertainty
from jaxvam.model.parameters import typical_sizes
from jaxvam.options.fitting import require_count, require_positive
from jaxvam.options.plan import Plan
from jaxvam.results import effects, prediction, scores, summary, variances
from jaxvam.results.cautions import NOT_A_MAXIMUM
from jaxvam.results.contrasts import Contrasts, contrast_table, read_contrasts
from jaxvam.results.differences import difference
from jaxvam.results.parameters import joint_covariance, parameter_table
from jaxvam.results.ratings import lasting, tables
from jaxvam.results.record import Record
from jaxvam.roster.new_rows import read_new_rows
from jaxvam.search.geometry.scales import Scales
from jaxvam.search.progress import stage
from jaxvam.storage.fits import load_record, save_record

if TYPE_CHECKING:
    from jaxvam.inference.likelihood import DerivativeCheck, Likelihood


class Fit:
    """A fitted value-added model, from `jaxvam.fit` or `jaxvam.load`. docs/api.md lists it all."""

    def __init__(self, record: Record) -> None:
        self._record = record
        estimates = record.estimates
        self.loglik: float = estimates.loglik
        self.loglik_error: float = estimates.monte_carlo_error.get("loglik", 0.0)
        self.monte_carlo_error: dict[str, float] = dict(estimates.monte_carlo_error)
        self.converged: bool = estimates.converged
        self.n_iter: int = len(estimates.history)
        self.solver: str = estimates.solver
        self.intervals: str = "plug-in" if record.integrated is None else "integrated"
        self.plan: Plan | None = record.plan
        self.n_obs: int = len(record.roster.y)
        self.n_parameters: int = int((~record.structure.absent).sum()) + len(estimates.beta)
        k, spare = self.n_parameters, self.n_obs - self.n_parameters - 1
        self.aic: float = 2 * k - 2 * self.loglik
        self.aicc: float = self.aic + 2 * k * (k + 1) / spare if spare > 0 else math.inf
        self.bic: float = k * math.log(self.n_obs) - 2 * self.loglik
        self.label: str = " ".join(
            [record.model.label, *(f"+slope:{s}" for s in record.roster.options.slopes)]
        )

    @property
    def warnings(self) -> list[str]:
        return list(self._record.warnings)

    @property
    def options(self) -> dict[str, Any]:
        """The keywords of `jaxvam.fit` that repeat this fit on the same data and links."""
        record = self._record
        parts = (record.roster.options, record.model, record.run)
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
        return effects.effect_table(self._record, "teacher")

    def ratings(
        self,
        by: str | Sequence[str] = "teacher",
        years: Label | Sequence[Label] = None,
        subjects: Label | Sequence[Label] = None,
    ) -> pd.DataFrame:
        """Weighted means of current effects, with errors from their joint prediction covariance.

        `by` names any of "teacher", "subject", "grade", "year" and the fit's groupings.
        """
        with stage("ratings", self._record.progress):
            rated = tables.ratings(self._record, by, years, subjects)
        return _warned(rated)

    def forecast(self) -> pd.DataFrame:
        """Each teacher's effect in a year to come, by subject. It needs `lasting=True`."""
        with stage("forecast", self._record.progress):
            rated = tables.forecast(self._record)
        return _warned(rated)

    @cached_property
    def lasting_share(self) -> pd.Series | float | None:
        """The lasting part's share of the variance of current effects, by subject if it has any."""
        return lasting.lasting_share(self._record) if self._record.model.lasting else None

    @cached_property
    def _standard_ratings(self) -> tables.Standard:
        with stage("ratings", self._record.progress):
            return tables.standard(self._record)

    @cached_property
    def teacher_slopes(self) -> pd.DataFrame | None:
        return effects.slope_table(self._record)

    @cached_property
    def group_effects(self) -> dict[str, pd.DataFrame]:
        return {
            name: effects.effect_table(self._record, name) for name in self._record.model.groups
        }

    @cached_property
    def student_effects(self) -> pd.DataFrame | None:
        """Predicted intercepts (and slopes), under residual="intercept" or "growth"."""
        return scores.student_table(self._record, self._score_fit)

    @cached_property
    def teacher_cov(self) -> dict[Label, pd.DataFrame]:
        """By grade or year: the covariance of a teacher's effects on that and each later one."""
        return variances.term_covariances(self._record, "teacher")

    @cached_property
    def teacher_corr(self) -> dict[Label, pd.DataFrame]:
        return {year: variances.correlation(table) for year, table in self.teacher_cov.items()}

    @cached_property
    def group_cov(self) -> dict[str, dict[Label, pd.DataFrame]]:
        return {
            name: variances.term_covariances(self._record, name)
            for name in self._record.model.groups
        }

    @cached_property
    def residual_cov(self) -> pd.DataFrame:
        """The covariance of one student's scores given the teachers, student effects included."""
        return variances.residual_table(self._record)

    @cached_property
    def residual_corr(self) -> pd.DataFrame:
        return variances.correlation(self.residual_cov)

    @cached_property
    def persistence(self) -> pd.DataFrame:
        """The part α of a teacher's current effect that is expected to be left in each year."""
        return variances.persistence_table(self._record)

    @cached_property
    def ranks(self) -> pd.DataFrame:
        return variances.rank_table(self._record)

    @property
    def singular(self) -> bool:
        """Whether a covariance has less than full rank, which puts the fit on the boundary."""
        return bool((self.ranks["rank"] < self.ranks["size"]).any())

    @property
    def is_maximum(self) -> bool:
        """Whether the fit converged and the information confirms a local maximum."""
        return self.converged and self._uncertainty("auto").is_maximum

    @cached_property
    def _score_fit(self) -> scores.ScoreFit:
        return scores.fit_scores(self._record)

    @cached_property
    def _by_score(self) -> dict[str, np.ndarray]:
        return scores.residuals(self._record, self._score_fit)

    @cached_property
    def _by_row(self) -> pd.DataFrame:
        return scores.by_row(self._record, self._by_score)

    @property
    def fitted(self) -> pd.Series:
        """Fixed plus predicted effects, in the input's row order; NaN where a row has no score."""
        return self._by_row["fitted"]

    @property
    def residuals(self) -> pd.DataFrame:
        """Marginal, conditional and scaled residuals, in the input's row order."""
        return self._by_row.drop(columns="fitted")

    def _uncertainty(self, information: str) -> Uncertainty:
        require_choice("information", information, INFORMATIONS)
        uncertainty = self._record.uncertainty(information)
        if not uncertainty.is_maximum and NOT_A_MAXIMUM not in self._record.warnings:
            self._record.warnings.append(NOT_A_MAXIMUM)
            warnings.warn(NOT_A_MAXIMUM, FitWarning, stacklevel=3)
        return uncertainty

    def variance_parameters(self, information: str = "auto") -> pd.DataFrame:
        """Γ, R, α and the rest, with correlations, shares and standard errors.

        "auto" takes the exact "observed" information unless it would cost too much, and then the
        "average" information. The column `information` says which.
        """
        return parameter_table(self._record, self._uncertainty(information))

    def variance_shares(self, std_errors: bool = False) -> pd.DataFrame:
        """Each year's score variance by its source, as shares; or their standard errors."""
        return variances.share_table(
            self._record, self._uncertainty("auto") if std_errors else None
        )

    def covariance(self, information: str = "auto") -> pd.DataFrame:
        """The covariance matrix of all estimates: β, then the variance parameters."""
        return joint_covariance(self._record, self._uncertainty(information))

    def contrast(self, weights: Contrasts) -> pd.DataFrame:
        """Test sums of fixed effects: {term: weight}, {name: {term: weight}} or rows of them."""
        return contrast_table(self._record, weights)

    def difference(
        self,
        first: Label,
        second: Label,
        year: Label = None,
        *,
        subject: Label = None,
        grade: Label = None,
    ) -> pd.Series:
        """One teacher's current effect minus another's.

        Each is an ID, or (ID, year, grade, subject), which may end early.
        """
        return difference(self._record, first, second, year, subject, grade)

    def bias_test(
        self, contrasts: Contrasts | None = None, *, n_permutations: int = 10_000, seed: int = 0
    ) -> BiasTest:
        """Karl and Zimmerman's test that the teachers' effects do not bias the fixed effects."""
        record = self._record
        return permutation_test(
            record.estimates, record.units.spans, read_contrasts(record, contrasts),
            require_count("n_permutations", n_permutations, 1), require_count("seed", seed, 0),
        )  # fmt: skip

    def likelihood(self, *, parameters: str = "paper", profile: bool = False) -> "Likelihood":
        """The log-likelihood, score and information as functions. See `jaxvam.likelihood`."""
        from jaxvam.inference.likelihood import Likelihood

        record = self._record
        names = (record.roster.fixed_names, [parameter.name for parameter in record.parameters])
        point = (record.estimates.beta, record.estimates.theta)
        return Likelihood(record.engine, names, point, parameters, profile)

    def check_derivatives(self, step: float = 1e-5) -> "DerivativeCheck":
        """Set the autodiff information beside central differences, of this relative step.

        On the boundary a difference in Γ would leave the parameter space, so the check is then
        made in the Cholesky factors.
        """
        from jaxvam.inference.likelihood import check_derivatives

        record, step = self._record, require_positive("step", step, "1e-5")
        is_near_edge = self.singular or record.run.method == "em"
        likelihood = self.likelihood(
            parameters="cholesky" if is_near_edge else "paper", profile=True
        )
        sizes = typical_sizes(
            record.structure, Scales(record.engine.design).of_entries, not is_near_edge
        )
        return check_derivatives(likelihood, step * sizes)

    def predict(
        self, new_data: Source, *, links: Source | None = None, formula: str | None = None,
        encoding: str | None = None, decimal: str | None = None, sheet: str | int | None = None,
    ) -> pd.DataFrame:  # fmt: skip
        """Expected scores for rows with the data's columns, less the score.

        A student whom the fit knows is conditioned on the scores in the fit, and keeps the fit's
        teachers for the years that `new_data` leaves out. An unknown teacher is an average one.
        """
        roster = self._record.roster
        options = dataclasses.replace(
            roster.options, encoding=encoding, decimal=decimal, sheet=sheet
        )
        new = read_new_rows(roster, new_data, links, options, formula)
        table, doubts = prediction.predict(self._record, self._score_fit, new)
        for text in [*new.warnings, *doubts]:
            warnings.warn(text, FitWarning, stacklevel=2)
        return table

    def simulate(self, n: int, seed: int = 0) -> pd.DataFrame:
        """Draws of the scores from the fitted model, with new effects each time, one to a column.

        The rows are the input's; one that gave the fit no score has NaN.
        """
        n, seed = require_count("n", n, 1), require_count("seed", seed, 0)
        return simulated_scores(self._record, n, seed)

    def refit(
        self, scores: pd.DataFrame | pd.Series | ArrayLike, *, progress: bool | None = None
    ) -> Refits:
        """Fit this model to each column of scores, laid out as `simulate` gives them."""
        record = self._record
        names, columns = read_scores(record, scores)
        refits = Refits(record, names, list(record.refit(columns, len(names), progress)))
        if len(failures := refits.failures):
            warnings.warn(
                f"{len(failures):,} of {len(refits):,} refits failed, and have no estimates; see "
                f"`failures`. The first is {failures.index.tolist()[0]!r}: {failures.iloc[0]}",
                FitWarning,
                stacklevel=2,
            )
        return refits

    def summary(self) -> str:
        return summary.summarise(self)

    def save(self, path: PathLike) -> None:
        """Write the fit to one file, which holds the student-level data too."""
        with stage("saving the fit", self._record.progress):
            save_record(self._record, path)

    def report(
        self, path: PathLike, *, min_students: int = 10, school: Label = None, teacher: Label = None
    ) -> None:
        """Write one HTML page to hand over: the district's, or one school's or teacher's alone.

        It holds no student-level data.
        """
        from jaxvam.report import write_report

        min_students = require_count("min_students", min_students, 0)
        with stage("writing the report", self._record.progress):
            write_report(self, path, min_students, school, teacher)

    def __repr__(self) -> str:
        state = "converged" if self.converged else "not converged"
        return (
            f"<jaxvam.Fit {self.label}: loglik {self.loglik:.4f}, {self.n_obs:,} scores, {state}>"
        )

    def _repr_html_(self) -> str:
        from jaxvam.report import notebook_html

        return notebook_html(self)


def _warned(rated: tables.Rated) -> pd.DataFrame:
    for text in rated.warnings:
        warnings.warn(text, FitWarning, stacklevel=3)
    return rated.table


def load(path: PathLike) -> Fit:
    """Open a saved fit. Nothing in the file is run, and its formula is not evaluated."""
    with stage("loading the fit", None):
        return Fit(load_record(path))
