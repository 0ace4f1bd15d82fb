"""The size that each parameter has in these data, which frees the search of the units of y."""

import functools
import itertools

import numpy as np
from jaxtyping import Float

from jaxvam.model.blocks import Block, lag_power
from jaxvam.model.design import Design
from jaxvam.model.term_layout import EVENT, Effect, Reach
from jaxvam.model.terms import Term

# In deviations of the scores. A factor never quite reaches zero, so that its score stays known.
FLOOR, RESIDUAL_FLOOR = 1e-7, 1e-5
MUCH_LOUDER = 2.0  # see `Scales.loudness`

Theta = Float[np.ndarray, " theta"]


def deviations(design: Design) -> Float[np.ndarray, " measures"]:
    squares, counts = (
        np.bincount(design.measure, w, len(design.structure.timetable.measures))
        for w in (design.y**2, None)
    )
    pooled = squares.sum() / max(counts.sum(), 1)
    # The pooled variance stands in for a measure with next to no scores, or none that vary.
    own = squares / np.maximum(counts, 1)
    return np.sqrt(np.where((counts > 2) & (own > 1e-14 * pooled), own, pooled))


def usual_noise(design: Design) -> Float[np.ndarray, " measures"]:
    """The mean variance that a score has beside R's, at the β of least squares."""
    noise, n_measures = design.units.noise, len(design.structure.timetable.measures)
    if noise is None:
        return np.zeros(n_measures)
    grid, variances = design.records.grid, noise.at(design.beta_offset).diagonal(0, 1, 2)
    measure = design.measure[grid[grid >= 0]]
    sums, counts = (
        np.bincount(measure, w, n_measures) for w in (variances[noise.profile][grid >= 0], None)
    )
    return sums / counts.clip(1)


def least_errors(design: Design) -> Float[np.ndarray, " measures"]:
    """The smallest variance of a score's measurement error."""
    noise, found = design.units.noise, np.zeros(len(design.structure.timetable.measures))
    if noise is not None:
        grid, found[design.measure] = design.records.grid, np.inf
        np.minimum.at(
            found, design.measure[grid[grid >= 0]], noise.score_variances[noise.profile][grid >= 0]
        )
    return found


class Scales:
    """The matrix B of each block: the size that its rows have in these data."""

    def __init__(self, design: Design) -> None:
        self.structure = structure = design.structure
        self.deviation = deviations(design)
        self.noise, self.least_error = usual_noise(design), least_errors(design)
        logs, subjects = np.log(self.deviation), structure.timetable.subjects
        self.typical = np.exp(np.bincount(subjects, logs) / np.bincount(subjects))  # by subject

        self.matrices = {block: np.eye(block.rows) for block in structure.blocks}
        for term in structure.terms:
            self.matrices[term.factor] = self._of_term(term, *design.slope_moments)
        self.leverages = {term: self._leverages(term) for term in structure.terms}
        self._may_be_loud = {
            term.factor: term
            for term, ways in self.leverages.items()
            if term.multipliers or any(leverage >= MUCH_LOUDER for _, leverage in ways)
        }
        residual, probit = structure.residual, structure.probit
        if residual.own:
            pieces = np.split(residual.own_sizes(self.deviation), len(residual.own))
            self.matrices.update(zip(residual.own, map(np.diag, pieces), strict=True))
        if probit and probit.slopes:
            self.matrices[probit.slopes] = np.diag(1 / self.deviation[list(probit.measures)])
        if residual.student:
            sizes = self.typical.repeat(residual.student.rows // len(self.typical))
            furthest = residual.student_design.max(0)
            self.matrices[residual.student] = np.diag(sizes / np.where(furthest > 0, furthest, 1))

    def of_effect(self, term: Term, effect: Effect) -> float:
        """The deviation of the scores that it acts on."""
        if effect == EVENT:
            return 1.0
        timetable, measure = self.structure.timetable, -1
        if term.stage is not None:
            stage = timetable.later_stages(term.stage)[effect.lag]
            measure = timetable.measure_at[effect.subject, stage]
        return self.typical[effect.subject] if measure < 0 else self.deviation[measure]

    def of_kind(self, term: Term, effect: Effect) -> float:
        """The same, but for a slope per unit of its covariate."""
        if effect.slope is None:
            return self.of_effect(term, effect)
        return self.matrices[term.factor].diagonal()[term.rows.index(effect)]

    def _of_term(self, term: Term, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
        matrix = np.diag([self.of_effect(term, row) for row in term.rows])
        for n, row in enumerate(term.rows):
            if row.slope is not None:
                matrix[n, n] /= spread[row.slope]
                matrix[term.first_row(row.subject), n] = -matrix[n, n] * mean[row.slope]
        return matrix

    def _leverages(self, term: Term) -> list[tuple[Reach, float]]:
        """Each way to the scores, with the size of its row over that of those scores."""
        sizes = np.diag(self.matrices[term.factor])
        return [(r, sizes[r.row] / self.of_effect(term, target)) for target, r in term.reach if r]

    @functools.cached_property
    def persistence_sizes(self) -> Float[np.ndarray, "2 theta"]:
        """For each α or ρ, the least and the most that makes a later effect as loud as the current.

        Both are about 1 if the tests share a scale, and are 1 for the other entries of θ.
        """
        found: dict[int, list[float]] = {}
        for way, leverage in itertools.chain(*self.leverages.values()):
            if way.multiplier is not None:
                found.setdefault(way.multiplier, []).append(leverage ** (-1 / way.power))
        sizes = np.ones((2, self.structure.size))
        for entry, values in found.items():
            sizes[:, entry] = min(values), max(values)
        return sizes

    def loudness(self, term: Term, theta: Theta) -> Float[np.ndarray, " rows"]:
        """How many times more a row moves some later score than its own, if it is much more.

        That is so when an α is large, or the later test is on a much finer scale.
        """
        most = np.ones(term.factor.rows)
        for (row, multiplier, power, *_), leverage in self.leverages[term]:
            carried = 1.0 if multiplier is None else abs(lag_power(theta[multiplier], power))
            most[row] = max(most[row], leverage * carried)
        most[most < MUCH_LOUDER] = 1.0
        return most[[term.rows.index(row._replace(slope=None)) for row in term.rows]]

    def matrix_at(self, block: Block, theta: Theta) -> Float[np.ndarray, "rows rows"]:
        if (term := self._may_be_loud.get(block)) is None:
            return self.matrices[block]
        return self.matrices[block] / self.loudness(term, theta)[:, None]

    @property
    def of_entries(self) -> Float[np.ndarray, " theta"]:
        blocks = self.structure.blocks
        return np.concatenate([np.repeat(np.diag(self.matrices[b]), b.columns) for b in blocks])

    def is_whole_residual(self, block: Block) -> bool:
        residual = self.structure.residual
        return block in residual.own and residual.student is None

    def lifted(self, theta: Theta, least: float = 0.0) -> Theta:
        """θ with no singular value of a factor, nor distance from a bound, below the floor."""
        theta, structure = theta.copy(), self.structure
        for block in structure.blocks:
            floor = max(least, RESIDUAL_FLOOR if self.is_whole_residual(block) else FLOOR)
            if block.kind == "factor":
                left, values, right = self.decompose(block, theta)
                if values.min() < floor:
                    theta[block.index] = left[:, : block.columns] * values.clip(floor) @ right
        if len(bounded := structure.bounded):
            bounds = structure.nearest_bounds(theta)
            gaps, floors = theta[bounded] - bounds, self.persistence_sizes[0, bounded]
            floors = max(least, FLOOR) * floors
            theta[bounded] = bounds + np.copysign(np.maximum(abs(gaps), floors), gaps)
        return theta

    def decompose(self, block: Block, theta: np.ndarray) -> tuple[np.ndarray, ...]:
        """BU, s and V'. Signs are fixed, so that directions vary smoothly from step to step."""
        matrix, factor = self.matrix_at(block, theta), block.of(theta).astype(float)
        return _decompose(block.rows, matrix.tobytes(), factor.tobytes())


# A point is decomposed to be lifted, for its chart, and again as each later one's anchor.
@functools.lru_cache(512)
def _decompose(rows: int, units: bytes, entries: bytes) -> tuple[np.ndarray, ...]:
    matrix, factor = (np.frombuffer(each).reshape(rows, -1) for each in (units, entries))
    left, values, right = np.linalg.svd(np.linalg.solve(matrix, factor))
    signs = np.sign(left[np.abs(left).argmax(0), np.arange(rows)])
    return matrix @ (left * signs), values, signs[: len(values), None] * right
