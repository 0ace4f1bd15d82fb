"""The permutation test for fixed-effect bias of Karl and Zimmerman (2021).

The bias of k'β̂ is estimated by k'(X'V⁻¹X)⁻¹X'V⁻¹Zû. Since Z'V⁻¹X = H⁻¹Z'R⁻¹X, which the fit
keeps, that is a weighted sum of the predicted effects, and a permutation needs no solve.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxvam.inference.findings import Estimates

NUMBERS_AT_ONCE = 4_000_000


@dataclass(frozen=True)
class BiasTest:
    """The result of a test for bias in the fixed effects.

    Attributes:
        table: for each contrast, its `estimate`, its estimated `bias` and a two-sided `p_value`.
        permutations: the bias under each permutation, with a column for each contrast.
    """

    table: pd.DataFrame
    permutations: pd.DataFrame

    def __repr__(self) -> str:
        return f"{self.table.to_string()}\n{len(self.permutations):,} permutations"


def permutation_test(
    estimates: Estimates, spans: list[slice], contrasts: pd.DataFrame, count: int, seed: int
) -> BiasTest:
    """Test each row k of `contrasts`, permuting the effects `count` times within each of `spans`.

    A span is a range of units that are exchangeable: those of one term.
    """
    rng = np.random.default_rng(seed)
    weights = estimates.shift @ (estimates.beta_cov @ contrasts.to_numpy().T)
    observed = np.tensordot(estimates.mean, weights, 2)
    permuted = np.zeros((count, len(contrasts)))
    for span in spans:
        effects = estimates.mean[span]
        batch = max(1, NUMBERS_AT_ONCE // effects.size)
        for first in range(0, count, batch):
            rows = permuted[first : first + batch]
            orders = rng.permuted(np.tile(np.arange(len(effects)), (len(rows), 1)), axis=1)
            rows += np.tensordot(effects[orders], weights[span], 2)
    # In a balanced design every permutation ties, up to rounding.
    tie = 1e-10 * np.abs(estimates.mean).max() * np.abs(weights).sum((0, 1))
    tails = np.minimum((permuted >= observed - tie).sum(0), (permuted <= observed + tie).sum(0))
    table = {
        "estimate": contrasts.to_numpy() @ estimates.beta,
        "bias": observed,
        "p_value": np.minimum(1.0, 2 * (tails + 1) / (count + 1)),
    }
    permutations = pd.DataFrame(permuted, columns=contrasts.index)
    return BiasTest(pd.DataFrame(table, contrasts.index), permutations)
