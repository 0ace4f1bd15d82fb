"""For each pair of subjects, one correlation within a year and one between any two years."""

import numpy as np
from jaxtyping import Float

from jaxvam.model.residual.correlated import Correlated, Correlation


class Compound(Correlated):
    name = "compound"
    within = {"toeplitz": False, "unstructured": False}

    @classmethod
    def keys(cls, subjects: tuple[int, int], lag: float) -> tuple[Correlation | None]:
        if lag:
            return (Correlation(subjects, None),)
        return (Correlation(subjects, 0.0) if subjects[0] != subjects[1] else None,)

    @classmethod
    def example_correlations(cls, lag: Float[np.ndarray, "n n"]) -> Float[np.ndarray, "n n"]:
        return np.full_like(lag, 0.5)


MODEL = Compound
