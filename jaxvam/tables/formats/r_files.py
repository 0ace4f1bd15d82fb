"""R's files (.rds, .rda and .RData), parsed by rdata. r_frames.py makes a table of the result."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from rdata.parser import (
    DEFAULT_ALTREP_MAP,
    CharFlags,
    RData,
    RObject,
    RObjectInfo,
    RObjectType,
    parse_data,
)
from rdata.parser._xdr import ParserXDR

from jaxvam.errors import DataError
from jaxvam.tables.formats.r_frames import NA_INTEGER, RVector, nested_values, r_table, r_values
from jaxvam.tables.formats.request import FileRequest
from jaxvam.tables.ids import as_text
from jaxvam.tables.table import Table

MEANINGFUL_ATTRIBUTES = ("class", "dim", "levels", "tzone", "na_values", "na_range")
USUAL_HEADER = re.compile(rb"(RDX[23]\n)?X\n")
ARROW_VECTORS = [
    b"arrow::array_" + kind
    for kind in (b"int_vector", b"dbl_vector", b"string_vector", b"large_string_vector", b"factor")
]


class _CachingParser(ParserXDR):
    """rdata's parser, made to parse each distinct text of a column only once.

    Without this, a roster takes twenty times as long to read. pyproject.toml limits rdata's
    version, since the class is not part of its public interface.
    """

    def _parse_vector_value(self, references: Any, _enclosing_code: Any = None) -> list[RObject]:
        # rdata hands the enclosing byte code on to the items, and then misreads a function within
        # a function, and the names of all that follows it.
        length = self.parse_int()
        read = self.file.read
        parsed: dict[bytes, RObject] = {}
        items = []
        text_type = RObjectType.CHAR.value
        for _ in range(length):
            stored = read(8)  # for a text, its flags and its length, which is -1 for NA
            if stored[3] == text_type and stored[4] != 0xFF:
                stored += read(int.from_bytes(stored[4:]))
            item = parsed.get(stored)
            if item is None:
                self.file.seek(-len(stored), 1)
                item = self.parse_R_object(references)
                if stored[3] == text_type:
                    parsed[stored] = item
            items.append(item)
        return items


def read_r(raw: bytes, request: FileRequest) -> Table:
    """Return the data frame in an R file. The request chooses one from a workspace or a list."""
    content = _parse(raw)
    reader = _VectorReader(request, content.extra.encoding)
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


def _parse(raw: bytes) -> RData:
    # R keeps some vectors in a compact form, which these functions expand.
    expanders = {**DEFAULT_ALTREP_MAP, b"deferred_string": _numbers_as_text}
    expanders |= dict.fromkeys(ARROW_VECTORS, _as_stored)
    if header := USUAL_HEADER.match(raw):
        body = memoryview(raw)[header.end() :]
        parser = _CachingParser(body, expand_altrep=True, altrep_constructor_dict=expanders)
        content = parser.parse_all()
        parser.check_complete()
        return content
    suffix = ".rda" if raw.startswith(b"RD") else ".rds"
    return parse_data(raw, altrep_constructor_dict=expanders, extension=suffix)


def _as_stored(state: RObject) -> tuple[RObjectInfo, Any]:
    """Expand a column that R's arrow package has read, which is saved as a plain vector."""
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


class _VectorReader:
    """Turns the objects that rdata has parsed into `RVector`s, and decodes their text."""

    def __init__(self, request: FileRequest, session_encoding: str | None) -> None:
        self.request = request
        self.session_encoding = session_encoding  # of the R that saved the file, if it tells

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
                yield self._text(symbol.value) or "", item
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
        distinct = dict(zip(map(id, item.value), item.value, strict=True))
        texts = {identity: self._text(stored) for identity, stored in distinct.items()}
        return pd.Series(list(map(texts.get, map(id, item.value))), dtype=object)

    def _text(self, stored: RObject) -> str | None:
        if stored.value is None:
            return None
        if stored.value.isascii():
            return stored.value.decode()
        if stored.info.gp & CharFlags.LATIN1:
            return self.request.decode(stored.value, "cp1252")  # which R means by Latin-1
        if stored.info.gp & CharFlags.UTF8:
            return self.request.decode(stored.value, "utf-8")
        # R leaves text unmarked if it took it to be in the session's encoding, rightly or not.
        is_open = self.request.encoding or self.session_encoding in ("UTF-8", "ANSI_X3.4-1968")
        return self.request.decode(stored.value, None if is_open else self.session_encoding)
