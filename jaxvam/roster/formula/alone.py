"""A formula's factors, each evaluated alone: how wide it is, and whether it reads other rows."""

from __future__ import annotations

import copy
import math
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxvam.annotations import Json
from jaxvam.errors import DataError
from jaxvam.limits import MAX_FIXED_EFFECTS
from jaxvam.roster.formula.parse import Formula, factors

if TYPE_CHECKING:
    from formulaic.parser.types import Factor


def refuse_wide_terms(formula: Formula, values: pd.DataFrame) -> None:
    """Count the columns from each factor's levels, before any indicator is made."""
    sizes = {factor.expr: _size(factor, values) for factor in factors(formula.right)}
    at_least = 0
    for term in formula.right or ():
        own = [sizes[factor.expr] for factor in term.factors if factor.expr in sizes]
        spanned = math.prod(width for width, _ in own)
        if spanned > MAX_FIXED_EFFECTS:
            raise too_wide(f"The term {term} makes", spanned)
        at_least += math.prod(width - is_categorical for width, is_categorical in own)
    if at_least > MAX_FIXED_EFFECTS:
        raise too_wide(f"The formula {formula.text!r} makes at least", at_least)


def too_wide(subject: str, count: int) -> DataError:
    return DataError(
        f"{subject} {count:,} fixed-effect columns, and the limit is {MAX_FIXED_EFFECTS}. An ID "
        "does not belong in the formula: students and teachers have effects already, and schools "
        "can have them through groups=. Otherwise merge categories, or drop an interaction.",
        code="too-large",
    )


def row_bound(formula: Formula, values: pd.DataFrame, state: Json) -> list[str]:
    """The factors that give a row another value alone than among the others.

    `state` is what center() and its like have learnt, with which they pass.
    """
    computed = [each for each in factors(formula.right) if each.expr not in formula.plain_factors]
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        return [each.expr for each in computed if _reads_other_rows(each, values, state)]


def _reads_other_rows(factor: Factor, values: pd.DataFrame, state: Json) -> bool:
    def evaluated(rows: pd.DataFrame) -> pd.DataFrame:
        value = _value(factor, rows.reset_index(drop=True), copy.deepcopy(state))
        value = getattr(value, "__wrapped__", value)
        return pd.DataFrame(value if isinstance(value, dict) else np.atleast_1d(value))

    whole = evaluated(values)
    # A threshold or a cap shows only on the rows beyond it, so the extremes are tried.
    tried = {0, len(values) // 2, len(values) - 1}
    for _, column in [*values.items(), *whole.items()]:
        order = column if column.dtype.kind == "f" else pd.factorize(column)[0]
        tried |= {int(np.argmin(np.asarray(order))), int(np.argmax(np.asarray(order)))}
    try:
        alone = pd.concat([evaluated(values.iloc[[row]]) for row in sorted(tried)])
        pd.testing.assert_frame_equal(
            alone.reset_index(drop=True), whole.iloc[sorted(tried)].reset_index(drop=True),
            check_dtype=False, rtol=1e-9, atol=1e-12,
        )  # fmt: skip
    except Exception:  # it differs, or cannot be computed from one row at all
        return True
    return False


def _value(factor: Factor, values: pd.DataFrame, state: Json) -> Any:
    from formulaic import ModelSpec
    from formulaic.materializers import PandasMaterializer
    from formulaic.utils.stateful_transforms import stateful_eval

    if factor.eval_method.value == "lookup":
        return values[factor.expr]
    context = PandasMaterializer(values).layered_context
    return stateful_eval(factor.expr, context, {}, state, ModelSpec(formula=[]))  # type: ignore[arg-type]


def _size(factor: Factor, values: pd.DataFrame) -> tuple[int, bool]:
    """How many levels or columns a factor has, and whether it is categorical."""
    value = _value(factor, values, {})
    marked = getattr(value, "__formulaic_metadata__", None)
    value = getattr(value, "__wrapped__", value)
    if isinstance(value, dict):
        return len(value), False
    if np.ndim(value) == 2:
        return np.shape(value)[1], False
    value = pd.Series(value)
    if value.dtype.kind == "O" or (marked and marked.kind.value == "categorical"):
        return value.nunique(), True
    return 1, False
