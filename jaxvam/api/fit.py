"""`Fit`, which a user holds after fitting, and the functions that open and compare saved fits.

The methods only check their arguments, show progress and give warnings. The work is done in
`results/`, where `results.attributes` has a fit's attributes. The methods about those who are rated
are in `rating_methods`.
"""

import contextlib
import dataclasses
import os
from typing import TYPE_CHECKING, Literal, overload

import pandas as pd
from numpy.typing import ArrayLike

from jaxvam.annotations import Label, PathLike, Source
from jaxvam.api.rating_methods import RatingMethods
from jaxvam.errors import DataError, Message, warn
from jaxvam.experiments.refits import Refits
from jaxvam.experiments.scores import read_scores, simulated_scores, true_effects
from jaxvam.forecast.new_rows import read_new_rows
from jaxvam.inference.bias import BiasTest, permutation_test
from jaxvam.model.parameters import typical_sizes
from jaxvam.options.fitting import require_count, require_positive
from jaxvam.options.rating import SHOWN_STUDENTS, Cuts, Labels, RatingOptions, Weights
from jaxvam.results import prediction, summary, variances
from jaxvam.results.changes import Changes, find_changes
from jaxvam.results.contrasts import Contrasts, contrast_table, read_contrasts
from jaxvam.results.differences import difference
from jaxvam.results.parameters import joint_covariance, parameter_table
from jaxvam.results.projection import Cut, project
from jaxvam.results.ratings.keys import place_key
from jaxvam.results.results import Results
from jaxvam.results.words import as_shown
from jaxvam.roster.names import NameSources, read_names
from jaxvam.search.geometry.scales import Scales
from jaxvam.search.progress import show_phase
from jaxvam.storage.fits import load_record, save_record
from jaxvam.storage.page_folders import renewing

if TYPE_CHECKING:
    from jaxvam.inference.likelihood import DerivativeCheck, Likelihood


class Fit(RatingMethods):
    """A fitted value-added model, from `jaxvam.fit` or `jaxvam.load`.

    Its attributes, such as `teacher_effects` and `loglik`, are listed under `FitAttributes`, and
    `ratings` and the methods like it under `RatingMethods`.
    """

    def project(self, cut: Cut = None, *, formula: str | None = None) -> pd.DataFrame:
        """Predict what the last year's students will score in their next grade.

        Args:
            cut: a score to reach; or a mapping with one for each subject, grade or (subject,
                grade), by the grade to come.
            formula: as in `predict`.

        Returns:
            A row for each student and subject, with the expected score and its standard error;
            and with `cut`, the probability of reaching it.
        """
        record = self._record_without_events("project()")
        with show_phase("projecting", record.progress):
            return project(record, cut, formula)

    def variance_parameters(self, information: str = "auto") -> pd.DataFrame:
        """Return the variances, covariances and persistence parameters, with their errors.

        Args:
            information: what the errors come from: the exact "observed" information, or the cheaper
                "average" information. "auto" takes the first unless it would cost too much. It is
                computed on the first call, which takes time, and warns if the fit is no maximum.

        Returns:
            A row for each parameter, with its estimate, standard error and 95% interval; its
            correlation, deviation or share, as it has one; and a note where it has no error.
        """
        return parameter_table(self.record, self._uncertainty(information))

    def variance_shares(self, std_errors: bool = False) -> pd.DataFrame:
        """Divide the variance of the scores among teachers, other groupings, and students.

        Args:
            std_errors: whether to return the shares' standard errors in place of the shares.

        Returns:
            A row for each year, or each subject and grade, and a column for each source.
        """
        record = self._scored_record("variance_shares()")
        return variances.share_table(record, self._uncertainty() if std_errors else None)

    def covariance(self, information: str = "auto") -> pd.DataFrame:
        """Return the covariance matrix of all estimates.

        Args:
            information: as in `variance_parameters`.

        Returns:
            A square table of the fixed effects and then the variance parameters.
        """
        return joint_covariance(self.record, self._uncertainty(information))

    def contrast(self, weights: Contrasts) -> pd.DataFrame:
        """Estimate and test weighted sums of the fixed effects.

        Args:
            weights: one sum as {term: weight}; or several, as {name: {term: weight}} or as the rows
                of a frame or an array.

        Returns:
            A row for each sum, with the columns of `fixed_effects`.
        """
        return contrast_table(self.record, weights)

    def difference(
        self,
        first: Label,
        second: Label,
        year: Label = None,
        *,
        subject: Label = None,
        grade: Label = None,
    ) -> pd.Series:
        """Estimate and test one teacher's current effect minus another's.

        Args:
            first, second: each a teacher's ID, or (ID, year, grade, subject), which may end early.
            year, subject, grade: the test of both teachers, as far as they taught several.

        Returns:
            The difference, its standard error, z, the p-value and a 95% interval.
        """
        test = {"year": year, "grade": grade, "subject": subject}
        return difference(self._scored_record("difference()"), first, second, test)

    def bias_test(
        self, contrasts: Contrasts | None = None, *, n_permutations: int = 10_000, seed: int = 0
    ) -> BiasTest:
        """Run Karl and Zimmerman's test that the teachers' effects do not bias the fixed effects.

        Args:
            contrasts: sums of fixed effects, as in `contrast`; by default, each effect alone.
            n_permutations: how many times the predicted effects are shuffled.
            seed: for the shuffles.

        Returns:
            The test. Its `table` has a row for each contrast, and its `permutations` a column.
        """
        record = self._record_without_events("bias_test()")
        weights = read_contrasts(record, contrasts)
        n_permutations = require_count("n_permutations", n_permutations, 1)
        seed = require_count("seed", seed, 0)
        return permutation_test(record.estimates, record.units.spans, weights, n_permutations, seed)

    def likelihood(self, *, parameters: str = "paper", profile: bool = False) -> "Likelihood":
        """Return this model's log-likelihood, score (its gradient) and information as functions.

        Args:
            parameters, profile: as in `jaxvam.likelihood`.

        Returns:
            What `jaxvam.likelihood` does, with this fit's estimates as its `values`.
        """
        from jaxvam.inference.likelihood import Likelihood

        record = self._record_without_events("likelihood()")
        names = (record.roster.fixed.names, [parameter.name for parameter in record.parameters])
        point = (record.estimates.beta, record.estimates.theta)
        return Likelihood(record.engine, names, point, parameters, profile)

    def check_derivatives(self, step: float = 1e-5) -> "DerivativeCheck":
        """Set the information from automatic differentiation beside that from central differences.

        Near the boundary a step in a covariance could leave the parameter space, so the check is
        then made in the Cholesky factors.

        Args:
            step: the size of the differences, relative to each parameter's typical size.

        Returns:
            Both matrices, as `autodiff` and `central_differences`, and their largest `discrepancy`.
        """
        from jaxvam.inference.likelihood import check_derivatives

        record = self._record_without_events("check_derivatives()")
        step = require_positive("step", step, "1e-5")
        is_at_bound = self.singular or variances.are_at_bounds(record).any()
        is_inside = not is_at_bound and record.run.method != "em"  # EM stops short of a bound
        likelihood = self.likelihood(parameters="paper" if is_inside else "cholesky", profile=True)
        sizes = typical_sizes(record.structure, Scales(record.engine.design).of_entries, is_inside)
        return check_derivatives(likelihood, step * sizes)

    def predict(
        self,
        new_data: Source,
        *,
        links: Source | None = None,
        formula: str | None = None,
        encoding: str | None = None,
        decimal: str | None = None,
        sheet: str | int | None = None,
    ) -> pd.DataFrame:
        """Predict the scores of new rows, which may be of the year after the fit's last.

        A student whom the fit knows is conditioned on the scores in the fit, and keeps the fit's
        teachers for the years that `new_data` leaves out. An unknown teacher is an average one.

        Args:
            new_data: a frame or a path with the columns of the fit's data. It needs no scores.
            links, encoding, decimal, sheet: as in `jaxvam.fit`, for the new rows.
            formula: the fit's own formula again, to say that you trust it. A loaded fit may need
                this, since a formula is code, and code from a file is never run.

        Returns:
            A row for each of `new_data`'s, with the expected score, its standard error and 95%
            interval, and `score_std_error`, which includes the noise of the score itself.
        """
        record = self._record_without_events("predict()")
        options = dataclasses.replace(
            record.roster.options, encoding=encoding, decimal=decimal, sheet=sheet
        )
        new = read_new_rows(record.roster, new_data, links, options, formula)
        return prediction.in_input_order(prediction.predict(record, new), new)

    @overload
    def simulate(
        self, n: int, seed: int = 0, *, effects: Literal[False] = False
    ) -> pd.DataFrame: ...

    @overload
    def simulate(
        self, n: int, seed: int = 0, *, effects: Literal[True]
    ) -> tuple[pd.DataFrame, pd.DataFrame]: ...

    def simulate(
        self, n: int, seed: int = 0, *, effects: bool = False
    ) -> pd.DataFrame | tuple[pd.DataFrame, pd.DataFrame]:
        """Draw scores from the fitted model, with new effects each time.

        Args:
            n: the number of draws.
            seed: for the draws.
            effects: whether to return the teachers' true effects too.

        Returns:
            A column of scores for each draw, in the input's rows; NaN where a row gave no score.
            With `effects`, also the true effects, in the rows of a refit's `teacher_effects`.
        """
        record = self._record_without_events("simulate()")
        n = require_count("n", n, 1)
        seed = require_count("seed", seed, 0)
        scores = simulated_scores(record, n, seed)
        if not effects:
            return scores
        return scores, as_shown(record.roster, true_effects(record, n, seed))

    def refit(
        self, scores: pd.DataFrame | pd.Series | ArrayLike, *, progress: bool | None = None
    ) -> Refits:
        """Fit this model again to each of many columns of other scores.

        Args:
            scores: the columns, laid out as `simulate` gives them.
            progress: whether to show a bar; by default on a terminal or in a notebook.

        Returns:
            The estimates for each column, and in `failures` the reason for each refit that failed.
        """
        record = self._record_without_events("refit()")
        names, columns = read_scores(record, scores)
        refits = Refits(record, names, list(record.refit(columns, len(names), progress)))
        if len(failures := refits.failures):
            text = (
                f"{len(failures):,} of {len(refits):,} refits failed, and have no estimates; see "
                f"`failures`. The first is {failures.index.tolist()[0]!r}: {failures.iloc[0]}"
            )
            warn(Message("refits-failed", text))
        return refits

    def summary(self, *, standard_errors: bool = False) -> str:
        """Describe the fit for an analyst.

        Args:
            standard_errors: whether to add a table of the variance parameters and their standard
                errors, which is otherwise left out. The table needs the information, which takes
                time to compute, and adds a warning to the text if it does not confirm a maximum.

        Returns:
            Text on the model and its data, with the warnings, the estimates and the notes.
        """
        return summary.summarise(self, standard_errors)

    def save(self, path: PathLike) -> None:
        """Write the fit to one file for `jaxvam.load`. It holds students' data, and is private.

        Args:
            path: the file to write, such as "fit.jaxvam".
        """
        with show_phase("saving the fit", self.record.progress):
            save_record(self.record, path)

    def report(
        self,
        path: PathLike,
        *,
        min_students: int = SHOWN_STUDENTS,
        school: Label = None,
        teacher: Label = None,
        each: str | None = None,
        years: Labels = None,
        subjects: Labels = None,
        grades: Labels = None,
        cuts: Cuts = None,
        title: str | None = None,
        names: NameSources = None,
        students: bool = False,
        weights: Weights = None,
        min_effect: float | None = None,
        district: Label = None,
    ) -> None:
        """Write an HTML page to hand over: the whole report, or one teacher's or place's alone.

        Args:
            path: the file to write; with `each`, a folder, whose earlier such pages are removed.
            district, school, teacher: the ID of the one whose page this is.
            each: "district", "school" or "teacher", to write a page for every one.
            min_students, years, subjects, grades, cuts, weights, min_effect: as in `ratings`.
            title: the page's heading.
            names: names to show for the IDs, as tables of IDs and names, or as a mapping.
            students: whether a teacher's own page lists their students and scores, and the steps
                from those to the rating; without teachers, a school's. No other page holds
                student-level data.
        """
        from jaxvam.report.pages import write_report
        from jaxvam.report.request import Request

        options = RatingOptions(years, subjects, grades, min_students, cuts, weights, min_effect)
        request = Request(options, school, teacher, each, title, students, district)
        known_names = read_names(self.record.roster, names, place_key(self.record.roster))
        destination = contextlib.nullcontext(path) if each is None else renewing(path, each)
        with show_phase("writing the report", self.record.progress), destination as staged:
            warnings = write_report(self, staged, request, known_names)
        for message in [*known_names.warnings, *warnings]:
            warn(message)

    def __dir__(self) -> list[str]:
        """List the documented members, and not those that `Results` has for the package's use."""
        return [name for name in super().__dir__() if name[0] == "_" or name not in vars(Results)]

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_input": None}

    def __repr__(self) -> str:
        state = "converged" if self.converged else "not converged"
        count = f"{self.n_obs:,} {'scores' if self.record.roster.options.score else 'outcomes'}"
        return f"<jaxvam.Fit {self.label}: loglik {self.loglik:.4f}, {count}, {state}>"

    def _repr_html_(self) -> str:
        from jaxvam.report.pages import notebook_html

        return notebook_html(self)


def load(path: PathLike) -> Fit:
    """Open a saved fit. Nothing in the file is run, and its formula is not evaluated.

    Args:
        path: a file that `Fit.save` or the command wrote, in this release or an earlier one.

    Returns:
        The fit, with the same tables as when it was saved.
    """
    with show_phase("loading the fit", None):
        return Fit(load_record(path))


def changes(
    old: Fit | PathLike,
    new: Fit | PathLike,
    *,
    years: Labels = None,
    subjects: Labels = None,
    grades: Labels = None,
    min_students: int = 0,
    cuts: Cuts = None,
    weights: Weights = None,
    min_effect: float | None = None,
) -> Changes:
    """Tell who changed level between two fits, who is new or gone, and which years are revised.

    Args:
        old, new: the earlier and the later fit, or the paths of saved ones.
        years, subjects, grades, min_students, cuts, weights, min_effect: as in `Fit.ratings`. The
            year "last" is each fit's own last year.

    Returns:
        The tables `teachers`, `revisions` and `years`, and `notes`; see docs/year.md.
    """
    options = RatingOptions(years, subjects, grades, min_students, cuts, weights, min_effect)
    return find_changes(_fit_to_compare(old), _fit_to_compare(new), options)


def _fit_to_compare(source: Fit | PathLike) -> Fit:
    if not isinstance(source, Fit | str | os.PathLike):
        raise DataError("changes takes two fits, or the paths of saved ones.", code="bad-option")
    fit = source if isinstance(source, Fit) else load(source)
    fit.record.roster.options.require_scores("changes()")
    return fit
