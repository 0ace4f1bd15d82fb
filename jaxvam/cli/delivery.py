"""Handing over a finished fit. It is on disk before anything else is tried."""

from __future__ import annotations

import contextlib
from argparse import Namespace
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from jaxvam.cli import cluster, console, outputs, settings
from jaxvam.cli.clock import Clock
from jaxvam.cli.folder import OutFolder
from jaxvam.cli.options import given
from jaxvam.engine import peers
from jaxvam.options.rating import RatingOptions
from jaxvam.search import progress
from jaxvam.storage.spreadsheets import write_csv

if TYPE_CHECKING:
    import pandas as pd

    from jaxvam.api.fit import Fit


def deliver(
    args: Namespace,
    fit: Fit,
    folder: OutFolder | None,
    clock: Clock,
    data: pd.DataFrame | None = None,
    describe: Callable[[], str] | None = None,
) -> None:
    """Write the results, add ratings, standard errors and the report, and print the summary.

    A step that fails costs only what needs it: its error is raised once the others are done.
    """
    from jaxvam.results.cautions import NOT_A_MAXIMUM

    failures: list[Exception] = []
    options = RatingOptions(cuts=args.cuts)

    @contextlib.contextmanager
    def attempt(what: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            failures.append(error)
            console.warn(f"The fit is finished, but {what} failed.")

    def publish(write: Callable[[Path], None]) -> None:
        if folder is not None:
            earlier = [] if folder.written else outputs.earlier_files(folder.path) + folder.names
            with cluster.ending, folder.staging(earlier) as stage:
                with clock.computing("writing"):
                    write(stage)
                outputs.write_summary(fit, stage, folder.listing(stage), clock.seconds())

    def results(stage: Path) -> None:
        with progress.stage("writing the tables", args.progress):
            outputs.write_tables(fit, stage)
        if data is not None:
            write_csv(data, stage / outputs.DEMO)
        settings.write(args, stage / args.settings_name)
        fit.save(stage / outputs.SAVED)

    def errors(stage: Path) -> None:
        write_csv(fit.variance_parameters().reset_index(), stage / outputs.VARIANCES)
        fit.save(stage / outputs.SAVED)

    def report(stage: Path) -> None:
        fit.report(stage / outputs.REPORT, **given(args, "min_students", "cuts", "title", "names"))

    with attempt("writing it"):
        publish(results)
    is_saved = folder is not None and not failures
    is_rated = has_errors = False
    has_scores = fit._record.structure.has_scores
    try:
        with attempt("its ratings"):
            with peers.together(), clock.computing("writing"):
                if peers.gather("the ratings", is_saved)[0] and has_scores:
                    fit._record.warnings += fit._results.standard_ratings(options).overall.warnings
            is_rated = True
            if is_saved and has_scores:
                publish(lambda stage: outputs.write_ratings(fit, options, stage))
        if args.standard_errors:
            with attempt("its standard errors"):
                with peers.together(), clock.computing("iterations"):
                    fit.variance_parameters()
                has_errors = True
                if not fit._record.uncertainty("auto").is_maximum:
                    fit._record.warnings.append(NOT_A_MAXIMUM)
                if is_saved:
                    publish(errors)
        fit._record.posterior.release_engine()
        if is_saved and is_rated and not args.no_report:
            with attempt("its report"):
                with clock.importing():
                    import jaxvam.report.figures  # noqa: F401
                publish(report)
    finally:
        if peers.is_first():
            console.say(
                fit.summary(standard_errors=has_errors) + (describe() if describe else ""),
                is_only_copy=not is_saved,
            )
        announce(folder)
    if failures:
        raise failures[0]


def announce(folder: OutFolder | None) -> None:
    if folder is not None and folder.written:
        console.say(f"\nWrote to {folder.path}: {', '.join(folder.written)}", is_only_copy=False)
