"""Users' IDs, years and row labels as JSON, so that they come back with their types."""

import datetime
import decimal
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxvam.annotations import Json, Label

# Labels that JSON has no type for are written as {tag: text}.
TAGGED: dict[str, tuple[type, Callable[[str], Label]]] = {
    "float": (float, float),
    "datetime": (datetime.datetime, pd.Timestamp),
    "date": (datetime.date, datetime.date.fromisoformat),
    "timedelta": (datetime.timedelta, pd.Timedelta),
    "decimal": (decimal.Decimal, decimal.Decimal),
}


def index_to_json(index: pd.Index) -> Json:
    """Return labels as strict JSON, with no NaN. A label of an unknown type becomes text."""
    if isinstance(index, pd.MultiIndex):
        levels = [index.get_level_values(level) for level in range(index.nlevels)]
        return {"kind": "multi", "levels": [index_to_json(level) for level in levels]}
    stored: Json = {"name": label_to_json(index.name)}
    if isinstance(index, pd.RangeIndex):
        return stored | {"kind": "range", "range": [index.start, index.stop, index.step]}
    if isinstance(index, pd.CategoricalIndex):
        return stored | {
            "kind": "categorical",
            "categories": index_to_json(index.categories),
            "ordered": bool(index.ordered),
            "codes": index.codes.tolist(),
        }
    if isinstance(index, pd.DatetimeIndex):  # ticks of `unit` since 1970, in UTC
        zone = None if index.tz is None else str(index.tz)
        ticks = index.asi8.tolist()
        return stored | {"kind": "datetime", "unit": index.unit, "zone": zone, "ticks": ticks}
    values = index.tolist()
    if not set(map(type, values)) <= {str, int}:
        values = [label_to_json(value) for value in values]
    # The default type of text differs between versions of pandas, so it is left to the reader.
    keeps_type = index.dtype.kind in "iufb" or isinstance(index, pd.PeriodIndex)
    dtype = str(index.dtype) if keeps_type or index.dtype == object else None
    return stored | {"kind": "values", "dtype": dtype, "values": values}


def index_from_json(stored: Json) -> pd.Index:
    """Return the labels that `index_to_json` wrote."""
    kind = stored["kind"]
    if kind == "multi":
        return pd.MultiIndex.from_arrays([index_from_json(level) for level in stored["levels"]])
    name = label_from_json(stored["name"])
    if kind == "range":
        return pd.RangeIndex(*stored["range"], name=name)
    if kind == "categorical":
        categories = index_from_json(stored["categories"])
        values = pd.Categorical.from_codes(stored["codes"], categories, stored["ordered"])
        return pd.CategoricalIndex(values, name=name)
    if kind == "datetime":
        ticks = np.array(stored["ticks"], np.int64).view(f"datetime64[{stored['unit']}]")
        index = pd.DatetimeIndex(ticks, name=name)
        return index.tz_localize("UTC").tz_convert(stored["zone"]) if stored["zone"] else index
    labels = stored["values"]
    if not {dict, list}.isdisjoint(map(type, labels)):
        labels = [label_from_json(label) for label in labels]
    return pd.Index(labels, dtype=stored["dtype"], name=name, tupleize_cols=False)


def label_to_json(label: object) -> object:
    """Return one label, or a tuple of them, as strict JSON."""
    if isinstance(label, np.number | np.bool_ | np.str_):
        label = label.item()
    if label is None or label is pd.NA or label is pd.NaT:
        return None
    if isinstance(label, str | int) or (isinstance(label, float) and math.isfinite(label)):
        return label
    if isinstance(label, tuple):
        return [label_to_json(part) for part in label]
    tag = next((tag for tag, (kind, _) in TAGGED.items() if isinstance(label, kind)), None)
    return {tag: str(label)} if tag else str(label)


def label_from_json(stored: object) -> Any:
    if isinstance(stored, list):
        return tuple(label_from_json(part) for part in stored)
    if isinstance(stored, dict):
        ((tag, text),) = stored.items()
        return TAGGED[tag][1](text)
    return stored
