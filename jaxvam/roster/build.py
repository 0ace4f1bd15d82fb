"""From a user's table to a Roster."""

import hashlib
from collections.abc import Mapping

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxvam.annotations import Source
from jaxvam.errors import DataError
from jaxvam.options.reading import ReadOptions
from jaxvam.roster.duplicates import Scores, one_score_each
from jaxvam.roster.formula.covariates import Variable, read_covariate, year_variable
from jaxvam.roster.formula.estimable import check_rank, check_scores, check_size, require_finite
from jaxvam.roster.formula.matrix import Regression, build_regression
from jaxvam.roster.formula.parse import Formula, read_formula
from jaxvam.roster.keys import Keys, read_keys, require_keys
from jaxvam.roster.links import (
    Cells,
    LinkTable,
    links_from_column,
    links_from_table,
    read_link_table,
)
from jaxvam.roster.roster import Links, Roster
from jaxvam.roster.slopes import attach_slopes
from jaxvam.tables.ids import Coded, in_use, read_ids, restrict, suspicious_names
from jaxvam.tables.numeric import read_numbers
from jaxvam.tables.sources import load_table
from jaxvam.tables.table import Table, counted, listing
from jaxvam.tables.years import Calendar, declared_order, locate, make_calendar, year_key


def read_roster(data: Source, links: Source | None, options: ReadOptions) -> Roster:
    """Read and check a roster. `data` and `links` are pandas or Polars frames, or paths."""
    formula = read_formula(options)
    wanted = [options.student, options.year, options.teacher, *formula.responses]
    table = load_table(data, "data", wanted, options)
    keys = read_keys(table, options)
    units = read_units(table, options.teacher if links is None else None, options.groups)
    variables = {name: _read_score(table, name, options) for name in formula.responses}
    scored = np.logical_and.reduce([~np.isnan(values) for values in variables.values()])
    if not scored.any():
        raise DataError(
            f"Column {listing(formula.responses)} of {table.title} holds no scores. "
            "Name the column of scores with score= (--score)."
        )
    informative = np.any([scored, *(unit.codes >= 0 for unit in units.values())], axis=0)
    require_keys(table, keys, informative, options)
    keys = _without_notes(keys)
    link_table = None if links is None else read_link_table(links, keys.student.labels, options)

    year_name = next((n for n in formula.covariates if _is_year(table, n, options)), None)
    for name in formula.covariates:
        if name != year_name:
            variables[name] = read_covariate(table, name, formula)
    complete = complete_rows(table, variables, scored, "their scores are not used")
    if not np.any(scored & complete):
        raise DataError(f"No row has a score and every covariate. {table.warnings[-1]}")
    linked = np.any([scored & complete, *(unit.codes >= 0 for unit in units.values())], axis=0)
    calendar = _calendar(table, keys, linked, link_table, options)
    cells = Cells(keys.student, locate(keys.year, calendar.labels))
    if year_name is not None:
        variables[year_name] = year_variable(cells.year, year_name in formula.as_values)

    placed = (cells.student.codes >= 0) & (cells.year.codes >= 0)
    frame = pd.DataFrame(variables, copy=False)
    scores = one_score_each(
        table, cells, frame, scored & placed, complete, formula.responses, options.duplicates
    )
    standing = placed & ~scores.set_aside
    groups = {
        name: links_from_column(table, cells, unit, standing, name) for name, unit in units.items()
    }
    if link_table is None:
        teachers = groups.pop(options.teacher)
    else:
        teachers = links_from_table(link_table, calendar.labels, options)
    _check_links(table, {options.teacher: teachers, **groups}, cells, scores)
    teachers, means = attach_slopes(teachers, table, cells, standing, dict.fromkeys(options.slopes))
    year = cells.year.codes[scores.row]
    regression = _checked_regression(table, formula, scores, Coded(year, calendar.labels))

    table.note_unused_columns()
    tables = [table] if link_table is None else [table, link_table.table]
    return Roster(
        students=keys.student.labels,
        years=calendar.labels,
        times=calendar.times,
        y=regression.y,
        x=regression.x,
        student=cells.student.codes[scores.row],
        year=year,
        fixed_names=regression.names,
        teachers=teachers,
        groups=groups,
        rows=table.frame.index,
        row_score=scores.row_score,
        formula=formula.text,
        encoding=regression.encoding | {"year": year_name, "slope_means": means},
        digest=_digest(tables),
        source=table.source,
        accounting=_accounting(scores, scored, complete, cells, teachers, options.duplicates),
        notes=[note for each in tables for note in each.notes],
        warnings=[warning for each in tables for warning in each.warnings],
        options=options,
    )


def read_units(table: Table, teacher: str | None, groups: tuple[str, ...]) -> dict[str, Coded]:
    """The columns of teachers, unless they come from links, and of further groupings."""
    units = {}
    if teacher is None:
        table.notes.append("Teachers come from the links; the data's teacher column is not used.")
    else:
        remedy = "Name the teacher column with teacher= (--teacher), or give links= (--links)."
        units[teacher] = read_ids(table, table.column(teacher, remedy))
    for name in groups:
        units[name] = read_ids(table, table.column(name, "Name a column of IDs in groups=."))
    return units


def complete_rows(
    table: Table,
    variables: Mapping[str, Variable],
    rows: Bool[np.ndarray, " rows"],
    consequence: str,
) -> Bool[np.ndarray, " rows"]:
    """The rows that have every variable. Warns of those among `rows` that do not."""
    complete = np.ones(len(table), bool)
    for name, values in variables.items():
        absent = pd.isna(values)
        complete &= ~absent
        if np.any(absent & rows):
            table.warnings.append(
                f"The covariate {name!r} is missing on {counted(np.sum(absent & rows), 'row')} "
                f"({table.where(absent & rows)}): {consequence}, and their links are kept."
            )
    return complete


def _read_score(table: Table, name: str, options: ReadOptions) -> Float[np.ndarray, " rows"]:
    if options.formula is None:
        return read_numbers(table, table.role("score", name))
    return read_numbers(table, table.column(name, "Name the score on the formula's left side."))


def _is_year(table: Table, name: str, options: ReadOptions) -> bool:
    return table.find(name) == table.find(options.year)


def _without_notes(keys: Keys) -> Keys:
    """A footnote in the student column is no student: it has no year."""
    real = in_use(keys.student, keys.year.codes >= 0)
    return keys._replace(student=restrict(keys.student, real))


def _calendar(
    table: Table,
    keys: Keys,
    rows: Bool[np.ndarray, " rows"],
    links: LinkTable | None,
    options: ReadOptions,
) -> Calendar:
    used = keys.year.labels[in_use(keys.year, rows)]
    labels = {year_key(label): label for label in used.tolist()}
    if links is not None:
        spelling = {year_key(label): label for label in keys.year.labels.tolist()}
        linked = {
            year_key(y): y for y in links.year.labels[in_use(links.year, links.kept)].tolist()
        }
        if linked and spelling.keys().isdisjoint(linked):
            raise DataError(
                f"The years of the links ({listing(linked.values())}) and of the data "
                f"({listing(spelling.values())}) have none in common. Spell column "
                f"{options.year!r} alike in both."
            )
        labels |= {key: spelling.get(key, label) for key, label in linked.items()}
    if idle := [label for label in keys.year.labels.tolist() if year_key(label) not in labels]:
        table.notes.append(f"Year {listing(idle)} has no usable score or link, and is left out.")
    order = declared_order(keys.year_column, options.year_order)
    calendar = make_calendar(list(labels.values()), options.year, order)
    table.notes.append(f"Years, in order: {', '.join(map(str, calendar.labels))}.")
    return calendar


def _check_links(table: Table, links: dict[str, Links], cells: Cells, scores: Scores) -> None:
    """`links` has the teachers first."""
    score_cell = cells.number()[scores.row]
    for column, each in links.items():
        if not len(each.unit):
            raise DataError(
                f"No student has a known ID in column {column!r}: every one is blank or NA, or has "
                "a share of 0. Check that teacher=, links= and groups= name the right columns."
            )
        table.warnings += suspicious_names(each.names, column)
        if unlinked := np.sum(~_linked(each, cells)[score_cell]):
            table.notes.append(
                f"For {counted(unlinked, 'score')}, that year's {column!r} is unknown and is "
                "taken to be an average one."
            )
    table.warnings += suspicious_names(cells.student.labels, "student")


def _linked(links: Links, cells: Cells) -> Bool[np.ndarray, " cells"]:
    linked = np.zeros(len(cells.student.labels) * len(cells.year.labels), bool)
    linked[links.student * len(cells.year.labels) + links.year] = True
    return linked


def _checked_regression(table: Table, formula: Formula, scores: Scores, year: Coded) -> Regression:
    regression = build_regression(formula, scores.values)
    require_finite(table, regression.y[:, None], ["the score"], scores.row)
    require_finite(table, regression.x, regression.names, scores.row)
    check_scores(table, regression.y, year, scores.row, formula.responses[0])
    check_size(regression)
    if formula.right is not None:
        check_rank(regression)
    return regression


def _accounting(
    scores: Scores,
    scored: Bool[np.ndarray, " rows"],
    complete: Bool[np.ndarray, " rows"],
    cells: Cells,
    teachers: Links,
    rule: str,
) -> dict[str, int]:
    placed = (cells.student.codes >= 0) & (cells.year.codes >= 0)
    taught = placed & _linked(teachers, cells)[np.where(placed, cells.number(), 0)]
    repeated = "averaged with another row's score" if rule == "mean" else "repeated another row"
    counts = {
        "gave a score": len(scores.row),
        repeated: np.sum(scores.row_score >= 0) - len(scores.row),
        f"set aside for the student's {rule} score of the year": np.sum(scores.set_aside),
        "lost the score to a missing covariate": np.sum(scored & ~complete),
        "had a teacher and no score": np.sum(~scored & taught),
        "had no teacher and no score": np.sum(~scored & ~taught),
    }
    return {phrase: int(count) for phrase, count in counts.items() if count}


def _digest(tables: list[Table]) -> str:
    digests = [table.digest() for table in tables]
    return digests[0] if len(tables) == 1 else hashlib.sha256("".join(digests).encode()).hexdigest()
