"""The small tables that all records with one pattern of scores share.

See `model.records` for cohorts, windows and places, and `model.design` for kinds, ties and cells.
Tables are made only for the ties that occur.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxvam.model.design import Design
from jaxvam.solvers.linalg import spd_inverse, take
from jaxvam.solvers.padding import Padding
from jaxvam.solvers.shards import pad

MOST_WRITTEN_OUT = 1_000_000  # products

Precisions = Float[Array, "patterns places places"]
Loadings = Float[Array, "cohorts channels window width"]


class Patterns(NamedTuple):
    stages: Float[Array, "cohorts window stages"]  # 1 where a window has the stage
    measures: Float[Array, "cohorts places measures"]  # 1 where a place has the measure
    cohort: Int[Array, " patterns"]
    scored: Float[Array, "patterns places"]
    n_records: Float[Array, " patterns"]
    tie_channel: Int[Array, " ties"]  # among all cohorts' channels
    tie_subject: Int[Array, " ties"]  # among all kinds' subjects
    cell_row: Int[Array, " cells"]  # a tie
    cell_column: Int[
        Array, " cells"
    ]  # among all ties' subjects: the column's, in the row's subject
    noise: Float[Array, "patterns places places"] | None = None  # beside R; see `model.noise`

    def in_windows(
        self, loadings: Float[Array, "channels stages *rest"]
    ) -> Float[Array, "cohorts channels window *rest"]:
        if self.stages.shape[:2] == (1, loadings.shape[1]):
            return loadings[None]
        return jnp.einsum("hws,cs...->hcw...", self.stages, loadings)

    def in_places(
        self, covariance: Float[Array, "measures measures *rest"]
    ) -> Float[Array, "cohorts places places *rest"]:
        if self.measures.shape[:2] == (1, len(covariance)):
            return covariance[None]
        return jnp.einsum("hpm,mn...,hqn->hpq...", self.measures, covariance, self.measures)

    def precisions(
        self, covariance: Float[Array, "measures measures"]
    ) -> tuple[Precisions, Float[Array, " patterns"]]:
        """The inverse of R on each pattern's places, zero elsewhere, and its log det R."""
        blocks = self.in_places(covariance)
        blocks = blocks if len(blocks) == 1 else take(blocks, self.cohort)
        blocks = blocks if self.noise is None else blocks + self.noise
        both = self.scored[:, :, None] * self.scored[:, None, :]
        inverse, logdets = spd_inverse(both * blocks + (1 - both) * jnp.eye(both.shape[-1]))
        return both * inverse, logdets

    def of_ties(self, loadings: Loadings) -> Float[Array, "ties window width"]:
        return take(loadings.reshape(-1, *loadings.shape[2:]), self.tie_channel)

    def of_cells(self, loadings: Loadings) -> tuple[Array, Array]:
        """The L of each one's row, and of its column."""
        own, n_subjects = self.of_ties(loadings), self.scored.shape[1] // loadings.shape[2]
        return take(own, self.cell_row), take(own, self.cell_column // n_subjects)

    def products(self, loadings: Loadings) -> Float[Array, "both_stages cells width width"]:
        """What a cell's table would be, if R⁻¹ were 1 for two of the window's stages alone."""
        row, column = (each.swapaxes(0, 1) for each in self.of_cells(loadings))
        found = row[:, None, :, :, None] * column[None, :, :, None, :]
        return found.reshape(-1, *found.shape[2:])

    def tables(
        self, precisions: Precisions, loadings: Loadings
    ) -> tuple[Float[Array, "ties places width"], Float[Array, "cells width width"]]:
        """R⁻¹L for each tie, and L'R⁻¹L for each cell."""
        (window, width), own = loadings.shape[2:], self.of_ties(loadings)
        rows = precisions.reshape(-1, window, precisions.shape[-1])
        weighted = _over_window(take(rows, self.tie_subject), own)
        right = take(weighted.reshape(-1, window, width), self.cell_column)
        return weighted, _over_window(take(own, self.cell_row), right)


def _over_window(a: Float[Array, "n window i"], b: Float[Array, "n window j"]) -> Array:
    """a'b. Written out, its derivative is several times as quick, but takes more memory."""
    if a.size * b.shape[-1] > MOST_WRITTEN_OUT:
        return a.mT @ b
    return (a[:, :, :, None] * b[:, :, None, :]).sum(1)


def build_patterns(design: Design, padding: Padding) -> Patterns:
    records, structure = design.records, design.structure
    timetable, (kind, channel) = structure.timetable, design.ties
    cohort = records.pattern_cohort[kind] if design.units.noise is None else kind
    subject = np.array([each.subject for _, each in structure.channels])[channel]
    row, column = design.cells
    by_length = {
        "patterns": (
            records.pattern_cohort.astype(np.int32),
            records.patterns.astype(float),
            np.bincount(records.pattern).astype(float),
        ),
        "ties": (
            (cohort * len(structure.channels) + channel).astype(np.int32),
            (kind * timetable.n_subjects + subject).astype(np.int32),
        ),
        "cells": (
            row.astype(np.int32),
            (column * timetable.n_subjects + subject[row]).astype(np.int32),
        ),
    }
    arrays = (
        (records.windows[:, :, None] == np.arange(len(timetable.times))).astype(float),
        (records.measures[:, :, None] == np.arange(len(timetable.measures))).astype(float),
        *(pad(each, padding(name, len(each))) for name, own in by_length.items() for each in own),
    )
    return Patterns._make((*arrays, padded_noise(design, design.beta_offset, padding)))


def padded_noise(design: Design, beta: np.ndarray, padding: Padding) -> np.ndarray | None:
    """`beta` is the user's."""
    noise = design.units.noise
    return (
        None
        if noise is None
        else pad(noise.at(beta), padding("patterns", len(noise.score_variances)))
    )
