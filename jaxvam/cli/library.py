"""All that the command needs of the library beyond its public interface.

The command cannot simply call `jaxvam.fit`: it reads the data once for several models, times each
phase, and saves a fit before its ratings are known. Each function imports what it needs, so that
refused input never waits for JAX.
"""

from __future__ import annotations

import dataclasses
from argparse import Namespace
from collections.abc import Callable
from typing import TYPE_CHECKING

import pandas as pd

from jaxvam.annotations import Json, Label, Source
from jaxvam.cli import outputs
from jaxvam.cli.clock import Clock
from jaxvam.options.rating import Cuts, RatingOptions
from jaxvam.options.request import Options, refuse_beside_events
from jaxvam.search.progress import stage

if TYPE_CHECKING:
    from jaxvam.api.fit import Fit
    from jaxvam.roster.roster import Roster

SUMMARY_ATTRIBUTES = (
    "loglik",
    "loglik_error",
    "converged",
    "n_iter",
    "n_obs",
    "solver",
    "n_parameters",
    "aic",
    "aicc",
    "bic",
    "singular",
    "monte_carlo_error",
    "intervals",
    "warnings",
    "options",
    "lasting_share",
    "drift",
    "school_share",
    "fading",
)


def is_left_to_data(options: Options, checkpoint: str | None, clock: Clock) -> bool:
    """Tell whether the data is to choose the model, and refuse options that do not go together."""
    with clock.importing():
        from jaxvam.families import choice
    refuse_beside_events(options.model, options.reading, options.run, checkpoint)
    return choice.is_left_to_data(options.model, options.reading)


def read(
    data: Source, args: Namespace, options: Options, clock: Clock, is_left_to_data: bool = False
) -> Roster:
    """Read and check the scores, and any `--links`."""
    with clock.importing():
        from jaxvam.families.reading import read_roster
    with clock.phase("reading"), stage("reading and checking", vars(args).get("progress")):
        return read_roster(data, vars(args).get("links"), options.reading, is_left_to_data)


def check_names(files: list[str], roster: Roster) -> list[str]:
    """Read the `--names` files, so that a fault does not wait for the fit. Return any warnings."""
    from jaxvam.results.ratings.keys import place_key
    from jaxvam.roster.names import read_names

    return list(read_names(roster, files, place_key(roster)).warnings)


def describe_data(roster: Roster, options: Options) -> str:
    """Return the first part of what `check` prints: how the data was read."""
    from jaxvam.families.choice import settle
    from jaxvam.families.suitability import spacing_warnings
    from jaxvam.roster.describe import describe

    roster, model = settle(roster, options.model, options.run)
    warnings = roster.warnings + spacing_warnings(roster, model)
    return describe(dataclasses.replace(roster, warnings=warnings))


def describe_plan(roster: Roster, options: Options, clock: Clock) -> str:
    """Return the second part of what `check` prints: how the model would be fitted."""
    with clock.importing():
        from jaxvam.api.preparation import foresee
        from jaxvam.families.choice import settle
        from jaxvam.results.summary import paragraph
    plan, solver = foresee(*settle(roster, options.model, options.run), options.run)
    lines = [paragraph(text, f"  {name:<17}") for name, text in plan.describe().items()]
    return "\n".join(["", "Plan", *lines, "", "Solver", paragraph(solver, "  ")])


def load_jax(clock: Clock) -> None:
    with clock.importing():
        import jaxvam.api.pipeline  # noqa: F401


def load_plotting(clock: Clock) -> None:
    with clock.importing():
        import jaxvam.report.figures  # noqa: F401


def fit_model(
    roster: Roster,
    args: Namespace,
    options: Options,
    clock: Clock,
    before_sampling: Callable[[Fit], None] | None = None,
) -> Fit:
    """Fit the model. If integrated intervals are to be sampled, first call `before_sampling`."""
    from jaxvam.api.pipeline import fit_roster
    from jaxvam.families.choice import settle

    roster, model = settle(roster, options.model, options.run)
    resuming = (vars(args).get("start"), vars(args).get("checkpoint"))
    with clock.computing("iterations"):
        return fit_roster(
            roster,
            model,
            options.run,
            *resuming,
            args.progress,
            clock.owns_process,
            before_sampling,
        )


def effect_tables(fit: Fit) -> dict[str, pd.DataFrame]:
    """Return the tables of effects, by the names of their files."""
    reading = fit._record.roster.options
    tables = {outputs.FIXED: fit.fixed_effects.reset_index()}
    if reading.score is not None:
        tables[outputs.TEACHERS] = fit.teacher_effects
    if reading.event is not None:
        tables[f"{reading.event}_effects.csv"] = fit._results.event_effects
    for grouping, name in outputs.group_files(fit.group_effects).items():
        tables[name] = fit.group_effects[grouping]
    if fit.teacher_slopes is not None:
        tables[outputs.SLOPES] = fit.teacher_slopes
    return tables


def compute_ratings(fit: Fit, cuts: Cuts) -> None:
    """Compute the usual ratings, which the fit then keeps, and add their warnings to its own."""
    fit._record.warnings += fit._results.standard_ratings(RatingOptions(cuts=cuts)).overall.warnings


def rating_tables(fit: Fit, cuts: Cuts) -> dict[str, pd.DataFrame]:
    """Return the tables of ratings, by the names of their files."""
    standard = fit._results.standard_ratings(RatingOptions(cuts=cuts))
    ratings = {
        outputs.RATINGS: standard.overall,
        outputs.LAST_YEAR: standard.last_year,
        outputs.SCHOOLS: standard.schools if fit._record.roster.options.school_key else None,
        outputs.FORECAST: standard.forecast,
    }
    tables = {name: rated.table for name, rated in ratings.items() if rated is not None}
    if fit._record.model.lasting:
        tables[outputs.LEFT_OUT] = fit.left_out()
    return tables


def has_new_solutions(fit: Fit) -> bool:
    """Tell whether the ratings took a solver's work, which saving the fit again would keep."""
    return fit._record.posterior.has_solved


def compute_standard_errors(fit: Fit) -> None:
    """Compute the variances' standard errors, and add a warning if they show no maximum."""
    from jaxvam.results.cautions import NOT_A_MAXIMUM

    fit.variance_parameters()
    if not fit._record.uncertainty("auto").is_maximum:
        fit._record.warnings.append(NOT_A_MAXIMUM)


def release_memory(fit: Fit) -> None:
    fit._record.posterior.release_engine()


def summary_content(fit: Fit) -> dict[str, object]:
    """Return what summary.json says of a fit. docs/command.md describes the keys."""
    from jaxvam.results.variances import residual_table, term_covariances

    roster = fit._record.roster
    residual_cov = residual_table(fit._record)

    def covariances(tables: dict[Label, pd.DataFrame]) -> list[Json]:
        return [
            {
                roster.tests.stage_word: label,
                "labels": table.index.tolist(),
                "matrix": table.to_numpy(),
            }
            for label, table in tables.items()
        ]

    return {
        "model": fit.label,
        "formula": roster.fixed.formula,
        **{name: getattr(fit, name) for name in SUMMARY_ATTRIBUTES},
        "plan": fit.plan and dataclasses.asdict(fit.plan),
        "n_students": len(roster.students),
        "n_teachers": fit._record.n_teachers,
        "years": roster.tests.years.tolist(),
        "grades": roster.tests.grades,
        "subjects": roster.tests.subjects,
        "measures": residual_cov.index,
        "teacher_cov": covariances(term_covariances(fit._record, "teacher")),
        "group_cov": {name: covariances(tables) for name, tables in fit.group_cov.items()},
        "residual_cov": residual_cov.to_numpy(),
        "input": {
            "source": roster.origin.name,
            "sha256": roster.origin.digest,
            "rows": roster.origin.accounting,
        },
        "versions": fit._record.versions,
        "group_files": outputs.group_files(fit.group_effects),
    }


def student_ids(fit: Fit) -> set[str]:
    return set(map(str, fit._record.roster.students))


def checks_in_words(fit: Fit, by: list[str] | None) -> str:
    """Return what `validate` prints."""
    from jaxvam.results import summary

    return summary.checks_in_words(fit._checks(by))
