"""The fixed-effect matrix, and the plain JSON from which it can be built again.

The JSON, which is `Roster.encoding`, has these keys:

    responses    the columns on the formula's left
    covariates   {column: its levels, or null for numbers}
    year         the covariate that is the year, or null; so too `grade` and `subject`
    is_default   whether the columns are a mean for each cell that has scores
    aliases      null, or for each column that was dropped for an empty cell, by its place
                 among all, the weights of the other columns that gave it
    repeats      the places of columns that were dropped since the slopes of prior= give them
    products     per column, dropped or not, its factors as [column, level or null];
                 null if the formula needs evaluating
    transforms   what center(), poly() and the like learnt from the data
    row_bound    the factors that depend on other rows, if that was tested
    categories   {factor: its levels}
    slope_means  {column: the value that stands in for a missing one}
    slope_levels {column: its two categories}, for a slope that has no numbers
    after_slopes under prior=, the formula's columns that stand after the earlier scores'
    context      under prior=, the places of the slopes on `roster.context`'s columns
    derived      {prior() or class_mean(): its mean, which stands in for none; least; greatest}
    earlier_scores  the covariates that are a student's earlier score
    is_derived   whether the formula has prior() or class_mean()
"""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
import math
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxvam.annotations import Json
from jaxvam.data.fixed_columns import FixedColumns
from jaxvam.errors import DataError
from jaxvam.limits import MAX_FIXED_EFFECTS
from jaxvam.roster.formula.alone import refuse_wide_terms, row_bound, too_wide
from jaxvam.roster.formula.covariates import Level, plain
from jaxvam.roster.formula.parse import Formula, factors, first_line, quoted

if TYPE_CHECKING:
    from formulaic import ModelSpec, SimpleFormula
    from scipy import sparse

Product = list[list]  # a column's factors, each as [column, level or None]


class Regression(NamedTuple):
    y: Float[np.ndarray, " scores"]
    x: FixedColumns
    names: list[str]
    encoding: Json
    factors: list[frozenset[str]]  # of each column's term; empty for the default formula


def build_regression(formula: Formula, values: pd.DataFrame) -> Regression:
    levels: dict[str, list[Level] | None] = dict.fromkeys(formula.covariates)
    for name in formula.covariates:
        if isinstance(values[name].dtype, pd.CategoricalDtype):
            seen = np.bincount(values[name].cat.codes, minlength=len(values[name].cat.categories))
            if not seen.all():
                values[name] = values[name].cat.remove_unused_categories()
            levels[name] = values[name].cat.categories.tolist()
    encoding: Json = {"responses": formula.responses, "covariates": levels}
    if formula.right is None:
        return _cell_means(formula, values, encoding)
    state: Json = {}
    with _evaluating(formula):
        refuse_wide_terms(formula, values)
        y = _response(formula, values, state)
        matrix, spec = _evaluate(formula.right, values, state, {})
        encoding["row_bound"] = row_bound(formula, values, state)
    names = [str(name) for name in spec.column_names]
    if len(names) > MAX_FIXED_EFFECTS:
        raise too_wide(f"The formula {formula.text!r} makes", len(names))
    categories = {
        factor: [plain(level) for level in found["categories"]]
        for factor, (_, found) in spec.encoder_state.items()
        if "categories" in found
    }
    encoding |= {
        "products": _products(formula, spec, categories),
        "transforms": _to_json(state),
        "categories": categories,
    }
    bounds = itertools.pairwise(matrix.indptr)
    x = FixedColumns.from_entries(
        len(y), [(matrix.indices[a:b], matrix.data[a:b]) for a, b in bounds]
    )
    of_columns = [
        frozenset(factor.expr for factor in factors([term]))
        for term, places in spec.term_indices.items()
        for _ in places
    ]
    return Regression(y, x, names, encoding, of_columns)


def _cell_means(formula: Formula, values: pd.DataFrame, encoding: Json) -> Regression:
    levels = encoding["covariates"]
    shape = [len(each) for each in levels.values()]
    cell = np.ravel_multi_index([values[name].cat.codes for name in levels], shape)
    is_used = np.bincount(cell, minlength=math.prod(shape)) > 0
    every = itertools.product(*([[name, level] for level in own] for name, own in levels.items()))
    products = [list(product) for product in itertools.compress(every, is_used)]
    names = [":".join(f"C({quoted(name)})[{level}]" for name, level in each) for each in products]
    encoding |= {
        "products": products,
        "transforms": _to_json({}),
        "categories": {},
        "is_default": True,
    }
    cell = (is_used.cumsum() - 1).astype(np.int32)[cell]
    x = FixedColumns.of_cells(cell, len(names))
    return Regression(values[formula.responses[0]].to_numpy(float), x, names, encoding, [])


def multiply_out(products: list[Product], values: pd.DataFrame) -> Float[np.ndarray, "rows fixed"]:
    """Columns that are products of numbers and indicators. Nothing is evaluated."""
    x = np.ones((len(values), len(products)))
    for position, product in enumerate(products):
        for name, level in product:
            x[:, position] *= (values[name] if level is None else values[name] == level).to_numpy()
    return x


def evaluate_again(
    formula: Formula, encoding: Json, values: pd.DataFrame
) -> tuple[Float[np.ndarray, " rows"], Float[np.ndarray, "rows fixed"]]:
    """Scores and covariates of new rows, with the levels and transforms of the fit."""
    state = _from_json(encoding["transforms"])
    if formula.responses != encoding["responses"]:  # version 0.1 fitted y for y - x
        formula = dataclasses.replace(formula, responses=encoding["responses"], left=None)
    with _evaluating(formula):
        x, _ = _evaluate(formula.right, values, state, encoding["categories"])
        return _response(formula, values, state), x.toarray()


def unrepeatable(formula: Formula, encoding: Json, values: pd.DataFrame) -> list[str]:
    """The factors that depend on other rows, as the fit's rows showed or as these new ones do."""
    if found := encoding.get("row_bound"):
        return found
    numbers = values.select_dtypes(float)
    with_neighbours = pd.concat([values, values.assign(**dict((1.001 * numbers + 0.001).items()))])
    for rows in (with_neighbours, values):
        with contextlib.suppress(Exception):  # a made-up row may lie outside a spline's range
            return row_bound(formula, rows, _from_json(encoding["transforms"]))
    return []


def without_aliases(
    encoding: Json, x: Float[np.ndarray, "rows every"]
) -> tuple[Float[np.ndarray, "rows fixed"], Bool[np.ndarray, " rows"]]:
    """The columns that the fit kept, and which rows are in a cell that it has a mean for."""
    is_known = np.asarray(x.any(axis=1) | (not encoding.get("is_default")))
    aliases = encoding.get("aliases", [])
    for place, partners in aliases:
        implied = sum(weight * x[:, other] for other, weight in partners)
        is_known &= np.isclose(x[:, place], implied, atol=1e-6)
    return np.delete(x, dropped_places(encoding), axis=1), is_known


def dropped_places(encoding: Json) -> list[int]:
    return [place for place, _ in encoding.get("aliases", [])] + encoding.get("repeats", [])


@contextlib.contextmanager
def _evaluating(formula: Formula) -> Iterator[None]:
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
    from formulaic import ModelSpec
    from formulaic.parser.types import Factor
    from scipy import sparse

    spec = ModelSpec(
        formula=terms,
        na_action="ignore",  # type: ignore[arg-type]
        output="sparse",
        transform_state=state,
        encoder_state={
            factor: (Factor.Kind.CATEGORICAL, {"categories": levels})
            for factor, levels in categories.items()
        },
    )
    matrix = spec.get_model_matrix(values, context={})
    spec = matrix.model_spec
    state.update(spec.transform_state)
    if not spec.column_names:
        return sparse.csc_array((len(values), 0)), spec
    columns = sparse.csc_array(matrix.__wrapped__, dtype=float)
    columns.eliminate_zeros()
    return columns, spec


def response(formula: Formula, values: pd.DataFrame) -> Float[np.ndarray, " rows"]:
    if formula.left is None:  # which spares loading formulaic
        return _response(formula, values, {})
    with _evaluating(formula):
        return _response(formula, values, {})


def _response(formula: Formula, values: pd.DataFrame, state: Json) -> Float[np.ndarray, " rows"]:
    if formula.left is None:
        return values[formula.responses[0]].to_numpy(float)
    y, _ = _evaluate(formula.left, values, state, {})
    if y.shape[1] != 1:
        raise ValueError("its left side must be one numeric score")
    return y.toarray()[:, 0]


def _products(
    formula: Formula, spec: ModelSpec, categories: dict[str, list[Level]]
) -> list[Product] | None:
    if formula.left is not None:
        return None
    products = []
    for term in spec.structure:
        for part in term.scoped_terms:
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
    """Tag the containers that JSON would lose: poly() keeps dicts with integer keys."""
    if isinstance(value, dict):
        return {"dict": [[plain(key), _to_json(item)] for key, item in value.items()]}
    if isinstance(value, np.ndarray | pd.Series):
        return {"array": value.tolist()}
    if isinstance(value, list | tuple):
        return [_to_json(item) for item in value]
    return None if value is None else plain(value)


def _from_json(value: object) -> Any:
    if isinstance(value, list):
        return [_from_json(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return np.array(value["array"])
    return {key: _from_json(item) for key, item in value["dict"]}
