"""The numbers and strings of an R file, which are in binary or, with ascii=TRUE, one to a line."""

import re
import struct
from typing import TypeAlias

import numpy as np
from jaxtyping import Shaped

NA_INTEGER = -(2**31)

String: TypeAlias = tuple[int, bytes | None]  # its flags, and its bytes unless it is NA


class Binary:
    def __init__(self, content: bytes, byte_order: str) -> None:
        self._content, self._order, self._at = content, byte_order, 0

    def text(self, length: int) -> bytes:
        self._at += length
        if length < 0 or self._at > len(self._content):
            raise EOFError("it ends too soon")
        return self._content[self._at - length : self._at]

    def integer(self) -> int:
        return struct.unpack(self._order + "i", self.text(4))[0]

    def array(self, code: str, count: int) -> Shaped[np.ndarray, " count"]:
        stored = np.dtype(self._order + code)
        return np.frombuffer(self.text(count * stored.itemsize), stored).astype(code)

    def strings(self, count: int) -> list[String]:
        """Nearly all of the time goes here, so the loop calls nothing of its own."""
        content, at, found = self._content, self._at, []
        two_integers = struct.Struct(self._order + "ii").unpack_from
        for _ in range(count):
            flags, length = two_integers(content, at)
            at += 8
            found.append((flags, None if length < 0 else content[at : (at := at + length)]))
        self._at = at
        return found


class Lines:
    def __init__(self, content: bytes) -> None:
        self._lines = iter(content.splitlines())

    def text(self, length: int) -> bytes:
        return self._line().replace(rb"\?", b"?").decode("unicode_escape").encode("latin-1")

    def integer(self) -> int:
        return NA_INTEGER if (line := self._line()) == b"NA" else int(line)

    def array(self, code: str, count: int) -> Shaped[np.ndarray, " count"]:
        read = {"i4": self.integer, "f8": self._double, "u1": lambda: int(self._line(), 16)}[code]
        return np.array([read() for _ in range(count)], code)

    def strings(self, count: int) -> list[String]:
        heads = ((self.integer(), self.integer()) for _ in range(count))
        return [(flags, None if length < 0 else self.text(length)) for flags, length in heads]

    def _double(self) -> float:
        line = self._line().decode()
        return np.nan if line == "NA" else float.fromhex(line) if "x" in line else float(line)

    def _line(self) -> bytes:
        if (line := next(self._lines, None)) is None:
            raise EOFError("it ends too soon")
        return line


def open_stream(raw: bytes) -> Binary | Lines:
    header = re.match(rb"(?:RD[XAB]\d\r?\n)?([XAB])\r?\n", raw)
    if header is None:
        raise ValueError("no header")
    content = raw[header.end() :]
    # The version, a small number, comes first and so tells the order of the bytes.
    return Lines(content) if header[1] == b"A" else Binary(content, "<" if content[0] else ">")
