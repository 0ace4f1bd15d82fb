"""Two scores in one year: is there a column that tells them apart?"""

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxvam.roster.guards.candidates import few_valued
from jaxvam.roster.keys import Cells
from jaxvam.tables.table import Table, listing

MOST_VALUES = 12
TOLD_APART = 0.9  # of the clashing cells; real files have retests as well
WIDESPREAD = 0.05  # of the rows; rarer clashes look like retests, which duplicates= can settle


def name_the_difference(table: Table, cells: Cells, rows: Int[np.ndarray, " some"]) -> str | None:
    """The remedy for these rows, which share cells, if a column suggests one."""
    cell = pd.factorize(cells.number()[rows])[0]
    spread = np.linspace(0, len(table) - 1, min(len(table), 2000)).astype(int)
    few = {name for name, _ in few_valued(table, np.append(spread, rows), MOST_VALUES)}
    found = []
    for name, (codes, labels) in few_valued(table, rows, MOST_VALUES):
        n_values = np.bincount(np.unique(cell * (MOST_VALUES + 1) + codes + 1) // (MOST_VALUES + 1))
        if name in few and np.mean(n_values > 1) >= TOLD_APART:
            found.append(
                (
                    -round(np.mean(n_values > 1), 2),
                    len(labels),
                    labels.dtype.kind != "O",
                    name,
                    labels,
                )
            )
    if not found:
        return None
    *_, name, labels = min(found, key=lambda each: each[:3])
    values = sorted(labels.tolist(), key=str)
    remedy = f"column {name!r} tells these rows apart, with {listing(values)}. "
    if cells.subject is None:
        remedy += f"If those are subjects, give subject={name!r} (--subject). "
    remedy += f"If they are terms or attempts, keep one, as in where={{{name!r}: {values[0]!r}}}"
    is_rare = len(rows) < WIDESPREAD * min(len(table), 100_000)
    return remedy + (" (--where), or choose with duplicates=." if is_rare else " (--where).")
