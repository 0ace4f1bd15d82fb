"""A variance for each measure, and no correlation."""

import numpy as np

from jaxvam.model.residual.base import Covariance, Residual, Times, example_variances


class Diagonal(Residual):
    name = "diagonal"
    is_correlated = False
    within = {"intercept": True, "growth": True} | dict.fromkeys(
        ["ar1", "compound", "toeplitz", "unstructured"], False
    )

    @classmethod
    def example(cls, times: Times, gap: float, n_subjects: int) -> Covariance:
        return np.diag(np.tile(example_variances(len(times)), n_subjects))


MODEL = Diagonal
