"""What summaries, plots and reports read from a fit, beyond the attributes that users see."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import pandas as pd

from jaxvam.errors import Message
from jaxvam.options.rating import RatingOptions
from jaxvam.results.attributes import FitAttributes
from jaxvam.results.evidence import intake, years
from jaxvam.results.evidence.classes import Classes
from jaxvam.results.evidence.findings import Finding
from jaxvam.results.ratings import tables
from jaxvam.results.record import FitRecord
from jaxvam.roster.roster import Trait
from jaxvam.search.progress import show_phase


class Results(FitAttributes):
    """A fit as the package sees it. `api.fit.Fit` adds the user's methods, and hides these."""

    _latest_standard: tuple[RatingOptions, tables.Standard] | None = None

    @property
    def record(self) -> FitRecord:
        return self._record

    @property
    def event_effects(self) -> pd.DataFrame:
        """Whichever of `outcome_effects` and `attendance_effects` a fit with an event has."""
        return self.attendance_effects if self.outcome_effects is None else self.outcome_effects

    @cached_property
    def cheap_checks(self) -> list[Finding]:
        """The checks on what classes bring (`evidence.intake`), which every summary has."""
        with show_phase("checking the ratings", self.record.progress):
            return self._worded(intake.intake_checks(Classes(self.record)))

    @cached_property
    def _checks_across_years(self) -> list[Finding]:
        return self._worded(years.checks_across_years(Classes(self.record)))

    def _worded(self, findings: list[Finding]) -> list[Finding]:
        return [replace(finding, rated=self.record.roster.options.rated) for finding in findings]

    def checks(self, traits: Mapping[str, Trait] | None = None) -> list[Finding]:
        """Return all checks of the ratings. Any `traits` replace those of `compare_by=`."""
        with show_phase("checking the ratings", self.record.progress):
            findings = self.cheap_checks
            if traits is not None:
                findings = [finding for finding in findings if not finding.trait]
                findings += self._worded(intake.trait_tilts(Classes(self.record), traits))
            return findings + self._checks_across_years

    @property
    def new_tilts(self) -> list[Message]:
        """The warnings that the ratings are tilted, unless the fit has given them already."""
        if not self.converged or any(warning.code == "tilt" for warning in self.record.warnings):
            return []
        return intake.tilt_warnings(self.record, self.cheap_checks)

    def standard_ratings(self, options: RatingOptions) -> tables.Standard:
        """Return the usual tables. The latest are kept for the command's report."""
        if self._latest_standard is None or self._latest_standard[0] != options:
            with show_phase("ratings", self.record.progress):
                standard = tables.standard(self.record, options)
            standard.overall.warnings.extend(self.new_tilts)
            self._latest_standard = options, standard
        return self._latest_standard[1]
