"""Telling the user when `encoding=`, `decimal=` or `sheet=` applies to none of their tables."""

from collections.abc import Sequence

from jaxvam.errors import DataError, Message
from jaxvam.options.reading import ReadOptions
from jaxvam.tables.table import Table

APPLIES_TO = {
    "encoding": "text whose encoding is left open",
    "decimal": "numbers written as text",
    "sheet": "sheets to choose from",
}


def check_file_options(tables: Sequence[Table], options: ReadOptions) -> None:
    """Warn of an option that had no effect, and refuse a sheet that no workbook has.

    Call this after the columns are read, since only that shows whether `decimal=` matters.
    """
    for argument, purpose in APPLIES_TO.items():
        value = getattr(options, argument)
        if value is None or any(argument in table.heeded for table in tables):
            continue
        workbooks = [table for table in tables if table.sheet is not None]
        if argument == "sheet" and workbooks:
            only = " and ".join(f"{book.title} has only {book.sheet!r}" for book in workbooks)
            raise DataError(
                f"There is no sheet {value!r}: {only}. Check the file, or leave out sheet= "
                "(--sheet). Positions count from 0.",
                code="bad-option",
            )
        titles = " or ".join(table.title for table in tables)
        tables[0].warnings.append(
            Message(
                "no-effect",
                f"{argument}={value!r} has no effect: it is for {purpose}, which jaxvam did not "
                f"find in {titles}.",
            )
        )
