"""The years of the data and the links together, and how far apart they are."""

import numpy as np
from jaxtyping import Bool

from jaxvam.errors import DataError, Message
from jaxvam.options.reading import ReadOptions
from jaxvam.roster.keys import ONLY_YEAR, Cells, has_years
from jaxvam.roster.link_table import LinkTable
from jaxvam.tables.ids import in_use
from jaxvam.tables.table import Table, counted, listing
from jaxvam.tables.years import Calendar, declared_order, make_calendar, match_years, year_key


def read_calendar(
    table: Table,
    keys: Cells,
    rows: Bool[np.ndarray, " rows"],
    links: LinkTable | None,
    options: ReadOptions,
) -> Calendar:
    """The years of these rows and of the links, each as the data spells it if it can."""
    own, used = keys.year.labels.tolist(), keys.year.labels[in_use(keys.year, rows)].tolist()
    if links is not None:
        linked = links.keys.year.labels[in_use(links.keys.year, links.kept)].tolist()
        places = match_years(linked, own)
        if linked and places.max() < 0:
            raise DataError(
                f"The years of the links ({listing(linked)}) and of the data ({listing(own)}) "
                f"have none in common. Spell column {options.year!r} alike in both.",
                code="bad-links",
            )
        used += [own[n] if n >= 0 else label for label, n in zip(linked, places, strict=True)]
    labels = {year_key(label): label for label in used}
    if idle := [label for label in own if year_key(label) not in labels]:
        table.notes.append(
            Message(
                "left-out", f"Year {listing(idle)} has no usable score or link, and is left out."
            )
        )
    if not has_years(table, options):
        table.notes.append(
            Message("reading", "There is no column of years, so all scores are of one occasion.")
        )
        return Calendar(keys.year.labels, np.array([float(ONLY_YEAR)]))
    column = options.roles["year"]
    order = declared_order(table.role("year", column), options.year_order)
    calendar = make_calendar(list(labels.values()), column, order, options.year_spacing is None)
    table.warnings += calendar.doubts
    table.notes.append(
        Message("reading", f"Years, in order: {', '.join(map(str, calendar.labels))}.")
    )
    return calendar


def spaced(calendar: Calendar, options: ReadOptions) -> Calendar:
    spacing, n_years = options.year_spacing, len(calendar.labels)
    if spacing is None:
        return calendar
    times = np.arange(n_years) if spacing == "even" else np.array(spacing)
    if len(times) != n_years:
        raise DataError(
            f"year_spacing= has {counted(len(times), 'time')}, and the data has "
            f"{counted(n_years, 'year')}: {listing(calendar.labels, n_years)}. Give one for each.",
            code="bad-years",
        )
    return calendar._replace(times=times.astype(float))
