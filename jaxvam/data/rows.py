"""The tables whose rows each name a student and a test: observations, memberships and events.

A table is held column by column, as arrays of integer codes and numbers. The labels behind the
codes of years, subjects and stages are in `data.tests.Tests`.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxvam.data.fixed_columns import FixedColumns

if TYPE_CHECKING:
    import pandas as pd

TEST_COLUMNS = ("year", "subject", "stage")


@dataclass(frozen=True)
class Sittings:
    """Rows that each name a student and, by its year, subject and stage, a test."""

    student: Int[np.ndarray, " rows"]
    year: Int[np.ndarray, " rows"]
    subject: Int[np.ndarray, " rows"]
    stage: Int[np.ndarray, " rows"]

    def __post_init__(self) -> None:
        # These take 32 bits, to save memory. Students keep 64, since keys are made from them.
        is_stage_year = self.stage is self.year
        for name in TEST_COLUMNS:
            object.__setattr__(self, name, getattr(self, name).astype(np.int32, copy=False))
        if is_stage_year:
            object.__setattr__(self, "stage", self.year)

    def __len__(self) -> int:
        return len(self.student)

    @property
    def columns(self) -> dict[str, np.ndarray]:
        """The table's arrays, by name."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: value for name, value in values.items() if isinstance(value, np.ndarray)}

    def take(self, chosen: Bool[np.ndarray, " rows"] | Int[np.ndarray, " some"] | slice) -> Self:
        """Return a table of the chosen rows."""
        n_chosen = np.broadcast_to(False, len(self))[chosen].size
        taken = {}
        for name, column in self.columns.items():
            # One number that stands for a whole column, such as a share of 1, takes no memory.
            is_constant = column.strides == (0,) and len(column) > 0
            taken[name] = np.broadcast_to(column[0], n_chosen) if is_constant else column[chosen]
        return replace(self, **taken)


@dataclass(frozen=True)
class Observations(Sittings):
    """Students' scores, sorted by student, year and subject."""

    y: Float[np.ndarray, " rows"]
    error: Float[np.ndarray, " rows"] | None = None  # standard errors of measurement
    precision: Float[np.ndarray, " rows"] | None = None  # weights that divide residual variances


@dataclass(frozen=True)
class Memberships(Sittings):
    """Which members of one grouping, such as which teachers or schools, each student had.

    A row is called a *link*. It names a student and a test, and not an observation, because a
    student who missed the test was taught all the same. Links are sorted by student, year, subject
    and member.
    """

    member: Int[np.ndarray, " rows"]  # a position in `names`, which is the same in all years
    share: Float[np.ndarray, " rows"]  # of the student's year; it is above 0
    slopes: Float[np.ndarray, "rows slopes"]  # the student's covariates that have a random slope
    names: pd.Index  # the members' IDs as the user gave them, sorted


@dataclass(frozen=True)
class Events(Sittings):
    """The yeses and noes, or the numbers, that are modelled beside the scores, with their X.

    An event is a student's later outcome, which stands at the student's last test, or it is
    whether the student took a test.
    """

    value: Bool[np.ndarray, " rows"] | Float[np.ndarray, " rows"]  # True for a yes; or a number
    marginal: Float[np.ndarray, " fixed"]  # the coefficients of a model without random effects
    x: FixedColumns
    names: list[str]  # of the columns of `x`

    @property
    def is_number(self) -> bool:
        return self.value.dtype != bool
