"""`encoding=`, `decimal=` and `sheet=` serve the data and the links, and must count for one."""

from collections.abc import Sequence

from jaxvam.errors import DataError, Message
from jaxvam.options.reading import ReadOptions
from jaxvam.tables.table import Table

NEEDS = {
    "encoding": "text whose encoding is left open",
    "decimal": "numbers written as text",
    "sheet": "sheets to choose from",
}


def check_file_options(tables: Sequence[Table], options: ReadOptions) -> None:
    """Call this after the columns are read, since only that shows whether `decimal=` counts."""
    for argument, needed in NEEDS.items():
        value = getattr(options, argument)
        if value is None or any(argument in table.heeded for table in tables):
            continue
        if argument == "sheet" and (named := [each for each in tables if each.sheet is not None]):
            only = " and ".join(f"{each.title} has only {each.sheet!r}" for each in named)
            raise DataError(
                f"There is no sheet {value!r}: {only}. Check the file, or leave out sheet= "
                "(--sheet). Positions count from 0.",
                code="bad-option",
            )
        titles = " or ".join(table.title for table in tables)
        tables[0].warnings.append(
            Message(
                "no-effect",
                f"{argument}={value!r} has no effect: it is for {needed}, which jaxvam did not "
                f"find in {titles}.",
            )
        )
