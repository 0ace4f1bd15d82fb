"""The model's Z, and functions of its R, as sparse matrices that serve many vectors on the host."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from jaxvam.model.draws import residual_blocks
from jaxvam.model.link_matrix import fitted_link_matrix
from jaxvam.model.units import Units

Theta = Float[np.ndarray, " theta"]


class ScoreMatrices:
    """Makes one model's matrices at any θ. `beta` is the fit's, on which the noise may depend."""

    def __init__(self, units: Units, beta: Float[np.ndarray, " fixed"]) -> None:
        self.units = units
        self.beta = beta
        scores = units.model.scores
        n_stages = len(units.model.tests.stages)
        links = fitted_link_matrix(units)[units.records.of(scores)].tocoo()
        is_in_subject = units.of_slots("subject")[links.col] == scores.subject[links.row]
        score = links.row[is_in_subject]
        column = links.col[is_in_subject] * n_stages + scores.stage[score]
        shape = (len(scores), links.shape[1] * n_stages)
        # A column is what one slot gives to a score of one stage.
        self._shares = sparse.csr_array((links.data[is_in_subject], (score, column)), shape)

    def z(self, theta: Theta) -> LinearOperator:
        """Return Z, which takes all units' u, laid end to end, to the scores."""
        units = self.units
        loadings = units.structure.loadings(theta)[units.slot_channel]
        _, n_stages, width = loadings.shape
        slot, stage, k = np.nonzero(loadings)
        places = (slot * n_stages + stage, units.slot_unit[slot] * width + k)
        shape = (self._shares.shape[1], len(units.sizes) * width)
        to_slots = sparse.csr_array((loadings[slot, stage, k], places), shape)
        return aslinearoperator(self._shares) @ aslinearoperator(to_slots)

    def of_residuals(self, theta: Theta, function: Callable) -> sparse.csr_array:
        """Return a matrix of scores by scores, with a block for each record.

        The blocks of a pattern are `function(covariance, measures)`, as `residual_blocks` has them.
        """
        entries = []
        for _, scores, measures, block in residual_blocks(self.units, theta, self.beta):
            values = np.broadcast_to(function(block, measures), (*scores.shape, len(measures)))
            record, row, column = np.nonzero(values)
            entries.append(
                (values[record, row, column], scores[record, row], scores[record, column])
            )
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        return sparse.csr_array((values, (rows, columns)), (self._shares.shape[0],) * 2)
