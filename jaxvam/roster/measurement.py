"""How exact each score is: its standard error of measurement, or its precision weight."""

from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxvam.data.rows import Observations
from jaxvam.data.tests import Tests
from jaxvam.errors import DataError, Message
from jaxvam.options.reading import ReadOptions
from jaxvam.roster.formula.parse import Formula
from jaxvam.roster.keys import RowMask, RowValues
from jaxvam.roster.roster import Roster
from jaxvam.tables.numeric import read_numbers
from jaxvam.tables.table import Table, count_of, listing

LEAST_SCORES = 10  # of a test, for its variance to be judged
BEYOND_CHANCE = 3.0  # in standard errors


def read_errors(table: Table, is_scored: RowMask, formula: Formula, column: str) -> RowValues:
    """Read the column of errors, with NaN where it is blank."""
    if formula.left is not None:
        raise DataError(
            "error= is on the scale of the scores' column, and the formula's left side changes "
            "that scale. Give reliability= instead, or make both columns beforehand.",
            code="bad-error",
        )
    errors = read_numbers(table, table.role("error", column))
    is_missing = np.isnan(errors[is_scored]).all()
    if np.any(is_faulty := is_scored & (is_missing | (errors < 0))):
        raise DataError(
            f"The error in column {column!r} is missing or negative on {table.where(is_faulty)}. "
            "Give every score a standard error of 0 or more, or use reliability=.",
            code="bad-error",
        )
    return errors


def read_precisions(table: Table, is_scored: RowMask, column: str) -> RowValues:
    """Read the column of precision weights. Every score needs one above 0."""
    weights = read_numbers(table, table.role("precision", column))
    if np.any(is_faulty := is_scored & ~(weights > 0)):
        raise DataError(
            f"The weight in column {column!r} is missing, 0 or negative on "
            f"{table.where(is_faulty)}. Give every score a weight above 0, and leave blank a score "
            "that is not to count.",
            code="bad-error",
        )
    return weights


def measurement_errors(
    tests: Tests, scores: Observations, values: pd.DataFrame, formula: Formula, options: ReadOptions
) -> Float[np.ndarray, " scores"]:
    """Return each score's error on the scale of `scores.y`. `values` has the columns as read."""
    test = tests.number(scores)

    def over_test(statistic: str, column: np.ndarray) -> Float[np.ndarray, " scores"]:
        return pd.Series(column).groupby(test).transform(statistic).fillna(0).to_numpy()

    variance = over_test("var", scores.y)
    if options.error is None:
        return np.sqrt((1 - _reliabilities(options, tests))[scores.subject] * variance)
    errors = values[options.error].to_numpy()
    as_read = over_test("var", values[formula.responses[0]].to_numpy())
    mean_square = over_test("mean", errors**2)
    n_scores = np.bincount(test)[test]
    # The scores of a small test may lie close together by chance.
    at_most = as_read * np.exp(BEYOND_CHANCE * np.sqrt(2 / n_scores))
    is_too_large = (mean_square >= at_most) & (n_scores >= LEAST_SCORES)
    if is_too_large.any():
        raise DataError(
            f"The errors in column {options.error!r} are too large: they exceed the deviation of "
            f"the scores of {tests.name(test[is_too_large][0])}. Give standard errors, not "
            "variances, on the scores' scale.",
            code="bad-error",
        )
    return errors * np.sqrt(np.divide(variance, as_read, out=np.ones(len(test)), where=as_read > 0))


def with_blank_errors_filled(table: Table, roster: Roster, is_for_ratings: bool) -> Roster:
    """Give each score without an error the usual one of its test, with a warning.

    A test with few errors has no usual one. The ratings model finds its own for such a test, and
    any other model refuses it.
    """
    tests, column = roster.tests, roster.options.error
    filled = {}
    for name, scores in (("observations", roster.observations), ("starts", roster.starts)):
        if scores is None or scores.error is None or not np.any(blank := np.isnan(scores.error)):
            continue
        test = tests.number(scores)
        is_bare = 2 * tests.total(scores, blank).ravel() >= tests.count(scores).ravel()
        if is_bare[test].any() and not is_for_ratings:
            raise DataError(
                f"The error in column {column!r} is missing for half or more of the scores of "
                f"{tests.name(test[is_bare[test]][0])}. Fill it in, or use reliability=.",
                code="bad-error",
            )
        blank &= ~is_bare[test]
        usual = pd.Series(scores.error).groupby(test).transform("median").to_numpy()
        filled[name] = replace(scores, error=np.where(blank, usual, scores.error))
        if blank.any():
            text = (
                f"The error in column {column!r} is missing for {count_of(blank.sum(), 'score')}. "
                "The median error of the same test stands in."
            )
            table.warnings.append(Message("missing-error", text))
    return replace(roster, **filled)  # type: ignore[arg-type]


def _reliabilities(options: ReadOptions, tests: Tests) -> Float[np.ndarray, " subjects"]:
    """Return `reliability=` for each subject, from one number, a mapping or a sequence."""
    reliability = options.reliability
    names = [] if tests.subjects is None else list(map(str, tests.subjects))
    if isinstance(reliability, float):
        return np.full(tests.n_subjects, reliability)
    if isinstance(reliability, dict) and names and set(reliability) == set(names):
        return np.array([reliability[name] for name in names])
    if isinstance(reliability, tuple) and len(reliability) == tests.n_subjects:
        return np.array(reliability)
    choice = f", or one for each of {listing(names, 20)}" if names else ""
    raise DataError(
        f"reliability={reliability!r} does not match the data's subjects. Give one number{choice}.",
        code="bad-option",
    )
