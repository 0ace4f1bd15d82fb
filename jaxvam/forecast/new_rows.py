"""Rows to predict, read as the fit's own rows were."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxvam.annotations import Source
from jaxvam.data.rows import Memberships, Sittings
from jaxvam.errors import DataError, Message, Private
from jaxvam.forecast.coming import ComingPriors, is_next_year, require_grades
from jaxvam.forecast.new_fixed import NewFixed, new_fixed, require_trust, roles_of
from jaxvam.options.reading import ReadOptions
from jaxvam.roster.borrowing import Covariates
from jaxvam.roster.duplicates import one_score_each
from jaxvam.roster.formula.covariates import (
    complete_rows,
    reread_covariate,
)
from jaxvam.roster.formula.derived import ClassMean, with_derived_columns
from jaxvam.roster.formula.estimable import require_finite
from jaxvam.roster.keys import Cells, read_keys, require_filled, require_keys
from jaxvam.roster.link_table import open_links, read_link_table
from jaxvam.roster.links import build_links, column_of, read_units
from jaxvam.roster.missing_scores import without_codes
from jaxvam.roster.promotion import enrol
from jaxvam.roster.roster import Roster
from jaxvam.roster.slopes import attach_slopes
from jaxvam.roster.unused import read_labels
from jaxvam.tables.file_options import check_file_options
from jaxvam.tables.grades import Grades, read_grades
from jaxvam.tables.ids import Coded, match, match_subjects, recode
from jaxvam.tables.numeric import read_numbers
from jaxvam.tables.selection import select_rows
from jaxvam.tables.sources import load_table
from jaxvam.tables.table import Table, counted, listing
from jaxvam.tables.years import locate, match_years

Rows = Bool[np.ndarray, " rows"]


@dataclass(frozen=True)
class NewRows(Sittings):
    """Rows in the input's order. Years, subjects and stages are positions in the roster's."""

    rows: pd.Index
    years: pd.Index  # the roster's and, if a row is of it, the next
    students: pd.Index  # the distinct IDs in the new data, sorted
    known: Int[np.ndarray, " students"]  # position in the roster's students, or -1
    # All NaN where a covariate is missing, or where the fit has no mean for the row.
    x: Float[np.ndarray, "rows fixed"]
    # NaN where absent or where x is NaN. At most one row per cell has a score.
    y: Float[np.ndarray, " rows"]
    teachers: Memberships  # `student` is a position in `students`; `unit` one in the roster's names
    groups: dict[str, Memberships]
    warnings: list[Message]
    priors: ComingPriors | None = None
    kept: Bool[np.ndarray, " input"] | None = None  # which rows these are, if where= left some out
    others: pd.DataFrame | None = None  # the labels of the rest, as text

    @property
    def links(self) -> dict[str, Memberships]:
        return {"teacher": self.teachers, **self.groups}


def read_new_rows(
    roster: Roster,
    data: Source,
    links: Source | None,
    options: ReadOptions,
    formula: str | None = None,
) -> NewRows:
    """`options` names the columns; the formula, groups and slopes are the roster's."""
    require_trust(roster, formula)
    options = replace(options, groups=tuple(roster.groups), school=None)
    table = load_table(data, "data", options.key_columns, options)
    if links is None and not table.has(options.weight):
        options = replace(options, weight=None)  # a row to predict needs no share
    link_table = None if links is None else open_links(links, options)
    tables = [table] if link_table is None else [table, link_table]
    select_rows(tables, options, is_fitted=False)
    keys = read_keys(
        table, options, roster.tests.years[0] if len(roster.tests.years) == 1 else None
    )
    every_row = np.ones(len(table), bool)
    require_keys(table, keys, every_row, options)
    years = _with_next_year(roster, keys.year)
    cells = keys._replace(year=_fitted_years(table, keys.year, every_row, years, options))
    _require_predictable(roster, table, cells.year.codes != roster.coming_year)
    if keys.subject is not None and roster.tests.subjects is not None:
        position = match_subjects(keys.subject.labels, roster.tests.subjects)
        subject = Coded(recode(keys.subject.codes, position), roster.tests.subjects)
        _require_fitted(table, keys.subject, subject, every_row, "subject", options)
        cells = cells._replace(subject=subject)
    grades, source = _fitted_grades(table, roster, options), None
    if link_table is not None:
        source = read_link_table(
            link_table, table, cells, roster.fixed.encoding["covariates"], options
        )
        _fitted_years(link_table, source.keys.year, source.kept, years, options)
    covariates = Covariates(table, cells, source)
    known, (student, year, subjects) = (
        match(keys.student.labels, roster.students),
        cells.split(cells.number()),
    )
    places = Sittings(known[student], year, subjects, year if grades is None else grades.codes)
    fixed = _regression(roster, covariates, places, formula or roster.fixed.formula)
    y, standing = _one_score_each(table, cells, fixed.y, roster, options.duplicates)

    units = read_units(table, link_table, options)
    linked = build_links(table, cells, standing, units, source, options)
    table.warnings += [] if link_table is None else link_table.warnings
    for name, each in linked.items():
        unit, stage = match(each.names, roster.links[name].names)[each.member], each.stage
        if grades is not None:
            enrolment = enrol(
                cells,
                roster.times_and_next,
                grades,
                standing,
                np.flatnonzero(standing),
            )
            stage = pd.Index(grades.numbers).get_indexer(enrolment.grades_of(each)[0])
        _mention_unknown(table, each, unit, stage, column_of(name, options))
        fitted = replace(each, member=unit, stage=stage, names=roster.links[name].names)
        linked[name] = fitted.take((unit >= 0) & (stage >= 0))
    teachers, _ = attach_slopes(
        linked.pop("teacher"),
        covariates,
        cells,
        standing,
        tuple(roster.fixed.encoding["slope_means"]),
        roster.fixed.encoding,
    )
    check_file_options(tables, options)
    return NewRows(
        rows=(table.whole or table).frame.index,
        years=years,
        students=keys.student.labels,
        known=known,
        student=student,
        year=year,
        subject=subjects,
        stage=places.stage,
        x=fixed.x,
        y=y,
        teachers=teachers,
        groups=linked,
        warnings=table.warnings,
        priors=fixed.priors,
        kept=table.kept,
        others=_labels_of_the_rest(table, options),
    )


def _labels_of_the_rest(table: Table, options: ReadOptions) -> pd.DataFrame | None:
    if table.whole is None or table.kept is None:
        return None
    rest = table.whole.aside(~table.kept)
    names = {"student": options.student, **options.roles}
    return pd.DataFrame({role: read_labels(rest, name) for role, name in names.items()})


def _with_next_year(roster: Roster, given: Coded) -> pd.Index:
    unknown = given.labels[match_years(given.labels, roster.tests.years) < 0]
    coming = [label for label in unknown if is_next_year(roster, label)][:1]
    if coming:
        require_grades(roster)
    return roster.tests.years.append(pd.Index(coming)) if coming else roster.tests.years


def _require_predictable(roster: Roster, table: Table, is_past: Rows) -> None:
    derived = (
        with_derived_columns(roster.fixed.formula)[1]
        if roster.fixed.encoding.get("is_derived")
        else {}
    )
    if any(isinstance(each, ClassMean) for each in derived.values()):
        cause = "predict cannot make the class means of new rows, which this fit's formula needs"
    elif roster.is_lagged and is_past.any():
        cause = f"Under prior=, predict is for next year, and not for {table.where(is_past)}"
    else:
        return
    raise DataError(
        f"{cause}. students() has what was expected in the fit's own years, and project() in the "
        "next.",
        code="unsuitable-model",
    )


def _fitted_years(
    table: Table, years: Coded, rows: Rows, known: pd.Index, options: ReadOptions
) -> Coded:
    located = locate(years, known)
    _require_fitted(table, years, located, rows, "year", options)
    return located


def _fitted_grades(table: Table, roster: Roster, options: ReadOptions) -> Grades | None:
    if roster.tests.grades is None:
        return None
    column, every_row = options.roles["grade"], np.ones(len(table), bool)
    given, numbers = (
        read_grades(table, table.role("grade", column)),
        roster.tests.stage_times.astype(int),
    )
    require_filled(table, given.codes, every_row, column, "a grade")
    codes = recode(given.codes, pd.Index(numbers).get_indexer(given.numbers))
    _require_fitted(
        table, given.coded, Coded(codes, roster.tests.grades), every_row, "grade", options
    )
    return Grades(codes, roster.tests.grades, numbers)


def _require_fitted(
    table: Table, given: Coded, fitted: Coded, rows: Rows, role: str, options: ReadOptions
) -> None:
    if np.any(unknown := rows & (fitted.codes < 0)):
        raise DataError(
            f"Column {options.roles[role]!r} has "
            f"{listing(given.labels[np.unique(given.codes[unknown])])} on {table.where(unknown)}, "
            f"but the fit knows only the {role}s {listing(fitted.labels, len(fitted.labels))}. "
            + "Of later years, it can predict the next, if its label tells so. " * (role == "year")
            + "Remove those rows.",
            code="not-in-fit",
        )


def _regression(roster: Roster, covariates: Covariates, places: Sittings, text: str) -> NewFixed:
    table, encoding = covariates.table, roster.fixed.encoding
    variables = {
        name: covariates.read(name, partial(reread_covariate, name=name, levels=own))
        for name, own in encoding["covariates"].items()
        if name not in roles_of(roster).values()
    }
    complete = complete_rows(table, variables, np.ones(len(table), bool), "they get no prediction")
    scores = {
        name: read_numbers(
            table,
            without_codes(table, table.column(name, ""), covariates.cells.subject, roster.options),
        )
        if table.has(name)
        else np.full(len(table), np.nan)
        for name in encoding["responses"]
    }
    found = new_fixed(roster, places, variables | scores, text, covariates.cells.number())
    if np.any(untested := complete & ~found.is_usable):
        table.warnings.append(
            Message(
                "no-prediction",
                "The fit has no scores for the year or category of ",
                Private(table.where(untested), "some rows"),
                ": they get no prediction, and their links are kept.",
            )
        )
    usable = found.is_usable
    scored = usable & ~np.isnan(list(scores.values())).any(axis=0)
    require_finite(table, found.x[usable], roster.fixed.names, np.flatnonzero(usable))
    require_finite(table, found.y[scored, None], ["the score"], np.flatnonzero(scored))
    return found._replace(y=np.where(scored, found.y, np.nan))


def _one_score_each(
    table: Table, cells: Cells, y: Float[np.ndarray, " rows"], roster: Roster, rule: str
) -> tuple[Float[np.ndarray, " rows"], Rows]:
    name, scored = roster.fixed.encoding["responses"][0], ~np.isnan(y)
    scores = one_score_each(table, cells, pd.DataFrame({name: y}), scored, scored, [name], rule)
    single = np.full(len(y), np.nan)
    single[scores.row] = scores.values[name]
    return single, ~scores.set_aside


def _mention_unknown(
    table: Table, links: Memberships, unit: np.ndarray, stage: np.ndarray, column: str
) -> None:
    if np.any(unknown := (unit < 0) | (stage < 0)):
        table.warnings.append(
            Message(
                "unknown-teacher",
                "The fit does not know ",
                Private(listing(links.names[np.unique(links.member[unknown])]), "some IDs"),
                f" in column {column!r} ({counted(unknown.sum(), 'link')}). Each is taken to be "
                "an average one.",
            )
        )
