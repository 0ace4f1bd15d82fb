"""The files that the command writes."""

from __future__ import annotations

import dataclasses
import json
import math
import re
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from jaxvam.annotations import Json, Label
from jaxvam.options.rating import RatingOptions
from jaxvam.storage.spreadsheets import write_csv

if TYPE_CHECKING:
    import pandas as pd

    from jaxvam.api.fit import Fit

SUMMARY, SAVED, REPORT = "summary.json", "fit.jaxvam", "report.html"
TEACHERS, FIXED = "teacher_effects.csv", "fixed_effects.csv"
SLOPES, VARIANCES, DEMO = "teacher_slopes.csv", "variance_parameters.csv", "demo_scores.csv"
RATINGS, FORECAST, LEFT_OUT = "ratings.csv", "forecast.csv", "left_out.csv"
LAST_YEAR, SCHOOLS = "ratings_last_year.csv", "school_ratings.csv"
CHANGES = ("changes.csv", "revisions.csv")
COMPARISON = ("comparison.csv", "comparison_correlations.csv", "comparison_tests.csv")
SUMMARY_FORMAT = "jaxvam summary"
FIGURES = (
    "loglik", "loglik_error", "converged", "n_iter", "n_obs", "solver", "n_parameters", "aic",
    "aicc", "bic", "singular", "monte_carlo_error", "intervals", "warnings", "options",
)  # fmt: skip


def group_files(groups: Iterable[str]) -> dict[str, str]:
    """A file for each grouping: safe, and distinct even where case is ignored."""
    taken, files = {TEACHERS, FIXED}, {}
    for group in groups:
        stem = re.sub(r"\W+", "_", group)[:50].strip("_") or "group"
        name, copies = f"{stem}_effects.csv", 1
        while name.casefold() in taken:
            copies += 1
            name = f"{stem}_{copies}_effects.csv"
        taken.add(name.casefold())
        files[group] = name
    return files


def earlier_files(folder: Path) -> list[str]:
    """What an earlier run's summary.json says it wrote, as far as those are names of ours."""
    try:
        summary = json.loads((folder / SUMMARY).read_bytes())
        listed = summary["files"] if summary["format"] == SUMMARY_FORMAT else []
        return [
            name
            for name in listed
            if name in (SAVED, REPORT, SLOPES, VARIANCES, DEMO, RATINGS, FORECAST, LEFT_OUT)
            or name in (LAST_YEAR, SCHOOLS)
            or re.fullmatch(r"\w+_effects\.csv", name)
        ]
    except (OSError, ValueError, KeyError, TypeError):
        return []


def write_tables(fit: Fit, folder: Path) -> None:
    reading = fit._record.roster.options
    tables = {TEACHERS: fit.teacher_effects} if reading.score else {}
    tables[FIXED] = fit.fixed_effects.reset_index()
    if reading.event:
        tables[group_files([reading.event])[reading.event]] = fit._results.event_effects
    tables |= {name: fit.group_effects[g] for g, name in group_files(fit.group_effects).items()}
    if fit.teacher_slopes is not None:
        tables[SLOPES] = fit.teacher_slopes
    for name, table in tables.items():
        write_csv(table, folder / name)


def write_ratings(fit: Fit, options: RatingOptions, folder: Path) -> None:
    standard = fit._results.standard_ratings(options)
    tables = {RATINGS: standard.overall, LAST_YEAR: standard.last_year, FORECAST: standard.forecast}
    tables[SCHOOLS] = standard.schools if fit._record.roster.options.school_key else None
    for name, rated in tables.items():
        if rated is not None:
            write_csv(rated.table, folder / name)
    if fit._record.model.lasting:
        write_csv(fit.left_out(), folder / LEFT_OUT)
    if fit._record.posterior.has_solved:
        fit.save(folder / SAVED)  # now with the ratings, so that its reports need no E-step


def write_summary(fit: Fit, folder: Path, files: list[str], seconds: dict[str, float]) -> None:
    from jaxvam.results.variances import residual_table, term_covariances

    roster, residual_cov = fit._record.roster, residual_table(fit._record)
    summary = {
        "format": SUMMARY_FORMAT,
        "version": 1,
        "model": fit.label,
        "formula": roster.fixed.formula,
        **{name: getattr(fit, name) for name in FIGURES},
        "plan": fit.plan and dataclasses.asdict(fit.plan),
        "n_students": len(roster.students),
        "n_teachers": fit._record.n_teachers,
        "years": roster.tests.years.tolist(),
        "grades": roster.tests.grades,
        "subjects": roster.tests.subjects,
        "measures": residual_cov.index,
        "teacher_cov": _covariances(term_covariances(fit._record, "teacher"), roster.tests.stage_word),
        "group_cov": {
            name: _covariances(tables, roster.tests.stage_word)
            for name, tables in fit.group_cov.items()
        },
        "lasting_share": fit.lasting_share,
        "drift": fit.drift,
        "school_share": fit.school_share,
        "fading": fit.fading,
        "residual_cov": residual_cov.to_numpy(),
        "input": {
            "source": roster.origin.name,
            "sha256": roster.origin.digest,
            "rows": roster.origin.accounting,
        },
        "versions": fit._record.versions,
        "files": [*(name for name in files if name != SUMMARY), SUMMARY],
        "group_files": group_files(fit.group_effects),
        "seconds": seconds,
    }
    text = json.dumps(strict(summary), indent=2, allow_nan=False)
    (folder / SUMMARY).write_text(text + "\n", encoding="ascii")


def _covariances(tables: dict[Label, pd.DataFrame], key: str) -> list[Json]:
    return [
        {key: stage, "labels": table.index.tolist(), "matrix": table.to_numpy()}
        for stage, table in tables.items()
    ]


def strict(value: object) -> object:
    """Plain JSON values. JSON has no NaN or infinity, so they become null."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {str(key): strict(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [strict(each) for each in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, str | int | None) else str(value)
