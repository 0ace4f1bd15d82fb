"""A correlation for each lag and pair of subjects."""

import numpy as np
from jaxtyping import Float

from jaxvam.model.residual.correlated import Correlated, Correlation


class Toeplitz(Correlated):
    name = "toeplitz"
    within = {"unstructured": False}
    has_parameters_by_lag = True

    @classmethod
    def keys(cls, subjects: tuple[int, int], lag: float) -> tuple[Correlation | None]:
        return (Correlation(subjects, lag) if lag or subjects[0] != subjects[1] else None,)

    @classmethod
    def example_correlations(cls, lag: Float[np.ndarray, "n n"]) -> Float[np.ndarray, "n n"]:
        return 0.45 + 0.5 * 0.3**lag


MODEL = Toeplitz
