"""A file's bytes as text: by its own mark, else by `encoding=`, else by a guess with a warning."""

import codecs
import contextlib
import re
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from jaxvam.errors import DataError, Message, Private
from jaxvam.internals import AS_BYTES


@dataclass
class Decoder:
    source: str
    asked: str | None
    warnings: list[Message] = field(default_factory=list)
    used: set[str] = field(default_factory=set)  # ASCII, which suits any code page, among them

    @property
    def heeded(self) -> bool:
        return self.used == {"ascii"} or (
            self.asked is not None and _family(self.asked) in self.used
        )

    def decode(self, raw: bytes, marked: str | None = None, usual: str | None = None) -> str:
        """One value. `marked` is what the file vouches for, and `usual` what it only suggests."""
        if raw.isascii():
            self.used.add("ascii")
            return raw.decode()
        for encoding in [marked, self.asked] if self.asked else [marked, usual, "utf-8"]:
            if encoding:
                with contextlib.suppress(UnicodeError, LookupError):
                    text = raw.decode(encoding)
                    self.record(encoding)
                    return text
        if self.asked:
            raise self.refusal(self.asked, f"in {raw[:60].decode('ascii', 'replace')!r}")
        return raw.decode(self.guess(raw, raw[:80], "it"))

    def decode_frame(self, frame: pd.DataFrame, marked: str | None) -> None:
        """Mend a frame that was read `AS_BYTES`."""

        def mend(text: str) -> str:
            return self.decode(text.encode(AS_BYTES), marked)

        frame.columns = pd.Index(list(map(mend, frame.columns)))
        for position, dtype in enumerate(frame.dtypes):
            if dtype.kind == "O":
                codes, values = pd.factorize(frame.iloc[:, position])
                if not "".join(values.tolist()).isascii():
                    frame.isetitem(position, np.array([*map(mend, values), None], object)[codes])

    def record(self, encoding: str) -> None:
        self.used.add(_family(encoding))

    def guess(self, raw: bytes, sample: bytes, place: str) -> str:
        """A wrong code page misspells names, but keeps different names different."""
        encoding = "latin-1" if re.search(b"[\x81\x8d\x8f\x90\x9d]", raw) else "cp1252"
        self.warnings = self.warnings or [
            Message(
                "guessed-encoding",
                f"{self.source} is not UTF-8 and was read as {encoding}",
                Private(
                    f", so that {place} has {sample.decode(encoding)!r}. If that is",
                    ". If names are",
                ),
                " misspelt, give encoding= (--encoding).",
            )
        ]
        return encoding

    def refusal(self, encoding: str, place: str) -> DataError:
        return DataError(
            f"{self.source} is not {encoding} text {place}. "
            "Save it as UTF-8, or give its encoding with encoding= (--encoding).",
            code="unreadable-file",
        )


def _family(encoding: str) -> str:
    """utf-8-sig is utf-8, and utf-16-le is utf-16."""
    return re.sub("-(sig|le|be)$", "", codecs.lookup(encoding).name)
