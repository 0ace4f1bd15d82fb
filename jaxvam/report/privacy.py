"""Keeps single students out of the report.

A message may quote the input as an example. Pages show only its `text`, which has no such example.
"""

import numpy as np
from jaxtyping import Bool, Int
from scipy import sparse

from jaxvam.annotations import Json
from jaxvam.data.fixed_columns import FixedColumns
from jaxvam.data.keys import distinct
from jaxvam.data.rows import Sittings
from jaxvam.options.parsing import id_parts
from jaxvam.results.record import FitRecord
from jaxvam.results.words import reworded_message
from jaxvam.roster.roster import Roster
from jaxvam.tables.table import fold, listing

ABOUT_THE_INPUT = "There are warnings about the input. The full report has them."


def public_warnings(record: FitRecord, is_personal: bool = False) -> list[str]:
    """Return the fit's warnings without their examples, and one for any overruled refusals.

    A warning about the input may name a teacher, so a school's or teacher's page only hints at it.
    """
    roster = record.roster
    hidden = roster.warnings if is_personal else []
    texts = [
        ABOUT_THE_INPUT if warning in hidden else reworded_message(roster, warning).text
        for warning in record.warnings
    ]
    if accepted := roster.options.accept:
        texts.append(
            "Whoever ran the analysis overruled a check that would refuse the data: "
            f"{listing(accepted, len(accepted))}. Ask them why that is safe."
        )
    return list(dict.fromkeys(texts))


def public_options(options: Json) -> Json:
    """Return the fit's options, without any students' IDs that `where=` lists."""
    id_columns = {
        fold(part) for name in id_parts(options["student"]) for part in [name, *name.split(",")]
    }
    where = options["where"] and {
        column: "withheld" if fold(column) in id_columns else values
        for column, values in options["where"].items()
    }
    return options | {"where": where}


def public_notes(roster: Roster) -> list[str]:
    """Return what became of the input's rows, and the notes on the input without their examples."""
    fates = "; ".join(f"{count:,} {phrase}" for phrase, count in roster.origin.accounting.items())
    notes = (reworded_message(roster, note) for note in roster.notes if note.code != "predictors")
    return [f"Input rows: {fates}.", *dict.fromkeys(note.text for note in notes)]


def shared_widely(roster: Roster, min_students: int) -> Bool[np.ndarray, " fixed"]:
    """Return whether each fixed effect rests on enough students to be shown.

    The coefficient of a rare category would give away the scores of its few students.
    """
    counts = [_count_students(roster.scores, roster.fixed.x)] if len(roster.scores) else []
    if roster.events is not None:
        counts.append(_count_students(roster.events, roster.events.x))
    return np.concatenate(counts) >= max(min_students, 2)


def _count_students(rows: Sittings, x: FixedColumns) -> Int[np.ndarray, " fixed"]:
    """Count for each column of `x` the students who have a row in which it is not zero."""
    # The indicators of cells are held as one code a row, which is -1 for a row in no cell.
    n_codes = x.n_cells + 1
    pairs = distinct(rows.student * n_codes + x.cell + 1)
    in_cells = np.bincount(pairs % n_codes, minlength=n_codes)[1:]
    # The other columns are sparse. A student's rows are adjacent, and so can be merged into one.
    bounds = np.append(np.flatnonzero(np.diff(rows.student, prepend=-1)), len(rows))
    entries = (np.ones(x.rest.nnz, bool), x.rest.indices.copy(), x.rest.indptr[bounds])
    by_student = sparse.csr_array(entries, (len(bounds) - 1, x.rest.shape[1]))
    by_student.sum_duplicates()
    counts = np.empty(x.shape[1], int)
    counts[x.places] = np.append(in_cells, by_student.count_nonzero(0))
    return counts
