"""The years of the data and the links together, and how far apart they are."""

import numpy as np
from jaxtyping import Bool, Float

from jaxvam.errors import DataError
from jaxvam.options.fitting import ModelOptions
from jaxvam.options.reading import ReadOptions
from jaxvam.roster.keys import ONLY_YEAR, Cells, has_years
from jaxvam.roster.link_table import LinkTable
from jaxvam.roster.roster import Roster
from jaxvam.tables.ids import in_use
from jaxvam.tables.table import Table, counted, listing
from jaxvam.tables.years import Calendar, declared_order, make_calendar, match_years, year_key

EARLIEST, LATEST = 1900, 2100  # whole numbers between these are calendar years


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
                f"have none in common. Spell column {options.year!r} alike in both."
            )
        used += [own[n] if n >= 0 else label for label, n in zip(linked, places, strict=True)]
    labels = {year_key(label): label for label in used}
    if idle := [label for label in own if year_key(label) not in labels]:
        table.notes.append(f"Year {listing(idle)} has no usable score or link, and is left out.")
    if not has_years(table, options):
        table.notes.append("There is no column of years, so all scores are of one occasion.")
        return Calendar(keys.year.labels, np.array([float(ONLY_YEAR)]))
    column = options.roles["year"]
    order = declared_order(table.role("year", column), options.year_order)
    calendar = make_calendar(list(labels.values()), column, order, options.year_spacing is None)
    table.warnings += calendar.doubts
    table.notes.append(f"Years, in order: {', '.join(map(str, calendar.labels))}.")
    return calendar


def spaced(calendar: Calendar, options: ReadOptions) -> Calendar:
    spacing, n_years = options.year_spacing, len(calendar.labels)
    if spacing is None:
        return calendar
    times = np.arange(n_years) if spacing == "even" else np.array(spacing)
    if len(times) != n_years:
        raise DataError(
            f"year_spacing= has {counted(len(times), 'time')}, and the data has "
            f"{counted(n_years, 'year')}: {listing(calendar.labels, n_years)}. Give one for each."
        )
    return calendar._replace(times=times.astype(float))


def spacing_warnings(roster: Roster, model: ModelOptions) -> list[str]:
    by_unit, by_evenness = _users(roster, model)
    gaps = np.diff(roster.times).round(9)
    if roster.options.year_spacing is not None:
        if by_unit or by_evenness:
            return []
        return ["year_spacing= has no effect, since this model uses only the order of the years."]
    users = by_unit + by_evenness * (len(set(gaps)) > 1)
    if not (users and len(gaps) and _looks_like_code(roster.times)):
        return []
    apart = ", ".join(f"{gap:g}" for gap in gaps[:5]) + "..." * (len(gaps) > 5)
    return [
        f"The years {listing(roster.years, 6)} look like codes, but are taken to be "
        f"{apart} years apart, which "
        f'matters to {" and ".join(users)}. Give year_spacing="even" (--year-spacing even), or '
        "each one's time in years, such as year_spacing=[0, 0.5, 1]."
    ]


def _users(roster: Roster, model: ModelOptions) -> tuple[list[str], list[str]]:
    """The options that depend on the lengths of the gaps, and on which gaps are equal."""
    if roster.grades is not None:  # it is then the grades that space a record's scores
        return ["grade="], []
    by_unit = {
        "the decay model": "decay" in (model.persistence, *model.groups.values()),
        f"residual={model.residual!r}": model.residual in ("ar1", "growth"),
    }
    by_evenness = {
        "residual='toeplitz'": model.residual == "toeplitz",
        "recurring=True": model.recurring and model.persistence in ("GP", "VP"),
        "lasting=True": model.lasting and model.persistence == "GP",
    }
    return [name for name in by_unit if by_unit[name]], [n for n in by_evenness if by_evenness[n]]


def _looks_like_code(times: Float[np.ndarray, " years"]) -> bool:
    """A year and a term in one number: 202130, 20212, 2021.3, 213 or 2218."""
    gaps, is_whole = np.diff(times), bool((times % 1 == 0).all())
    in_calendar = times[0] >= EARLIEST and times[-1] <= LATEST
    if set((times % 1).round(6)) <= {0.1, 0.2, 0.3, 0.4} or (times[0] > 0 and gaps.max() < 0.02):
        return True  # the second is 2.019 and 2.020, with a point between the thousands
    if times[0] < 100 or (is_whole and in_calendar):
        return False
    return bool(gaps.max() > 3.5 * gaps.min() or (not in_calendar and gaps.max() > 3))
