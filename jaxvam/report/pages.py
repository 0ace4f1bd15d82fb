"""Decides which pages a report has, and gathers the values that each page's template shows.

A page's *audience* is the district, one school or one teacher. The template of a school's or a
teacher's page is given no figure of anyone else, so that it cannot show one by mistake. Teachers
and schools are identified by *codes*, which are their positions among the fit's IDs.
"""

from functools import cached_property

import numpy as np
import pandas as pd

from jaxvam.annotations import Json, PathLike
from jaxvam.errors import DataError, Message
from jaxvam.options.rating import RatingOptions
from jaxvam.report import privacy, tables
from jaxvam.report.people import People, school_word
from jaxvam.report.rendering import TEMPLATES, write_page
from jaxvam.report.request import Request, file_names
from jaxvam.results import events, summary
from jaxvam.results.labels import find_label
from jaxvam.results.remarks import remarks
from jaxvam.results.results import Results
from jaxvam.results.students import students
from jaxvam.roster.names import Names
from jaxvam.storage.container import made_folder, replacing
from jaxvam.storage.spreadsheets import write_csv
from jaxvam.tables.table import count_of, listing

MOST_LISTED = 20_000  # teachers on one page, which then has some 15 MB
RATING_SCRIPTS = ("shared.js", "plot.js", "people.js")
NOBODY = np.zeros(0, int)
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
    pages = _Pages(fit, request, names)
    audience = request.audience
    if audience == "school" and "school" not in names.ids:
        raise DataError(
            "The fit has no schools. Fit again, and name their column with school=.",
            code="not-in-fit",
        )
    if request.each is not None:
        pages.write_folder(path)
    elif audience == "district":
        pages.write_district_page(path)
    else:
        noun = "teacher" if audience == "teacher" else school_word(fit.record.roster)
        code = find_label(names.ids[audience], getattr(request, audience), noun)
        pages.write_personal_page(path, code)
    return pages.writer_warnings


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
    if chooses_ratings or request.audience != "district":
        fit.record.roster.options.require_scores("A page of chosen ratings")
    values = _model_values(fit, min_students, names, lists_effects=True)
    values |= {"coverage": "", "cuts": [], "warnings": privacy.public_warnings(fit.record)}
    write_page(path, "outcome.html", ("shared.js", "table.js"), request, values)


class _Pages:
    """Writes the pages of one request. What they have in common is worked out once."""

    def __init__(self, fit: Results, request: Request, names: Names) -> None:
        self.fit = fit
        self.request = request
        self.names = names
        self.people = People(fit, request.options, names)
        self.writer_warnings: list[Message] = []

    def write_district_page(self, path: PathLike) -> None:
        """Write the whole report. With too many teachers for one page, it lists only schools."""
        from jaxvam.report import figures  # loads matplotlib, which the other pages do without

        fit, people = self.fit, self.people
        lists_teachers = len(people.teachers) <= MOST_LISTED or not len(people.schools)
        values = _model_values(fit, people.min_students, self.names, lists_teachers) | {
            "index": None if lists_teachers else people.school_rows(),
            "n_teachers": len(people.teachers),
            "overview": people.overview_rows(),
            "lasting_shares": summary.shares_in_words(fit.lasting_share),
            "school_shares": summary.shares_in_words(fit.school_share),
            "drift": summary.drift_in_words(fit),
            "checks": fit.checks(),
            "shares": tables.variance_shares(fit),
            "figures": figures.draw_all(fit, people.min_students),
        }
        teachers = people.teachers if lists_teachers else NOBODY
        schools = people.schools if lists_teachers else NOBODY
        values |= self._ratings_of(teachers, schools) | {"students": None}
        write_page(path, "page.html", (*RATING_SCRIPTS, "table.js"), self.request, values)

    def write_personal_page(self, path: PathLike, code: int) -> None:
        """Write the page of the teacher, or of the school, that has this code."""
        request, people = self.request, self.people
        if request.audience == "teacher":
            values = self._ratings_of(np.array([code]), NOBODY)
        else:
            values = self._ratings_of(people.staff(code), np.array([code]))
        values["whose"] = people.display_names[request.audience][code]
        values["students"] = self._student_rows(code) if request.students else None
        write_page(path, "personal.html", RATING_SCRIPTS, request, values)

    def write_folder(self, path: PathLike) -> None:
        """Write a page for every teacher or school, and a CSV file that says whose each page is.

        Schools also get an index page, which names no teacher.
        """
        audience, people = self.request.audience, self.people
        codes = people.teachers if audience == "teacher" else people.schools
        files = file_names(audience, people.ids[audience][codes].tolist())
        folder = made_folder(path)
        for code, file in zip(codes.tolist(), files, strict=True):
            self.write_personal_page(folder / file, code)
        owners = pd.DataFrame({audience: self.names.ids[audience][codes]})
        if self.names.names[audience].any():
            owners["name"] = self.names.names[audience][codes]
        with replacing(folder / f"{audience}_pages.csv") as scratch:
            write_csv(owners.assign(file=files), scratch)
        if audience == "school":
            rows = {"overview": people.overview_rows(), "index": people.school_rows(files)}
            write_page(folder / "index.html", "index.html", (), self.request, self._common | rows)
        if stale := sorted({page.name for page in folder.glob(f"{audience}-*.html")} - set(files)):
            text = (
                f"{folder} also holds {count_of(len(stale), 'page')} of an earlier run: "
                f"{listing(stale)}. Remove them before you hand the folder over."
            )
            self.writer_warnings.append(Message("stale-pages", text))

    def _ratings_of(self, teachers: np.ndarray, schools: np.ndarray) -> Json:
        """Return the values for a page that shows the ratings of these teachers and schools."""
        data = tables.for_script(self.people.script_data(teachers, schools))
        return self._common | {"people": data, "has_schools": len(schools) > 0}

    @cached_property
    def _students(self) -> tuple[pd.DataFrame, np.ndarray]:
        """All students' rows, by teacher and with the latest year first, and each row's teacher."""
        table, codes, warnings = students(self.fit.record, None, self.request.options)
        self.writer_warnings += warnings
        within_year = [codes[key] for key in ("student", "grade", "subject") if key in codes]
        order = np.lexsort([*within_year, -codes["year"], codes["teacher"]])
        return table.iloc[order], codes["teacher"][order]

    def _student_rows(self, teacher: int) -> list[Json]:
        table, teachers = self._students
        start, stop = np.searchsorted(teachers, [teacher, teacher + 1])
        return tables.student_rows(table.iloc[start:stop], self.people.decimals)

    @cached_property
    def _common(self) -> Json:
        """The values that every page of ratings needs. They say nothing of any one person."""
        record, roster, people = self.fit.record, self.fit.record.roster, self.people
        is_plain_lagged = roster.is_lagged and not roster.is_for_ratings
        return {
            "converged": self.fit.converged,
            "coverage": people.describe_coverage(),
            "is_selection": bool(people.selection),
            "is_integrated": self.fit.intervals == "integrated",
            "is_lasting": record.model.lasting,
            "has_school_part": record.model.school_part is True,
            "is_standardised": roster.is_for_ratings,
            "models_absence": roster.options.missing != "at-random",
            "modelled": list(record.model.groups),
            "has_common": people.ratings.common is not None,
            "school_word": school_word(roster),
            "levels": people.levels,
            "cuts": [f"{cut:g}".replace("-", "−") for cut in self.request.options.level_cuts],
            "model_in_words": LAGGED_IN_WORDS if is_plain_lagged else record.persistence.in_words,
            "warnings": self._reader_warnings(),
        }

    def _reader_warnings(self) -> list[str]:
        """Return the warnings about the fit and its ratings that stand at the top of each page."""
        record = self.fit.record
        warnings = privacy.public_warnings(record, is_personal=self.request.audience != "district")
        is_old = record.plan is None  # only an earlier release saved a fit without its plan
        if is_old and np.ptp(record.roster.scores.year) and record.baseline.stage_bits.any():
            warnings.append(EARLIER_RELEASE)
        of_ratings = [message.text for message in self.people.ratings.overall.warnings]
        return warnings + [text for text in of_ratings if text not in warnings]


def _model_values(fit: Results, min_students: int, names: Names, lists_effects: bool) -> Json:
    """Return the values for the sections that say what was fitted, and what was estimated.

    Without `lists_effects`, the effects are only counted, and the page has no tables of them.
    """
    from jaxvam.report import figures  # loads matplotlib, which the other pages do without

    record, roster = fit.record, fit.record.roster
    fixed_effects = fit.fixed_effects[privacy.shared_widely(roster, min_students)]
    event_values = None
    if roster.options.event:
        event_values = {
            "on_what": events.ON_WHAT[roster.options.event],
            "is_outcome": roster.options.outcome is not None,
            "words": events.in_words(record),
            "spread": events.spread_table(record),
            "image": figures.draw_event_effects(fit, min_students),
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
        "listings": tables.listings(fit, min_students, names, lists_effects),
        "events": event_values,
    }
