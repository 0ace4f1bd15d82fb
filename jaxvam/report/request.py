"""Which pages are wanted, whose they are, and what their files are called."""

import hashlib
import re
from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxvam.annotations import Label
from jaxvam.errors import DataError, require_choice
from jaxvam.options.rating import EACH, RatingOptions
from jaxvam.results.record import find_label
from jaxvam.roster.names import Names
from jaxvam.tables.table import listing

LONGEST_STEM = 60


@dataclass(frozen=True)
class Request:
    options: RatingOptions
    school: Label = None
    teacher: Label = None
    each: str | None = None
    title: str | None = None
    students: bool = False

    def __post_init__(self) -> None:
        if sum(whose is not None for whose in (self.school, self.teacher, self.each)) > 1:
            raise DataError(
                "A report is for one school or for one teacher, or there is one for each. Give one "
                "of school=, teacher= and each=.",
                code="bad-option",
            )
        if self.each is not None:
            require_choice("each", self.each, EACH)
        if not isinstance(self.title, str | None) or not isinstance(self.students, bool):
            raise DataError("title= must be text, and students= True or False.", code="bad-option")
        if self.students and self.kind != "teacher":
            raise DataError(
                "Students stand only on their own teacher's page. Give students=True with teacher= "
                "or each='teacher'.",
                code="bad-option",
            )

    @property
    def kind(self) -> str:
        """Whose the pages are."""
        named = (kind for kind in EACH if getattr(self, kind) is not None)
        return self.each or next(named, "district")


def find_owner(names: Names, kind: str, wanted: Label, word: str) -> int:
    """By ID, or else by name."""
    ids, given = names.ids[kind], names.names[kind]
    if len(named := np.flatnonzero((given == str(wanted)) & (given != ""))) and wanted not in ids:
        if len(named) == 1:
            return int(named[0])
        raise DataError(
            f"Several have the name {wanted!r}. Give the ID of one: {listing(ids[named])}.",
            code="bad-option",
        )
    known = ids.astype(object).append(pd.Index(given[given != ""], object)) if given.any() else ids
    place = find_label(known, wanted, word)
    return place if place < len(ids) else int(np.flatnonzero(given != "")[place - len(ids)])


def file_names(kind: str, ids: list[str]) -> list[str]:
    """Safe on any system, and distinct even where case is ignored.

    An ID that had to be changed gets a hash of itself, so that its name stays from year to year.
    """
    stems = [re.sub(r"[^A-Za-z0-9_-]+", "_", own)[:LONGEST_STEM] for own in ids]
    uses = Counter(own.lower() for own in ids)
    for n, own in enumerate(ids):
        if stems[n] != own or uses[own.lower()] > 1:
            stems[n] += "." + hashlib.sha256(own.encode(errors="surrogatepass")).hexdigest()[:12]
    return [f"{kind}-{stem}.html" for stem in stems]
