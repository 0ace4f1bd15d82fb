"""Rows to predict, read as the fit's own rows were."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxvam.annotations import Source
from jaxvam.errors import DataError, Message, Private
from jaxvam.options.reading import ReadOptions
from jaxvam.roster.borrowing import Covariates
from jaxvam.roster.duplicates import one_score_each
from jaxvam.roster.formula.covariates import complete_rows, reread_covariate, role_variables
from jaxvam.roster.formula.estimable import require_finite
from jaxvam.roster.formula.matrix import evaluate_again, multiply_out, unrepeatable, without_aliases
from jaxvam.roster.formula.parse import parse_formula, quoted, same_formula
from jaxvam.roster.keys import Cells, read_keys, require_filled, require_keys
from jaxvam.roster.link_table import open_links, read_link_table
from jaxvam.roster.links import build_links, column_of, read_units
from jaxvam.roster.promotion import enrol
from jaxvam.roster.roster import Links, Roster
from jaxvam.roster.slopes import attach_slopes
from jaxvam.tables.file_options import check_file_options
from jaxvam.tables.grades import Grades, read_grades
from jaxvam.tables.ids import Coded, match, recode
from jaxvam.tables.numeric import read_numbers
from jaxvam.tables.sources import load_table
from jaxvam.tables.table import Table, counted, listing
from jaxvam.tables.years import locate

Rows = Bool[np.ndarray, " rows"]


@dataclass(frozen=True)
class NewRows:
    """Rows in the input's order. Years, subjects and stages are positions in the roster's."""

    rows: pd.Index
    students: pd.Index  # the distinct IDs in the new data, sorted
    known: Int[np.ndarray, " students"]  # position in the roster's students, or -1
    student: Int[np.ndarray, " rows"]
    year: Int[np.ndarray, " rows"]
    subject: Int[np.ndarray, " rows"]
    stage: Int[np.ndarray, " rows"]
    # All NaN where a covariate is missing, or where the fit has no mean for the row.
    x: Float[np.ndarray, "rows fixed"]
    # NaN where absent or where x is NaN. At most one row per cell has a score.
    y: Float[np.ndarray, " rows"]
    teachers: Links  # `student` is a position in `students`; `unit` one in the roster's names
    groups: dict[str, Links]
    warnings: list[Message]

    @property
    def links(self) -> dict[str, Links]:
        return {"teacher": self.teachers, **self.groups}


def read_new_rows(
    roster: Roster,
    data: Source,
    links: Source | None,
    options: ReadOptions,
    formula: str | None = None,
) -> NewRows:
    """`options` names the columns; the formula, groups and slopes are the roster's."""
    if roster.lagged is not None or roster.encoding.get("is_derived"):
        raise DataError(
            "predict cannot make the earlier scores or class means of new rows, which this fit's "
            "prior= or formula needs. `fitted` has the fit's own rows; for others, use a fit "
            "without them.",
            code="unsuitable-model",
        )
    _require_trust(roster, formula)
    options = replace(options, groups=tuple(roster.groups), school=None)
    table = load_table(data, "data", options.key_columns, options)
    if links is None and not table.has(options.weight):
        options = replace(options, weight=None)  # a row to predict needs no share
    link_table = None if links is None else open_links(links, options)
    keys = read_keys(table, options, roster.years[0] if len(roster.years) == 1 else None)
    every_row = np.ones(len(table), bool)
    require_keys(table, keys, every_row, options)
    cells = keys._replace(year=_fitted_years(table, keys.year, every_row, roster, options))
    if keys.subject is not None and roster.subjects is not None:
        position = match(keys.subject.labels, roster.subjects)
        subject = Coded(recode(keys.subject.codes, position), roster.subjects)
        _require_fitted(table, keys.subject, subject, every_row, "subject", options)
        cells = cells._replace(subject=subject)
    grades, source = _fitted_grades(table, roster, options), None
    if link_table is not None:
        source = read_link_table(link_table, table, cells, roster.encoding["covariates"], options)
        _fitted_years(link_table, source.keys.year, source.kept, roster, options)
    covariates = Covariates(table, cells, source)
    x, y = _regression(roster, covariates, grades, formula or roster.formula)
    y, standing = _one_score_each(table, cells, y, roster, options.duplicates)

    units = read_units(table, link_table, options)
    linked = build_links(table, cells, standing, units, source, options)
    table.warnings += [] if link_table is None else link_table.warnings
    for name, each in linked.items():
        unit, stage = match(each.names, roster.links[name].names)[each.unit], each.stage
        if grades is not None:
            enrolment = enrol(cells, roster.times, grades, standing, np.flatnonzero(standing))
            stage = pd.Index(grades.numbers).get_indexer(enrolment.grades_of(each)[0])
        _mention_unknown(table, each, unit, stage, column_of(name, options))
        fitted = replace(each, unit=unit, stage=stage, names=roster.links[name].names)
        linked[name] = fitted.take((unit >= 0) & (stage >= 0))
    means = roster.encoding["slope_means"]
    teachers, _ = attach_slopes(linked.pop("teacher"), covariates, cells, standing, means)
    check_file_options([table] if link_table is None else [table, link_table], options)
    student, year, subject_codes = cells.split(cells.number())
    return NewRows(
        rows=table.frame.index,
        students=keys.student.labels,
        known=match(keys.student.labels, roster.students),
        student=student,
        year=year,
        subject=subject_codes,
        stage=year if grades is None else grades.codes,
        x=x,
        y=y,
        teachers=teachers,
        groups=linked,
        warnings=table.warnings,
    )


def _require_trust(roster: Roster, formula: str | None) -> None:
    if formula is not None:
        # A formula may have been given to the fit without its left side.
        whole = str(formula).strip().lstrip("~")
        if "~" not in whole:
            whole = f"{quoted(roster.encoding['responses'][0])} ~ {whole}"
        if not same_formula(whole, roster.formula):
            raise DataError(
                f"formula={formula!r} is not the fit's formula, {roster.formula!r}. Give that one.",
                code="bad-formula",
            )
    elif not roster.trusted and roster.encoding["products"] is None:
        raise DataError(
            f"This fit was loaded from a file, and its formula {roster.formula!r} is code, which "
            "jaxvam never runs from a file. If you trust it, pass the same formula= to predict.",
            code="untrusted-formula",
        )


def _fitted_years(
    table: Table, years: Coded, rows: Rows, roster: Roster, options: ReadOptions
) -> Coded:
    located = locate(years, roster.years)
    _require_fitted(table, years, located, rows, "year", options)
    return located


def _fitted_grades(table: Table, roster: Roster, options: ReadOptions) -> Grades | None:
    if roster.grades is None:
        return None
    column, every_row = options.roles["grade"], np.ones(len(table), bool)
    given, numbers = read_grades(table, table.role("grade", column)), roster.stage_times.astype(int)
    require_filled(table, given.codes, every_row, column, "a grade")
    codes = recode(given.codes, pd.Index(numbers).get_indexer(given.numbers))
    _require_fitted(table, given.coded, Coded(codes, roster.grades), every_row, "grade", options)
    return Grades(codes, roster.grades, numbers)


def _require_fitted(
    table: Table, given: Coded, fitted: Coded, rows: Rows, role: str, options: ReadOptions
) -> None:
    if np.any(unknown := rows & (fitted.codes < 0)):
        raise DataError(
            f"Column {options.roles[role]!r} has "
            f"{listing(given.labels[np.unique(given.codes[unknown])])} on {table.where(unknown)}, "
            f"but the fit knows only the {role}s {listing(fitted.labels, len(fitted.labels))}. "
            "Remove those rows.",
            code="not-in-fit",
        )


def _regression(
    roster: Roster, covariates: Covariates, grades: Grades | None, text: str
) -> tuple[Float[np.ndarray, "rows fixed"], Float[np.ndarray, " rows"]]:
    table, encoding, levels = covariates.table, roster.encoding, roster.encoding["covariates"]
    roles = {role: name for role in ("year", "grade", "subject") if (name := encoding.get(role))}
    variables = {
        name: covariates.read(name, partial(reread_covariate, name=name, levels=own))
        for name, own in levels.items()
        if name not in roles.values()
    }
    complete = complete_rows(table, variables, np.ones(len(table), bool), "they get no prediction")
    as_values = [name for name, own in levels.items() if own is None]
    usable = complete.copy()
    for name, values in role_variables(roles, as_values, covariates.cells, grades).items():
        if isinstance(values, pd.Categorical):
            values = values.set_categories(pd.Index(levels[name], dtype=object))
        variables[name] = values
        usable &= ~pd.isna(values)
    for name in encoding["responses"]:
        blank = np.full(len(table), np.nan)
        variables[name] = read_numbers(table, table.column(name, "")) if table.has(name) else blank

    frame = pd.DataFrame(variables)[usable].reset_index(drop=True)
    x, y = np.full((len(table), len(roster.fixed_names)), np.nan), np.full(len(table), np.nan)
    if usable.any():
        y[usable], every = _evaluate(roster, frame, covariates.cells.number()[usable], text)
        x[usable], usable[usable] = without_aliases(encoding, every)
    if np.any(untested := complete & ~usable):
        table.warnings.append(
            Message(
                "no-prediction",
                "The fit has no scores for the year or category of ",
                Private(table.where(untested), "some rows"),
                ": they get no prediction, and their links are kept.",
            )
        )
    x[~usable] = np.nan
    scored = usable & ~np.isnan([variables[name] for name in encoding["responses"]]).any(axis=0)
    require_finite(table, x[usable], roster.fixed_names, np.flatnonzero(usable))
    require_finite(table, y[scored, None], ["the score"], np.flatnonzero(scored))
    return x, np.where(scored, y, np.nan)


def _evaluate(
    roster: Roster, frame: pd.DataFrame, cell: Int[np.ndarray, " rows"], text: str
) -> tuple[np.ndarray, np.ndarray]:
    encoding, response = roster.encoding, roster.encoding["responses"][0]
    if encoding["products"] is not None:
        return frame[response].to_numpy(), multiply_out(encoding["products"], frame)
    formula = parse_formula(text, response)
    bound = unrepeatable(formula, encoding, frame)
    if not bound or len(frame) == len(roster.y):
        y, every = evaluate_again(formula, encoding, frame)
        # The fit's own rows may well get their values again.
        in_order = every[np.argsort(cell)]
        if not bound or np.allclose(without_aliases(encoding, in_order)[0], roster.x[:]):
            return y, every
    raise DataError(
        f"The formula's {listing(bound)} depends on other rows, so new rows would not get the "
        "values that they would have had in the fit. Fit again with center(x) or scale(x), which "
        "keep the fit's mean and deviation, or compute it as a column of the data.",
        code="bad-formula",
    )


def _one_score_each(
    table: Table, cells: Cells, y: Float[np.ndarray, " rows"], roster: Roster, rule: str
) -> tuple[Float[np.ndarray, " rows"], Rows]:
    name, scored = roster.encoding["responses"][0], ~np.isnan(y)
    scores = one_score_each(table, cells, pd.DataFrame({name: y}), scored, scored, [name], rule)
    single = np.full(len(y), np.nan)
    single[scores.row] = scores.values[name]
    return single, ~scores.set_aside


def _mention_unknown(
    table: Table, links: Links, unit: np.ndarray, stage: np.ndarray, column: str
) -> None:
    if np.any(unknown := (unit < 0) | (stage < 0)):
        table.warnings.append(
            Message(
                "unknown-teacher",
                "The fit does not know ",
                Private(listing(links.names[np.unique(links.unit[unknown])]), "some IDs"),
                f" in column {column!r} ({counted(unknown.sum(), 'link')}). Each is taken to be "
                "an average one.",
            )
        )
