"""From a table to a fit. JAX is loaded only once the input has been accepted."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from jaxvam.annotations import Label, Source
from jaxvam.engine import peers
from jaxvam.engine.address_space import check_address_space
from jaxvam.errors import DataError, warn
from jaxvam.families.choice import is_left_to_data, persistence_for_likelihood, settle
from jaxvam.families.reading import read_roster
from jaxvam.families.suitability import spacing_warnings
from jaxvam.options.fitting import ModelOptions
from jaxvam.options.rating import RatingOptions
from jaxvam.options.reading import ReadOptions
from jaxvam.options.request import Options, read_options, refuse_beside_events
from jaxvam.results.words import reworded_message
from jaxvam.search.progress import show_phase

if TYPE_CHECKING:
    from jaxvam.annotations import PathLike
    from jaxvam.api.fit import Fit
    from jaxvam.inference.likelihood import Likelihood
    from jaxvam.roster.roster import Roster


@peers.together()
def fit(
    data: Source,
    formula: str | None = None,
    *,
    student: str | Sequence[str] = "student",
    teacher: str | Sequence[str] | None = "teacher",
    year: str | None = "year",
    score: str | None = "y",
    weight: str | None = None,
    subject: str | None = None,
    grade: str | None = None,
    school: str | None = None,
    district: str | None = None,
    section: str | None = None,
    term: str | None = None,
    where: Mapping[str, object] | str | Sequence[str] | None = None,
    standardize: str | None = None,
    persistence: str | None = None,
    residual: str = "unstructured",
    across_subjects: str = "correlated",
    links: Source | None = None,
    groups: Mapping[str, str] | None = None,
    recurring: bool = False,
    lasting: bool | str | None = None,
    school_part: bool | str = "auto",
    baseline: str = "auto",
    prior: int | None = None,
    predictors: Mapping[Label, Sequence[Label]] | None = None,
    rate: Label | Sequence[Label] | None = None,
    needs_prior: str = "own",
    context: str = "auto",
    within_teachers: bool = False,
    error: str | None = None,
    reliability: float | Mapping[Label, float] | None = None,
    precision: str | None = None,
    outcome: str | None = None,
    outcome_formula: str | None = None,
    missing: str = "at-random",
    slopes: str | Sequence[str] = (),
    compare_by: str | Sequence[str] = (),
    reml: bool = False,
    intervals: str = "auto",
    method: str = "accelerated",
    solver: str = "auto",
    tol: float = 1e-7,
    max_iter: int = 1000,
    start: Fit | PathLike | None = None,
    seed: int = 0,
    n_starts: int = 1,
    probes: int | None = None,
    device: str = "auto",
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
    year_order: Sequence[Label] | None = None,
    year_spacing: str | Sequence[float] | None = None,
    duplicates: str = "error",
    missing_scores: float | str | Sequence[float | str] | Mapping | None = None,
    scale_shares: bool = False,
    accept: str | Sequence[str] = (),
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
) -> Fit:
    """Fit a value-added model by maximum likelihood.

    A call that names no `persistence` takes the columns "subject", "grade", "school", "district",
    "section", "term" and "csem" by those names. With grades and two years, or with `prior` or
    `term`, it fits the ratings model of docs/fairness.md. Otherwise it fits the paper's GP.

    Args:
        data: a pandas or Polars frame, or a path; one row per student, year and subject.
        formula: fixed effects, in formulaic's syntax; it is code. By default a mean for each
            subject, grade and year. In the ratings model, its terms add to those means.
        student, teacher, year, score: column names. A list of names makes one ID of several
            columns. One occasion needs no year. With `score=None`, an `outcome` is fitted alone.
            With `teacher=None`, or without a column of teachers, the schools are rated.
        weight: the column of teachers' shares: of `links` or, without links, of the data. By
            default only links have shares, in their column "weight".
        subject, grade: column names, for several subjects and for several cohorts.
        school, district: the columns of schools and of districts, which are rated too.
        section: the column of class sections. Each has a shock of its own, which is in no rating.
        term: the column of terms, such as fall, winter and spring. A year's growth then runs from
            its first term's test to its last.
        where: keep only these rows, as {"column": a value, a list of values, or a comparison
            such as ">=0.9"}.
        standardize: "z" or "nce", within each subject, grade and year.
        persistence: how an effect reaches later scores: "GP", "rGP", "VP", "CP", "ZP", or another
            model of docs/models.md.
        residual: "unstructured", "intercept", "growth", "ar1", "toeplitz", "compound" or
            "diagonal".
        across_subjects: whether a teacher's effects in two subjects are "correlated" or
            "independent".
        links: a frame or path of student, year, teacher and weight, for shared teaching.
        groups: further groupings and their persistence, such as {"school": "ZP"}.
        recurring: whether one ID in several years is one teacher, with one effect for all.
        lasting: whether a part of a teacher's effect stays with their ID from year to year;
            "drift" lets that part change slowly. By default, only the ratings model has one.
        school_part: whether a part of a teacher's effect is shared by the school's teachers. By
            default, the ratings model has one if there are several schools.
        baseline: who gets the credit for a class with no earlier scores. Under "intake" nobody
            does, and such classes have parameters of their own; under "teacher" they count like
            any other; "auto" does not rate them, and is "intake" with `lasting`.
        prior: the years of earlier scores that a score is set against; 2 in the ratings model.
            With persistence="ZP", it gives the plain lagged model.
        predictors: the earlier subjects that a subject is set against, such as
            {"algebra": ["math", "reading"]}. By default, those that its students have.
        rate: the subjects to rate. Any other only predicts.
        needs_prior: which earlier scores a score needs in order to count: the latest in its "own"
            subject, if that is tested every year; "any"; or "all".
        context: which mean of the earlier scores is controlled for: the "class"'s, less its
            school's; the "school"'s too; or "none". "auto" is "class" in the ratings model, if
            the data has schools.
        within_teachers: take the slopes on earlier scores and other covariates from a regression
            with a dummy for each teacher, as Stata's `vam` does with `tfx_resid`.
        error: the column of each score's standard error of measurement.
        reliability: in place of `error`, the tests' reliability: a number, or one by subject.
        precision: the column of precision weights, such as the number of trials in a mean. A
            score's residual variance is divided by its weight.
        outcome: a column with a yes or no, or a number, for each student, to be modelled
            with the scores. It is blank where it is not known yet.
        outcome_formula: the outcome's covariates, such as "poor + age", beside each cohort's mean.
        missing: for a sensitivity analysis, what missing a test may go with: the "teacher"'s
            effect, the "student"'s own scores, or "both".
        slopes: student covariates that a teacher's effect may vary with: columns of numbers or of
            two categories, or "prior()" for the latest earlier score.
        compare_by: columns, such as poverty, that the ratings are checked against. They are kept
            for `Fit.validate`, and are no part of the model.
        reml: restricted maximum likelihood.
        intervals: "integrated" samples the variances, to carry their uncertainty into `lower` and
            `upper`; "plug-in" takes them as known; "auto" approximates sampling where it matters.
        method: "accelerated", or "em" for the paper's plain EM.
        solver: "auto", "dense", "cholmod" or "cg".
        tol: the relative change in log-likelihood at which to stop.
        max_iter: the most E-steps for each start.
        start: an earlier fit of the same years, or the path of a saved one.
        seed: for all that is random: CG's probes, further starts and integrated intervals.
        n_starts: how many starts to optimise from; the highest is kept.
        probes: how many random vectors CG estimates its traces with; by default 6 to 128.
        device: "auto", "cpu" or "gpu".
        checkpoint: a file that is written at each iteration, and resumed from if it exists.
        progress: show progress; by default only on a terminal or in a notebook.
        year_order: the years, earliest first, where their labels do not tell.
        year_spacing: "even", or each year's time, where their labels do not tell it truly.
        duplicates: for two scores of one student and year: "error", "first", "last", "mean" or
            "highest".
        missing_scores: numbers or words that stand for no score; or those by subject.
        scale_shares: scale down a student's shares in a year where they exceed 1.
        accept: the codes of refusals that you have looked into, and overrule. The summary and the
            report record them.
        encoding, decimal, sheet: how to read a file, where that cannot be detected.

    Returns:
        The fit, with its tables of effects, its ratings and its report.

    Raises:
        DataError: for any input that is refused.
    """
    options = read_options(locals())
    roster, model = settled(read_input(data, links, options, progress, checkpoint), options)
    from jaxvam.api.pipeline import fit_roster

    result = fit_roster(roster, model, options.run, start, checkpoint, progress)
    result._input = data, links
    if peers.are_together() and result.solver == "cg" and not options.reading.event:
        # The ratings take all processes, and later one alone may ask for a report.
        with contextlib.suppress(DataError):  # a refusal to rate waits until ratings are asked for
            result.standard_ratings(RatingOptions())
    for text in result.record.warnings[len(roster.warnings) :]:
        warn(reworded_message(roster, text))
    return result


@peers.together()
def likelihood(
    data: Source,
    formula: str | None = None,
    *,
    parameters: str = "paper",
    profile: bool = False,
    links: Source | None = None,
    persistence: str | None = None,
    residual: str = "unstructured",
    across_subjects: str = "correlated",
    groups: Mapping[str, str] | None = None,
    recurring: bool = False,
    lasting: bool | str | None = None,
    school_part: bool | str = "auto",
    baseline: str = "auto",
    reml: bool = False,
    solver: str = "auto",
    device: str = "auto",
    **reading: Any,
) -> Likelihood:
    """Return the log-likelihood, score (its gradient) and information as functions, without a fit.

    The keywords that are not listed here are those of `fit`. The ratings model maximises no
    likelihood, so the persistence here defaults to GP, and with `prior=` to ZP.

    Args:
        parameters: "paper" for the entries of the effects' covariances Γ and the residuals' R, and
            the persistence α; or "cholesky" for the covariances' unconstrained Cholesky factors.
        profile: whether to profile the fixed effects β out, as REML always does.

    Returns:
        The functions of a parameter vector, which holds any β and then the variance parameters.
    """
    keywords = dict(locals())
    if unknown := reading.keys() - {field.name for field in dataclasses.fields(ReadOptions)}:
        raise TypeError(f"likelihood() got an unexpected keyword argument {min(unknown)!r}")
    options = read_options(keywords | reading)
    options.reading.refuse_with_events("jaxvam.likelihood")
    persistence = persistence or persistence_for_likelihood(options.reading)
    options = options._replace(model=dataclasses.replace(options.model, persistence=persistence))
    roster, model = settled(read_input(data, links, options), options)
    for text in spacing_warnings(roster, model):
        warn(text)
    from jaxvam.api.pipeline import likelihood_of

    return likelihood_of(roster, model, options.run, parameters, profile)


def read_input(
    data: Source,
    links: Source | None,
    options: Options,
    progress: bool | None = None,
    checkpoint: PathLike | None = None,
) -> Roster:
    """Refuse options that do not go together, and then read and check the data."""
    refuse_beside_events(options.model, options.reading, options.run, checkpoint)
    is_open = is_left_to_data(options.model, options.reading)
    for text in check_address_space():
        warn(text)
    with show_phase("reading and checking", progress):
        return read_roster(data, links, options.reading, is_open)


def settled(roster: Roster, options: Options) -> tuple[Roster, ModelOptions]:
    """Settle the model that the call left open, and give the input's warnings."""
    roster, model = settle(roster, options.model, options.run)
    for text in roster.warnings:
        warn(reworded_message(roster, text))
    return roster, model
