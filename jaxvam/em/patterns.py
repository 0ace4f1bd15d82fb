"""The small tables that all records with one pattern of scores share. See `em` for the terms."""

from typing import Any, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxvam.model.design import Design
from jaxvam.model.noise import weighted
from jaxvam.model.structure import Structure
from jaxvam.solvers.linalg import spd_inverse, take
from jaxvam.solvers.padding import Padding, pad

MOST_WRITTEN_OUT = 1_000_000  # products

Precisions = Float[Array, "patterns places places"]
Loadings = Float[Array, "cohorts channels window width"]


class Patterns(NamedTuple):
    """The patterns, ties and cells that occur, as indices into the model's L and R."""

    stages: Float[Array, "cohorts window stages"]  # 1 where a window has the stage
    measures: Float[Array, "cohorts places measures"]  # 1 where a place has that row of R
    cohort: Int[Array, " patterns"]
    scored: Float[Array, "patterns places"]  # 1 where a place is filled
    n_records: Float[Array, " patterns"]
    tie_channel: Int[Array, " ties"]  # numbered by (cohort, channel)
    tie_subject: Int[Array, " ties"]  # numbered by (pattern, subject)
    cell_row: Int[Array, " cells"]  # the row's tie
    cell_column: Int[Array, " cells"]  # numbered by (the column's tie, the row's subject)
    noise: Float[Array, "patterns places places"] | None = None  # added to R; see `model.noise`
    weights: Float[Array, "patterns places"] | None = None  # the scores' precision weights

    def loadings_at(self, structure: Structure, theta: Array) -> Loadings:
        """Return each channel's loadings on the stages of each cohort's window."""
        loadings = structure.loadings(theta, jnp)
        if self.stages.shape[:2] == (1, loadings.shape[1]):
            return loadings[None]
        return jnp.einsum("hws,csk->hcwk", self.stages, loadings)

    def in_places(
        self, covariance: Float[Array, "measures measures *rest"]
    ) -> Float[Array, "cohorts places places *rest"]:
        """Return the rows and columns of R, or of its derivatives, at each cohort's places."""
        if self.measures.shape[:2] == (1, len(covariance)):
            return covariance[None]
        return jnp.einsum("hpm,mn...,hqn->hpq...", self.measures, covariance, self.measures)

    def precisions_at(self, structure: Structure, theta: Array) -> tuple[Precisions, Array]:
        """Return each pattern's R⁻¹, with zeros at its empty places, and its log det R."""
        blocks = self._by_pattern(structure.residual.covariance(theta, jnp))
        blocks = blocks if self.noise is None else blocks + self.noise
        if self.weights is not None:
            of_student = self._by_pattern(structure.residual.student_covariance(theta, jnp))
            blocks = weighted(blocks, of_student, self.weights)
        both = self.scored[:, :, None] * self.scored[:, None, :]
        inverse, logdets = spd_inverse(both * blocks + (1 - both) * jnp.eye(both.shape[-1]))
        return both * inverse, logdets

    def _by_pattern(self, covariance: Float[Array, "measures measures"]) -> Array:
        """Return each pattern's block of a covariance, or just one if there is one cohort."""
        blocks = self.in_places(covariance)
        return blocks if len(blocks) == 1 else take(blocks, self.cohort)

    def tie_loadings(self, loadings: Loadings) -> Float[Array, "ties window width"]:
        return take(loadings.reshape(-1, *loadings.shape[2:]), self.tie_channel)

    def cell_loadings(self, loadings: Loadings) -> tuple[Array, Array]:
        """Return the loadings of each cell's row, and those of its column."""
        by_tie = self.tie_loadings(loadings)
        n_subjects = self.scored.shape[1] // loadings.shape[2]
        return take(by_tie, self.cell_row), take(by_tie, self.cell_column // n_subjects)

    def tables(
        self, precisions: Precisions, loadings: Loadings
    ) -> tuple[Float[Array, "ties places width"], Float[Array, "cells width width"]]:
        """Return R⁻¹L for each tie, and L'R⁻¹L for each cell."""
        window, width = loadings.shape[2:]
        by_tie = self.tie_loadings(loadings)
        by_subject = precisions.reshape(-1, window, precisions.shape[-1])
        weighted = _sum_over_window(take(by_subject, self.tie_subject), by_tie)
        right = take(weighted.reshape(-1, window, width), self.cell_column)
        return weighted, _sum_over_window(take(by_tie, self.cell_row), right)

    def tables_by_stages(self, loadings: Loadings) -> Float[Array, "both_stages cells width width"]:
        """Return what multiplies each entry of R⁻¹ in a cell's L'R⁻¹L, for use with noise."""
        row, column = (side.swapaxes(0, 1) for side in self.cell_loadings(loadings))
        products = row[:, None, :, :, None] * column[None, :, :, None, :]
        return products.reshape(-1, *products.shape[2:])


def _sum_over_window(a: Float[Array, "n window i"], b: Float[Array, "n window j"]) -> Array:
    """Return a'b. Written out, its derivative is several times as quick, but takes more memory."""
    if a.size * b.shape[-1] > MOST_WRITTEN_OUT:
        return a.mT @ b
    return (a[:, :, :, None] * b[:, :, None, :]).sum(1)


def build_patterns(design: Design, padding: Padding) -> Patterns:
    records, structure = design.records, design.structure
    timetable = structure.timetable
    kind, channel = design.ties  # a kind is a pattern or, with noise, a cohort
    cohort = records.pattern_cohort[kind] if design.units.noise is None else kind
    subject = np.array([channel.subject for _, channel in structure.channels])[channel]
    row, column = design.cells

    def padded(axis: str, values: np.ndarray, dtype: type = np.int32) -> np.ndarray:
        return pad(values, padding.length(axis, len(values)), dtype)

    weights = None if design.units.noise is None else design.units.noise.weights
    return cast(Any, Patterns)(  # NumPy's arrays stand in until they are placed
        stages=(records.windows[:, :, None] == np.arange(len(timetable.times))).astype(float),
        measures=(records.measures[:, :, None] == np.arange(len(timetable.measures))).astype(float),
        cohort=padded("patterns", records.pattern_cohort),
        scored=padded("patterns", records.patterns, float),
        n_records=padded("patterns", np.bincount(records.pattern), float),
        tie_channel=padded("ties", cohort * len(structure.channels) + channel),
        tie_subject=padded("ties", kind * timetable.n_subjects + subject),
        cell_row=padded("cells", row),
        cell_column=padded("cells", column * timetable.n_subjects + subject[row]),
        noise=padded_noise(design, design.beta_offset, padding),
        weights=None if weights is None else _padded_weights(weights, padding),
    )


def _padded_weights(weights: np.ndarray, padding: Padding) -> np.ndarray:
    n_spare = padding.length("patterns", len(weights)) - len(weights)
    return np.pad(weights, ((0, n_spare), (0, 0)), constant_values=1.0)


def padded_noise(design: Design, beta: np.ndarray, padding: Padding) -> np.ndarray | None:
    """Return `Patterns.noise` at this β, which is on the user's columns of X."""
    if (noise := design.units.noise) is None:
        return None
    return pad(noise.at(beta), padding.length("patterns", len(noise.score_variances)))
