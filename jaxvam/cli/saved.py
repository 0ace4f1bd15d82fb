"""What each command on a saved fit does."""

from __future__ import annotations

import os
import warnings
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from jaxvam.cli import console, outputs, settings
from jaxvam.cli.cache import compilation_cache
from jaxvam.cli.clock import Clock
from jaxvam.cli.folder import OutFolder
from jaxvam.cli.options import given
from jaxvam.errors import DataError, FitWarning
from jaxvam.storage.spreadsheets import write_csv

if TYPE_CHECKING:
    import pandas as pd

    from jaxvam.api.fit import Fit

MOST_PRINTED = 60  # rows
OF_RATINGS = ("years", "subjects", "grades", "min_students", "cuts")
NOT_CSV = (".xls", ".xlsx", ".ods", ".parquet", ".dta", ".sav", ".rds", ".html", ".jaxvam", ".json")
NOT_HTML = (".csv", ".toml", *(suffix for suffix in NOT_CSV if suffix != ".html"))


def ratings(args: Namespace, clock: Clock) -> int:
    def make(fit: Fit) -> pd.DataFrame:
        known = (*fit._record.model.groups, *fit._record.roster.options.slopes)
        by = [
            n
            for text in args.by or ["teacher"]
            for n in ([text] if text in known else text.split(","))
        ]
        return fit.ratings(by, **given(args, *OF_RATINGS))

    return _table(args, clock, make)


def students(args: Namespace, clock: Clock) -> int:
    return _table(args, clock, lambda fit: fit.students(**given(args, "teacher", *OF_RATINGS)))


def appeal(args: Namespace, clock: Clock) -> int:
    def make(fit: Fit) -> pd.DataFrame:
        known = set(map(str, fit._record.roster.students)) if "," in "".join(args.without) else ()
        named = [n for text in args.without for n in ([text] if text in known else text.split(","))]
        with compilation_cache(not args.no_cache):
            return fit.appeal(args.teacher, named, **given(args, *OF_RATINGS))

    return _table(args, clock, make)


def project(args: Namespace, clock: Clock) -> int:
    cuts = dict(map(_cut, args.cut or ()))
    if len(cuts) < len(args.cut or ()):
        raise DataError("--cut gives two scores for one test. Give one.", code="bad-option")
    return _table(args, clock, lambda fit: fit.project(cuts or None, formula=args.formula))


def _cut(text: str) -> tuple[tuple[str, ...], float]:
    test, _, score = text.rpartition("=")
    try:
        return tuple(test.rsplit(":", 1)) if test else (), float(score)
    except ValueError:
        raise DataError(
            f"--cut {text} is not valid. Write it as in 450, math=450 or math:4=450.",
            code="bad-option",
        ) from None


def validate(args: Namespace, clock: Clock) -> int:
    def in_words(fit: Fit) -> str:
        from jaxvam.results.summary import checks_in_words

        return checks_in_words(fit._checks(args.by))

    return _table(args, clock, lambda fit: fit.validate(args.by), in_words)


def report(args: Namespace, clock: Clock) -> int:
    out = Path(os.path.expanduser(args.out))
    if args.each is None:
        _require_free(args, out, is_page=True)
    fit = _load(args.saved, clock)
    keywords = ("school", "teacher", "each", "title", "names", "students", *OF_RATINGS)
    fit.report(out, **given(args, *keywords))
    _write_settings(args, out if args.each is None else out / f"{args.each}_pages")
    console.say(f"Wrote {args.out}", is_only_copy=False)
    return console.status_of(fit)


def changes(args: Namespace, clock: Clock) -> int:
    old, new = (_load(path, clock) for path in (args.old, args.new))
    from jaxvam.api.fit import changes

    found = changes(old, new, **given(args, *OF_RATINGS))
    if args.out is None:
        console.say(found)
        return console.status_of(old, new)
    own = settings.free_name(Path(os.path.expanduser(args.out)), "changes.settings")
    with OutFolder(args.out, [*outputs.CHANGES, own], ()) as folder, folder.staging() as staged:
        for name, table in zip(outputs.CHANGES, (found.teachers, found.revisions), strict=True):
            write_csv(table, staged / name)
        settings.write(args, staged / own)
    console.say(f"{found}\n\nWrote to {folder.path}: {', '.join(folder.written)}", False)
    return console.status_of(old, new)


def _load(path: str, clock: Clock) -> Fit:
    """Of a file, or of the folder of a run. From here on, warnings are in no summary."""
    with clock.importing():
        from jaxvam.api.fit import load
    warnings.simplefilter("always", FitWarning)
    saved = Path(os.path.expanduser(path))
    fit = load(saved / outputs.SAVED if saved.is_dir() else saved)
    if not fit.converged:
        console.warn(f"The fit in {path} did not converge, so no figure from it is final.")
    return fit


def _table(
    args: Namespace,
    clock: Clock,
    make: Callable[[Fit], pd.DataFrame],
    in_words: Callable[[Fit], str] | None = None,
) -> int:
    out = None if args.out is None else Path(os.path.expanduser(args.out))
    if out is not None:
        _require_free(args, out, is_page=False)
    table = make(fit := _load(args.saved, clock))
    if in_words is not None:
        console.say(in_words(fit), is_only_copy=out is None)
    elif out is None or args.command == "appeal":
        console.say(_in_columns(table), is_only_copy=out is None)
    if out is not None:
        from jaxvam.storage.container import replacing

        with replacing(out) as scratch:
            write_csv(table, scratch)
        _write_settings(args, out)
        console.say(f"Wrote {args.out}", is_only_copy=False)
    return console.status_of(fit)


def _in_columns(table: pd.DataFrame) -> str:
    shown = table.head(MOST_PRINTED).drop(
        columns=["integrated_mean", "integrated_sd"], errors="ignore"
    )
    shown = shown.astype(object).where(shown.notna(), "")
    text = shown.map(lambda cell: f"{cell:.5g}" if isinstance(cell, float) else cell).to_string(
        index=False
    )
    more = len(table) - len(shown)
    return text + f"\nand {more:,} more rows. --out FILE writes them all." * bool(more)


def _require_free(args: Namespace, out: Path, is_page: bool) -> None:
    """A table replaces only an earlier one of its own, whose settings stand beside it."""
    if not is_page and out.suffix.lower() in NOT_CSV:
        raise DataError(
            f"The table is written as CSV, which {out.name} is not. Give --out a name in .csv.",
            code="bad-option",
        )
    if not out.is_file() or not out.stat().st_size:
        return
    inputs = (args.saved, args.settings, *(getattr(args, "names", None) or ()))
    inputs = tuple(os.path.expanduser(path) for path in inputs if path)
    is_own = out.suffix.lower() not in NOT_HTML
    if not is_page:
        is_own = out.suffix != ".toml" and out.with_name(f"{out.stem}.settings.toml").exists()
    if not is_own or any(os.path.exists(path) and out.samefile(path) for path in inputs):
        raise DataError(
            f"The result would overwrite {args.out}. Give --out another file, or remove that one.",
            code="cannot-write",
        )


def _write_settings(args: Namespace, beside: Path) -> None:
    from jaxvam.storage.container import replacing

    name = settings.free_name(beside.parent, f"{beside.stem}.settings")
    with replacing(beside.parent / name) as scratch:
        settings.write(args, scratch)
