"""Which pages of a report are wanted, whose they are, and what their files are called."""

import hashlib
import re
from collections import Counter
from dataclasses import dataclass

from jaxvam.annotations import Label
from jaxvam.errors import DataError, require_choice
from jaxvam.options.rating import EACH, RatingOptions

EVERYONE = "everyone"  # the audience of the whole report
LONGEST_STEM = 60  # characters of an ID that go into a file's name


@dataclass(frozen=True)
class Request:
    """The checked arguments of `Fit.report`, whose docstring says what each means."""

    options: RatingOptions
    school: Label = None
    teacher: Label = None
    each: str | None = None
    title: str | None = None
    students: bool = False
    district: Label = None

    def __post_init__(self) -> None:
        if sum(getattr(self, name) is not None for name in (*EACH, "each")) > 1:
            raise DataError(
                "A report is for one district, for one school or for one teacher, or there is one "
                "for each. Give one of district=, school=, teacher= and each=.",
                code="bad-option",
            )
        if self.each is not None:
            require_choice("each", self.each, EACH)
        if not isinstance(self.title, str | None) or not isinstance(self.students, bool):
            raise DataError("title= must be text, and students= True or False.", code="bad-option")

    @property
    def audience(self) -> str:
        """Who the pages are for: "teacher", "school", "district" or `EVERYONE`."""
        named = (kind for kind in EACH if getattr(self, kind) is not None)
        return self.each or next(named, EVERYONE)


def file_names(kind: str, ids: list[str]) -> list[str]:
    """Return a file name for each ID, safe on any system and distinct even where case is ignored.

    An ID that had to be changed gets a hash of itself, so that its name stays from year to year.
    """
    uses = Counter(text.lower() for text in ids)
    files = []
    for text in ids:
        stem = re.sub(r"[^A-Za-z0-9_-]+", "_", text)[:LONGEST_STEM]
        if stem != text or uses[text.lower()] > 1:
            stem += "." + hashlib.sha256(text.encode(errors="surrogatepass")).hexdigest()[:12]
        files.append(f"{kind}-{stem}.html")
    return files
