"""The front of a fit: it checks arguments, and forwards to what lies below."""

import copy
import dataclasses
import functools
import os
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypeVar, cast, overload

import pandas as pd
from numpy.typing import ArrayLike

from jaxvam.annotations import Label, PathLike, Source
from jaxvam.errors import DataError, Message, warn
from jaxvam.experiments.refits import Refits
from jaxvam.experiments.scores import read_scores, simulated_scores, true_effects
from jaxvam.families.reading import find_traits
from jaxvam.forecast.new_rows import read_new_rows
from jaxvam.inference.bias import BiasTest, permutation_test
from jaxvam.model.parameters import typical_sizes
from jaxvam.options.fitting import require_count, require_positive
from jaxvam.options.parsing import column_names
from jaxvam.options.plan import Plan
from jaxvam.options.rating import SHOWN_STUDENTS, Cuts, Labels, RatingOptions
from jaxvam.options.reading import ReadOptions
from jaxvam.results import prediction, summary, variances
from jaxvam.results.changes import Changes, find_changes
from jaxvam.results.contrasts import Contrasts, contrast_table, read_contrasts
from jaxvam.results.differences import difference
from jaxvam.results.evidence.findings import Finding
from jaxvam.results.evidence.validation import table_of
from jaxvam.results.parameters import joint_covariance, parameter_table
from jaxvam.results.projection import Cut, project
from jaxvam.results.ratings import tables
from jaxvam.results.ratings.appeal import appeal
from jaxvam.results.ratings.keys import place_key
from jaxvam.results.ratings.spoilt import why_unfair
from jaxvam.results.record import Record
from jaxvam.results.results import Results
from jaxvam.results.students import students
from jaxvam.roster.names import NameSources, read_names
from jaxvam.search.geometry.scales import Scales
from jaxvam.search.progress import stage
from jaxvam.storage.fits import load_record, save_record

if TYPE_CHECKING:
    from jaxvam.inference.likelihood import DerivativeCheck, Likelihood


Method = TypeVar("Method", bound=Callable)


def _guarded(check: Callable[[ReadOptions, str], None], method: Method) -> Method:
    @functools.wraps(method)
    def guarded(fit: "Fit", *arguments: object, **keywords: object) -> object:
        check(fit._record.roster.options, f"{method.__name__}()")
        return method(fit, *arguments, **keywords)

    return cast(Method, guarded)


def _of_scores(method: Method) -> Method:
    return _guarded(ReadOptions.require_scores, method)


def _without_events(method: Method) -> Method:
    return _guarded(ReadOptions.refuse_with_events, method)


def _forwarded(name: str, of_scores: bool = False) -> Any:
    def read(fit: "Fit") -> object:
        if of_scores:
            fit._record.roster.options.require_scores(name)
        return getattr(fit._results, name)

    def assign(fit: "Fit", value: object) -> None:
        setattr(fit._results, name, value)

    doc = getattr(Results, name).__doc__ if hasattr(Results, name) else ""
    return property(read, assign, doc=doc)


class Fit:
    """A fitted value-added model, from `jaxvam.fit` or `jaxvam.load`. docs/api.md lists it all."""

    loglik: float = _forwarded("loglik")
    loglik_error: float = _forwarded("loglik_error")
    monte_carlo_error: dict[str, float] = _forwarded("monte_carlo_error")
    converged: bool = _forwarded("converged")
    n_iter: int = _forwarded("n_iter")
    solver: str = _forwarded("solver")
    intervals: str = _forwarded("intervals")
    plan: Plan | None = _forwarded("plan")
    n_obs: int = _forwarded("n_obs")
    n_parameters: int = _forwarded("n_parameters")
    aic: float = _forwarded("aic")
    aicc: float = _forwarded("aicc")
    bic: float = _forwarded("bic")
    label: str = _forwarded("label")
    warnings: list[str] = _forwarded("warnings")
    options: dict[str, Any] = _forwarded("options")
    history: pd.DataFrame = _forwarded("history")
    fixed_effects: pd.DataFrame = _forwarded("fixed_effects")
    teacher_effects: pd.DataFrame = _forwarded("teacher_effects", of_scores=True)
    outcome_effects: pd.DataFrame | None = _forwarded("outcome_effects")
    attendance_effects: pd.DataFrame | None = _forwarded("attendance_effects")
    lasting_share: pd.Series | float | None = _forwarded("lasting_share")
    lasting_share_std_error: pd.Series | float | None = _forwarded("lasting_share_std_error")
    school_share: pd.Series | float | None = _forwarded("school_share")
    fading: float | None = _forwarded("fading")
    drift: float | None = _forwarded("drift")
    drift_std_error: float | None = _forwarded("drift_std_error")
    teacher_slopes: pd.DataFrame | None = _forwarded("teacher_slopes")
    group_effects: dict[str, pd.DataFrame] = _forwarded("group_effects")
    student_effects: pd.DataFrame | None = _forwarded("student_effects", of_scores=True)
    teacher_cov: dict[Label, pd.DataFrame] = _forwarded("teacher_cov", of_scores=True)
    teacher_corr: dict[Label, pd.DataFrame] = _forwarded("teacher_corr", of_scores=True)
    group_cov: dict[str, dict[Label, pd.DataFrame]] = _forwarded("group_cov")
    residual_cov: pd.DataFrame = _forwarded("residual_cov", of_scores=True)
    residual_corr: pd.DataFrame = _forwarded("residual_corr", of_scores=True)
    persistence: pd.DataFrame = _forwarded("persistence", of_scores=True)
    ranks: pd.DataFrame = _forwarded("ranks")
    singular: bool = _forwarded("singular")
    is_maximum: bool = _forwarded("is_maximum")
    fitted: pd.Series = _forwarded("fitted", of_scores=True)
    residuals: pd.DataFrame = _forwarded("residuals", of_scores=True)

    def __init__(self, record: Record) -> None:
        self._record, self._results = record, Results(record)
        self._input: tuple[Source, Source | None] | None = None  # the data and links; not saved

    @_of_scores
    def ratings(
        self,
        by: str | Sequence[str] = "teacher",
        years: Labels = None,
        subjects: Labels = None,
        grades: Labels = None,
        *,
        min_students: int = 0,
        cuts: Cuts = None,
    ) -> pd.DataFrame:
        """Weighted means of current effects, with errors from their joint prediction covariance.

        `by` names any of "teacher", "subject", "grade", "year", the fit's groupings and, for
        subgroups of students, its `slopes`. `years` may be "last". A rating of fewer than
        `min_students` has no figures. `cuts` are the values of the index that part the levels.
        """
        options = RatingOptions(years, subjects, grades, min_students, cuts)
        with stage("ratings", self._record.progress):
            rated = tables.ratings(self._record, by, options)
        return _warned(rated._replace(warnings=rated.warnings + self._results.new_tilts))

    @_of_scores
    def students(
        self, teacher: Label = None, *, years: Labels = None, subjects: Labels = None,
        grades: Labels = None,
    ) -> pd.DataFrame:  # fmt: skip
        """Who counted for each teacher, what they scored and what was expected; and who did not.

        It holds students' IDs and scores.
        """
        with stage("students", self._record.progress):
            return _warned(students(self._record, teacher, RatingOptions(years, subjects, grades)))

    @_without_events
    def appeal(
        self, teacher: Label, without: Labels, *, years: Labels = None, subjects: Labels = None,
        grades: Labels = None, min_students: int = 0, cuts: Cuts = None,
    ) -> pd.DataFrame:  # fmt: skip
        """A teacher's rating as published, and without these students, at the same variances.

        The keywords are those of `ratings`. The fit stays as it is.
        """
        options = RatingOptions(years, subjects, grades, min_students, cuts)
        with stage("the appeal", self._record.progress):
            return _warned(appeal(self._record, teacher, without, options))

    @_without_events
    def project(self, cut: Cut = None, *, formula: str | None = None) -> pd.DataFrame:
        """The last year's students' scores in their next grade, and their chances to reach `cut`.

        `cut` is a score; or one for each subject, grade or (subject, grade), by the grade to come.
        """
        with stage("projecting", self._record.progress):
            return _warned(project(self._record, cut, formula))

    def forecast(self) -> pd.DataFrame:
        """Each teacher's effect in a year to come, by subject. It needs `lasting=True`."""
        with stage("forecast", self._record.progress):
            rated = tables.forecast(self._record)
        return _warned(rated)

    def left_out(self) -> pd.DataFrame:
        """Each class's lasting part, predicted without its own scores. It needs `lasting`."""
        with stage("left-out effects", self._record.progress):
            return tables.left_out_table(self._record)

    @_of_scores
    def validate(self, by: str | Sequence[str] | None = None) -> pd.DataFrame:
        """Checks that the ratings predict, and do not follow which students a teacher was given.

        `by` names columns of the input, such as poverty; by default those of `compare_by`, which
        are all that a saved fit has.
        """
        return table_of(self._checks(by))

    def _checks(self, by: str | Sequence[str] | None) -> list[Finding]:
        if reason := why_unfair(self._record):
            warn(reason)
        if by is None:
            return self._results.checks()
        roster, names = self._record.roster, column_names("by", by)
        return self._results.checks(find_traits(roster, names, self._input))

    def variance_parameters(self, information: str = "auto") -> pd.DataFrame:
        """Γ, R, α and the rest, with correlations, shares and standard errors.

        "auto" takes the exact "observed" information unless it would cost too much, and then the
        "average" information. The column `information` says which.
        """
        return parameter_table(self._record, self._results.uncertainty(information))

    @_of_scores
    def variance_shares(self, std_errors: bool = False) -> pd.DataFrame:
        """Each year's score variance by its source, as shares; or their standard errors."""
        return variances.share_table(
            self._record, self._results.uncertainty("auto") if std_errors else None
        )

    def covariance(self, information: str = "auto") -> pd.DataFrame:
        """The covariance matrix of all estimates: β, then the variance parameters."""
        return joint_covariance(self._record, self._results.uncertainty(information))

    def contrast(self, weights: Contrasts) -> pd.DataFrame:
        """Test sums of fixed effects: {term: weight}, {name: {term: weight}} or rows of them."""
        return contrast_table(self._record, weights)

    @_of_scores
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

    @_without_events
    def bias_test(
        self, contrasts: Contrasts | None = None, *, n_permutations: int = 10_000, seed: int = 0
    ) -> BiasTest:
        """Karl and Zimmerman's test that the teachers' effects do not bias the fixed effects."""
        record = self._record
        return permutation_test(
            record.estimates, record.units.spans, read_contrasts(record, contrasts),
            require_count("n_permutations", n_permutations, 1), require_count("seed", seed, 0),
        )  # fmt: skip

    @_without_events
    def likelihood(self, *, parameters: str = "paper", profile: bool = False) -> "Likelihood":
        """The log-likelihood, score and information as functions. See `jaxvam.likelihood`."""
        from jaxvam.inference.likelihood import Likelihood

        record = self._record
        names = (record.roster.fixed.names, [parameter.name for parameter in record.parameters])
        point = (record.estimates.beta, record.estimates.theta)
        return Likelihood(record.engine, names, point, parameters, profile)

    @_without_events
    def check_derivatives(self, step: float = 1e-5) -> "DerivativeCheck":
        """Set the autodiff information beside central differences, of this relative step.

        On the boundary a difference in Γ would leave the parameter space, so the check is then
        made in the Cholesky factors.
        """
        from jaxvam.inference.likelihood import check_derivatives

        record, step = self._record, require_positive("step", step, "1e-5")
        is_near_edge = (
            self.singular or record.run.method == "em" or variances.are_at_bounds(record).any()
        )
        likelihood = self.likelihood(
            parameters="cholesky" if is_near_edge else "paper", profile=True
        )
        sizes = typical_sizes(
            record.structure, Scales(record.engine.design).of_entries, not is_near_edge
        )
        return check_derivatives(likelihood, step * sizes)

    @_without_events
    def predict(
        self, new_data: Source, *, links: Source | None = None, formula: str | None = None,
        encoding: str | None = None, decimal: str | None = None, sheet: str | int | None = None,
    ) -> pd.DataFrame:  # fmt: skip
        """Expected scores for rows with the data's columns, less the score.

        A student whom the fit knows is conditioned on the scores in the fit, and keeps the fit's
        teachers for the years that `new_data` leaves out. An unknown teacher is an average one.
        Rows may be of the year after the fit's last.
        """
        roster = self._record.roster
        options = dataclasses.replace(
            roster.options, encoding=encoding, decimal=decimal, sheet=sheet
        )
        new = read_new_rows(roster, new_data, links, options, formula)
        return _warned(prediction.in_input_order(prediction.predict(self._record, new), new))

    @overload
    def simulate(
        self, n: int, seed: int = 0, *, effects: Literal[False] = False
    ) -> pd.DataFrame: ...

    @overload
    def simulate(
        self, n: int, seed: int = 0, *, effects: Literal[True]
    ) -> tuple[pd.DataFrame, pd.DataFrame]: ...

    @_without_events
    def simulate(
        self, n: int, seed: int = 0, *, effects: bool = False
    ) -> pd.DataFrame | tuple[pd.DataFrame, pd.DataFrame]:
        """Draws of the scores from the fitted model, with new effects each time, one to a column.

        The rows are the input's; one that gave the fit no score has NaN. With `effects`, the
        teachers' true effects follow, in the rows of a refit's `teacher_effects`.
        """
        n, seed = require_count("n", n, 1), require_count("seed", seed, 0)
        scores = simulated_scores(self._record, n, seed)
        return (scores, true_effects(self._record, n, seed)) if effects else scores

    @_without_events
    def refit(
        self, scores: pd.DataFrame | pd.Series | ArrayLike, *, progress: bool | None = None
    ) -> Refits:
        """Fit this model to each column of scores, laid out as `simulate` gives them."""
        record = self._record
        names, columns = read_scores(record, scores)
        refits = Refits(record, names, list(record.refit(columns, len(names), progress)))
        if len(failures := refits.failures):
            warn(
                Message(
                    "refits-failed",
                    f"{len(failures):,} of {len(refits):,} refits failed, and have no estimates; "
                    f"see `failures`. The first is {failures.index.tolist()[0]!r}: "
                    f"{failures.iloc[0]}",
                )
            )
        return refits

    def summary(self, *, standard_errors: bool = False) -> str:
        """With `standard_errors`, it lists the variance parameters with theirs."""
        return summary.summarise(self._results, standard_errors)

    def save(self, path: PathLike) -> None:
        """Write the fit to one file, which holds the student-level data too."""
        with stage("saving the fit", self._record.progress):
            save_record(self._record, path)

    def report(
        self, path: PathLike, *, min_students: int = SHOWN_STUDENTS, school: Label = None,
        teacher: Label = None, each: str | None = None, years: Labels = None,
        subjects: Labels = None, grades: Labels = None, cuts: Cuts = None,
        title: str | None = None, names: NameSources = None, students: bool = False,
    ) -> None:  # fmt: skip
        """Write one HTML page to hand over: the district's, or one school's or teacher's alone.

        With `each="school"` or `"teacher"`, `path` is a folder for the pages of all. `names` are
        tables of IDs and names, or a mapping. The other keywords are those of `ratings`. No page
        holds student-level data, except a teacher's own with `students=True`.
        """
        from jaxvam.report.pages import write_report
        from jaxvam.report.request import Request

        options = RatingOptions(years, subjects, grades, min_students, cuts)
        request = Request(options, school, teacher, each, title, students)
        known = read_names(self._record.roster, names, place_key(self._record.roster))
        with stage("writing the report", self._record.progress):
            doubts = write_report(self._results, path, request, known)
        for text in [*known.warnings, *doubts]:
            warn(text)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_input": None}

    def __copy__(self) -> "Fit":
        other = Fit(self._record)
        other._results, other._input = copy.copy(self._results), self._input
        return other

    def __repr__(self) -> str:
        state = "converged" if self.converged else "not converged"
        count = f"{self.n_obs:,} {'scores' if self._record.roster.options.score else 'outcomes'}"
        return f"<jaxvam.Fit {self.label}: loglik {self.loglik:.4f}, {count}, {state}>"

    def _repr_html_(self) -> str:
        from jaxvam.report.pages import notebook_html

        return notebook_html(self._results)


def _warned(rated: tables.Rated | prediction.Predicted) -> pd.DataFrame:
    for text in rated.warnings:
        warn(text)
    return rated.table


def load(path: PathLike) -> Fit:
    """Open a saved fit. Nothing in the file is run, and its formula is not evaluated."""
    with stage("loading the fit", None):
        return Fit(load_record(path))


def changes(
    old: Fit | PathLike, new: Fit | PathLike, *, years: Labels = None, subjects: Labels = None,
    grades: Labels = None, min_students: int = 0, cuts: Cuts = None,
) -> Changes:  # fmt: skip
    """Who changed level between two fits, who is new or gone, and which years are revised.

    The keywords are those of `Fit.ratings`; `years="last"` is each fit's own last year.
    """
    options, fits = RatingOptions(years, subjects, grades, min_students, cuts), []
    for given in (old, new):
        if not isinstance(given, Fit | str | os.PathLike):
            raise DataError(
                f"changes takes fits or the paths of saved ones, not a {type(given).__name__}.",
                code="bad-option",
            )
        fits.append((given if isinstance(given, Fit) else load(given))._results)
        fits[-1].record.roster.options.require_scores("changes()")
    return find_changes(fits[0], fits[1], options)
