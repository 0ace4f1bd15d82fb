"""Handing over a finished fit. It is on disk before anything else is tried."""

from __future__ import annotations

import contextlib
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from jaxvam.cli import console, library, outputs, settings
from jaxvam.cli.clock import Clock
from jaxvam.cli.folder import OutFolder
from jaxvam.cli.options import given
from jaxvam.engine import peers
from jaxvam.errors import DataError
from jaxvam.search.progress import stage

if TYPE_CHECKING:
    from jaxvam.api.fit import Fit


@dataclass
class Delivery:
    """Where the results of one run go. Without a `folder`, they are only printed."""

    args: Namespace
    clock: Clock
    folder: OutFolder | None = None
    settings_name: str = ""
    extra_tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    _failures: list[Exception] = field(default_factory=list)

    def deliver(self, fit: Fit) -> None:
        """Save the fit, add its ratings, standard errors and report, and print its summary.

        A step that fails costs only what needs it: its error is raised once the others are done.
        """
        with self._attempting("writing it"):
            self._save(fit)
        is_saved = self.folder is not None and not self._failures
        is_rated = False
        has_errors = False
        try:
            # Only process 0 saves, but all must take part in computing the ratings.
            needs_ratings = peers.gather("the ratings", is_saved)[0] and fit.options["score"]
            with self._attempting("its ratings"):
                if needs_ratings:
                    with self.clock.computing("writing"):
                        library.compute_ratings(fit, self.args.cuts)
                is_rated = True
                if needs_ratings and is_saved:
                    self._add_ratings(fit)
            if self.args.standard_errors:
                with self._attempting("its standard errors"):
                    with self.clock.computing("iterations"):
                        library.compute_standard_errors(fit)
                    has_errors = True
                    if is_saved:
                        self._add_standard_errors(fit)
            library.release_memory(fit)
            if is_saved and is_rated and not self.args.no_report:
                with self._attempting("its report"):
                    self._add_report(fit)
        finally:
            if peers.is_first():
                console.say(fit.summary(standard_errors=has_errors), is_only_copy=not is_saved)
            if self.folder is not None:
                self.folder.announce()
        if self._failures:
            raise self._failures[0]

    def deliver_before_sampling(self, fit: Fit) -> None:
        """Deliver the fit with plug-in intervals, since sampling for better ones can take hours."""
        Delivery(self.args, Clock(), self.folder, self.settings_name, self.extra_tables).deliver(
            fit
        )
        console.complain("sampling for integrated intervals. Ctrl-C keeps the fit above.")

    def _save(self, fit: Fit) -> None:
        if self.folder is None:
            return
        with self._publishing(fit) as staged:
            with stage("writing the tables", self.args.progress):
                outputs.write_tables(library.effect_tables(fit) | self.extra_tables, staged)
            settings.write(self.args, staged / self.settings_name)
            fit.save(staged / outputs.SAVED)

    def _add_ratings(self, fit: Fit) -> None:
        with self._publishing(fit) as staged:
            outputs.write_tables(library.rating_tables(fit, self.args.cuts), staged)
            if library.has_new_solutions(fit):
                fit.save(staged / outputs.SAVED)

    def _add_standard_errors(self, fit: Fit) -> None:
        with self._publishing(fit) as staged:
            table = fit.variance_parameters().reset_index()
            outputs.write_tables({outputs.VARIANCES: table}, staged)
            fit.save(staged / outputs.SAVED)

    def _add_report(self, fit: Fit) -> None:
        library.load_plotting(self.clock)
        keywords = given(self.args, "min_students", "cuts", "title", "names")
        with self._publishing(fit) as staged:
            fit.report(staged / outputs.REPORT, **keywords)

    @contextlib.contextmanager
    def _publishing(self, fit: Fit) -> Iterator[Path]:
        """Yield a folder for some results, which arrive with a summary.json that lists them."""
        assert self.folder is not None
        with self.folder.staging() as staged:
            with self.clock.computing("writing"):
                yield staged
            (staged / outputs.SUMMARY).touch()  # so that it lists itself
            of_run = {"files": self.folder.listing(staged), "seconds": self.clock.seconds()}
            outputs.write_summary(library.summary_content(fit) | of_run, staged)

    @contextlib.contextmanager
    def _attempting(self, step: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            console.warn(f"The fit is finished, but {step} failed.")
            if peers.are_together() and not isinstance(error, DataError):
                raise  # the other processes may be waiting for this one inside the step
            self._failures.append(error)
