"""Rows to predict, read as the fit's own rows were."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxvam.annotations import Source
from jaxvam.errors import DataError
from jaxvam.options.reading import ReadOptions
from jaxvam.roster.build import complete_rows, read_units
from jaxvam.roster.duplicates import one_score_each
from jaxvam.roster.formula.covariates import reread_covariate, year_variable
from jaxvam.roster.formula.estimable import require_finite
from jaxvam.roster.formula.matrix import evaluate_again, multiply_out
from jaxvam.roster.formula.parse import parse_formula, quoted, same_formula
from jaxvam.roster.keys import read_keys, require_keys
from jaxvam.roster.links import Cells, links_from_column, links_from_table, read_link_table
from jaxvam.roster.roster import Links, Roster
from jaxvam.roster.slopes import attach_slopes
from jaxvam.tables.ids import Coded, match
from jaxvam.tables.numeric import read_numbers
from jaxvam.tables.sources import load_table
from jaxvam.tables.table import Table, counted, listing
from jaxvam.tables.years import locate


@dataclass(frozen=True)
class NewRows:
    """Rows in the input's order."""

    rows: pd.Index
    students: pd.Index  # the distinct IDs in the new data, sorted
    known: Int[np.ndarray, " students"]  # position in the roster's students, or -1
    student: Int[np.ndarray, " rows"]
    year: Int[np.ndarray, " rows"]  # position in the roster's years
    # All NaN where a covariate is missing, or where the fit has no mean for the row's year.
    x: Float[np.ndarray, "rows fixed"]
    # NaN where absent or where x is NaN. At most one row per student and year has a score.
    y: Float[np.ndarray, " rows"]
    teachers: Links  # `student` is a position in `students`; `unit` one in the roster's names
    groups: dict[str, Links]
    warnings: list[str]


def read_new_rows(
    roster: Roster,
    data: Source,
    links: Source | None,
    options: ReadOptions,
    formula: str | None = None,
) -> NewRows:
    """`options` names the columns; the formula, groups and slopes are the roster's."""
    _require_trust(roster, formula)
    table = load_table(data, "data", [options.student, options.year, options.teacher], options)
    keys = read_keys(table, options)
    every_row = np.ones(len(table), bool)
    require_keys(table, keys, every_row, options)
    cells = Cells(keys.student, _fitted_years(table, keys.year, every_row, roster, options))
    x, y = _design(roster, table, cells, formula or roster.formula)
    y, standing = _one_score_each(table, cells, y, roster, options.duplicates)

    units = read_units(table, options.teacher if links is None else None, tuple(roster.groups))
    groups = {
        name: links_from_column(table, cells, unit, standing, name) for name, unit in units.items()
    }
    if links is None:
        teachers = groups.pop(options.teacher)
    else:
        source = read_link_table(links, keys.student.labels, options)
        _fitted_years(source.table, source.year, source.kept, roster, options)
        teachers = links_from_table(source, roster.years, options)
        table.warnings += source.table.warnings
    teachers = _fitted_units(table, teachers, roster.teachers, options.teacher)
    teachers, _ = attach_slopes(teachers, table, cells, standing, roster.encoding["slope_means"])
    return NewRows(
        rows=table.frame.index,
        students=keys.student.labels,
        known=match(keys.student.labels, roster.students),
        student=cells.student.codes,
        year=cells.year.codes,
        x=x,
        y=y,
        teachers=teachers,
        groups={n: _fitted_units(table, each, roster.groups[n], n) for n, each in groups.items()},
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
                f"formula={formula!r} is not the fit's formula, {roster.formula!r}. Give that one."
            )
    elif not roster.trusted and roster.encoding["products"] is None:
        raise DataError(
            f"This fit was loaded from a file, and its formula {roster.formula!r} is code, which "
            "jaxvam never runs from a file. If you trust it, pass the same formula= to predict."
        )


def _fitted_years(
    table: Table,
    years: Coded,
    rows: Bool[np.ndarray, " rows"],
    roster: Roster,
    options: ReadOptions,
) -> Coded:
    located = locate(years, roster.years)
    unknown = rows & (located.codes < 0)
    if unknown.any():
        raise DataError(
            f"Column {options.year!r} has {listing(years.labels[np.unique(years.codes[unknown])])} "
            f"on {table.where(unknown)}, but the fit knows only the years "
            f"{listing(roster.years, len(roster.years))}. Remove those rows."
        )
    return located


def _design(
    roster: Roster, table: Table, cells: Cells, text: str
) -> tuple[Float[np.ndarray, "rows fixed"], Float[np.ndarray, " rows"]]:
    encoding = roster.encoding
    year = encoding["year"]
    variables = {
        name: reread_covariate(table, name, levels)
        for name, levels in encoding["covariates"].items()
        if name != year
    }
    usable = complete_rows(table, variables, np.ones(len(table), bool), "they get no prediction")
    if year is not None:
        levels = encoding["covariates"][year]
        variables[year] = year_variable(cells.year, as_values=levels is None)
        if levels is not None:
            known = pd.Index(levels, dtype=object)
            variables[year] = pd.Categorical(variables[year]).set_categories(known)
        untested = ~np.isin(cells.year.codes, roster.year)
        if untested.any():
            table.warnings.append(
                f"The fit has no scores for the year of {table.where(untested)}: they get no "
                "prediction, and their links are kept."
            )
        usable &= ~untested
    scored = usable.copy()
    for name in encoding["responses"]:
        absent = table.find(name) is None
        variables[name] = (
            np.full(len(table), np.nan) if absent else read_numbers(table, table.column(name, ""))
        )
        scored &= ~np.isnan(variables[name])

    values = pd.DataFrame(variables)[usable].reset_index(drop=True)
    x, y = np.full((len(table), len(roster.fixed_names)), np.nan), np.full(len(table), np.nan)
    if (products := encoding["products"]) is not None:
        y[usable], x[usable] = values[encoding["responses"][0]], multiply_out(products, values)
    elif usable.any():
        formula = parse_formula(text, encoding["responses"][0])
        y[usable], x[usable] = evaluate_again(formula, encoding, values)
    require_finite(table, x[usable], roster.fixed_names, np.flatnonzero(usable))
    require_finite(table, y[scored, None], ["the score"], np.flatnonzero(scored))
    return x, np.where(scored, y, np.nan)


def _one_score_each(
    table: Table, cells: Cells, y: Float[np.ndarray, " rows"], roster: Roster, rule: str
) -> tuple[Float[np.ndarray, " rows"], Bool[np.ndarray, " rows"]]:
    name, scored = roster.encoding["responses"][0], ~np.isnan(y)
    scores = one_score_each(table, cells, pd.DataFrame({name: y}), scored, scored, [name], rule)
    single = np.full(len(y), np.nan)
    single[scores.row] = scores.values[name]
    return single, ~scores.set_aside


def _fitted_units(table: Table, links: Links, fitted: Links, column: str) -> Links:
    position = match(links.names, fitted.names)
    unit = position[links.unit]
    kept = unit >= 0
    if not kept.all():
        table.warnings.append(
            f"The fit does not know {listing(links.names[position < 0])} in column {column!r} "
            f"({counted(np.sum(~kept), 'link')}). Each is taken to be an average one."
        )
    student, year, weight = links.student[kept], links.year[kept], links.weight[kept]
    return Links(student, year, unit[kept], weight, fitted.names, links.slopes[kept])
