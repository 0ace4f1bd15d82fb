"""The Python side of the R package in r/, whose r/R/crossing.R is the other half of this file.

A column crosses as bytes in both directions. reticulate's own conversions lose NA and 64-bit
integers, and differ with its version and NumPy's.
"""

import datetime
import importlib
import inspect
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxvam.annotations import Json
from jaxvam.api.fit import Fit
from jaxvam.errors import DataError, FitWarning, require_choice
from jaxvam.tables.formats.r_frames import NA_INTEGER, RVector, nested_values, r_values

DOTS_AN_INCH = 144


@dataclass
class Handle:
    """An object that stays in Python, such as a fit, and to which R holds a reference."""

    target: Any


def call(owner: Handle | str, name: str, arguments: list, keywords: dict | list) -> Json:
    """Call a function of a module or a method of an object, or get one of its attributes.

    Returns:
        A dict with the "value" or the "error", and the "warnings", which R raises as its own.
    """
    reply: Json = {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FitWarning)
        try:
            member = getattr(_target(owner), name)
            if callable(member):
                member = _checked_call(member, _from_r(arguments), _from_r(keywords or {}))
            reply["value"] = _to_r(member)
        except DataError as error:
            reply["error"] = {"message": str(error), "code": error.code}
    reply["warnings"] = [
        {"message": str(warning.message), "code": getattr(warning.message, "code", "")}
        for warning in caught
        if not issubclass(warning.category, DeprecationWarning)
    ]
    return reply


def _checked_call(function: Callable, arguments: Sequence, keywords: Json) -> Any:
    """Call a function, and refuse wrong arguments with an error that lists the right ones."""
    signature = inspect.signature(function)
    try:
        signature.bind(*arguments, **keywords)
    except TypeError as error:
        raise DataError(
            f"{function.__name__}(): {error}. Its arguments are {', '.join(signature.parameters)}.",
            code="bad-option",
        ) from None
    if isinstance(keywords.get("cuts"), int | float):  # in R, one number is a vector too
        keywords = keywords | {"cuts": [keywords["cuts"]]}
    return function(*arguments, **keywords)


def vector_from_r(packed: Json) -> RVector:
    """Return the data frame or vector that `pack` in crossing.R has prepared."""
    kind = packed["kind"]
    if kind == "character":
        codes = np.frombuffer(packed["bytes"], np.int32)  # from 1, with 0 for NA
        values = r_values(kind, np.array([None, *packed["texts"]], object)[codes])
    elif "bytes" in packed:
        stored = np.frombuffer(packed["bytes"], np.float64 if kind == "double" else np.int32)
        values = r_values(kind, stored)
    else:
        values = nested_values(packed["length"])
    attributes = {
        name: vector_from_r(attribute).values.tolist()
        for name, attribute in (packed["attributes"] or {}).items()
    }
    return RVector(values, attributes, list(map(vector_from_r, packed.get("columns", ()))))


def members(owner: Handle) -> list[str]:
    return [name for name in dir(owner.target) if not name.startswith("_")]


def is_method(owner: Handle, name: str) -> bool:
    return callable(getattr(type(owner.target), name, None))


def text(owner: Handle) -> str:
    return str(owner.target)


def fixed_covariance(fit: Fit) -> pd.DataFrame:
    """Return the covariance of the fixed effects that their standard errors come from."""
    terms = fit._record.roster.term_names
    return pd.DataFrame(fit._record.estimates.beta_cov, terms, terms)


def picture(name: str, width: float, height: float, *arguments: Any, **keywords: Any) -> Json:
    """Draw one of `jaxvam.plots` at a size in inches, and return its pixels as RGBA bytes."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    from jaxvam import plots

    require_choice("which", name, plots.__all__)
    canvas = FigureCanvasAgg(Figure((width, height), DOTS_AN_INCH, layout="constrained"))
    _checked_call(getattr(plots, name), arguments, keywords | {"ax": canvas.figure.subplots()})
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())
    return {"bytes": bytearray(pixels.tobytes()), "height": len(pixels)}


def _target(owner: Handle | str) -> Any:
    return importlib.import_module(owner) if isinstance(owner, str) else owner.target


def _from_r(value: Any) -> Any:
    """Return an argument from R as jaxvam's functions take it."""
    if isinstance(value, Handle):
        return value.target
    if isinstance(value, dict):
        return {key: _from_r(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_from_r(item) for item in value]
    # R writes 2 for 2.0.
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _to_r(value: Any) -> Json:
    """Return a result as a dict, whose "kind" tells `from_python` in crossing.R how to read it."""
    if isinstance(value, pd.DataFrame):
        is_keyed = any(value.index.names) and value.columns.inferred_type == "string"
        table = value.reset_index(allow_duplicates=True) if is_keyed else value
        columns = [_column(column) for _, column in table.items()]
        rows = None if is_keyed else _names(value.index)
        return {"kind": "frame", "names": _labels(table.columns), "columns": columns, "rows": rows}
    if isinstance(value, pd.Series):
        return _column(value) | {"names": _names(value.index)}
    if isinstance(value, Mapping):
        names = ["all" if key is None else str(key) for key in value]
        return {"kind": "list", "names": names, "items": list(map(_to_r, value.values()))}
    if type(value) in (list, tuple):
        if all(isinstance(item, str) for item in value):
            return _column(pd.Series(list(map(str, value)), dtype=object))
        return {"kind": "list", "items": list(map(_to_r, value))}
    if value is None or isinstance(value, bytearray):
        return {"kind": "plain", "value": value}
    if isinstance(value, str | int | float | np.generic | datetime.date):
        return _column(pd.Series([str(value) if isinstance(value, str) else value]))
    return {"kind": "object", "handle": Handle(value), "class": type(value).__name__}


def _labels(index: pd.Index) -> list[str]:
    return [" ".join(map(str, item)) if isinstance(item, tuple) else str(item) for item in index]


def _names(index: pd.Index) -> list[str] | None:
    """Return an index as R's names, or None if it only numbers the rows."""
    return None if isinstance(index, pd.RangeIndex) else _labels(index)


def _column(column: pd.Series) -> Json:
    """Return a column as the bytes of an R vector. Text and dates go as codes into their levels."""
    if column.dtype == "category":
        column = column.astype(object)
    kind = pd.api.types.infer_dtype(column, skipna=True)
    is_missing = column.isna().to_numpy()

    def packed(kind: str, values: np.ndarray, **more: Any) -> Json:
        return {"kind": kind, "bytes": bytearray(values.tobytes()), **more}

    if kind in ("floating", "mixed-integer-float"):
        return packed("double", column.to_numpy(float, na_value=np.nan))
    if kind in ("integer", "boolean"):
        integers = column.to_numpy(np.int64, na_value=0)
        if abs(integers).max(initial=0) < -NA_INTEGER:
            return packed(kind, np.where(is_missing, NA_INTEGER, integers).astype(np.int32))
        return packed("integer64", np.where(is_missing, np.iinfo(np.int64).min, integers))
    codes, labels = pd.factorize(column)
    codes = np.where(codes < 0, NA_INTEGER, codes + 1).astype(np.int32)
    return packed("date" if kind == "date" else "text", codes, levels=_labels(labels))
