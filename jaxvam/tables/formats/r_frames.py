"""An R data frame as a table, whether it comes from a file or from the R package.

R stores a factor, a date or a 64-bit integer as plain numbers, and says in attributes what they
mean. The converters of rdata and reticulate drop some of that: dates become counts of days, 64-bit
IDs become tiny floats, and NA becomes a teacher. So the attributes are applied here.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from dateutil.tz import tzlocal
from jaxtyping import Float, Shaped

from jaxvam.tables.formats.request import FileRequest
from jaxvam.tables.formats.typed import typed_table
from jaxvam.tables.table import Table

NA_INTEGER = -(2**31)
SECONDS_A_DAY = 86_400
CALENDAR_ENDS = np.array(["0001-01-01", "9999-12-31"], "datetime64[s]").astype(float)


@dataclass(frozen=True)
class RVector:
    """An R vector as R stores it. A data frame has no values of its own, but columns."""

    # A message that quotes an argument must not show the data.
    values: pd.Series = field(repr=False)
    attributes: dict[str, list] = field(repr=False)
    columns: list["RVector"] = field(default_factory=list, repr=False)


def r_values(kind: str, stored: Shaped[np.ndarray, " rows"]) -> pd.Series:
    """Return R's "integer" or "logical" values with NA marked as missing, and others unchanged."""
    if kind == "integer":
        return pd.Series(pd.arrays.IntegerArray(stored, stored == NA_INTEGER))
    if kind == "logical":
        return pd.Series(pd.arrays.BooleanArray(stored != 0, stored == NA_INTEGER))
    return pd.Series(stored, dtype=stored.dtype)


def nested_values(length: int) -> pd.Series:
    """Return a stand-in for a column of lists, which is refused only if it is used."""
    return pd.Series([[]] * length, dtype=object)


def r_table(r_frame: RVector, request: FileRequest, kind: str = "R") -> Table:
    """Return an R data frame as a table. `kind` describes its file in a note."""
    names = []
    columns = []
    date_numbers = {}
    for name, vector in _plain_columns(r_frame, prefix=""):
        names.append(name)
        columns.append(_interpret(vector))
        if {"Date", "POSIXct"}.intersection(vector.attributes.get("class", ())):
            date_numbers[name] = pd.Series(_floats(vector))
    frame = pd.DataFrame(dict(enumerate(columns))).set_axis(names, axis="columns")
    return typed_table(frame, request, kind, date_numbers)


def _plain_columns(r_frame: RVector, prefix: str) -> Iterator[tuple[str, RVector]]:
    """Yield each column with its name. A matrix, or a frame within the frame, gives several."""
    for name, vector in zip(r_frame.attributes.get("names", ()), r_frame.columns, strict=True):
        name = f"{prefix}{name}"
        height = vector.attributes.get("dim", [len(vector.values)])[0]
        if "data.frame" in vector.attributes.get("class", ()):
            yield from _plain_columns(vector, f"{name}.")
        elif height == len(vector.values):
            yield name, vector
        else:
            for number, start in enumerate(range(0, len(vector.values), height), 1):
                values = vector.values.iloc[start : start + height].reset_index(drop=True)
                yield f"{name}.{number}", RVector(values, vector.attributes)


def _interpret(vector: RVector) -> pd.Series:
    """Return a column's values as its class means them."""
    values, attributes = vector.values, vector.attributes
    classes = attributes.get("class", ())
    if "factor" in classes:
        # NA may be among the levels. R counts them from 1.
        level_codes, levels = pd.factorize(np.array(attributes["levels"], object))
        codes = np.append([-1], level_codes)[values.fillna(0).to_numpy(int)]
        return pd.Series(pd.Categorical.from_codes(codes, levels, "ordered" in classes))
    if "integer64" in classes:  # kept in the bits of a double
        integers = values.to_numpy().view(np.int64).copy()
        return pd.Series(pd.arrays.IntegerArray(integers, integers == np.iinfo(np.int64).min))
    if "Date" in classes:
        return _moments(_floats(vector) * SECONDS_A_DAY).dt.date
    if "POSIXct" in classes:
        return _on_the_clock(_moments(_floats(vector)), attributes.get("tzone", [""])[0])
    if "POSIXlt" in classes:
        second, minute, hour, day, month, year = map(_floats, vector.columns[:6])
        parts = {"year": year + 1900, "month": month + 1, "day": day, "hour": hour}
        return pd.to_datetime(parts | {"minute": minute, "second": second}, errors="coerce")
    if values.dtype.kind == "f":
        values = pd.Series(_floats(vector))
    # The package haven keeps SPSS's declared missing values as they are.
    if "na_values" in attributes:
        values = values.mask(values.isin(attributes["na_values"]))
    if "na_range" in attributes:
        values = values.mask(values.between(*attributes["na_range"]).fillna(False))
    return values


def _floats(vector: RVector) -> Float[np.ndarray, " rows"]:
    """Return numbers as floats. R's NA is a NaN on which NumPy warns, so it is replaced."""
    values = vector.values.to_numpy(float, na_value=np.nan)
    return np.where(np.isnan(values), np.nan, values)


def _moments(seconds: Float[np.ndarray, " rows"]) -> pd.Series:
    """Return seconds since 1970 as timestamps. A code for "never" stays at the calendar's end."""
    return pd.Series(np.rint(seconds.clip(*CALENDAR_ENDS) * 1000).astype("datetime64[ms]"))


def _on_the_clock(utc: pd.Series, zone: str | None) -> pd.Series:
    """Return times as a clock in their zone shows them. With no zone, R uses this machine's."""
    if zone:
        with contextlib.suppress(LookupError, ValueError, OverflowError):
            return utc.dt.tz_localize("UTC").dt.tz_convert(zone).dt.tz_localize(None)
        return utc  # as R takes an unknown zone
    if utc.equals(utc.dt.normalize()):  # dates, which as.POSIXct() made into midnights of UTC
        return utc
    known = utc.clip("1971-01-01", "2200-01-01")  # Windows knows no earlier local time
    return utc + (known.dt.tz_localize("UTC").dt.tz_convert(tzlocal()).dt.tz_localize(None) - known)
