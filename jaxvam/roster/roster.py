"""The checked arrays that every fit starts from."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxvam.annotations import Json
from jaxvam.options.reading import ReadOptions


@dataclass(frozen=True)
class Links:
    """Who taught whom, for one grouping. Each (student, year, unit) stands once, weight > 0."""

    student: Int[np.ndarray, " links"]
    year: Int[np.ndarray, " links"]
    unit: Int[np.ndarray, " links"]  # position in `names`; one ID has one code in all years
    weight: Float[np.ndarray, " links"]
    names: pd.Index  # IDs as the user gave them, sorted
    slopes: Float[np.ndarray, "links slopes"]  # the student's covariates in the link's year


@dataclass(frozen=True)
class Roster:
    """Scores sorted by student and year, with their covariates and links."""

    students: pd.Index  # IDs as the user gave them, sorted; scored or not
    years: pd.Index  # labels as the user gave them, in time order; each has a score or a link
    times: Float[np.ndarray, " years"]  # real spacing where the labels give one, else 0, 1, 2...
    y: Float[np.ndarray, " scores"]
    x: Float[np.ndarray, "scores fixed"]  # full column rank; may have no columns
    student: Int[np.ndarray, " scores"]
    year: Int[np.ndarray, " scores"]
    fixed_names: list[str]
    teachers: Links
    groups: dict[str, Links]
    rows: pd.Index  # the input's row labels, in the input's order
    row_score: Int[np.ndarray, " rows"]  # the score that each input row gave, or -1
    formula: str
    encoding: Json  # JSON: what it takes to build `x` for new data
    digest: str  # SHA-256 of the input file(s), or of a frame's used columns
    source: str  # the file's name, or "DataFrame"
    accounting: dict[str, int] = field(default_factory=dict)  # what became of each input row
    notes: list[str] = field(default_factory=list)  # how the input was read
    warnings: list[str] = field(default_factory=list)
    options: ReadOptions = field(default_factory=ReadOptions)  # those it was read with
    trusted: bool = True  # False if it came from a file, whose formula is never evaluated
