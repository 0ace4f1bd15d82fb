"""The names of teachers, schools and districts, which pages show. They are no part of a fit."""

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
from jaxvam.tables.table import Table, count_of, listing

NameSources: TypeAlias = Source | Mapping | Sequence[Source | Mapping] | None


class Names(NamedTuple):
    """The IDs and the names of each *kind*, which is "teacher", "school" or "district".

    Those who are rated come first, and then their places, from the smaller to the larger.
    """

    ids: dict[str, pd.Index]
    names: dict[str, np.ndarray]  # a text for each ID; empty where none was given
    warnings: list[Message]

    def shown(self, kind: str) -> np.ndarray:
        """Return each name with its ID, since two people may have one name."""
        pairs = zip(map(str, self.ids[kind]), self.names[kind], strict=True)
        shown = [label if name in ("", label) else f"{name} ({label})" for label, name in pairs]
        return np.array(shown, object)


def read_names(roster: Roster, sources: NameSources, place: str | None) -> Names:
    """Read the tables or mappings of `names=`. `place` is the grouping that stands for schools."""
    options = roster.options
    ids = {options.rated: roster.teachers.names}
    id_headers = [(options.rated, options.teacher), (options.rated, options.rated)]
    for kind, column in {"school": place, "district": options.district}.items():
        if (
            column is not None
            and kind not in ids
            and (kind == "district" or column != options.district)
        ):
            ids[kind] = roster.memberships[column].names
            id_headers += [(kind, column), (kind, kind)]
    names = Names(ids, {kind: np.full(len(ids[kind]), "", object) for kind in ids}, [])
    headers = ["name", *(part for _, columns in id_headers for part in id_parts(columns))]
    if not isinstance(sources, list | tuple):
        sources = [] if sources is None else [sources]
    for source in sources:
        if isinstance(source, Mapping | pd.Series):
            source = pd.DataFrame(list(source.items()), columns=["id", "name"], dtype=object)
        table = load_table(source, "names", headers, ReadOptions())
        _add_names(names, table, *_find_columns(table, id_headers))
        names.warnings.extend(table.warnings)
    for kind in ids:
        is_nameless = names.names[kind] == ""
        if is_nameless.any() and not is_nameless.all():
            text = f"names= has none for {count_of(is_nameless.sum(), kind)}"
            examples = Private(f" ({listing(ids[kind][is_nameless])})")
            names.warnings.append(Message("no-name", text, examples, ". Pages show the ID alone."))
    return names


def _find_columns(
    table: Table, id_headers: list[tuple[str, Columns]]
) -> tuple[str | None, Coded, pd.Series]:
    """Return the kind of the table's IDs if its header tells that, the IDs, and the names."""
    headers = [str(header) for header in table.frame.columns]
    matching = (pair for pair in id_headers if all(map(table.has, id_columns(table, pair[1]))))
    kind, of_ids = next(matching, (None, "id" if table.has("id") else None))
    taken = {table.find(name) for name in id_columns(table, of_ids)} if of_ids else set()
    others = [header for n, header in enumerate(headers) if n not in taken]
    # If the table holds only IDs and one more column, that column needs no particular header.
    by_position = others[-1] if len(others) == (1 if of_ids else 2) else None
    of_names = next(filter(table.has, [f"{kind} name", "name"]), by_position)
    if of_names is None or (of_ids is None and len(headers) != 2):
        raise DataError(
            f"{table.title} has the columns {listing(headers, 20)}, and it is not clear which hold "
            "the IDs and the names. Call them 'teacher' or 'school', and 'name'.",
            code="missing-column",
        )
    of_ids = of_ids or headers[0 if table.find(of_names) else 1]
    return kind, read_role(table, "names", of_ids), table.column(of_names, "")


def _add_names(names: Names, table: Table, kind: str | None, ids: Coded, column: pd.Series) -> None:
    """Write a table's names into `names`. Without a `kind`, its IDs may be of either."""
    codes, labels = distinct(table, column)
    refuse_error_cells(table, str(column.name), codes, texts(labels))
    row_names = np.array([*texts(labels), ""], object)[codes]
    owners = {}  # by kind, the position of each row's ID among the fit's, or -1
    for candidate in names.ids if kind is None else [kind]:
        owner = recode(ids.codes, match(ids.labels, names.ids[candidate]))
        owners[candidate] = np.where(row_names == "", -1, owner)
    if any((owner >= 0).any() for candidate, owner in owners.items() if candidate != "district"):
        owners.pop("district", None)  # districts' short IDs would often clash with the others'
    n_owners = np.sum([owner >= 0 for owner in owners.values()], axis=0)
    if not n_owners.any():
        raise DataError(
            f"No ID in {table.title} has a name and is that of a {' or '.join(owners)} of the fit. "
            "Spell the IDs alike, leading zeros included, and give the file a header.",
            code="bad-id",
        )
    if np.any(n_owners > 1):
        raise DataError(
            f"The ID on {table.where(n_owners > 1)} is both a teacher's and a school's. "
            "Call its column 'teacher' or 'school', and give each kind a table of its own.",
            code="bad-id",
        )
    for candidate, owner in owners.items():
        known = names.names[candidate]
        is_new = (owner >= 0) & (known[owner] == "")
        known[owner[is_new]] = row_names[is_new]
        if len(clashing := owner[(owner >= 0) & (known[owner] != row_names)]):
            raise DataError(
                f"The {candidate} {listing(names.ids[candidate][clashing[:1]])} has several names, "
                f"on {table.where(owner == clashing[0])}. Keep one.",
                code="bad-value",
            )
