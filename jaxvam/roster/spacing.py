"""The years of the data and the links together: their order, and how far apart they are."""

import numpy as np

from jaxvam.errors import DataError, Message
from jaxvam.options.reading import ReadOptions
from jaxvam.roster.keys import ONLY_YEAR, Cells, RowMask, has_years
from jaxvam.roster.link_table import LinkTable
from jaxvam.tables.ids import in_use
from jaxvam.tables.table import Table, count_of, listing
from jaxvam.tables.years import Calendar, declared_order, make_calendar, match_years, year_key


def read_calendar(
    table: Table, keys: Cells, rows: RowMask, links: LinkTable | None, options: ReadOptions
) -> Calendar:
    """Return the years of these rows and of the links, in time order and with their times."""
    years = _years_in_use(table, keys, rows, links, options)
    spacing = options.year_spacing
    if has_years(table, options):
        column = options.roles["year"]
        order = declared_order(table.role("year", column), options.year_order)
        calendar = make_calendar(years, column, order, spacing is None)
        table.warnings += calendar.doubts
        text = f"Years, in order: {', '.join(map(str, calendar.labels))}."
    else:
        calendar = Calendar(keys.year.labels, np.array([float(ONLY_YEAR)]))
        text = "There is no column of years, so all scores are of one occasion."
    table.notes.append(Message("reading", text))
    if spacing is None:
        return calendar
    n_years = len(calendar.labels)
    times = np.arange(n_years) if spacing == "even" else np.array(spacing)
    if len(times) != n_years:
        raise DataError(
            f"year_spacing= has {count_of(len(times), 'time')}, and the data has "
            f"{count_of(n_years, 'year')}: {listing(calendar.labels, n_years)}. Give one for each.",
            code="bad-years",
        )
    return calendar._replace(times=times.astype(float))


def _years_in_use(
    table: Table, keys: Cells, rows: RowMask, links: LinkTable | None, options: ReadOptions
) -> list:
    """Return the years of these rows and of the links, as the data spells them if it has them."""
    in_data = keys.year.labels.tolist()
    used = keys.year.labels[in_use(keys.year, rows)].tolist()
    if links is not None:
        in_links = links.keys.year.labels[in_use(links.keys.year, links.kept)].tolist()
        position = match_years(in_links, in_data)
        if in_links and position.max() < 0:
            raise DataError(
                f"The years of the links ({listing(in_links)}) and of the data ({listing(in_data)}"
                f") have none in common. Spell column {options.year!r} alike in both.",
                code="bad-links",
            )
        used += [in_data[n] if n >= 0 else year for year, n in zip(in_links, position, strict=True)]
    years = {year_key(year): year for year in used}
    if idle := [year for year in in_data if year_key(year) not in years]:
        text = f"Year {listing(idle)} has no usable score or link, and is left out."
        table.notes.append(Message("left-out", text))
    return list(years.values())
