"""Local coordinates for θ, free of the units of y, in which the boundary is harmless.

A factor Λ = B U diag(s) V' (B holds the units) is stepped along B uᵢvⱼ' for i ≥ j. That leaves out
its rotations, and gives each vanishing sⱼ directions of its own: to drop them is to take the model
of lower rank. The *score*, which is the log-likelihood's gradient, along them also gives the score
S of Γ = ΛΛ', whose product with the second derivative of Γ is all of the Hessian that is left when
sⱼ = 0.

The distance of a "bounded" entry of θ from its bound is treated as a factor of one row.
"""

from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Bool, Float

from jaxvam.model.blocks import Block
from jaxvam.search.geometry.arrays import (
    Array,
    Directions,
    Matrix,
    Parameters,
    Vector,
    block_diagonal,
    diagonal_matrix,
    matvec,
    namespace,
    outer,
)
from jaxvam.search.geometry.layout import Axes, Layout, is_whole_residual
from jaxvam.search.geometry.pivots import Pivots, pivots_at
from jaxvam.search.geometry.scales import FLOOR, Scales

VANISHED = 1e-3  # a singular value that counts as zero, in deviations of the scores
SHORTEST_STRIDE = 0.1  # of a factor's directions
PLAIN_STRIDE = 0.5  # of any other number, in its typical size


@dataclass(frozen=True)
class Chart:
    """The coordinates around one θ. A step of length 1 is *bold*. See `pivots` for flips."""

    layout: Layout = field(metadata={"static": True})
    pivots: Pivots
    centre: Parameters  # θ, flipped by the pivots
    directions: Directions
    straight: Directions  # `directions` among flipped points, where steps are straight lines
    dual: Directions  # turns a move among flipped points into a step
    left: Float[Array, "rows rows"]  # each block's BU, along the diagonal
    values: Vector  # each direction's sⱼ, or 1 for a plain number
    stride: Vector  # each direction's length, in the units of B

    @property
    def axes(self) -> list[Axes]:
        return self.layout.axes

    @property
    def leverage(self) -> Vector:
        """Return how far each direction moves its covariance, in the scores' own variance."""
        return self.values * self.stride

    @property
    def _entry_change(self) -> Vector:
        """Return how far each direction moves its own entry (i, j) of U'B⁻¹ΓB⁻ᵀU."""
        return self.leverage * (1 + (self.layout.i == self.layout.j))

    def moved(self, step: Vector) -> Parameters:
        """Return the θ that a step leads to."""
        return self.pivots.flip(self.centre + matvec(self.straight.mT, step))

    def seen(self, theta: Array, score: Array) -> tuple[Array, Array]:
        """Return the step that leads to another point, and the score there along the directions."""
        step = matvec(self.dual, self.pivots.flip(theta) - self.centre)
        return step, matvec(self.straight, self.flipped_score(theta, score))

    def flipped_score(self, theta: Array, score: Array) -> Array:
        """Return the score at `theta` as a gradient among flipped points."""
        return matvec(self.pivots.jacobian(self.pivots.flip(theta)).mT, score)

    def express(self, nearby: "Chart") -> Matrix:
        """Return in column a the step that moves the covariances as `nearby`'s direction a."""
        xp = namespace(self.centre)
        i, j, owner = self.layout.i, self.layout.j, self.layout.owner
        turn = xp.linalg.solve(self.left, nearby.left)
        change = turn[..., i[:, None], i] * turn[..., j[:, None], j]
        change += turn[..., i[:, None], j] * turn[..., j[:, None], i]
        by_covariance = change * outer(1 / self._entry_change, nearby.leverage)
        to_flipped = self.pivots.jacobian(self.pivots.flip(self.centre))
        by_theta = self.dual @ to_flipped @ nearby.directions.mT
        return xp.where(self.layout.is_square & (owner[:, None] == owner), by_covariance, by_theta)

    def curvature(self, score: Vector) -> Matrix:
        """Return the part of the Hessian that the average information lacks: S times d²Γ."""
        xp = namespace(score)
        layout = self.layout
        twice_s = score / self.leverage
        # A single column shows S only along itself. Near zero, where S matters, the other
        # directions are taken to be like it.
        unseen = xp.minimum(twice_s[..., layout.diagonal], 0.0) * layout.is_across
        matrix = _look_up(twice_s, layout.joining_rows) + diagonal_matrix(unseen)
        return matrix * outer(self.stride, self.stride)

    def bend(self, step: Vector) -> tuple[Vector, Matrix]:
        """Return the step whose first-order change of each Γ is this step's whole change.

        The second result is its Jacobian. Only square factors that may vanish are bent.
        """
        layout = self.layout
        change = step * self.stride * layout.bends
        slopes = _look_up(change, layout.left_partner) + _look_up(change, layout.right_partner)
        slopes *= outer(1 / self._entry_change, self.stride)
        return step + matvec(slopes, step) / 2, np.eye(step.shape[-1]) + slopes

    def ranks(self, newton_step: Vector | None = None) -> list[int]:
        """Return the rank of each of `axes`, without small values that the step would remove."""
        is_alive = self.values > VANISHED
        if newton_step is not None:
            after = self.values + newton_step * self.stride
            is_alive &= (abs(after) > 0.3 * self.values) | (self.values > 30 * VANISHED)
        is_diagonal = self.layout.i == self.layout.j
        return [int(is_alive[span][is_diagonal[span]].cumprod().sum()) for _, span in self.axes]

    def within(self, ranks: list[int]) -> Bool[np.ndarray, " directions"]:
        """Mark the directions that keep every factor at its rank."""
        kept = np.ones(len(self.directions), bool)
        for (_, span), rank in zip(self.axes, ranks, strict=True):
            kept[span] = self.layout.j[span] - self.layout.j[span.start] < rank
        return kept


def _look_up(values: Vector, numbers: np.ndarray) -> Matrix:
    """Fill a table of the directions' numbers, which count from 1, with their values or 0."""
    xp = namespace(values)
    return xp.concatenate([xp.zeros_like(values[..., :1]), values], -1)[..., numbers]


def chart_at(theta: Parameters, scales: Scales) -> Chart:
    """Return the coordinates around θ, from a singular value decomposition of each factor."""
    xp = namespace(theta)
    layout = scales.layout
    pivots = pivots_at(theta, scales)
    centre = pivots.flip(theta)
    by_block = [
        _factor_axes(block, theta, scales)
        if block.kind == "factor"
        else _number_axes(block, centre, pivots, scales)
        for block in scales.structure.blocks
    ]
    lefts, rights, values, strides = zip(*by_block, strict=True)
    left = block_diagonal(lefts)
    right = block_diagonal(rights)[..., layout.j[:, None], layout.column]
    stride = xp.concatenate(strides, -1)[..., layout.i]
    # A multiplier's direction is already one among flipped points.
    stretch = outer(stride, xp.where(pivots.power < 0, 1.0, pivots.factor(theta)))
    straight = left[..., layout.row, layout.i[:, None]] * right * stretch
    return Chart(
        layout=layout,
        pivots=pivots,
        centre=centre,
        directions=straight @ pivots.jacobian(centre).mT,
        straight=straight,
        dual=xp.linalg.inv(left)[..., layout.i[:, None], layout.row] * right / stretch,
        left=left,
        values=xp.maximum(xp.concatenate(values, -1)[..., layout.j], FLOOR / 2),
        stride=stride,
    )


def _factor_axes(block: Block, theta: Parameters, scales: Scales) -> tuple[Array, ...]:
    """Return a factor's BU, V', s and the stride of each row, all padded to its number of rows."""
    xp = namespace(theta)
    left, values, right = scales.decompose(block, theta)
    padding = np.eye(block.columns, block.rows)
    values = values @ padding
    stride = xp.maximum(values, FLOOR / 2)
    if not is_whole_residual(scales.structure, block):
        stride = xp.maximum(values[..., :1], SHORTEST_STRIDE) * np.ones(block.rows)
    return left, padding.T @ right @ padding, values, stride


def _number_axes(
    block: Block, centre: Parameters, pivots: Pivots, scales: Scales
) -> tuple[Array, ...]:
    """Return what `_factor_axes` does, for a block of numbers that each have one direction."""
    xp = namespace(centre)
    numbers = centre[..., block.start : block.stop]
    sizes = pivots.sizes[..., block.start : block.stop] * scales.matrices[block].diagonal()
    ones = xp.ones_like(numbers)
    if block.kind == "bounded":
        gaps = numbers - xp.apply_along_axis(block.nearest_bounds, -1, centre)
        signs = diagonal_matrix(xp.copysign(1.0, gaps))
        return diagonal_matrix(sizes), signs, abs(gaps) / sizes, PLAIN_STRIDE * ones
    if block.kind == "covariance":
        rows, columns = np.tril(scales.structure.residual.defined).nonzero()
        deviation = xp.sqrt(abs(numbers[..., np.flatnonzero(rows == columns)]) + scales.noise)
        bold_step = deviation[..., rows] * deviation[..., columns]
    elif block.kind == "deviation":
        bold_step = xp.maximum(abs(numbers), FLOOR * sizes)
    else:
        bold_step = PLAIN_STRIDE * sizes
    return diagonal_matrix(bold_step), diagonal_matrix(ones), ones, ones
