"""The commands that work on a saved fit."""

import os
import warnings
from argparse import Namespace
from collections.abc import Callable, Collection
from pathlib import Path

import pandas as pd

import jaxvam
from jaxvam.api.fit import Fit
from jaxvam.cli import console, outputs, settings
from jaxvam.cli.arguments import given
from jaxvam.cli.cache import compilation_cache
from jaxvam.errors import DataError, FitWarning
from jaxvam.results.summary import checks_in_words
from jaxvam.storage.container import replacing
from jaxvam.storage.page_folders import is_page
from jaxvam.storage.spreadsheets import write_csv

MOST_PRINTED_ROWS = 60
PRIVATE_COMMANDS = ("students", "project")  # their tables have students' rows
RATING_KEYWORDS = ("years", "subjects", "grades", "min_students", "cuts", "weights", "min_effect")
PAGE_KEYWORDS = ("district", "school", "teacher", "each", "title", "names", "students")
OTHER_FORMATS = (".xls", ".xlsx", ".ods", ".parquet", ".dta", ".sav", ".rds", ".jaxvam", ".json")


def ratings(args: Namespace) -> int:
    fit = _load_for_table(args)
    columns = [*fit.options["groups"], *fit.options["slopes"]]
    by = args.by and _split_at_commas(args.by, columns)
    return _deliver(fit.ratings(by, **given(args, *RATING_KEYWORDS)), fit, args)


def students(args: Namespace) -> int:
    fit = _load_for_table(args)
    return _deliver(fit.students(_whose(fit, args), **given(args, *RATING_KEYWORDS)), fit, args)


def steps(args: Namespace) -> int:
    fit = _load_for_table(args)
    return _deliver(fit.steps(_whose(fit, args), **given(args, *RATING_KEYWORDS)), fit, args)


def appeal(args: Namespace) -> int:
    fit = _load_for_table(args)
    ids = set(map(str, fit.record.roster.students)) if "," in "".join(args.without) else ()
    without = _split_at_commas(args.without, ids)
    with compilation_cache(not args.no_cache):
        table = fit.appeal(_whose(fit, args), without, **given(args, *RATING_KEYWORDS))
    return _deliver(table, fit, args, always_printed=_in_columns(table))


def project(args: Namespace) -> int:
    cuts = dict(map(_parse_cut, args.cut or ()))
    if len(cuts) < len(args.cut or ()):
        raise DataError("--cut gives two scores for one test. Give one.", code="bad-option")
    fit = _load_for_table(args)
    return _deliver(fit.project(cuts or None, formula=args.formula), fit, args)


def validate(args: Namespace) -> int:
    fit = _load_for_table(args)
    table = fit.validate(args.by)
    return _deliver(table, fit, args, always_printed=checks_in_words(fit._checks(args.by)))


def report(args: Namespace) -> int:
    out = Path(args.out).expanduser()
    if args.each is None:
        _require_free(out, args, is_page)
    fit = _load(args.saved)
    fit.report(out, **given(args, *PAGE_KEYWORDS, *RATING_KEYWORDS))
    _write_settings(args, beside=out if args.each is None else out / f"{args.each}_pages")
    return console.status_of(fit)


def changes(args: Namespace) -> int:
    old = _load(args.old)
    new = _load(args.new)
    difference = jaxvam.changes(old, new, **given(args, *RATING_KEYWORDS))
    console.say(difference, is_only_copy=args.out is None)
    tables = {"changes.csv": difference.teachers, "revisions.csv": difference.revisions}
    with outputs.open_folder(args, list(tables), "changes.settings") as folder:
        if folder is not None:
            with folder.staging() as staged:
                outputs.write_tables(tables, staged)
    return console.status_of(old, new)


def _whose(fit: Fit, args: Namespace) -> str | None:
    """Return the ID of `--teacher` or, for a fit that rates schools, that of `--school`."""
    rated = fit.record.roster.options.rated
    if args.school is not None and (rated != "school" or args.teacher is not None):
        flag = "--school" if rated == "school" else "--teacher"
        raise DataError(f"The fit rates {rated}s. Name one with {flag} alone.", code="bad-option")
    return args.teacher if args.school is None else args.school


def _split_at_commas(texts: list[str], names: Collection[str]) -> list[str]:
    """Split each text at its commas, unless as a whole it is one of `names`."""
    return [part for text in texts for part in ([text] if text in names else text.split(","))]


def _parse_cut(text: str) -> tuple[tuple[str, ...], float]:
    """Turn "math:4=450" into (("math", "4"), 450.0)."""
    test, _, score = text.rpartition("=")
    try:
        return tuple(test.rsplit(":", 1)) if test else (), float(score)
    except ValueError:
        raise DataError(
            f"--cut {text} is not valid. Write it as in 450, math=450 or math:4=450.",
            code="bad-option",
        ) from None


def _load(path: str) -> Fit:
    """Load the fit in a file, or in the folder of a run, and show each `FitWarning` from now on."""
    warnings.simplefilter("always", FitWarning)  # no summary is printed that would have them
    file = Path(path).expanduser()
    fit = jaxvam.load(file / outputs.SAVED if file.is_dir() else file)
    if not fit.converged:
        console.warn(f"The fit in {path} did not converge, so no figure from it is final.")
    return fit


def _load_for_table(args: Namespace) -> Fit:
    """Refuse an `--out` that cannot take a table, and then load the fit."""
    if args.out is not None:
        out = Path(args.out).expanduser()
        if out.suffix.lower() in (".html", *OTHER_FORMATS):
            raise DataError(
                f"The table is written as CSV, which {out.name} is not. Give --out a name in .csv.",
                code="bad-option",
            )
        _require_free(out, args, settings.vouch_for)
    return _load(args.saved)


def _require_free(out: Path, args: Namespace, is_earlier_result: Callable[[Path], bool]) -> None:
    """Refuse to overwrite a file, unless it is an earlier result that this run does not read."""
    if not out.is_file() or not out.stat().st_size:
        return
    inputs = [args.saved, args.settings, *(vars(args).get("names") or ())]
    paths = [os.path.expanduser(path) for path in inputs if path]
    is_input = any(os.path.exists(path) and out.samefile(path) for path in paths)
    if is_input or not is_earlier_result(out):
        raise DataError(
            f"The result would overwrite {args.out}. Give --out another file, or remove that one.",
            code="cannot-write",
        )


def _deliver(
    table: pd.DataFrame, fit: Fit, args: Namespace, always_printed: str | None = None
) -> int:
    """Write `table` to `--out`, or else print it, and return the exit status."""
    if args.out is None:
        console.say(always_printed or _in_columns(table))
    else:
        if always_printed:
            console.say(always_printed, is_only_copy=False)
        with replacing(args.out, is_private=args.command in PRIVATE_COMMANDS) as scratch:
            write_csv(table, scratch)
        out = Path(args.out).expanduser()
        _write_settings(args, beside=out, table=out)
    return console.status_of(fit)


def _in_columns(table: pd.DataFrame) -> str:
    """Return the first rows of a table as text."""
    shown = table.head(MOST_PRINTED_ROWS)
    shown = shown.drop(columns=["integrated_mean", "integrated_sd"], errors="ignore")
    shown = shown.astype(object).where(shown.notna(), "")
    shown = shown.map(lambda cell: f"{cell:.5g}" if isinstance(cell, float) else cell)
    text = shown.to_string(index=False)
    if len(shown) < len(table):
        text += f"\nand {len(table) - len(shown):,} more rows. --out FILE writes them all."
    return text


def _write_settings(args: Namespace, beside: Path, table: Path | None = None) -> None:
    """Write the run's settings beside its result, and say that the result is there."""
    name = settings.free_name(beside.parent, f"{beside.stem}.settings", table)
    outputs.write_settings(args, beside.parent / name, table)
    console.say(f"Wrote {args.out}", is_only_copy=False)
