"""A formula's factors, each evaluated alone: how wide it is, and whether it reads other rows.

A *factor* is formulaic's word for one expression in a term, such as `C(year)` in `C(year):age`.
"""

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
    """Refuse a formula with too many columns, before any of its indicators take up memory."""
    sizes = {factor.expr: _size(factor, values) for factor in factors(formula.right)}
    at_least = 0
    for term in formula.right or ():
        of_term = [sizes[factor.expr] for factor in factors([term])]
        require_narrow(math.prod(width for width, _ in of_term), f"The term {term} makes")
        at_least += math.prod(width - is_categorical for width, is_categorical in of_term)
    require_narrow(at_least, f"The formula {formula.text!r} makes at least")


def require_narrow(n_columns: int, opening_words: str) -> None:
    if n_columns > MAX_FIXED_EFFECTS:
        raise DataError(
            f"{opening_words} {n_columns:,} fixed-effect columns, and the limit is "
            f"{MAX_FIXED_EFFECTS}. An ID does not belong in the formula: students and teachers "
            "have effects already, and schools can have them through groups=. Otherwise merge "
            "categories, or drop an interaction.",
            code="too-large",
        )


def row_bound(formula: Formula, values: pd.DataFrame, state: Json) -> list[str]:
    """Return the factors, such as `x.rank()`, that give a row another value when it is alone.

    center() and its like are not among them, because they take what they learnt from `state`.
    """
    computed = (f for f in factors(formula.right) if f.expr not in formula.plain_factors)
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        return [factor.expr for factor in computed if _reads_other_rows(factor, values, state)]


def _reads_other_rows(factor: Factor, values: pd.DataFrame, state: Json) -> bool:
    """Tell whether any of a few rows, evaluated alone, differs from its value among all rows."""

    def evaluated(rows: pd.DataFrame) -> pd.DataFrame:
        value = _evaluate(factor, rows.reset_index(drop=True), copy.deepcopy(state))
        value = getattr(value, "__wrapped__", value)
        return pd.DataFrame(value if isinstance(value, dict) else np.atleast_1d(value))

    together = evaluated(values)
    # A threshold or a cap shows only on the rows beyond it, so the extremes are tried.
    tried = {0, len(values) // 2, len(values) - 1}
    for _, column in [*values.items(), *together.items()]:
        ranks = column.to_numpy() if column.dtype.kind == "f" else pd.factorize(column)[0]
        tried |= {int(ranks.argmin()), int(ranks.argmax())}
    expected = together.iloc[sorted(tried)].reset_index(drop=True)
    try:
        rows = [evaluated(values.iloc[[row]]) for row in sorted(tried)]
        alone = pd.concat(rows, ignore_index=True)
        pd.testing.assert_frame_equal(alone, expected, check_dtype=False, rtol=1e-9, atol=1e-12)
    except Exception:  # it differs, or cannot be computed from one row at all
        return True
    return False


def _evaluate(factor: Factor, values: pd.DataFrame, state: Json) -> Any:
    from formulaic import ModelSpec
    from formulaic.materializers import PandasMaterializer
    from formulaic.utils.stateful_transforms import stateful_eval

    if factor.eval_method.value == "lookup":
        return values[factor.expr]
    context = PandasMaterializer(values).layered_context
    return stateful_eval(factor.expr, context, {}, state, ModelSpec(formula=[]))  # type: ignore[arg-type]


def _size(factor: Factor, values: pd.DataFrame) -> tuple[int, bool]:
    """Return how many levels or columns a factor has, and whether it is categorical."""
    value = _evaluate(factor, values, {})
    metadata = getattr(value, "__formulaic_metadata__", None)
    value = getattr(value, "__wrapped__", value)
    if isinstance(value, dict):
        return len(value), False
    if np.ndim(value) == 2:
        return np.shape(value)[1], False
    value = pd.Series(value)
    if value.dtype.kind == "O" or (metadata and metadata.kind.value == "categorical"):
        return value.nunique(), True
    return 1, False
