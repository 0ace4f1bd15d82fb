"""The names of the files that a fit writes, and the writing of its tables and summary.json."""

import json
import math
import re
from argparse import Namespace
from collections.abc import Iterable, Mapping
from pathlib import Path

import pandas as pd

from jaxvam.options.reading import ReadOptions
from jaxvam.storage.spreadsheets import write_csv

SUMMARY = "summary.json"
SAVED = "fit.jaxvam"
REPORT = "report.html"
TEACHERS = "teacher_effects.csv"
FIXED = "fixed_effects.csv"
SLOPES = "teacher_slopes.csv"
VARIANCES = "variance_parameters.csv"
RATINGS = "ratings.csv"
LAST_YEAR = "ratings_last_year.csv"
SCHOOLS = "school_ratings.csv"
FORECAST = "forecast.csv"
LEFT_OUT = "left_out.csv"
DEMO = "demo_scores.csv"
REMOVABLE = (
    SAVED,
    REPORT,
    SLOPES,
    VARIANCES,
    RATINGS,
    LAST_YEAR,
    SCHOOLS,
    FORECAST,
    LEFT_OUT,
    DEMO,
)
SUMMARY_FORMAT = "jaxvam summary"


def result_names(args: Namespace, reading: ReadOptions, is_left_to_data: bool) -> list[str]:
    """List the tables and pages that a fit may write. A model left to the data may add some."""
    has_scores = reading.score is not None
    groupings = filter(None, [*reading.groups, reading.event])
    may_have_lasting_part = is_left_to_data or vars(args).get("lasting")
    is_written = {
        TEACHERS: has_scores,
        FIXED: True,
        **dict.fromkeys(group_files(groupings).values(), True),
        SLOPES: reading.slopes,
        VARIANCES: args.standard_errors,
        RATINGS: has_scores,
        LAST_YEAR: has_scores,
        SCHOOLS: has_scores and (is_left_to_data or reading.school_key),
        FORECAST: may_have_lasting_part,
        LEFT_OUT: may_have_lasting_part,
        REPORT: not args.no_report,
    }
    return [name for name in is_written if is_written[name]]


def group_files(groupings: Iterable[str]) -> dict[str, str]:
    """Return a file name for each grouping: safe, and distinct even where case is ignored."""
    taken = {TEACHERS, FIXED}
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
        return [
            name for name in listed if name in REMOVABLE or re.fullmatch(r"\w+_effects\.csv", name)
        ]
    except (OSError, ValueError, KeyError, TypeError):
        return []


def write_tables(tables: Mapping[str, pd.DataFrame], folder: Path) -> None:
    for name, table in tables.items():
        write_csv(table, folder / name)


def write_summary(content: dict[str, object], folder: Path) -> None:
    summary = {"format": SUMMARY_FORMAT, "version": 1, **content}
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
