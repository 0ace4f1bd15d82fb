"""The two random parts of the scores, Zu and ε, on the host: their values, and draws of them."""

from collections.abc import Callable, Iterator

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from jaxvam.model.noise import weighted
from jaxvam.model.units import Units


def received(
    units: Units,
    links: sparse.csr_array,
    loadings: Float[np.ndarray, "channels stages width"],
    latent: Float[np.ndarray, "units width"],
) -> Float[np.ndarray, " scores"]:
    """Return Zu, the sum of the effects that each score receives through the link matrix."""
    records, subjects = units.records, units.of_slots("subject")
    effects = np.einsum("stk,sk->st", loadings[units.slot_channel], latent[units.slot_unit])
    stages = records.windows[records.cohort]
    by_place = np.hstack(
        [
            np.take_along_axis(links @ (effects * (subjects == subject)[:, None]), stages, 1)
            for subject in range(records.timetable.n_subjects)
        ]
    )
    is_scored = records.grid >= 0
    by_score = np.empty(is_scored.sum())
    by_score[records.grid[is_scored]] = by_place[is_scored]
    return by_score


def residual_blocks(
    units: Units,
    theta: Float[np.ndarray, " theta"],
    beta: Float[np.ndarray, " fixed"],
    chosen: Int[np.ndarray, " n"] | None = None,
) -> Iterator[tuple[np.ndarray, ...]]:
    """Yield for each pattern its records' positions, scores, measures and residual covariance.

    The covariance is one block of R for all of the records or, with noise, a matrix for each.
    """
    records, noise = units.records, units.noise
    covariance = units.structure.residual.covariance(theta)
    of_student = units.structure.residual.student_covariance(theta)
    added = None if noise is None else noise.at(beta)
    chosen = np.arange(len(records)) if chosen is None else chosen
    for rows, scores, measures in records.by_pattern(chosen):
        block = covariance[np.ix_(measures, measures)]
        if noise is not None and added is not None:
            places = np.flatnonzero(records.grid[chosen[rows[0]]] >= 0)
            profile = noise.profile[chosen[rows]]
            block = block + added[np.ix_(profile, places, places)]
            if noise.weights is not None:
                weights = noise.weights[np.ix_(profile, places)]
                block = weighted(block, of_student[np.ix_(measures, measures)], weights)
        yield rows, scores, measures, block


def by_record(
    operation: Callable, matrix: Float[np.ndarray, "*records m k"], rows: Float[np.ndarray, "n k"]
) -> Float[np.ndarray, "n m"]:
    """Apply `np.matmul` or `np.linalg.solve` to each row, with its matrix of `residual_blocks`."""
    if matrix.ndim == 2:
        return operation(matrix, rows.T).T
    return operation(matrix, rows[:, :, None])[:, :, 0]


class Sampler:
    """Draws Zu + ε at one θ, for the records of a link matrix."""

    def __init__(
        self,
        units: Units,
        links: sparse.csr_array,
        theta: Float[np.ndarray, " theta"],
        beta: Float[np.ndarray, " fixed"],
    ) -> None:
        self.units = units
        self.links = links
        self.loadings = units.structure.loadings(theta)
        blocks = residual_blocks(units, theta, beta)
        self.roots = [(scores, np.linalg.cholesky(block)) for _, scores, _, block in blocks]

    def latent(self, rng: np.random.Generator) -> Float[np.ndarray, "units width"]:
        return rng.standard_normal((len(self.units.sizes), self.units.structure.width))

    def draw(self, rng: np.random.Generator) -> Float[np.ndarray, " scores"]:
        """Draw the scores less Xβ. Their u is what `latent` gives for the same generator."""
        values = received(self.units, self.links, self.loadings, self.latent(rng))
        for scores, root in self.roots:
            values[scores] += by_record(np.matmul, root, rng.standard_normal(scores.shape))
        return values
