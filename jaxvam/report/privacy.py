"""Keeping single students out of the report. A message gives it its `text`, and no example."""

import numpy as np
from jaxtyping import Bool, Int
from scipy import sparse

from jaxvam.annotations import Json
from jaxvam.data.fixed_columns import FixedColumns
from jaxvam.data.keys import distinct
from jaxvam.data.rows import Sittings
from jaxvam.options.parsing import id_parts
from jaxvam.results.record import Record
from jaxvam.roster.roster import Roster
from jaxvam.tables.table import fold

ABOUT_THE_INPUT = "There are warnings about the input. The district’s report has them."


def public_warnings(record: Record) -> list[str]:
    return list(dict.fromkeys(message.text for message in record.warnings))


def impersonal_warnings(record: Record) -> list[str]:
    """For one school's or teacher's page. A message about the input may name another."""
    shown = (
        ABOUT_THE_INPUT if each in record.roster.warnings else each.text for each in record.warnings
    )
    return list(dict.fromkeys(shown))


def public_options(options: Json) -> Json:
    """`where=` may list students."""
    private = {
        fold(part) for name in id_parts(options["student"]) for part in [name, *name.split(",")]
    }
    where = options["where"] and {
        name: "withheld" if fold(name) in private else values
        for name, values in options["where"].items()
    }
    return options | {"where": where}


def public_notes(roster: Roster) -> list[str]:
    fates = "; ".join(f"{count:,} {phrase}" for phrase, count in roster.origin.accounting.items())
    return [f"Input rows: {fates}.", *dict.fromkeys(note.text for note in roster.notes)]


def shared_widely(roster: Roster, min_students: int) -> Bool[np.ndarray, " fixed"]:
    """Which fixed effects rest on enough students. That of a rare category tells their scores."""
    counts = [_count_students(roster.scores, roster.fixed.x)] if len(roster.scores) else []
    if roster.events is not None:
        counts.append(_count_students(roster.events, roster.events.x))
    return np.concatenate(counts) >= max(min_students, 2)


def _count_students(rows: Sittings, x: FixedColumns) -> Int[np.ndarray, " fixed"]:
    students = np.empty(x.shape[1], int)
    pairs = distinct(rows.student * (x.n_cells + 1) + x.cell + 1)
    in_cells = np.bincount(pairs % (x.n_cells + 1), minlength=x.n_cells + 1)[1:]
    bounds = np.append(np.flatnonzero(np.diff(rows.student, prepend=-1)), len(rows.student))
    entries = (np.ones(x.rest.nnz, bool), x.rest.indices.copy(), x.rest.indptr[bounds])
    by_student = sparse.csr_array(entries, (len(bounds) - 1, x.rest.shape[1]))
    by_student.sum_duplicates()
    students[x.places] = np.append(in_cells, by_student.count_nonzero(0))
    return students
