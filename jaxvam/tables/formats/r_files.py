"""R's files (.rds, .rda and .RData), parsed by rdata. r_frames.py makes a table of the result."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from rdata.parser import (
    DEFAULT_ALTREP_MAP,
    CharFlags,
    RObject,
    RObjectInfo,
    RObjectType,
    parse_data,
)

from jaxvam.errors import DataError
from jaxvam.tables.formats.r_frames import NA_INTEGER, RVector, nested_values, r_table, r_values
from jaxvam.tables.formats.request import FileRequest
from jaxvam.tables.ids import as_text
from jaxvam.tables.table import Table

MEANINGFUL_ATTRIBUTES = ("class", "dim", "levels", "tzone", "na_values", "na_range")
ARROW_VECTORS = [
    f"arrow::array_{kind}".encode()
    for kind in ("int_vector", "dbl_vector", "string_vector", "large_string_vector", "factor")
]


def read_r(raw: bytes, request: FileRequest) -> Table:
    """Return the data frame in an R file. The request chooses one from a workspace or a list."""
    # R saves some vectors in a compact form, with the name of what expands it.
    expanders = {**DEFAULT_ALTREP_MAP, b"deferred_string": _numbers_as_text}
    expanders |= dict.fromkeys(ARROW_VECTORS, _as_saved)
    content = parse_data(
        raw,
        altrep_constructor_dict=expanders,
        extension=".rda" if raw.startswith(b"RD") else ".rds",
    )
    if _has_nested_code(content.object):  # rdata then confuses the names of attributes
        raise ValueError("it holds a compiled function that defines another")
    reader = _VectorReader(request)
    if reader.is_frame(content.object):
        return r_table(reader.vector(content.object), request)
    frames = {name: item for name, item in reader.members(content.object) if reader.is_frame(item)}
    if not frames:
        raise DataError(
            f"{request.file_name} holds no data frame. Save one with saveRDS().",
            code="unreadable-file",
        )
    name = request.choose(
        list(frames), lambda name: [reader.attribute(frames[name], "names")], "data frame"
    )
    table = r_table(reader.vector(frames[name]), request, f"frame {name!r} of an R")
    table.sheet = name
    return table


def _has_nested_code(root: RObject) -> bool:
    """Return whether any byte code holds a function's definition, which is a list of byte code."""
    pending = [(root, False)]
    while pending:
        item, is_in_code = pending.pop()
        if item.info.type is RObjectType.BCODE:
            pending += [(constant, True) for constant in item.value[1]]
        elif item.info.type in (RObjectType.LIST, RObjectType.CLO, RObjectType.VEC):
            if is_in_code and any(part.info.type is RObjectType.BCODE for part in item.value):
                return True
            pending += [(part, False) for part in item.value]
    return False


def _as_saved(state: RObject) -> tuple[RObjectInfo, object]:
    """Expand a vector of R's arrow package, which is saved with its plain values."""
    return replace(state.info, attributes=False), state.value


def _numbers_as_text(state: RObject) -> tuple[RObjectInfo, np.ndarray]:
    """Expand the result of as.character(numbers), whose NA rdata would turn into the text "nan"."""
    numbers = state.value[0]
    codes, values = pd.factorize(_numbers(numbers))
    texts = np.array([*map(as_text, values), None], object)[codes]
    return replace(numbers.info, attributes=False), texts


def _numbers(item: RObject) -> pd.Series:
    if item.value.dtype.kind not in "ib":
        return r_values("other", item.value)
    kind = "logical" if item.value.dtype.kind == "b" else "integer"
    return r_values(kind, np.ma.filled(item.value.astype(np.int32), NA_INTEGER))


@dataclass
class _VectorReader:
    """Turns the objects that rdata has parsed into `RVector`s, and decodes their text."""

    request: FileRequest

    def is_frame(self, item: RObject) -> bool:
        return item.info.type is RObjectType.VEC and "data.frame" in self.attribute(item, "class")

    def members(self, holder: RObject | None) -> Iterator[tuple[str, RObject]]:
        """Yield the name and value of each member of a list, a workspace or a set of attributes."""
        if holder is not None and holder.info.type is RObjectType.VEC:
            names = self.attribute(holder, "names") or [None] * len(holder.value)
            for number, (name, item) in enumerate(zip(names, holder.value, strict=True), 1):
                yield name or f"[[{number}]]", item
        while holder is not None and holder.info.type is RObjectType.LIST:  # a chain of pairs
            item, rest = holder.value
            if holder.tag is not None:
                symbol = holder.tag.referenced_object or holder.tag
                yield self._texts([symbol.value])[0], item
            holder = rest

    def attribute(self, owner: RObject, name: str) -> list:
        value = dict(self.members(owner.attributes)).get(name)
        return [] if value is None else self._values(value).tolist()

    def vector(self, item: RObject) -> RVector:
        attributes = {
            name: values for name in MEANINGFUL_ATTRIBUTES if (values := self.attribute(item, name))
        }
        if {"data.frame", "POSIXlt"}.isdisjoint(attributes.get("class", ())):
            return RVector(self._values(item), attributes)
        attributes["names"] = self.attribute(item, "names")
        return RVector(nested_values(0), attributes, list(map(self.vector, item.value)))

    def _values(self, item: RObject) -> pd.Series:
        if isinstance(item.value, np.ndarray):
            return _numbers(item)
        if item.info.type is not RObjectType.STR:
            return nested_values(len(item.value))
        return self._texts(item.value)

    def _texts(self, items: list[RObject]) -> pd.Series:
        """Return R's strings as text. Each is marked as UTF-8 or Latin-1, or else is left open."""
        texts = np.full(len(items), None, object)
        unmarked = {}
        for index, item in enumerate(items):
            if item.value is None:
                continue
            if item.info.gp & (CharFlags.UTF8 | CharFlags.ASCII):
                texts[index] = item.value.decode()
            elif item.info.gp & CharFlags.LATIN1:
                texts[index] = item.value.decode("cp1252")  # which R means by Latin-1
            else:
                unmarked[index] = item.value
        texts[list(unmarked)] = self.request.decode(list(unmarked.values()))
        return pd.Series(texts, dtype=object)
