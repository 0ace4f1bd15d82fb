"""A formula evaluated: the scores and the fixed-effect matrix X, for a fit's rows or new ones."""

from __future__ import annotations

import contextlib
import itertools
import math
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import sparse

from jaxvam.annotations import Json
from jaxvam.data.fixed_columns import FixedColumns
from jaxvam.errors import DataError
from jaxvam.roster.formula.alone import refuse_wide_terms, require_narrow, row_bound
from jaxvam.roster.formula.covariates import Level, as_level
from jaxvam.roster.formula.parse import Formula, factors, first_line, quoted
from jaxvam.roster.keys import RowValues

if TYPE_CHECKING:
    from formulaic import ModelSpec, SimpleFormula

# A column of X as a product of factors. Each is [covariate, level], with None for a number's level.
Product = list[list]
Matrix = Float[np.ndarray, "rows places"]


class Regression(NamedTuple):
    """The scores and their X."""

    y: Float[np.ndarray, " scores"]
    x: FixedColumns
    names: list[str]  # of the columns of X
    encoding: Json  # the keys of `formula.encoding` that X has settled
    factors: list[frozenset[str]]  # for each column, the factors of its term


def build_regression(formula: Formula, values: pd.DataFrame) -> Regression:
    """Evaluate the formula on the scores' `values`, whose unused categories it drops in place."""
    levels: dict[str, list[Level] | None] = dict.fromkeys(formula.covariates)
    for name in formula.covariates:
        if isinstance(values[name].dtype, pd.CategoricalDtype):
            column = values[name].cat
            if not np.bincount(column.codes, minlength=len(column.categories)).all():
                values[name] = column.remove_unused_categories()
            levels[name] = values[name].cat.categories.tolist()
    encoding: Json = {"responses": formula.responses, "covariates": levels}
    if formula.right is None:
        return _test_means(formula, values, encoding)
    state: Json = {}  # what center(), poly() and the like learn
    with _evaluating(formula):
        refuse_wide_terms(formula, values)
        y = response(formula, values, state)
        matrix, spec = _evaluate(formula.right, values, state, {})
        encoding["row_bound"] = row_bound(formula, values, state)
    names = [str(name) for name in spec.column_names]
    require_narrow(len(names), f"The formula {formula.text!r} makes")
    encoding["categories"] = {
        factor: [as_level(level) for level in learnt["categories"]]
        for factor, (_, learnt) in spec.encoder_state.items()
        if "categories" in learnt
    }
    encoding["products"] = _products(formula, spec, encoding["categories"])
    encoding["transforms"] = _to_json(state)
    encoding["is_score_computed"] = formula.left is not None
    bounds = itertools.pairwise(matrix.indptr)
    entries = [(matrix.indices[start:stop], matrix.data[start:stop]) for start, stop in bounds]
    terms = [term for term, places in spec.term_indices.items() for _ in places]
    of_terms = [frozenset(factor.expr for factor in factors([term])) for term in terms]
    return Regression(y, FixedColumns.from_entries(len(y), entries), names, encoding, of_terms)


def _test_means(formula: Formula, values: pd.DataFrame, encoding: Json) -> Regression:
    """Return the default regression, which has a mean for each test that has scores."""
    levels = encoding["covariates"]
    shape = [len(levels[name]) for name in levels]
    test = np.ravel_multi_index([values[name].cat.codes for name in levels], shape)
    is_used = np.bincount(test, minlength=math.prod(shape)) > 0
    tests = itertools.product(*([[name, level] for level in levels[name]] for name in levels))
    products = [list(product) for product in itertools.compress(tests, is_used)]
    names = [":".join(f"C({quoted(name)})[{level}]" for name, level in p) for p in products]
    encoding |= {"products": products, "is_default": True, "row_bound": [], "categories": {}}
    x = FixedColumns.of_cells((is_used.cumsum() - 1).astype(np.int32)[test], len(names))
    return Regression(response(formula, values), x, names, encoding, [frozenset()] * len(names))


def response(formula: Formula, values: pd.DataFrame, state: Json | None = None) -> RowValues:
    """Return the formula's left side. Its transforms use, or add to, any `state` that is given."""
    if formula.left is None:
        return values[formula.responses[0]].to_numpy(float)
    with _evaluating(formula):
        y, _ = _evaluate(formula.left, values, {} if state is None else state, {})
        if y.shape[1] != 1:
            raise ValueError("its left side must be one numeric score")
    return y.toarray()[:, 0]


def multiply_out(products: list[Product], values: pd.DataFrame) -> Matrix:
    """Return X for new rows, from columns that are plain products. No formula is run."""
    x = np.ones((len(values), len(products)))
    for place, product in enumerate(products):
        for name, level in product:
            x[:, place] *= (values[name] if level is None else values[name] == level).to_numpy()
    return x


def evaluate_again(
    formula: Formula, encoding: Json, values: pd.DataFrame
) -> tuple[RowValues, Matrix]:
    """Run the formula on new rows, with the fit's levels and transforms, and return y and X."""
    state = _from_json(encoding["transforms"])
    with _evaluating(formula):
        x, _ = _evaluate(formula.right, values, state, encoding["categories"])
    if encoding["is_score_computed"]:
        return response(formula, values, state), x.toarray()
    return values[encoding["responses"][0]].to_numpy(float), x.toarray()


def unrepeatable(formula: Formula, encoding: Json, values: pd.DataFrame) -> list[str]:
    """Return the factors that depend on other rows, as the fit's rows or these new ones show."""
    if encoding["row_bound"]:
        return encoding["row_bound"]
    # A single new row could not show it, so each gets a made-up neighbour.
    neighbours = values.assign(**dict((1.001 * values.select_dtypes(float) + 0.001).items()))
    for rows in (pd.concat([values, neighbours]), values):
        with contextlib.suppress(Exception):  # a made-up row may lie outside a spline's range
            return row_bound(formula, rows, _from_json(encoding["transforms"]))
    return []


@contextlib.contextmanager
def _evaluating(formula: Formula) -> Iterator[None]:
    """Turn whatever goes wrong while the formula is run into a refusal that quotes it."""
    from formulaic.errors import DataMismatchWarning

    try:
        # Values that are not finite are reported afterwards, with their rows.
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            yield
    except DataError:
        raise
    except Exception as error:  # a formula is code, and may raise anything
        raise DataError(
            f"The formula {formula.text!r} cannot be evaluated: {first_line(error)}. "
            "Correct it, or compute the covariate as a column of the data.",
            code="bad-formula",
        ) from error


def _evaluate(
    terms: SimpleFormula, values: pd.DataFrame, state: Json, categories: dict[str, list[Level]]
) -> tuple[sparse.csc_array, ModelSpec]:
    """Return the terms' columns and formulaic's account of them, and update `state`."""
    from formulaic import ModelSpec
    from formulaic.parser.types import Factor

    kind = Factor.Kind.CATEGORICAL
    spec = ModelSpec(
        formula=terms,
        na_action="ignore",  # type: ignore[arg-type]
        output="sparse",
        transform_state=state,
        encoder_state={name: (kind, {"categories": categories[name]}) for name in categories},
    )
    matrix = spec.get_model_matrix(values, context={})
    spec = matrix.model_spec
    state.update(spec.transform_state)
    if not spec.column_names:
        return sparse.csc_array((len(values), 0)), spec
    columns = sparse.csc_array(matrix.__wrapped__, dtype=float)
    columns.eliminate_zeros()
    return columns, spec


def _products(formula: Formula, spec: ModelSpec, categories: Json) -> list[Product] | None:
    """Return each column of X as a `Product`, or None if the formula computes anything else."""
    if formula.left is not None:
        return None
    products = []
    for part in (part for term in spec.structure for part in term.scoped_terms):
        choices = []
        for scoped in part.factors:
            factor = scoped.factor.expr
            if factor not in formula.plain_factors or part.scale != 1:
                return None
            levels = categories.get(factor, [None])[1 if scoped.reduced else 0 :]
            choices.append([[formula.plain_factors[factor], level] for level in levels])
        # formulaic lets the first factor vary fastest.
        products += [list(chosen[::-1]) for chosen in itertools.product(*choices[::-1])]
    return products if len(products) == len(spec.column_names) else None


def _to_json(value: object) -> object:
    """Return a transform's state as JSON, with tags on arrays, and on dicts for their int keys."""
    if isinstance(value, dict):
        return {"dict": [[as_level(key), _to_json(item)] for key, item in value.items()]}
    if isinstance(value, np.ndarray | pd.Series):
        return {"array": value.tolist()}
    if isinstance(value, list | tuple):
        return [_to_json(item) for item in value]
    return None if value is None else as_level(value)


def _from_json(value: object) -> Any:
    if isinstance(value, list):
        return [_from_json(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return np.array(value["array"])
    return {key: _from_json(item) for key, item in value["dict"]}
