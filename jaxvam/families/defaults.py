"""What a call that names no model takes from the data: its columns, and the ratings model."""

from collections.abc import Sequence
from dataclasses import replace

from jaxvam.errors import Message
from jaxvam.options.parsing import id_parts, id_title
from jaxvam.options.reading import ReadOptions
from jaxvam.roster.formula.parse import Formula
from jaxvam.roster.opening import KeyedRows
from jaxvam.roster.roster import TEACHER
from jaxvam.tables.ids import UNKNOWN, distinct, texts
from jaxvam.tables.table import Table, fold, listing
from jaxvam.tables.terms import has_seasons

USUAL_PRIOR = 2
ERROR_COLUMN = "csem"


def with_usual_columns(options: ReadOptions, tables: Sequence[Table]) -> ReadOptions:
    """Take the columns "subject", "grade", "school" and their like by those names, if they exist.

    `tables` are the data and any links. A column of IDs may stand in either.
    """
    data = tables[0]
    has_teachers = _has_teachers(options, tables)
    # Terms are taken only where a student's several scores of a year would otherwise be refused.
    is_term_free = options.duplicates == ReadOptions.duplicates and not any(
        fold(column) == "term" for column in options.where or ()
    )
    is_present = {
        "subject": data.has("subject"),
        "grade": data.has("grade"),
        "school": any(table.has("school") for table in tables) and options.school_key is None,
        "district": _has_ids(tables, "district"),
        # A school answers for its sections, where they have no teachers.
        "section": _has_ids(tables, "section") and has_teachers,
        "term": data.has("term") and is_term_free and has_seasons(data, "term"),
    }
    taken = {
        role: role
        for role, is_there in is_present.items()
        if is_there and getattr(options, role) is None and not _has_a_role(role, options)
    }
    if taken:
        text = f"Columns taken by their names: {listing(taken, len(taken))}."
        data.notes.append(Message("reading", text))
    return replace(options, **taken)  # type: ignore[arg-type]


def _has_ids(tables: Sequence[Table], column: str) -> bool:
    """Tell whether the data, or else the links, have this column with some ID in it."""
    table = next((table for table in tables if table.has(column)), None)
    if table is None:
        return False
    labels = distinct(table, table.frame.iloc[:, table.find(column)]).labels
    return not set(texts(labels[: len(UNKNOWN) + 1])) <= set(UNKNOWN)


def _has_teachers(options: ReadOptions, tables: Sequence[Table]) -> bool:
    """Tell whether `teacher=` names the teachers, or the table of the links has such a column."""
    if options.teacher == ReadOptions.teacher:
        return tables[-1].has(TEACHER)
    return options.rated == TEACHER and fold(id_title(options.teacher)) != "school"


def with_rated_column(options: ReadOptions, tables: Sequence[Table]) -> ReadOptions:
    """Let the schools, or else the districts, stand in for teachers whom the data lacks."""
    places = [column for column in options.places.values() if tables[-1].has(column)]
    if options.teacher != ReadOptions.teacher or _has_teachers(options, tables) or not places:
        return options
    options = replace(options, teacher=places[0])
    text = (
        f"There is no column 'teacher', so the {options.rated}s are rated. To rate teachers, name "
        "their column with teacher= (--teacher)."
    )
    tables[0].notes.append(Message("reading", text))
    return options


def suits_ratings_model(options: ReadOptions, rows: KeyedRows) -> bool:
    """Tell whether a keyword asks for earlier scores, or the data has grades and two years."""
    if options.prior is not None or options.lagged_keywords:
        return True
    years = rows.keys.year.codes[rows.is_scored]
    return options.grade is not None and bool(years.min() < years.max())


def for_ratings_model(options: ReadOptions, table: Table, formula: Formula) -> ReadOptions:
    """Return the options with the ratings model's defaults: prior=2, and any column "csem"."""
    options = replace(options, prior=options.prior or USUAL_PRIOR)
    if options.school_key is None and fold(id_title(options.teacher)) == "school":
        options = replace(options, school=id_title(options.teacher))
    # The errors are on the scale of the scores' column, which a formula's left side may change.
    is_usable = table.has(ERROR_COLUMN) and formula.left is None and options.precision is None
    if options.has_errors or not is_usable or _has_a_role(ERROR_COLUMN, options):
        return options
    return replace(options, error=ERROR_COLUMN)


def _has_a_role(column: str, options: ReadOptions) -> bool:
    """Tell whether a keyword already names this column. A part of an ID may serve twice."""
    ids = [parts[0] for parts in map(id_parts, (options.student, options.teacher)) if not parts[1:]]
    named = [*ids, *options.roles.values(), *options.groupings, options.score, options.error]
    named += [options.term, options.precision]
    return fold(column) in {fold(name) for name in named if name}
