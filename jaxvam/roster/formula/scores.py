"""The scores that the model is fitted to: the formula's left side, checked and put on its scale."""

import numpy as np
from jaxtyping import Float

from jaxvam.data.rows import Sittings
from jaxvam.data.tests import Tests
from jaxvam.errors import DataError, Message, Private
from jaxvam.roster.duplicates import Scores
from jaxvam.roster.formula.estimable import require_finite
from jaxvam.roster.formula.matrix import response
from jaxvam.roster.formula.parse import Formula
from jaxvam.roster.formula.standardize import standardize
from jaxvam.tables.numeric import LARGEST
from jaxvam.tables.table import Table


def checked_scores(
    table: Table, formula: Formula, scores: Scores, tests: Tests, rows: Sittings, scale: str | None
) -> Float[np.ndarray, " scores"]:
    """Return the formula's left side for these `scores`, on the `scale` of `standardize=`.

    `rows` has each score's test. Scores that do not vary are refused, and odd ones are warned of.
    """
    column = formula.responses[0]
    y = response(formula, scores.values)
    require_finite(table, y[:, None], ["the score"], scores.row)
    if np.all((y == y.min()) | (y == y.max())):
        text = (
            f"Column {column!r} has only two values, and a score is taken to be normal. For a yes "
            f"or a no, give outcome={column!r} (--outcome), with score=None if there are no scores."
        )
        table.warnings.append(Message("two-valued-score", text))
    for subject, stage in np.ndindex(tests.shape[:2]):
        is_chosen = (rows.subject == subject) & (rows.stage == stage)
        name = f"{tests.stage_word} {tests.stages[stage]}"
        name += "" if tests.subjects is None else f" {tests.subjects[subject]}"
        _check_stage(table, y[is_chosen], scores.row[is_chosen], name, column)
    return y if scale is None else standardize(table, y, tests.number(rows), scale)


def _check_stage(table: Table, y: np.ndarray, row: np.ndarray, name: str, column: str) -> None:
    """Check that the scores of one stage and subject, with a `name` like "grade 3 math", vary."""
    if len(y) == 1:
        text = f"{name[0].upper()}{name[1:]} has a single score"
        action = f", which cannot give its variance. Check that row's {name.split()[0]}."
        example = Private(f" ({table.where(row)})")
        table.warnings.append(Message("single-score", text, example, action))
    elif len(y) and np.ptp(y) <= 1 / LARGEST:
        raise DataError(
            f"Every score of {name} in column {column!r} is {y[0]:g} ({table.where(row)}). Check "
            "that it is the column of scores. If there was no test, leave those scores blank.",
            code="bad-scores",
        )
