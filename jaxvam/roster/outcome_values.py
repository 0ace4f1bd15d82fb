"""The column of `outcome=`, read as a yes or a no for each student, or as a number."""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxvam.errors import DataError, Message, Private
from jaxvam.options.overruling import refusal
from jaxvam.options.parsing import id_title
from jaxvam.options.reading import ReadOptions
from jaxvam.roster.guards.wild import CODE, are_wild
from jaxvam.roster.keys import Cells, require_filled
from jaxvam.tables.ids import as_text, distinct
from jaxvam.tables.numeric import MISSING, not_numbers, parse_numbers
from jaxvam.tables.spoilt import refuse_error_cells
from jaxvam.tables.table import Table, count_of, listing

YES = ("yes", "y", "true", "t", "pass", "passed", "p", "met", "proficient", "graduated")
NO = ("no", "n", "false", "f", "fail", "failed", "no pass", *(f"not {word}" for word in YES[5:]))
# A yes or a no may have this many other codes beside it, or others on this share of its rows.
MOST_CODES, MOST_STRAYS = 5, 0.1

ByRow = Float[np.ndarray, " rows"]


def read_outcomes(
    table: Table, keys: Cells, options: ReadOptions
) -> tuple[Float[np.ndarray, " students"], bool]:
    """Return each student's outcome, from any or all of their rows, and whether it is a number.

    A yes is 1 and a no is 0. An outcome that is not known is NaN.
    """
    column = table.role("outcome", str(options.outcome))
    values, is_number = _read_cells(table, column)
    is_known = ~np.isnan(values)
    student, students = keys.student
    require_filled(table, student, is_known, id_title(options.student), "a student")
    least, most = np.full((2, len(students)), np.nan)
    np.fmin.at(least, student[is_known], values[is_known])
    np.fmax.at(most, student[is_known], values[is_known])
    if len(with_two := np.flatnonzero(most - least > 1e-12 * abs(most))):
        fault = "has different values" if is_number else "is both yes and no"
        raise DataError(
            f"The outcome in column {column.name!r} {fault} for "
            f"{count_of(len(with_two), 'student')}, such as {listing(students[with_two[:1]])} on "
            f"{table.where(is_known & (student == with_two[0]))}. A student has one outcome: "
            "give it alike on each of their rows, or leave the others blank.",
            code="bad-outcome",
        )
    if is_number:
        oddity = _odd_numbers(table, str(column.name), values, most[~np.isnan(most)])
        if oddity and oddity.code not in options.accept:
            raise refusal(oddity)
        table.warnings += [oddity] if oddity else []
    return most, is_number


def _read_cells(table: Table, column: pd.Series) -> tuple[ByRow, bool]:
    """Return each row's outcome, and whether the column is one of numbers."""
    codes, labels = distinct(table, column)
    spellings = [as_text(label) for label in labels]
    refuse_error_cells(table, str(column.name), codes, spellings)
    words = pd.Index([text.casefold() for text in spellings] + [None], object)
    is_yes = words.isin(YES)[codes]
    is_word = is_yes | words.isin(NO)[codes]
    is_blank = words.isin(MISSING)[codes] | (codes < 0)
    numbers, unread = parse_numbers(table, column.mask(is_word | is_blank))
    is_numeral = ~np.isnan(numbers)
    if is_numeral.sum() > is_word.sum() and _is_a_scale(numbers[is_numeral]):
        if np.any(unread | is_word):
            raise not_numbers(table, column, unread | is_word, "")
        return numbers, True
    values = np.where(is_word, is_yes, numbers)
    if np.any(is_other := ~(is_blank | np.isin(values, (0, 1)))):
        raise DataError(
            f"The outcome in column {column.name!r} must be a yes or a no, but has "
            f"{listing(column[is_other].unique())} on {table.where(is_other)}. Write Yes and No, "
            "Pass and Fail, TRUE and FALSE, or 1 and 0, and leave it blank where it is not known. "
            "An outcome is taken for a number only if it has at least three values, beside any "
            "codes, and no units or signs of currency.",
            code="bad-outcome",
        )
    return values, False


def _is_a_scale(numbers: Float[np.ndarray, " n"]) -> bool:
    """Tell a true number from a yes or a no in disguise: one coded 1 and 2, or with a 9 or -99."""
    values = np.unique(numbers)
    if len(values) == 1:  # a constant is refused later, as a number or as a yes or a no
        return values[0] not in (0, 1)
    small = values[(values >= 0) & (values <= 3)]
    if small.tolist() in ([0, 1], [1, 2]):  # a true scale would mostly go on to 2 or 3
        share_of_others = float(np.mean(~np.isin(numbers, small)))
        return len(values) - 2 > MOST_CODES and share_of_others > MOST_STRAYS
    answers = values[(values == 0) | ~_look_like_codes(values)]
    return len(answers) > 2 or len(values) > MOST_CODES


def _look_like_codes(values: Float[np.ndarray, " n"]) -> Bool[np.ndarray, " n"]:
    return np.array([CODE.fullmatch(f"{value:.15g}") is not None for value in values], bool)


def _odd_numbers(
    table: Table, column: str, by_row: ByRow, outcomes: Float[np.ndarray, " known"]
) -> Message | None:
    """Tell of any values that seem to be codes. A long tail, such as earnings have, is no fault."""
    values = np.unique(outcomes)
    negative = values[values < 0]
    codes = np.unique(outcomes[are_wild(outcomes)])
    codes = codes[_look_like_codes(codes)]
    # Among earnings, -99 lies near the others. It stands out only by its sign.
    if -1 not in negative and _look_like_codes(negative).all():
        codes = np.union1d(codes, negative)
    if len(codes):
        is_code = np.isin(by_row, codes)
        text = f"The outcome in column {column!r} has values that lie apart and look like codes"
        shown = ", ".join(f"{code:.15g}" for code in codes)
        examples = Private(f" ({shown} on {table.where(is_code)})")
        remedy = ". If they mean that it is not known, leave them blank."
        return Message("odd-outcome", text, examples, remedy)
    if len(values) == 3:
        text = (
            f"The outcome in column {column!r} has only three values. "
            "If it is a yes or a no, write 1 and 0, and leave it blank where it is not known."
        )
        return Message("odd-outcome", text)
    return None
