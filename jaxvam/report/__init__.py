"""A fit as HTML: one page to hand over, and a table for notebooks."""

import base64
import datetime
import hashlib
from dataclasses import replace
from functools import cache, cached_property
from pathlib import Path

import jinja2
import numpy as np
import pandas as pd
from markupsafe import Markup

from jaxvam.annotations import Json, PathLike
from jaxvam.errors import DataError, Message
from jaxvam.options.rating import RatingOptions
from jaxvam.report import people, privacy, tables
from jaxvam.report.request import Request, file_names, find_owner
from jaxvam.results import events, summary
from jaxvam.results.evidence import validation
from jaxvam.results.remarks import remarks
from jaxvam.results.results import Results
from jaxvam.results.students import students
from jaxvam.roster.names import Names
from jaxvam.storage.container import made_folder, replacing
from jaxvam.storage.spreadsheets import write_csv
from jaxvam.tables.table import counted, listing

MOST_LISTED = 20_000  # teachers on one page, which then has some 15 MB
HERE = Path(__file__).parent / "assets"
LAGGED_IN_WORDS = (
    "each score is set against what is expected of a student with the same earlier scores (the "
    "lagged model)"
)
EARLIER_RELEASE = (
    "This fit is from an earlier release, which also rated classes whose students have no earlier "
    "score. Such a rating measures where the students began, and not their growth. Fit again "
    "before you use the ratings."
)


@cache
def _templates() -> jinja2.Environment:
    return jinja2.Environment(
        loader=jinja2.FileSystemLoader(HERE), autoescape=True, undefined=jinja2.StrictUndefined,
        trim_blocks=True, lstrip_blocks=True,
    )  # fmt: skip


@cache
def _inline(*names: str) -> tuple[Markup, str]:
    """Our own files, and the hash by which the page's security policy admits them alone."""
    text = "".join((HERE / name).read_text("utf-8") for name in names)
    digest = base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()
    return Markup(text), f"'sha256-{digest}'"


def write_report(fit: Results, path: PathLike, request: Request, names: Names) -> list[Message]:
    """Gives the warnings that are for the writer, and not for the pages' readers."""
    if not fit.record.structure.has_scores:
        _write_outcome_alone(fit, path, request, names)
        return []
    pages, kind = _Pages(fit, request, names), request.kind
    if kind == "school" and "school" not in names.ids:
        raise DataError(
            "The fit has no schools. Fit again, and name their column with school=.",
            code="not-in-fit",
        )
    if request.each is None:
        word = kind if kind == "teacher" else people.school_word(fit.record.roster)
        code = -1 if kind == "district" else find_owner(names, kind, getattr(request, kind), word)
        pages.write(path, code)
        return pages.doubts
    codes = pages.people.teachers if kind == "teacher" else pages.people.schools
    index = pd.DataFrame({kind: names.ids[kind][codes]})
    if names.names[kind].any():
        index["name"] = names.names[kind][codes]
    index["file"] = file_names(kind, pages.people.ids[kind][codes].tolist())
    folder = made_folder(path)
    for code, name in zip(codes.tolist(), index["file"], strict=True):
        pages.write(folder / name, code)
    with replacing(folder / f"{kind}_pages.csv") as scratch:
        write_csv(index, scratch)
    if kind == "school":
        pages.write_index(folder / "index.html", index["file"].tolist())
    stale = sorted({each.name for each in folder.glob(f"{kind}-*.html")} - set(index["file"]))
    of_stale = Message(
        "stale-pages",
        f"{folder} also holds {counted(len(stale), 'page')} of an earlier run: {listing(stale)}. "
        "Remove them before you hand the folder over.",
    )
    return pages.doubts + [of_stale] * bool(stale)


def _write_outcome_alone(fit: Results, path: PathLike, request: Request, names: Names) -> None:
    least = request.options.min_students
    if request.kind != "district" or request.options != RatingOptions(min_students=least):
        fit.record.roster.options.require_scores("A page of chosen ratings")
    page = _templates().get_template("outcome.html").render(
        **_frame(fit, request, "shared.js", "table.js"), **_of_the_fit(fit, least, names),
        coverage="", cuts=[], warnings=privacy.public_warnings(fit.record),
    )  # fmt: skip
    _write(path, page)


def _write(path: PathLike, page: str) -> None:
    with replacing(path) as scratch:
        # A file's name may hold bytes that are not text.
        scratch.write_text(page, "utf-8", errors="replace", newline="\n")


def _frame(fit: Results, request: Request, *scripts: str) -> dict[str, object]:
    (style, style_hash), (script, script_hash) = (
        _inline("page.css", "people.css"),
        _inline(*scripts),
    )
    return {
        "title": request.title or "Value-added report",
        "date": datetime.date.today().isoformat(),
        "converged": fit.converged,
        "audience": request.kind,
        "min_students": request.options.min_students,
        "style": style,
        "script": script,
        "policy": f"default-src 'none'; img-src data:; style-src {style_hash}; "
        f"script-src {script_hash}; base-uri 'none'; form-action 'none'",
    }


class _Pages:
    def __init__(self, fit: Results, request: Request, names: Names) -> None:
        self.fit, self.request, self.names = fit, request, names
        options = replace(request.options, min_students=0)
        self.people = people.People(fit, options, request.options.min_students, names)
        self.doubts: list[Message] = []

    def write(self, path: PathLike, code: int) -> None:
        """A page for one reader is given nothing of the others, so that no template can show it."""
        kind, everyone, none = self.request.kind, self.people, np.zeros(0, int)
        if kind == "district":
            is_listed = len(everyone.teachers) <= MOST_LISTED or not len(everyone.schools)
            teachers, schools = (everyone.teachers, everyone.schools) if is_listed else (none, none)
            own = _of_the_district(self.fit, everyone, self.names, is_listed)
        else:
            teachers = np.array([code]) if kind == "teacher" else everyone.staff(code)
            schools = np.array([code]) if kind == "school" else none
            own = {"whose": everyone.shown[kind][code]}
        template = _templates().get_template("page.html" if kind == "district" else "personal.html")
        page = template.render(
            has_schools=bool(len(schools)),
            people=tables.for_script(everyone.data(teachers, schools)),
            students=self._students_of(code) if self.request.students else None,
            **self._common,
            **own,
        )
        _write(path, page)

    def write_index(self, path: PathLike, files: list[str]) -> None:
        """It names no teacher."""
        given = self._common | _frame(self.fit, self.request)
        own = {"overview": self.people.overview(), "index": self.people.index(files)}
        _write(path, _templates().get_template("index.html").render(**given, **own))

    @cached_property
    def _students(self) -> tuple[pd.DataFrame, np.ndarray]:
        """By teacher, the latest year first; and each row's teacher."""
        table, codes, self.doubts = students(self.fit.record, None, self.request.options)
        keys = [codes.get(key, codes["year"]) for key in ("student", "grade", "subject")]
        order = np.lexsort([*keys, -codes["year"], codes["teacher"]])
        return table.iloc[order], codes["teacher"][order]

    def _students_of(self, code: int) -> list[Json]:
        table, teacher = self._students
        first, last = np.searchsorted(teacher, [code, code + 1])
        return tables.student_rows(table.iloc[first:last], self.people.decimals)

    @cached_property
    def _common(self) -> dict[str, object]:
        fit, record, request = self.fit, self.fit.record, self.request
        is_whole = request.kind == "district"
        warnings = (privacy.public_warnings if is_whole else privacy.impersonal_warnings)(record)
        if (
            record.plan is None
            and np.ptp(record.roster.scores.year)
            and record.baseline.stage_bits.any()
        ):
            warnings.append(EARLIER_RELEASE)
        of_ratings = self.people.standard.overall.warnings
        return {
            **_frame(fit, request, "shared.js", "plot.js", "people.js", *["table.js"] * is_whole),
            "coverage": self.people.coverage(),
            "is_selection": bool(self.people.chosen),
            "is_integrated": fit.intervals == "integrated",
            "is_lasting": record.model.lasting,
            "has_school_part": record.model.school_part is True,
            "is_standardised": record.roster.is_for_ratings,
            "models_absence": record.roster.options.missing != "at-random",
            "modelled": list(record.model.groups),
            "has_common": self.people.standard.common is not None,
            "school_word": people.school_word(record.roster),
            "levels": self.people.levels,
            "cuts": [f"{cut:g}".replace("-", "−") for cut in request.options.level_cuts],
            "model_in_words": LAGGED_IN_WORDS
            if record.roster.is_lagged and not record.roster.is_for_ratings
            else record.persistence.in_words,
            "warnings": warnings + [each.text for each in of_ratings if each.text not in warnings],
        }


def _of_the_fit(
    fit: Results, min_students: int, names: Names, is_listed: bool = True
) -> dict[str, object]:
    from jaxvam.report import figures  # loads matplotlib

    record, roster, event = fit.record, fit.record.roster, fit.record.roster.options.event
    fixed_effects = fit.fixed_effects[privacy.shared_widely(roster, min_students)]
    return {
        "fit": fit,
        "roster": roster,
        "options": privacy.public_options(fit.options),
        "versions": record.versions,
        "headline": summary.headline(fit),
        "notes": [*remarks(fit), *privacy.public_notes(roster)],
        "fixed_effects": tables.fixed_effect_rows(fixed_effects),
        "n_hidden_terms": len(fit.fixed_effects) - len(fixed_effects),
        "listings": tables.listings(fit, min_students, names, is_listed),
        "events": event
        and {
            "on_what": events.ON_WHAT[event],
            "is_outcome": roster.options.outcome is not None,
            "words": events.in_words(record),
            "spread": events.spread_table(record),
            "image": figures.draw_events(fit, min_students),
        },
    }


def _of_the_district(
    fit: Results, everyone: people.People, names: Names, is_listed: bool
) -> dict[str, object]:
    from jaxvam.report import figures

    return _of_the_fit(fit, everyone.min_students, names, is_listed) | {
        "index": None if is_listed else everyone.index(),
        "n_teachers": len(everyone.teachers),
        "overview": everyone.overview(),
        "lasting_shares": summary.shares_in_words(fit.lasting_share),
        "school_shares": summary.shares_in_words(fit.school_share),
        "drift": summary.drift_in_words(fit),
        "checks": [
            (each, validation.question(each), validation.in_words(each)) for each in fit.checks()
        ],
        "shares": tables.share_rows(fit),
        "figures": figures.draw(fit, everyone.min_students),
    }


def notebook_html(fit: Results) -> str:
    return _templates().get_template("notebook.html").render(
        fit=fit,
        headline=summary.headline(fit),
        fixed_effects=tables.fixed_effect_rows(fit.fixed_effects),
        shares=tables.share_rows(fit) if fit.record.structure.has_scores else None,
    )  # fmt: skip
