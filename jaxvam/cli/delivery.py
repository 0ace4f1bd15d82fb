"""Handing over a finished fit. It is on disk before anything else is tried."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from jaxvam.cli import console, outputs
from jaxvam.cli.arguments import given
from jaxvam.cli.clock import Clock
from jaxvam.cli.folder import OutFolder
from jaxvam.engine import peers
from jaxvam.errors import DataError
from jaxvam.options.overruling import DOUBTS, NO_RATINGS
from jaxvam.options.rating import RatingOptions
from jaxvam.roster.roster import Roster
from jaxvam.search.progress import show_phase

if TYPE_CHECKING:
    from jaxvam.api.fit import Fit


@dataclass
class Delivery:
    """Where the results of one run go. Without a `folder`, they are only printed."""

    args: Namespace
    clock: Clock
    folder: OutFolder | None
    extra_tables: outputs.Tables
    _failures: list[Exception] = field(default_factory=list)

    def check_names(self, roster: Roster) -> None:
        """Read the report's `--names` files, so that a fault in them does not wait for the fit."""
        if self.args.names is not None and self.folder is not None:
            from jaxvam.results.ratings.keys import place_key
            from jaxvam.roster.names import read_names

            for warning in read_names(roster, self.args.names, place_key(roster)).warnings:
                console.warn(warning)

    def check_weights(self, roster: Roster) -> None:
        """Refuse `--weights` that do not suit the data, so that no fit is spent on them."""
        if self.args.weights is not None:
            from jaxvam.results.ratings.rules import axis_weights

            counted = roster.teachers.take(roster.are_counted(roster.teachers))
            axis_weights(roster, self._rating_options.weights, counted)

    @property
    def _rating_options(self) -> RatingOptions:
        return RatingOptions(**given(self.args, "cuts", "weights", "min_effect"))

    def before_sampling(self, fit: Fit) -> None:
        """Deliver the fit with plug-in intervals, since sampling for better ones can take hours."""
        self.deliver(fit)
        console.complain("sampling for integrated intervals. Ctrl-C keeps the fit above.")

    def deliver(self, fit: Fit) -> None:
        """Save the fit, add its ratings, standard errors and report, and print its summary.

        A step that fails costs only what needs it: its error is raised once the others are done.
        """
        self.clock.charge("iterations")
        if self.folder is not None and not self._attempt("writing it", self._save, fit):
            self.folder = None
        is_saved = self.folder is not None
        has_errors = False
        # A doubt about the fit is no fault of the input, and its warning tells of the loss.
        is_withheld = any(
            told.code in DOUBTS and NO_RATINGS in told for told in fit.record.warnings
        )
        try:
            # Only process 0 saves, but all must take part in computing the ratings.
            if (
                peers.gather("the ratings", is_saved)[0]
                and fit.options["score"]
                and not is_withheld
            ):
                self._attempt("its ratings", self._add_ratings, fit)
            needs_report = is_saved and not self._failures and not self.args.no_report
            if self.args.standard_errors:
                has_errors = self._attempt("its standard errors", self._add_standard_errors, fit)
            fit.record.posterior.release_engine()
            if needs_report and not is_withheld:
                self._attempt("its report", self._add_report, fit)
        finally:
            if peers.is_first():
                console.say(fit.summary(standard_errors=has_errors), is_only_copy=not is_saved)
        if self._failures:
            raise self._failures[0]

    def _attempt(self, name: str, step: Callable[[Fit], None], fit: Fit) -> bool:
        """Take one step, and tell whether it succeeded. An error is kept for `deliver` to raise."""
        try:
            step(fit)
        except Exception as error:
            console.warn(f"The fit is finished, but {name} failed.")
            if peers.are_together() and not isinstance(error, DataError):
                raise  # the other processes may be waiting for this one inside the step
            self._failures.append(error)
            return False
        return True

    def _save(self, fit: Fit) -> None:
        tables = outputs.effect_tables(fit) | self.extra_tables
        self._publish(fit, tables, {outputs.SAVED: fit.save})

    def _add_ratings(self, fit: Fit) -> None:
        standard = fit.standard_ratings(self._rating_options)
        fit.record.warnings += standard.overall.warnings
        # If the ratings took a solver's work, saving the fit again keeps that.
        saving = {outputs.SAVED: fit.save} if fit.record.posterior.has_solved else {}
        self._publish(fit, outputs.rating_tables(fit, standard), saving)

    def _add_standard_errors(self, fit: Fit) -> None:
        from jaxvam.results.cautions import NOT_A_MAXIMUM

        table = fit.variance_parameters().reset_index()
        if not fit.record.uncertainty("auto").is_maximum:
            fit.record.warnings.append(NOT_A_MAXIMUM)
        self.clock.charge("iterations")
        self._publish(fit, {outputs.VARIANCES: table}, {outputs.SAVED: fit.save})

    def _add_report(self, fit: Fit) -> None:
        with self.clock.importing():
            import jaxvam.report.figures  # noqa: F401
        keywords = given(
            self.args, "min_students", "cuts", "weights", "min_effect", "title", "names"
        )
        self._publish(fit, {}, {outputs.REPORT: lambda path: fit.report(path, **keywords)})

    def _publish(self, fit: Fit, tables: outputs.Tables, writers: dict[str, Callable]) -> None:
        """Write the tables, and each writer's file, with a summary.json that lists all so far."""
        if self.folder is None:
            return
        with self.folder.staging() as staged:
            with show_phase("writing the tables", self.args.progress):
                outputs.write_tables(tables, staged)
            for name, write in writers.items():
                write(staged / name)
            self.clock.charge("writing")
            (staged / outputs.SUMMARY).touch()  # so that it lists itself
            outputs.write_summary(fit, self.folder.listing(staged), self.clock.seconds(), staged)
