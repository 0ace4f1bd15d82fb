"""The files that a fit writes: their names, their tables, and summary.json."""

from __future__ import annotations

import contextlib
import dataclasses
import json
import math
import re
from argparse import Namespace
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from jaxvam.annotations import Json, Label
from jaxvam.cli import settings
from jaxvam.cli.folder import OutFolder
from jaxvam.options.parsing import conditions
from jaxvam.options.reading import ReadOptions
from jaxvam.storage.container import replacing
from jaxvam.storage.spreadsheets import write_csv

if TYPE_CHECKING:
    from jaxvam.api.fit import Fit
    from jaxvam.results.ratings.tables import Standard

Tables = dict[str, pd.DataFrame]  # by the names of their files

SUMMARY = "summary.json"
SAVED = "fit.jaxvam"
REPORT = "report.html"
ON_OUTCOME = "{} (outcome)"  # what a grouping's effects on the outcome are filed under
FIXED = "fixed_effects.csv"
VARIANCES = "variance_parameters.csv"
RATED = ("teacher", "school", "district")  # the names of some files begin with one of these
LEFT_OUT = "left_out.csv"
FORECAST = "forecast.csv"
DEMO = "demo_scores.csv"
RATINGS = tuple(
    f"{whose}ratings{when}.csv"
    for whose in ("", "school_", "district_")
    for when in ("", "_last_year")
)
SLOPES = tuple(f"{rated}_slopes.csv" for rated in RATED)
# summary.json is last, so that whoever sees a new one finds the rest in place.
USUAL_FILES = (FIXED, *SLOPES, VARIANCES, *RATINGS, FORECAST, LEFT_OUT, REPORT, SAVED, SUMMARY)
SUMMARY_FORMAT = "jaxvam summary"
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
    "lasting_share",
    "drift",
    "school_share",
    "district_share",
    "fading",
)


def open_folder(
    args: Namespace, names: Sequence[str], settings_stem: str
) -> contextlib.AbstractContextManager[OutFolder | None]:
    """Open any `--out` folder, for the files `names` and for the settings that repeat the run."""
    if args.out is None:
        return contextlib.nullcontext()
    inputs = [vars(args).get(keyword) for keyword in ("file", "links", "checkpoint")]
    inputs += vars(args).get("names") or []
    outdated = earlier_files(Path(args.out).expanduser()) if SUMMARY in names else []
    writers = {settings.free_name(args.out, settings_stem): partial(write_settings, args)}
    return OutFolder(args.out, [*writers, *names], inputs, outdated, writers)


def write_settings(args: Namespace, path: Path, result: Path | None = None) -> None:
    """Write the settings that repeat a run, and that vouch for any one `result` of it."""
    with replacing(path, is_private=_names_students(args)) as scratch:
        scratch.write_text(settings.as_text(args, result), "utf-8", errors="replace")


def _names_students(args: Namespace) -> bool:
    """Tell whether the flags hold students' IDs, as `--without` does and a `--where` may."""
    from jaxvam.report.privacy import public_options

    where = conditions(vars(args).get("where"))
    options = {"student": vars(args).get("student") or ReadOptions.student, "where": where}
    return "without" in args or public_options(options)["where"] != where


def possible_files(reading: ReadOptions) -> list[str]:
    """List the files that a fit may write, in the order in which they arrive."""
    # Who is rated, and whether there are sections, may be known only once the data is read.
    groups = [*reading.groups, reading.section or "section"]
    on_outcome = [ON_OUTCOME.format(name) for name in groups if reading.outcome]
    groupings = filter(None, [*groups, reading.event, *on_outcome])
    of_teachers, *of_places = (f"{rated}_effects.csv" for rated in RATED)
    names = [of_teachers, FIXED, *group_files(groupings).values(), *of_places, *USUAL_FILES]
    return list(dict.fromkeys(names))


def group_files(groupings: Iterable[str]) -> dict[str, str]:
    """Return a file name for each grouping: safe, and distinct even where case is ignored."""
    taken = {"teacher_effects.csv", FIXED}
    files = {}
    for grouping in groupings:
        stem = re.sub(r"\W+", "_", grouping)[:50].strip("_") or "group"
        name = f"{stem}_effects.csv"
        copies = 1
        while name.casefold() in taken:
            copies += 1
            name = f"{stem}_{copies}_effects.csv"
        taken.add(name.casefold())
        files[grouping] = name
    return files


def earlier_files(folder: Path) -> list[str]:
    """List the files that the folder's summary.json names, if a fit can have written them."""
    try:
        summary = json.loads((folder / SUMMARY).read_bytes())
        listed = summary["files"] if summary["format"] == SUMMARY_FORMAT else []
        ours = (*USUAL_FILES, DEMO)
        return [name for name in listed if name in ours or re.fullmatch(r"\w+_effects\.csv", name)]
    except (OSError, ValueError, KeyError, TypeError):
        return []


def effect_tables(fit: Fit) -> Tables:
    reading = fit.record.roster.options
    tables = {FIXED: fit.fixed_effects.reset_index()}
    if reading.score is not None:
        tables[f"{reading.rated}_effects.csv"] = fit.teacher_effects
    if reading.event is not None:
        tables[f"{reading.event}_effects.csv"] = fit.event_effects
    of_groups = dict(fit.group_effects)
    for grouping, table in fit.group_outcome_effects.items():
        of_groups[ON_OUTCOME.format(grouping)] = table
    for grouping, name in group_files(of_groups).items():
        tables[name] = of_groups[grouping]
    if fit.teacher_slopes is not None:
        tables[f"{reading.rated}_slopes.csv"] = fit.teacher_slopes
    return tables


def rating_tables(fit: Fit, standard: Standard) -> Tables:
    """Return the ratings of those who are rated, and of each level above them, by their files."""
    from jaxvam.results.ratings.keys import place_key
    from jaxvam.results.words import as_shown

    roster = fit.record.roster
    # The first grouping stands in for schools on the pages, if there are none.
    above = "district" if place_key(roster) == roster.options.district else "school"
    of_rated = (standard.overall, standard.last_year)
    levels = {
        "": of_rated,
        "district_": (standard.districts, standard.districts_last_year),
    }
    if roster.options.school_key or above == "district":
        levels[f"{above}_"] = (standard.schools, standard.schools_last_year)
    if roster.options.rated != "teacher":  # so that one name serves with and without teachers
        levels[f"{roster.options.rated}_"] = of_rated
    ratings = {FORECAST: standard.forecast}
    for whose, (overall, last_year) in levels.items():
        ratings |= {f"{whose}ratings.csv": overall, f"{whose}ratings_last_year.csv": last_year}
    tables = {name: as_shown(roster, rated.table) for name, rated in ratings.items() if rated}
    if fit.record.model.lasting:
        tables[LEFT_OUT] = fit.left_out()
    return tables


def write_tables(tables: Tables, folder: Path) -> None:
    for name, table in tables.items():
        write_csv(table, folder / name)


def write_summary(fit: Fit, files: list[str], seconds: dict[str, float], folder: Path) -> None:
    """Write summary.json, whose keys docs/command.md describes."""
    from jaxvam.report.privacy import public_options
    from jaxvam.results.variances import residual_table, term_covariances
    from jaxvam.results.words import reworded_message

    roster = fit.record.roster
    rated = roster.options.rated
    residual_cov = residual_table(fit.record)

    def covariances(tables: dict[Label, pd.DataFrame]) -> list[Json]:
        return [
            {roster.tests.stage_word: label, "labels": table.index, "matrix": table.to_numpy()}
            for label, table in tables.items()
        ]

    summary = {
        "format": SUMMARY_FORMAT,
        "version": 1,
        "model": fit.label,
        "formula": roster.fixed.formula,
        **{name: getattr(fit, name) for name in SUMMARY_ATTRIBUTES},
        "warnings": [reworded_message(roster, warning).text for warning in fit.record.warnings],
        "options": public_options(fit.options),
        "accepted": roster.options.accept,
        "rated": rated,
        "plan": fit.plan and dataclasses.asdict(fit.plan),
        "n_students": len(roster.students),
        f"n_{rated}s": fit.record.n_teachers if rated == "teacher" else len(roster.teachers.names),
        "years": roster.tests.years,
        "grades": roster.tests.grades,
        "subjects": roster.tests.subjects,
        "measures": residual_cov.index,
        f"{rated}_cov": covariances(term_covariances(fit.record, "teacher")),
        "group_cov": {name: covariances(tables) for name, tables in fit.group_cov.items()},
        "residual_cov": residual_cov.to_numpy(),
        "input": {
            "source": roster.origin.name,
            "sha256": roster.origin.digest,
            "rows": roster.origin.accounting,
        },
        "versions": fit.record.versions,
        "group_files": group_files(fit.group_effects),
        "files": files,
        "seconds": seconds,
    }
    text = json.dumps(strict(summary), indent=2, allow_nan=False)
    (folder / SUMMARY).write_text(text + "\n", encoding="ascii")


def strict(value: object) -> object:
    """Return `value` in JSON's own types. JSON has no NaN or infinity, so they become null."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {str(key): strict(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [strict(entry) for entry in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, str | int | None) else str(value)
