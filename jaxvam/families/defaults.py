"""What a call that names no model takes from the data: its columns, and the ratings model."""

from collections.abc import Sequence
from dataclasses import replace

from jaxvam.errors import Message
from jaxvam.options.parsing import id_parts
from jaxvam.options.reading import ReadOptions
from jaxvam.roster.formula.parse import Formula
from jaxvam.roster.opening import KeyedRows
from jaxvam.tables.table import Table, fold, listing

USUAL_PRIOR = 2
ERROR_COLUMN = "csem"


def with_usual_columns(options: ReadOptions, tables: Sequence[Table]) -> ReadOptions:
    """Take the columns "subject", "grade" and "school" by those names, where the data has them.

    `tables` are the data and any links. The schools may stand in either.
    """
    data = tables[0]
    is_present = {
        "subject": data.has("subject"),
        "grade": data.has("grade"),
        "school": any(table.has("school") for table in tables) and options.school_key is None,
    }
    taken = {
        role: role
        for role, is_there in is_present.items()
        if is_there and getattr(options, role) is None and not _has_a_role(role, options)
    }
    if taken:
        data.notes.append(Message("reading", f"Columns taken by their names: {listing(taken)}."))
    return replace(options, **taken)  # type: ignore[arg-type]


def suits_ratings_model(options: ReadOptions, rows: KeyedRows) -> bool:
    """Tell whether `prior=` is given, or the data has grades and two years of scores."""
    if options.prior is not None:
        return True
    years = rows.keys.year.codes[rows.is_scored]
    return options.grade is not None and bool(years.min() < years.max())


def for_ratings_model(options: ReadOptions, table: Table, formula: Formula) -> ReadOptions:
    """Return the options with the ratings model's defaults: prior=2, and any column "csem"."""
    options = replace(options, prior=options.prior or USUAL_PRIOR)
    # The errors are on the scale of the scores' column, which a formula's left side may change.
    is_usable = table.has(ERROR_COLUMN) and formula.left is None
    if options.has_errors or not is_usable or _has_a_role(ERROR_COLUMN, options):
        return options
    return replace(options, error=ERROR_COLUMN)


def _has_a_role(column: str, options: ReadOptions) -> bool:
    """Tell whether a keyword already names this column. A part of an ID may serve twice."""
    ids = [parts[0] for parts in map(id_parts, (options.student, options.teacher)) if not parts[1:]]
    named = [*ids, *options.roles.values(), *options.groupings, options.score, options.error]
    return fold(column) in {fold(name) for name in named if name}
