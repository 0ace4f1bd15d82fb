"""The typical size of each parameter in these data, which frees the search of the units of y."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxvam.model.blocks import Block
from jaxvam.model.design import Design
from jaxvam.model.term_layout import EVENT, Effect
from jaxvam.model.terms import Term
from jaxvam.search.geometry.arrays import Array, Parameters, namespace
from jaxvam.search.geometry.layout import Layout, is_whole_residual

# In deviations of the scores. No variance quite reaches zero, so that its gradient stays known.
FLOOR = 1e-7
RESIDUAL_FLOOR = 1e-5
LARGE_GAIN = 2.0  # see `Paths.gains`

Theta = Float[np.ndarray, " theta"]
ByMeasure = Float[np.ndarray, " measures"]


def deviations(design: Design) -> ByMeasure:
    """Return the deviation of each measure's scores about the fixed effects."""
    n_measures = len(design.structure.timetable.measures)
    squares = np.bincount(design.measure, design.y**2, n_measures)
    counts = np.bincount(design.measure, None, n_measures)
    variances = squares / np.maximum(counts, 1)
    # The pooled variance stands in for a measure with next to no scores, or none that vary.
    pooled = squares.sum() / max(counts.sum(), 1)
    return np.sqrt(np.where((counts > 2) & (variances > 1e-14 * pooled), variances, pooled))


def _noise_variances(design: Design) -> tuple[ByMeasure, ByMeasure]:
    """Return each measure's mean variance beside R, and its smallest measurement error's."""
    noise = design.units.noise
    n_measures = len(design.structure.timetable.measures)
    least = np.zeros(n_measures)
    if noise is None:
        return np.zeros(n_measures), least
    is_scored = design.records.grid >= 0
    measure = design.measure[design.records.grid[is_scored]]
    variances = noise.at(design.beta_offset).diagonal(0, 1, 2)[noise.profile][is_scored]
    counts = np.bincount(measure, None, n_measures)
    least[measure] = np.inf
    np.minimum.at(least, measure, noise.score_variances[noise.profile][is_scored])
    return np.bincount(measure, variances, n_measures) / counts.clip(1), least


class Paths(NamedTuple):
    """The ways in which the rows of a term's factor reach scores: times θ[multiplier] ** power."""

    multiplier: Int[np.ndarray, " paths"]
    power: Float[np.ndarray, " paths"]  # 0 for a path with no multiplier
    ratio: Float[np.ndarray, " paths"]  # the size of its row over the deviation of its scores
    has_row: Bool[np.ndarray, "paths rows"]  # its row, and the slopes on that effect

    def gains(self, theta: Parameters) -> Float[Array, " paths"]:
        """Return how many times more each path moves its scores than a row of usual size does.

        A gain is large if an α is, or if a later test is on a much finer scale.
        """
        return self.ratio * abs(theta[..., self.multiplier]) ** self.power


class Scales:
    """For each block of θ, a matrix B in `matrices` with the size that its rows typically have."""

    def __init__(self, design: Design) -> None:
        self.structure = structure = design.structure
        self.deviation = deviations(design)
        self.event_unit = 1.0 if design.events is None else design.events.unit
        self.noise, self.least_error = _noise_variances(design)
        mean_logs = structure.timetable.mean_by_subject(np.log(self.deviation))
        self.subject_deviation = np.exp(mean_logs)

        self.matrices = {block: np.eye(block.rows) for block in structure.blocks}
        for term in structure.terms:
            self.matrices[term.factor] = self._of_term(term, *design.slope_moments)
        residual = structure.residual
        if residual.own:
            # R is that of a score whose precision weight is 1.
            at_unit_weight = self.deviation * np.sqrt(design.units.usual_weights)
            pieces = np.split(residual.own_sizes(at_unit_weight), len(residual.own))
            self.matrices.update(zip(residual.own, map(np.diag, pieces), strict=True))
        if residual.student:
            sizes = self.subject_deviation.repeat(residual.student.rows // len(mean_logs))
            furthest = residual.student_design.max(0)
            self.matrices[residual.student] = np.diag(sizes / np.where(furthest > 0, furthest, 1))
        if (probit := structure.probit) and probit.slopes:
            self.matrices[probit.slopes] = np.diag(
                self.event_unit / self.deviation[list(probit.measures)]
            )
        if probit and probit.intercept:
            self.matrices[probit.intercept] *= self.event_unit

        # Only the terms' factors whose `Paths.gains` can be large are listed.
        self._paths = {
            term.factor: paths
            for term in structure.terms
            if (paths := self._paths_of(term)).power.any() or (paths.ratio >= LARGE_GAIN).any()
        }

    def of_effect(self, term: Term, effect: Effect) -> float:
        """Return the deviation of the scores, or of the events, that the effect acts on."""
        if effect == EVENT:
            return self.event_unit
        timetable = self.structure.timetable
        if term.stage is not None:
            stage = timetable.later_stages(term.stage)[effect.lag]
            if (measure := timetable.measure_at[effect.subject, stage]) >= 0:
                return self.deviation[measure]
        return self.subject_deviation[effect.subject]

    def of_kind(self, term: Term, effect: Effect) -> float:
        """Return an effect's typical size, which for a slope is per unit of its covariate."""
        if effect.slope is None:
            return self.of_effect(term, effect)
        return self.matrices[term.factor].diagonal()[term.rows.index(effect)]

    def _of_term(self, term: Term, slope_mean: np.ndarray, slope_spread: np.ndarray) -> np.ndarray:
        matrix = np.diag([self.of_effect(term, row) for row in term.rows])
        for n, row in enumerate(term.rows):
            if row.slope is not None:
                matrix[n, n] /= slope_spread[row.slope]
                matrix[term.first_row(row.subject), n] = -matrix[n, n] * slope_mean[row.slope]
        return matrix

    def _paths_of(self, term: Term) -> Paths:
        sizes = self.matrices[term.factor].diagonal()
        reach = [(target, way) for target, way in term.reach if way]
        plain_rows = [term.rows.index(row._replace(slope=None)) for row in term.rows]
        return Paths(
            np.array([way.multiplier or 0 for _, way in reach], int),
            np.array([0.0 if way.multiplier is None else way.power for _, way in reach]),
            np.array([sizes[way.row] / self.of_effect(term, target) for target, way in reach]),
            np.array([way.row for _, way in reach])[:, None] == plain_rows,
        )

    @cached_property
    def multiplier_groups(self) -> list[tuple[Paths, np.ndarray, np.ndarray]]:
        """List the multipliers of each term and subject, among which one may be a pivot.

        Each item has their paths, a mask of them in θ, and a mask of the loadings they multiply.
        """
        entries = np.arange(self.structure.size)
        groups = []
        for term in self.structure.terms:
            paths = self._paths_of(term)
            for subject, block in term.multipliers:
                is_used = (paths.power > 0) & np.isin(paths.multiplier, block.index)
                loadings = term.factor.index[[row.subject == subject for row in term.rows]]
                if is_used.any():
                    used = Paths(*(field[is_used] for field in paths))
                    groups.append((used, np.isin(entries, block.index), np.isin(entries, loadings)))
        return groups

    @cached_property
    def persistence_sizes(self) -> Float[np.ndarray, "2 theta"]:
        """Return the least and the largest value of each multiplier that gives a path a gain of 1.

        Both are about 1 if the tests share a scale, and are 1 for the other entries of θ.
        """
        sizes = np.full((2, self.structure.size), np.nan)
        for paths, _, _ in self.multiplier_groups:
            values = paths.ratio ** (-1 / paths.power)
            np.fmin.at(sizes[0], paths.multiplier, values)
            np.fmax.at(sizes[1], paths.multiplier, values)
        return np.nan_to_num(sizes, nan=1.0)

    @cached_property
    def inverses(self) -> dict[Block, Float[np.ndarray, "rows rows"]]:
        """Return the inverse of each factor's B."""
        return {
            b: np.linalg.inv(matrix) for b, matrix in self.matrices.items() if b.kind == "factor"
        }

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.structure)

    @property
    def of_entries(self) -> Theta:
        blocks = self.structure.blocks
        return np.concatenate([np.repeat(np.diag(self.matrices[b]), b.columns) for b in blocks])

    def row_gains(self, factor: Block, theta: Parameters) -> Float[Array, "rows 1"]:
        """Return the largest gain among the paths of each row, or 1 if none of them is large."""
        xp = namespace(theta)
        if (paths := self._paths.get(factor)) is None:
            return xp.ones((*theta.shape[:-1], factor.rows, 1))
        gains = (paths.gains(theta)[..., None] * paths.has_row).max(-2)
        return xp.where(gains < LARGE_GAIN, 1.0, gains)[..., None]

    def matrix_at(self, factor: Block, theta: Parameters) -> Float[Array, "rows rows"]:
        """Return B at θ, where a row with a large gain is smaller by that gain."""
        return self.matrices[factor] / self.row_gains(factor, theta)

    def decompose(self, factor: Block, theta: Parameters) -> tuple[Array, Array, Array]:
        """Return BU, s and V', where the factor is B U diag(s) V'."""
        xp = namespace(theta)
        gains = self.row_gains(factor, theta)
        matrix = self.matrices[factor] / gains
        left, values, right = xp.linalg.svd(self.inverses[factor] @ (gains * factor.of(theta)))
        # Each vector's largest entry is made positive, since checkpoints rely on the signs.
        signs = xp.copysign(1.0, left.max(-2) + left.min(-2))
        right = right * signs[..., : factor.columns, None]
        return matrix @ (left * signs[..., None, :]), values, right

    def lifted(self, theta: Parameters, least: float = FLOOR) -> Parameters:
        """Return θ with no singular value of a factor, nor distance from a bound, below `least`."""
        xp = namespace(theta)
        parts = []
        for block in self.structure.blocks:
            part = theta[..., block.start : block.stop]
            if block.kind == "factor":
                is_residual = is_whole_residual(self.structure, block)
                floor = max(least, RESIDUAL_FLOOR) if is_residual else least
                left, values, right = self.decompose(block, theta)
                raised = left[..., : block.columns] @ (xp.maximum(values, floor)[..., None] * right)
                part = xp.where(values[..., -1:] < floor, raised.reshape(part.shape), part)
            elif block.kind == "bounded":
                bounds = xp.apply_along_axis(block.nearest_bounds, -1, theta)
                floors = least * self.persistence_sizes[0, block.start : block.stop]
                part = bounds + xp.copysign(xp.maximum(abs(part - bounds), floors), part - bounds)
            parts.append(part)
        return xp.concatenate(parts, -1)
