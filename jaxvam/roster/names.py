"""The names of teachers and schools, for pages. They are no part of a fit."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxvam.annotations import Source
from jaxvam.errors import DataError, Message, Private
from jaxvam.options.parsing import Columns, id_parts
from jaxvam.options.reading import ReadOptions
from jaxvam.roster.roster import Roster
from jaxvam.tables.ids import Coded, distinct, id_columns, match, read_role, recode, texts
from jaxvam.tables.sources import load_table
from jaxvam.tables.spoilt import refuse_error_cells
from jaxvam.tables.table import Table, counted, listing

NameSources: TypeAlias = Source | Mapping | Sequence[Source | Mapping] | None


class Names(NamedTuple):
    """Under "teacher" and "school"."""

    ids: dict[str, pd.Index]
    names: dict[str, np.ndarray]  # texts; empty where none is given
    warnings: list[Message]

    def shown(self, kind: str) -> np.ndarray:
        """With the ID, since two people may have one name."""
        pairs = zip(map(str, self.ids[kind]), self.names[kind], strict=True)
        return np.array(
            [f"{name} ({own})" if name not in ("", own) else own for own, name in pairs], object
        )


def read_names(roster: Roster, sources: NameSources, place: str | None) -> Names:
    """`place` is the grouping that stands for schools."""
    ids, headers = (
        {"teacher": roster.teachers.names},
        {"teacher": [roster.options.teacher, "teacher"]},
    )
    if place is not None:
        schools = roster.groups.get(place) or roster.schools
        assert schools is not None
        ids["school"], headers["school"] = schools.names, [place, "school"]
    found = Names(ids, {kind: np.full(len(own), "", object) for kind, own in ids.items()}, [])
    wanted = [
        "name",
        *(part for own in headers.values() for each in own for part in id_parts(each)),
    ]
    for source in (
        sources if isinstance(sources, list | tuple) else [sources] * (sources is not None)
    ):
        if isinstance(source, Mapping | pd.Series):
            source = pd.DataFrame(list(source.items()), columns=["id", "name"], dtype=object)
        table = load_table(source, "names", wanted, ReadOptions())
        _add(found, table, *_columns(table, headers))
        found.warnings.extend(table.warnings)
    for kind, names in found.names.items():
        if 0 < (lacking := names == "").sum() < len(names):
            found.warnings.append(
                Message(
                    "no-name",
                    f"names= has none for {counted(lacking.sum(), kind)}",
                    Private(f" ({listing(ids[kind][lacking])})"),
                    ". Pages show the ID alone.",
                )
            )
    return found


def _columns(
    table: Table, headers: dict[str, list[Columns]]
) -> tuple[str | None, Coded, pd.Series]:
    """Whose IDs they are, if the header tells; the IDs; and the names."""
    every = [str(header) for header in table.frame.columns]
    told = (
        (kind, columns)
        for kind, own in headers.items()
        for columns in own
        if all(map(table.has, id_columns(table, columns)))
    )
    kind, columns = next(told, (None, "id" if table.has("id") else None))
    used = {table.find(name) for name in (id_columns(table, columns) if columns else ())}
    others = [header for n, header in enumerate(every) if n not in used]
    name = next(
        filter(table.has, [f"{kind} name", "name"]),
        others[-1] if len(others) + bool(used) == 2 else None,
    )
    if name is None or (columns is None and len(every) != 2):
        raise DataError(
            f"{table.title} has the columns {listing(every, 20)}, and it is not clear which hold "
            "the IDs and the names. Call them 'teacher' or 'school', and 'name'.",
            code="missing-column",
        )
    columns = columns or every[1 - (table.find(name) or 0)]
    return kind, read_role(table, "names", columns), table.column(name, "")


def _add(found: Names, table: Table, kind: str | None, ids: Coded, column: pd.Series) -> None:
    codes, labels = distinct(table, column)
    refuse_error_cells(table, str(column.name), codes, texts(labels))
    names = np.array([*texts(labels), ""], object)[codes]
    if not names.any():
        raise DataError(
            f"Column {column.name!r} of {table.title} is empty. Fill in the names.",
            code="bad-value",
        )
    places = {
        each: np.where(names == "", -1, recode(ids.codes, match(ids.labels, own)))
        for each, own in found.ids.items()
        if kind in (None, each)
    }
    n_owners = sum(place >= 0 for place in places.values())
    if not np.any(n_owners):
        raise DataError(
            f"No ID in {table.title} ({listing(ids.labels[:3])}) is that of a "
            f"{' or '.join(places)} of the fit, such as "
            f"{listing(found.ids[kind or 'teacher'][:3])}. Spell them alike, leading zeros "
            "included; and give the file a header.",
            code="bad-id",
        )
    if np.any(np.greater(n_owners, 1)):
        raise DataError(
            f"The ID on {table.where(np.greater(n_owners, 1))} is both a teacher's and a school's. "
            "Call its column 'teacher' or 'school', and give each kind a table of its own.",
            code="bad-id",
        )
    for each, place in places.items():
        rows, known = np.flatnonzero(place >= 0), found.names[each]
        is_new = known[place[rows]] == ""
        known[place[rows[is_new]]] = names[rows[is_new]]
        if np.any(differs := known[place[rows]] != names[rows]):
            first = place[rows[differs][0]]
            raise DataError(
                f"The {each} {listing(found.ids[each][[first]])} has several names, on "
                f"{table.where(place == first)}. Keep one.",
                code="bad-value",
            )
