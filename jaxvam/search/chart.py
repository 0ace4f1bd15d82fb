"""Local coordinates for θ, free of the units of y, in which the boundary is harmless.

A factor Λ = B U diag(s) V' (B holds the units) is stepped along B uᵢvⱼ' for i ≥ j. That leaves
out its rotations, and gives each vanishing sⱼ directions of its own: to drop them is to take
the model of lower rank. The score along them also gives the score S of Γ = ΛΛ', whose product
with the second derivative of Γ is all of the Hessian that is left when sⱼ = 0.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxvam.model.blocks import Block
from jaxvam.model.design import Design
from jaxvam.model.exposure import Effect
from jaxvam.model.persistence import Term
from jaxvam.model.residual import Residual

# In deviations of the scores. A factor never quite reaches zero, so that S stays known.
FLOOR, RESIDUAL_FLOOR = 1e-7, 1e-5
VANISHED = 1e-3
SHORTEST_STRIDE = 0.1

Vector = Float[np.ndarray, " directions"]


class Axes(NamedTuple):
    """A factor's singular values, and which (i, j) each of its directions is."""

    block: Block
    span: slice  # among the directions
    values: Float[np.ndarray, " columns"]
    i: np.ndarray
    j: np.ndarray
    stride: np.ndarray
    bends: bool  # whether the likelihood is modelled as quadratic in ΛΛ' rather than in Λ
    left: Float[np.ndarray, "rows rows"]  # BU


class Scales:
    """The matrix B of each block: the size that its rows have in these data."""

    def __init__(self, design: Design) -> None:
        self.structure = structure = design.structure
        # A point is decomposed to be lifted, for its chart, and again as each later one's anchor.
        self._decomposed = functools.lru_cache(8 * len(structure.blocks))(self._decompose)
        squares, counts = (
            np.bincount(design.measure, w, len(structure.timetable.measures))
            for w in (design.y**2, None)
        )
        pooled = squares.sum() / counts.sum()
        # The pooled variance stands in for a measure with next to no scores, or none that vary.
        own = squares / np.maximum(counts, 1)
        self.deviation = np.sqrt(np.where((counts > 2) & (own > 1e-14 * pooled), own, pooled))
        logs, subjects = np.log(self.deviation), structure.timetable.subjects
        self.typical = np.exp(np.bincount(subjects, logs) / np.bincount(subjects))  # by subject

        self.matrices = {block: np.eye(block.rows) for block in structure.blocks}
        for term in structure.terms:
            self.matrices[term.factor] = self._of_term(term, *design.slope_moments)
        residual, sizes = structure.residual, self.deviation
        if residual.own[0].kind == "covariance":
            sizes = np.outer(sizes, sizes)[residual.entries]
        pieces = np.split(sizes, len(residual.own))
        self.matrices.update(zip(residual.own, map(np.diag, pieces), strict=True))
        if residual.student:
            sizes = self.typical.repeat(residual.student.rows // len(self.typical))
            furthest = residual.student_design.max(0)
            self.matrices[residual.student] = np.diag(sizes / np.where(furthest > 0, furthest, 1))

    def of_effect(self, term: Term, effect: Effect) -> float:
        """The deviation of the scores that it acts on."""
        timetable, measure = self.structure.timetable, -1
        if term.stage is not None:
            stage = timetable.later_stages(term.stage)[effect.lag]
            measure = timetable.measure_at[effect.subject, stage]
        return self.typical[effect.subject] if measure < 0 else self.deviation[measure]

    def _of_term(self, term: Term, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
        matrix = np.diag([self.of_effect(term, row) for row in term.rows])
        for n, row in enumerate(term.rows):
            if row.slope is not None:
                matrix[n, n] /= spread[row.slope]
                matrix[term.first_row(row.subject), n] = -matrix[n, n] * mean[row.slope]
        return matrix

    @property
    def of_entries(self) -> Float[np.ndarray, " theta"]:
        blocks = self.structure.blocks
        return np.concatenate([np.repeat(np.diag(self.matrices[b]), b.columns) for b in blocks])

    def is_whole_residual(self, block: Block) -> bool:
        residual = self.structure.residual
        return block in residual.own and residual.student is None

    def lifted(self, theta: np.ndarray) -> np.ndarray:
        """θ with no singular value of a factor below the floor."""
        theta = theta.copy()
        for block in self.structure.blocks:
            floor = RESIDUAL_FLOOR if self.is_whole_residual(block) else FLOOR
            if block.kind == "factor":
                left, values, right = self.decompose(block, theta)
                if values.min() < floor:
                    factor = left[:, : block.columns] * values.clip(floor) @ right
                    theta[block.start : block.stop] = factor.ravel()
        return theta

    def decompose(self, block: Block, theta: np.ndarray) -> tuple[np.ndarray, ...]:
        """BU, s and V'. Signs are fixed, so that directions vary smoothly from step to step."""
        return self._decomposed(block, block.of(theta).astype(float).tobytes())

    def _decompose(self, block: Block, entries: bytes) -> tuple[np.ndarray, ...]:
        matrix, factor = self.matrices[block], np.frombuffer(entries).reshape(block.rows, -1)
        left, values, right = np.linalg.svd(np.linalg.solve(matrix, factor))
        signs = np.sign(left[np.abs(left).argmax(0), np.arange(block.rows)])
        return matrix @ (left * signs), values, signs[: block.columns, None] * right


@dataclass(frozen=True)
class Chart:
    directions: Float[np.ndarray, "directions theta"]  # a step of length 1 is a bold one
    axes: list[Axes]
    scale: Float[np.ndarray, " theta"]

    def coordinates(self, moves: Float[np.ndarray, "n theta"]) -> Float[np.ndarray, "n directions"]:
        return np.linalg.lstsq((self.directions / self.scale).T, (moves / self.scale).T)[0].T

    def express(self, nearby: "Chart") -> Float[np.ndarray, "directions directions"]:
        """Column a is the step here that changes the covariances as `nearby`'s direction a does."""
        matrix = self.coordinates(nearby.directions).T
        for own, other in zip(self.axes, nearby.axes, strict=True):
            if own.block.rows == own.block.columns:
                turn, i, j = np.linalg.solve(own.left, other.left), own.i, own.j
                change = turn[i][:, i] * turn[j][:, j] + turn[i][:, j] * turn[j][:, i]
                per_step = own.values[j] * own.stride * (1 + (i == j))
                matrix[own.span, own.span] = (
                    change * other.values[j] * other.stride / per_step[:, None]
                )
        return matrix

    def curvature(self, score: Vector, bends: bool | None = None) -> Float[np.ndarray, "n n"]:
        """The part of the Hessian that the average information lacks: S times d²Γ."""
        matrix = np.zeros((len(score), len(score)))
        axes = [axes for axes in self.axes if bends in (None, axes.bends)]
        for block, span, values, i, j, stride, *_ in axes:
            twice_s = np.zeros((block.rows, block.rows))
            twice_s[i, j] = twice_s[j, i] = score[span] / stride / values[j]
            # A single column shows S only along itself. Near zero, where S matters, take the
            # other directions to be like it.
            unseen = np.arange(block.columns, block.rows)
            twice_s[unseen, unseen] = min(twice_s[0, 0], 0.0)
            matrix[span, span] = twice_s[i][:, i] * (j[:, None] == j) * stride[:, None] * stride
        return matrix

    def bend(self, step: Vector) -> tuple[Vector, Float[np.ndarray, "n n"]]:
        """The step whose first-order change of each Γ is this one's whole change; its Jacobian."""
        bent, jacobian = step.copy(), np.eye(len(step))
        for block, span, values, i, j, stride, bends, _ in self.axes:
            if bends:
                change = np.zeros((block.rows, block.rows))
                change[i, j] = step[span] * stride
                per_step = values[j] * stride * (1 + (i == j))
                bent[span] += (change @ change.T)[i, j] / per_step
                slopes = (i[:, None] == i) * change[j][:, j] + (j[:, None] == i) * change[i][:, j]
                jacobian[span, span] += slopes * stride / per_step[:, None]
        return bent, jacobian

    def ranks(self, newton_step: Vector | None = None) -> list[int]:
        """Each factor's rank. A small value that the next Newton step would remove is zero."""
        ranks = []
        for _, span, values, i, j, stride, *_ in self.axes:
            alive = values > VANISHED
            if newton_step is not None:
                after = values + (newton_step[span] * stride)[i == j]
                alive &= (np.abs(after) > 0.3 * values) | (values > 30 * VANISHED)
            ranks.append(int(np.cumprod(alive).sum()))
        return ranks

    def within(self, ranks: list[int]) -> Bool[np.ndarray, " directions"]:
        """The directions that keep every factor at its rank."""
        kept = np.ones(len(self.directions), bool)
        for axes, rank in zip(self.axes, ranks, strict=True):
            kept[axes.span] = axes.j < rank
        return kept

    @property
    def leverage(self) -> Vector:
        """How far each direction moves its covariance, in the scores' own variance."""
        leverage = np.ones(len(self.directions))
        for axes in self.axes:
            leverage[axes.span] = axes.values[axes.j] * axes.stride
        return leverage


def _strides(block: Block, theta: np.ndarray, residual: Residual) -> Float[np.ndarray, " rows"]:
    """A bold step in each of a block's plain numbers."""
    if block.kind == "covariance":
        deviation = np.sqrt(np.diag(residual.covariance(theta)))
        return np.outer(deviation, deviation)[residual.entries]
    return np.abs(block.of(theta)[:, 0]) if block.kind == "deviation" else np.full(block.rows, 0.5)


def chart_at(theta: np.ndarray, scales: Scales) -> Chart:
    directions = np.zeros((scales.structure.n_free, len(theta)))
    axes, first = [], 0
    for block in scales.structure.blocks:
        span, first = slice(first, first + block.n_free), first + block.n_free
        own = directions[span, block.start : block.stop]
        if block.kind != "factor":
            own[:] = np.diag(_strides(block, theta, scales.structure.residual))
            continue
        left, values, right = scales.decompose(block, theta)
        values = values.clip(FLOOR / 2)
        i, j = np.tri(block.rows, block.columns, dtype=bool).nonzero()
        stride = np.full(len(i), max(values[0], SHORTEST_STRIDE))
        if scales.is_whole_residual(block):
            stride = values[i]
        own[:] = (left.T[i, :, None] * right[j, None, :]).reshape(len(i), -1) * stride[:, None]
        bends = block.rows == block.columns and not scales.is_whole_residual(block)
        axes.append(Axes(block, span, values, i, j, stride, bends, left))
    return Chart(directions, axes, scales.of_entries)
