"""The rows that a user gives to `predict`, read as the fit's own were and coded as they are."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxvam.annotations import Source
from jaxvam.data.rows import Memberships, Sittings
from jaxvam.errors import DataError, Message, Private
from jaxvam.forecast.coming import ComingPriors, is_next_year, require_grades
from jaxvam.forecast.new_fixed import NewFixed, new_fixed, require_trust
from jaxvam.options.reading import ReadOptions
from jaxvam.roster.borrowing import Covariates
from jaxvam.roster.duplicates import one_score_each
from jaxvam.roster.formula.covariates import complete_rows, reread_covariate
from jaxvam.roster.formula.encoding import non_key_covariates
from jaxvam.roster.formula.estimable import require_finite
from jaxvam.roster.keys import Cells, RowMask, RowValues, read_keys, require_filled, require_keys
from jaxvam.roster.link_table import read_link_table
from jaxvam.roster.links import build_links, column_of, read_members
from jaxvam.roster.opening import open_tables, read_scores
from jaxvam.roster.promotion import enrol
from jaxvam.roster.roster import TEACHER, Roster
from jaxvam.roster.slopes import attach_slopes
from jaxvam.roster.unused import read_labels
from jaxvam.tables.file_options import check_file_options
from jaxvam.tables.grades import Grades, read_grades
from jaxvam.tables.ids import Coded, in_use, match, match_subjects, recode
from jaxvam.tables.selection import select_rows
from jaxvam.tables.table import Table, count_of, listing
from jaxvam.tables.terms import add_years_of_terms
from jaxvam.tables.years import locate, match_years


@dataclass(frozen=True)
class NewRows(Sittings):
    """Rows to predict, in the input's order. Only their students have codes of their own."""

    rows: pd.Index  # the labels of all the input's rows
    years: pd.Index  # the roster's years and, if a row is of it, the next year
    students: pd.Index  # the distinct IDs in the new data, sorted
    known: Int[np.ndarray, " students"]  # each one's position among the roster's, or -1
    x: Float[np.ndarray, "rows fixed"]  # NaN on a row that can have no prediction
    y: RowValues  # NaN where there is no score or no x; a cell has a score on one row at most
    links: dict[str, Memberships]  # by grouping, to the members that the roster knows
    warnings: list[Message]
    priors: ComingPriors | None = None
    kept: Bool[np.ndarray, " input"] | None = None  # which rows these are, if where= left some out
    others: pd.DataFrame | None = None  # the keys of the rows that where= left out, as text

    @property
    def teachers(self) -> Memberships:
        return self.links[TEACHER]


def read_new_rows(
    roster: Roster,
    data: Source,
    links: Source | None,
    options: ReadOptions,
    formula: str | None = None,
) -> NewRows:
    """Read rows to predict, and any links for them.

    `options` names the columns, while the formula, the groups and the slopes are the roster's.
    `formula` is needed only for a saved fit whose formula is code, to say that it may be run.
    """
    require_trust(roster, formula)
    encoding = roster.fixed.encoding
    options = replace(options, groups=tuple(roster.groups), school=None, district=None)
    tables = open_tables(data, links, [], options)
    table = tables[0]
    for source_table in tables:
        add_years_of_terms(source_table, options.term, options.year)
    if not any(source_table.has(options.section) for source_table in tables):
        groups = tuple(name for name in options.groups if name != options.section)
        options = replace(options, groups=groups, section=None)  # their shocks are then unknown
    if links is None and not table.has(options.weight):
        options = replace(options, weight=None)  # a row to predict needs no share
    select_rows(tables, options, is_fitted=False)
    cells, grades = _read_keys(table, roster, options)
    source = None
    if links is not None:
        source = read_link_table(tables[1], table, cells, encoding["covariates"], options)
        in_fit = locate(source.keys.year, cells.year.labels)
        _require_fitted(source.table, "year", source.keys.year, in_fit, source.kept, options)
    covariates = Covariates(table, cells, source)

    student, year, subject = cells.split(cells.number())
    rows = Sittings(student, year, subject, year if grades is None else grades.codes)
    known = match(cells.student.labels, roster.students)
    fixed = _read_fixed(roster, covariates, replace(rows, student=known[student]), formula)
    score = encoding["responses"][0]
    values = pd.DataFrame({score: fixed.y})
    is_scored = ~np.isnan(fixed.y)
    scores = one_score_each(table, cells, values, is_scored, is_scored, [score], options.duplicates)
    y = np.full(len(rows), np.nan)
    y[scores.row] = scores.values[score]
    memberships = _read_links(roster, covariates, grades, ~scores.set_aside, options)
    check_file_options(tables, options)
    return NewRows(
        **rows.columns,
        rows=(table.whole or table).frame.index,
        years=cells.year.labels,
        students=cells.student.labels,
        known=known,
        x=fixed.x,
        y=y,
        links=memberships,
        warnings=table.warnings,
        priors=fixed.priors,
        kept=table.kept,
        others=_keys_left_out(table, options),
    )


def _read_keys(table: Table, roster: Roster, options: ReadOptions) -> tuple[Cells, Grades | None]:
    """Read the rows' cells and grades, with the roster's codes. Next year is added to its years."""
    tests = roster.tests
    every_row = np.ones(len(table), bool)
    keys = read_keys(table, options, tests.years[0] if len(tests.years) == 1 else None)
    require_keys(table, keys, every_row, options)
    years = tests.years
    unknown = keys.year.labels[match_years(keys.year.labels, years) < 0]
    if next_year := [label for label in unknown if is_next_year(roster, label)][:1]:
        require_grades(roster)
        years = years.append(pd.Index(next_year))
    cells = keys._replace(year=locate(keys.year, years))
    _require_fitted(table, "year", keys.year, cells.year, every_row, options)
    _require_predictable(roster, table, is_past=cells.year.codes != roster.coming_year)
    if keys.subject is not None and tests.subjects is not None:
        position = match_subjects(keys.subject.labels, tests.subjects)
        subject = Coded(recode(keys.subject.codes, position), tests.subjects)
        _require_fitted(table, "subject", keys.subject, subject, every_row, options)
        cells = cells._replace(subject=subject)
    if tests.grades is None:
        return cells, None
    written = read_grades(table, table.role("grade", options.roles["grade"]))
    require_filled(table, written.codes, every_row, options.roles["grade"], "a grade")
    numbers = tests.stage_times.astype(int)
    position = pd.Index(numbers).get_indexer(written.numbers)
    grades = Grades(recode(written.codes, position), tests.grades, numbers)
    _require_fitted(table, "grade", written.coded, grades.coded, every_row, options)
    return cells, grades


def _require_fitted(
    table: Table, role: str, written: Coded, in_fit: Coded, rows: RowMask, options: ReadOptions
) -> None:
    """Refuse any of these rows whose year, subject or grade has no code among the fit's."""
    if np.any(is_unknown := rows & (in_fit.codes < 0)):
        unknown = listing(written.labels[in_use(written, is_unknown)])
        known = listing(in_fit.labels, len(in_fit.labels))
        raise DataError(
            f"Column {options.roles[role]!r} has {unknown} on {table.where(is_unknown)}, but the "
            f"fit knows only the {role}s {known}. Remove those rows. Of later years, a fit "
            "can predict the next, if its label tells so.",
            code="not-in-fit",
        )


def _require_predictable(roster: Roster, table: Table, is_past: RowMask) -> None:
    """Refuse a formula with class means, and the lagged model's rows of the fit's own years."""
    if any(name.startswith("class_mean[") for name in roster.fixed.encoding["derived"]):
        cause = "predict cannot make the class means of new rows, which this fit's formula needs"
    elif roster.is_lagged and is_past.any():
        cause = f"Under prior=, predict is for next year, and not for {table.where(is_past)}"
    else:
        return
    remedy = "students() has what was expected in the fit's own years, and project() in the next."
    raise DataError(f"{cause}. {remedy}", code="unsuitable-model")


def _read_fixed(
    roster: Roster, covariates: Covariates, rows: Sittings, formula: str | None
) -> NewFixed:
    """Read the rows' covariates and any scores, and return their X and y."""
    table, cells, _ = covariates
    encoding = roster.fixed.encoding
    variables = {
        name: covariates.read(name, partial(reread_covariate, levels=levels))
        for name, levels in non_key_covariates(encoding).items()
    }
    every_row = np.ones(len(rows), bool)
    is_complete = complete_rows(table, variables, every_row, "they get no prediction")
    is_scored = np.full(len(rows), all(map(table.has, encoding["responses"])))
    for name in filter(table.has, encoding["responses"]):
        variables[name] = read_scores(table, name, cells, roster.options)
        is_scored &= ~np.isnan(variables[name])
    fixed = new_fixed(roster, rows, variables, formula)
    is_usable = fixed.is_usable
    is_scored &= is_usable
    if np.any(has_no_mean := is_complete & ~is_usable):
        text = "The fit has no scores for the year or category of "
        examples = Private(table.where(has_no_mean), "some rows")
        fate = ": they get no prediction, and their links are kept."
        table.warnings.append(Message("no-prediction", text, examples, fate))
    require_finite(table, fixed.x[is_usable], roster.fixed.names, np.flatnonzero(is_usable))
    require_finite(table, fixed.y[is_scored, None], ["the score"], np.flatnonzero(is_scored))
    return fixed._replace(y=np.where(is_scored, fixed.y, np.nan))


def _read_links(
    roster: Roster,
    covariates: Covariates,
    grades: Grades | None,
    rows: RowMask,
    options: ReadOptions,
) -> dict[str, Memberships]:
    """Return the links of these rows, and of any links file, to members whom the roster knows."""
    table, cells, source = covariates
    members = read_members(table, None if source is None else source.table, options)
    memberships = build_links(covariates, rows, members, options)
    table.warnings += [] if source is None else source.table.warnings
    for grouping, links in memberships.items():
        fitted = roster.modelled_links[grouping].names
        member = match(links.names, fitted)[links.member]
        stage = links.stage
        if grades is not None:
            enrolment = enrol(cells, roster.times_and_next, grades, rows, np.flatnonzero(rows))
            stage = pd.Index(grades.numbers).get_indexer(enrolment.grades_of(links)[0])
        is_unknown = (member < 0) | (stage < 0)
        if is_unknown.any() and grouping != options.section:  # sections are new each year
            ids = Private(listing(links.names[np.unique(links.member[is_unknown])]), "some IDs")
            column = column_of(grouping, options)
            where = f" in column {column!r} ({count_of(is_unknown.sum(), 'link')})"
            text = ("The fit does not know ", ids, f"{where}. Each is taken to be an average one.")
            table.warnings.append(Message("unknown-teacher", *text))
        links = replace(links, member=member, stage=stage, names=fitted)
        memberships[grouping] = links.take(~is_unknown)
    encoding = roster.fixed.encoding
    slopes = list(encoding["slope_means"])
    teachers = attach_slopes(memberships[TEACHER], covariates, rows, slopes, encoding)
    no_links = {name: links.take(slice(0)) for name, links in roster.groups.items()}
    return no_links | memberships | {TEACHER: teachers}


def _keys_left_out(table: Table, options: ReadOptions) -> pd.DataFrame | None:
    """Return the keys of the rows that `where=` left out, as text."""
    if table.whole is None or table.kept is None:
        return None
    left_out = table.whole.aside(~table.kept)
    columns = {"student": options.student, **options.roles}
    return pd.DataFrame({role: read_labels(left_out, name) for role, name in columns.items()})
