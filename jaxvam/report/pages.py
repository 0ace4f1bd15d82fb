"""Decides which pages a report has, and gathers the values that each page's template shows.

A page's *audience* is everyone, or one district, school or teacher. The template of such a page is
given no figure of anyone else, so that it cannot show one by mistake. `people.py` says what tiers
and codes are.
"""

from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from jaxvam.annotations import Json, PathLike
from jaxvam.errors import DataError, Message
from jaxvam.options.rating import RatingOptions
from jaxvam.report import overview, privacy, tables, trust
from jaxvam.report.people import Codes, People, Tier
from jaxvam.report.private_page import PrivatePages
from jaxvam.report.rendering import TEMPLATES, write_page
from jaxvam.report.request import EVERYONE, Request, file_names
from jaxvam.report.suppression import Suppression
from jaxvam.report.words import words_for
from jaxvam.results import events, summary
from jaxvam.results.labels import find_label
from jaxvam.results.remarks import remarks
from jaxvam.results.results import Results
from jaxvam.results.words import reworded, reworded_message
from jaxvam.roster.names import Names
from jaxvam.roster.roster import TEACHER
from jaxvam.storage.container import replacing
from jaxvam.storage.spreadsheets import write_csv

MOST_LISTED = 20_000  # teachers on one page, which then has some 15 MB
RATING_SCRIPTS = ("shared.js", "plot.js", "people.js")
LAGGED_IN_WORDS = (
    "each score is set against what is expected of a student with the same earlier scores (the "
    "lagged model)"
)
EARLIER_RELEASE = (
    "This fit is from an earlier release, which also rated classes whose students have no earlier "
    "score. Such a rating measures where the students began, and not their growth. Fit again "
    "before you use the ratings."
)


def write_report(fit: Results, path: PathLike, request: Request, names: Names) -> list[Message]:
    """Write the page, or the folder of pages, that the request asks for.

    The result has the warnings that are for the person who writes the pages, not for their readers.
    """
    if not fit.record.structure.has_scores:
        _write_outcome_page(fit, path, request, names)
        return []
    _require_audience(fit, request, names)
    pages = _Pages(fit, request, names)
    audience = request.audience
    if audience == EVERYONE:
        pages.write_whole_report(path)
    elif request.each is not None:
        pages.write_folder(Path(path))
    else:
        code = find_label(names.ids[audience], getattr(request, audience), pages.tier.word)
        pages.write_personal_page(path, code)
    return pages.writer_warnings


def _require_audience(fit: Results, request: Request, names: Names) -> None:
    """Refuse pages for a kind that the fit lacks, and students on any page but their teacher's."""
    audience, rated = request.audience, fit.record.roster.options.rated
    if audience not in (EVERYONE, *names.ids):
        raise DataError(
            f"The fit has no {audience}s. Ask for the page of a {' or a '.join(names.ids)}; or fit "
            f"again, and name their column with {audience}=.",
            code="not-in-fit",
        )
    if request.students and audience != rated:
        raise DataError(
            f"Students stand only on their own {rated}'s page. Give students=True with {rated}= or "
            f"each={rated!r}.",
            code="bad-option",
        )


def notebook_html(fit: Results) -> str:
    """Return the short summary in HTML that a notebook shows for a fit."""
    return TEMPLATES.get_template("notebook.html").render(
        fit=fit,
        headline=summary.headline(fit),
        fixed_effects=fit.fixed_effects,
        shares=tables.variance_shares(fit) if fit.record.structure.has_scores else None,
    )


def _write_outcome_page(fit: Results, path: PathLike, request: Request, names: Names) -> None:
    """Write the page of a fit that has an outcome and no scores, and so has no ratings."""
    min_students = request.options.min_students
    chooses_ratings = request.options != RatingOptions(min_students=min_students)
    if chooses_ratings or request.audience != EVERYONE:
        fit.record.roster.options.require_scores("A page of chosen ratings")
    values = _model_values(fit, min_students, names, True, None)
    values |= {"coverage": "", "cuts": [], "warnings": privacy.public_warnings(fit.record)}
    values["words"] = words_for(fit.record.roster)
    write_page(path, "outcome.html", ("shared.js", "table.js"), request, values)


class _Pages:
    """Writes the pages of one request. What they have in common is worked out once."""

    def __init__(self, fit: Results, request: Request, names: Names) -> None:
        self.fit = fit
        self.request = request
        self.names = names
        self.people = People(fit, request.options, names, shows_others=request.audience != TEACHER)
        self.writer_warnings: list[Message] = []

    @property
    def tier(self) -> Tier:
        """The tier of the audience, unless that is everyone."""
        return next(tier for tier in self.people.tiers if tier.kind == self.request.audience)

    def write_whole_report(self, path: PathLike) -> None:
        """Write the report for everyone. With too many teachers, it lists only their places."""
        from jaxvam.report import figures  # loads matplotlib, which the other pages do without

        fit, people = self.fit, self.people
        min_students = self.request.options.min_students
        chosen = list(map(people.listed, people.tiers))
        if people.tiers[-1].kind == "district" and len(chosen) > 1 and len(chosen[-1]) < 2:
            chosen.pop()  # the only district is the whole report
        places = people.tiers[1 : len(chosen)]
        lists_teachers = len(chosen[0]) <= MOST_LISTED or not places
        values = _model_values(fit, min_students, self.names, lists_teachers, people.suppression)
        values |= {
            "indexes": [] if lists_teachers else [overview.index_values(people, t) for t in places],
            "lasting_shares": summary.shares_in_words(fit.lasting_share),
            "school_shares": summary.shares_in_words(fit.school_share),
            "district_shares": summary.shares_in_words(fit.district_share),
            "drift": summary.drift_in_words(fit),
            "checks": trust.answers(fit.checks(), people.words),
            "shares": tables.variance_shares(fit),
            "figures": figures.draw_all(fit, values["listings"], min_students),
        }
        values["notes"] += self._tilts
        values |= overview.overview_values(people)
        values |= self._ratings_of(chosen if lists_teachers else [chosen[0][:0]])
        write_page(path, "page.html", (*RATING_SCRIPTS, "table.js"), self.request, values)

    def write_personal_page(self, path: PathLike, code: int) -> None:
        """Write the page of the audience's teacher, school or district that has this code."""
        people, tier = self.people, self.tier
        values = self._ratings_of(people.within(tier, code))
        own = overview.rating_in_words(people, tier.overall.row_of(code))
        values["own"] = own | {"word": tier.word, "name": tier.names[code]}
        if self.request.students:
            values["students"] = self._private.values(code, is_rated=not own["reason"])
        write_page(path, "personal.html", RATING_SCRIPTS, self.request, values)

    def write_folder(self, folder: Path) -> None:
        """Write a page for every teacher, school or district, and a CSV file of whose each is.

        Schools and districts also get an index page, which names no teacher.
        """
        audience, people, tier = self.request.audience, self.people, self.tier
        codes = people.listed(tier)
        files = file_names(audience, tier.ids[codes].tolist())
        for code, file in zip(codes.tolist(), files, strict=True):
            self.write_personal_page(folder / file, code)
        owners = pd.DataFrame({audience: self.names.ids[audience][codes]})
        if self.names.names[audience].any():
            owners["name"] = self.names.names[audience][codes]
        with replacing(folder / f"{audience}_pages.csv") as scratch:
            write_csv(owners.assign(file=files), scratch)
        if audience != TEACHER:
            values = self._common | overview.overview_values(people)
            values["indexes"] = [overview.index_values(people, tier, files)]
            write_page(folder / "index.html", "index.html", (), self.request, values)

    def _ratings_of(self, chosen: list[Codes]) -> Json:
        """Return the values for a page that shows the ratings of these codes of each tier."""
        return self._common | {
            "people": tables.for_script(self.people.script_data(chosen)),
            "places": self.people.tiers[1 : len(chosen)],
            "own": None,
            "students": None,
        }

    @cached_property
    def _private(self) -> PrivatePages:
        private = PrivatePages(self.people)
        self.writer_warnings += private.warnings
        return private

    @cached_property
    def _common(self) -> Json:
        """The values that every page of ratings needs. They say nothing of any one person."""
        record, roster, people = self.fit.record, self.fit.record.roster, self.people
        options = self.request.options
        is_plain_lagged = roster.is_lagged and not roster.is_for_ratings
        model_in_words = LAGGED_IN_WORDS if is_plain_lagged else record.persistence.in_words
        return {
            "converged": self.fit.converged,
            "coverage": overview.describe_coverage(people),
            "weights": overview.describe_weights(people),
            "min_effect": options.min_effect,
            "is_selection": bool(people.selection),
            "is_integrated": self.fit.intervals == "integrated",
            "is_lasting": record.model.lasting,
            "shared_parts": list(record.shared_members),
            "is_standardised": roster.is_for_ratings,
            "predictors": [note.text for note in roster.notes if note.code == "predictors"],
            "has_terms": roster.starts is not None,
            "models_absence": roster.options.missing != "at-random",
            "modelled": list(record.model.groups),
            "last_year": roster.tests.years[roster.last_tested],
            "words": people.words,
            "levels": people.levels,
            "cuts": [f"{cut:g}".replace("-", "−") for cut in options.level_cuts],
            "model_in_words": reworded(roster, model_in_words),
            "warnings": self._reader_warnings(self.request.audience != EVERYONE),
            "sheet_warnings": self._reader_warnings(is_personal=True),
        }

    def _reader_warnings(self, is_personal: bool) -> list[str]:
        """Return the warnings about the fit and its ratings that stand at the top of a page."""
        record = self.fit.record
        warnings = privacy.public_warnings(record, is_personal)
        is_old = record.plan is None  # only an earlier release saved a fit without its plan
        if is_old and np.ptp(record.roster.scores.year) and record.baseline.stage_bits.any():
            warnings.append(EARLIER_RELEASE)
        of_ratings = self.people.ratings.overall.warnings
        warnings += [reworded_message(record.roster, message).text for message in of_ratings]
        if self._tilts:
            answers = trust.answers(self.fit.cheap_checks, self.people.words)
            warnings += [answer.text for answer in answers if answer.is_doubt]
        return [text for text in dict.fromkeys(warnings) if text not in self._tilts]

    @cached_property
    def _tilts(self) -> list[str]:
        """The analyst's warnings that the ratings lean. Other readers get them in plain words."""
        record = self.fit.record
        warnings = [*record.warnings, *self.people.ratings.overall.warnings]
        tilts = (warning for warning in warnings if warning.code == "tilt")
        return [reworded_message(record.roster, warning).text for warning in tilts]


def _model_values(
    fit: Results,
    min_students: int,
    names: Names,
    lists_effects: bool,
    suppression: Suppression | None,
) -> Json:
    """Return the values for the sections that say what was fitted, and what was estimated.

    Without `lists_effects`, the effects are only counted, and the page has no tables of them.
    """
    from jaxvam.report import figures  # loads matplotlib, which the other pages do without

    record, roster = fit.record, fit.record.roster
    fixed_effects = fit.fixed_effects[privacy.shared_widely(roster, min_students)]
    listings = tables.listings(fit, min_students, names, lists_effects, suppression)
    event_values = None
    if roster.options.event:
        event_values = {
            "on_what": events.ON_WHAT[roster.options.event],
            "is_outcome": roster.options.outcome is not None,
            "is_number": events.is_number(record),
            "units": events.units_in_words(record),
            "decimals": events.count_decimals(record),
            "text": reworded(roster, events.in_words(record)),
            "spread": events.spread_table(record),
            "image": figures.draw_event_effects(fit, listings[-1]),
        }
    return {
        "fit": fit,
        "roster": roster,
        "converged": fit.converged,
        "options": privacy.public_options(fit.options),
        "versions": record.versions,
        "headline": summary.headline(fit),
        "notes": [*remarks(fit), *privacy.public_notes(roster)],
        "fixed_effects": fixed_effects,
        "n_hidden_terms": len(fit.fixed_effects) - len(fixed_effects),
        "listings": listings,
        "events": event_values,
    }
