"""The sparse weights that link records to the slots of `model.units`. With L, they make up Z."""

from collections.abc import Callable, Mapping

import numpy as np
from jaxtyping import Int
from scipy import sparse

from jaxvam.data.rows import Memberships
from jaxvam.model.fading import NOW, PlacedLinks
from jaxvam.model.units import Units


def fitted_link_matrix(units: Units) -> sparse.csr_array:
    """Return the weights of all the model's own links, records by slots."""
    model, records = units.model, units.records
    matrix = link_matrix(units, model.links, records.of, len(records))
    if not model.earlier:
        return matrix
    return matrix + earlier_link_matrix(
        units, model.earlier, records.of(model.scores), len(records)
    )


def link_matrix(
    units: Units,
    links: Mapping[str, Memberships],
    row_of: Callable[[Memberships], np.ndarray],
    n_rows: int,
) -> sparse.csr_array:
    """Return the weights of each grouping's links, rows by slots.

    `row_of` gives each link's row. A link to a unit that the model lacks adds nothing.
    """
    placed = {}
    for grouping, table in links.items():
        now = np.full(len(table), NOW, np.int8)
        placed[grouping] = PlacedLinks(table, row_of(table), table.subject, table.stage, now)
    return _in_slots(units, placed, n_rows, in_any_class=False)


def earlier_link_matrix(
    units: Units, earlier: Mapping[str, PlacedLinks], row_of: Int[np.ndarray, " _"], n_rows: int
) -> sparse.csr_array:
    """Return the weights of links to earlier classes. `row_of` renumbers the rows they reach."""
    placed = {name: links._replace(row=row_of[links.row]) for name, links in earlier.items()}
    return _in_slots(units, placed, n_rows, in_any_class=True)


def _in_slots(
    units: Units, placed: Mapping[str, PlacedLinks], n_rows: int, in_any_class: bool
) -> sparse.csr_array:
    rows = [np.zeros(0, np.int32)]
    slots = [np.zeros(0, np.int32)]
    weights = [np.zeros(0)]
    n_slots = 0
    for term_units in units.by_term():
        first_slot = n_slots
        n_slots += len(term_units.keys) * len(term_units.term.channels)
        if term_units.term.grouping not in placed:
            continue
        links, row, subject, stage, when = placed[term_units.term.grouping]
        linked, unit = term_units.find(links, in_any_class)
        stage, subject, when = stage[linked], subject[linked], when[linked]
        for n, channel in enumerate(term_units.term.channels):
            in_channel = (stage == channel.stage) & (subject == channel.subject)
            in_channel &= when == channel.when
            in_channel &= channel.source is None or links.subject[linked] == channel.source
            in_channel &= channel.year is None or links.year[linked] == channel.year
            chosen = linked[in_channel]
            covariate = 1.0 if channel.slope is None else links.slopes[chosen, channel.slope]
            rows.append(row[chosen].astype(np.int32))
            slots.append(
                (first_slot + n * len(term_units.keys) + unit[in_channel]).astype(np.int32)
            )
            weights.append(links.share[chosen] * covariate)
    where = (np.concatenate(rows), np.concatenate(slots))
    return sparse.csr_array((np.concatenate(weights), where), shape=(n_rows, n_slots))
