"""R's serialization format, as "R Internals" describes it. Only data is kept; code is passed over.

No object can be skipped without parsing it, so one that a reader does not know costs the file.
rdata 1.1, pyreadr 0.5 and rds2py 0.10 all fail so on a workspace that holds a glm(). rdata also
fails on raw vectors, and reads the NA in as.character(c(1, NA)) as the text "nan".
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxvam.tables.formats.r.streams import NA_INTEGER, Binary, Lines, String, open_stream

NULL, SYMBOL, PAIRS, ENVIRONMENT, CALL, CHARACTERS = 254, 1, 2, 4, 6, 9
LOGICAL, INTEGER, DOUBLE, COMPLEX, TEXT, LIST, RAW = 10, 13, 14, 15, 16, 19, 24
EXPRESSIONS, BYTE_CODE, POINTER, WEAK_REFERENCE, S4 = 20, 21, 22, 23, 25
ALTREP, REFERENCE = 238, 255
MARKERS = (241, 242, 250, 251, 252, 253, NULL)  # with no content, such as the global environment
NAMED_ELSEWHERE = (247, 248, 249)  # such as a package
CHAINS = (PAIRS, 3, 5, CALL, 17)  # also functions, promises and ...
PRIMITIVES = (7, 8)
SHARED_USE, SHARED_CALL, CALLS_WITH_ATTRIBUTES = 243, 244, (239, 240)  # only in byte code
NUMBERS = {LOGICAL: "i4", INTEGER: "i4", DOUBLE: "f8", RAW: "u1"}
HAS_ATTRIBUTES, HAS_TAG = 1 << 9, 1 << 10


@dataclass
class RObject:
    kind: int
    value: Any = None  # an array, or a list of strings, of objects, or of (tag, object) pairs
    attributes: dict[bytes | None, "RObject"] = field(default_factory=dict)


def parse(raw: bytes) -> tuple[RObject, str | None]:
    """The file's object, and the encoding of the session that saved it, if it tells."""
    stream = open_stream(raw)
    version = stream.array("i4", 3)[0]
    if version not in (2, 3):
        raise NotImplementedError(f"version {version} of the format")
    native = stream.text(stream.integer()).decode() if version == 3 else None
    return _Parser(stream).read(), native


@dataclass
class _Parser:
    stream: Binary | Lines
    references: list[RObject] = field(default_factory=list)

    def read(self, flags: int | None = None) -> RObject:
        flags = self.stream.integer() if flags is None else flags
        found = RObject(flags & 0xFF)
        if found.kind == REFERENCE:
            return self.references[(flags >> 8 or self.stream.integer()) - 1]
        if found.kind in CHAINS:
            return RObject(found.kind, self._chain(flags))
        if found.kind in (SYMBOL, ENVIRONMENT, POINTER, WEAK_REFERENCE, *NAMED_ELSEWHERE):
            self.references.append(found)
        if found.kind == ALTREP:
            found = _expand(self.read().value[0][1].value[1], self.read())
            found.attributes = found.attributes | self._attributes()
            return found
        found.value = self._content(found.kind)
        if flags & HAS_ATTRIBUTES:
            found.attributes = self._attributes()
        return found

    def _attributes(self) -> dict[bytes | None, RObject]:
        return {tag[1]: value for tag, value in self.read().value or [] if tag}

    def _chain(self, flags: int) -> list[tuple[String | None, RObject]]:
        pairs = []
        while flags & 0xFF in CHAINS:
            if flags & HAS_ATTRIBUTES:
                self.read()
            tag = self.read() if flags & HAS_TAG else RObject(NULL)
            pairs.append((tag.value if tag.kind == SYMBOL else None, self.read()))
            flags = self.stream.integer()
        last = self.read(flags)
        return pairs if last.kind == NULL else [*pairs, (None, last)]

    def _content(self, kind: int) -> Any:
        stream = self.stream
        if kind in NUMBERS:
            return stream.array(NUMBERS[kind], stream.integer())
        if kind == COMPLEX:
            return stream.array("f8", 2 * stream.integer()).view(complex)
        if kind == TEXT:
            return stream.strings(stream.integer())
        if kind in (LIST, EXPRESSIONS):
            return [self.read() for _ in range(stream.integer())]
        if kind == SYMBOL:
            return stream.strings(1)[0]
        if kind in (*NAMED_ELSEWHERE, ENVIRONMENT, BYTE_CODE):
            stream.integer()
        if kind in NAMED_ELSEWHERE:
            stream.strings(stream.integer())
        elif kind in (ENVIRONMENT, POINTER):
            for _ in range(4 if kind == ENVIRONMENT else 2):
                self.read()
        elif kind in (CHARACTERS, *PRIMITIVES):
            if (length := stream.integer()) >= 0:
                stream.text(length)
        elif kind == BYTE_CODE:
            self._pass_code(kind)
        elif kind not in (*MARKERS, S4, WEAK_REFERENCE):
            raise ValueError(f"R has no objects of type {kind}")
        return None

    def _pass_code(self, kind: int) -> None:
        """Within byte code, each part is announced by its type."""
        integer = self.stream.integer
        while kind in (SHARED_CALL, CALL, PAIRS, *CALLS_WITH_ATTRIBUTES):
            if kind == SHARED_CALL:
                _, kind = integer(), integer()
            if kind in CALLS_WITH_ATTRIBUTES:
                self.read()
            self.read()
            self._pass_code(integer())
            kind = integer()
        if kind == SHARED_USE:
            integer()
            return
        self.read()
        for _ in range(integer() if kind == BYTE_CODE else 0):
            self._pass_code(integer())


def _expand(name: bytes, state: RObject) -> RObject:
    """A vector that R keeps in a short form. One that is unknown here has only its class."""
    if name in (b"compact_intseq", b"compact_realseq"):
        count, start, step = state.value
        kind = INTEGER if name == b"compact_intseq" else DOUBLE
        return RObject(kind, (start + step * np.arange(count)).astype(NUMBERS[kind]))
    if name.startswith(b"wrap_"):
        inner = state.value[0] if state.kind == LIST else state.value[0][1]
        return RObject(inner.kind, inner.value)
    if name == b"deferred_string":
        (_, numbers), (_, penalty) = state.value
        values, codes = np.unique(numbers.value, return_inverse=True)
        spelt = [(0, _as_character(value, penalty.value[0])) for value in values.tolist()]
        return RObject(TEXT, [spelt[code] for code in codes.tolist()])
    if name.startswith(b"arrow::") and state.kind in (*NUMBERS, TEXT):
        return RObject(state.kind, state.value, state.attributes)
    return RObject(ALTREP, name)


def _as_character(number: int | float, penalty: int) -> bytes | None:
    if isinstance(number, int):
        return None if number == NA_INTEGER else b"%d" % number
    if np.isnan(number):
        return None
    rounded = float(f"{number:.15g}")
    fixed = np.format_float_positional(number if number.is_integer() else rounded, trim="-")
    short = np.format_float_scientific(rounded, trim="-")
    return (short if len(short) + penalty < len(fixed) else fixed).encode()
