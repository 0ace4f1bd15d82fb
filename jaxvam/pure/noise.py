"""The noise that depends on β, in JAX's operations. `model.noise.Noise` is the same on the host.

That one works through the gaps in turn, so as to hold little of a state's records at once.
"""

from typing import Any, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxvam.model.noise import Noise
from jaxvam.solvers.linalg import small_matmul, sum_by, take
from jaxvam.solvers.padding import pad

ByPattern = Float[Array, "patterns subjects subjects"]


class SlopeNoise(NamedTuple):
    """The arrays of `Noise` and of its `CovariateErrors`, with a row for each pattern."""

    score_variances: Float[Array, "patterns subjects"]
    is_shared: Float[Array, "subjects subjects"]  # 1 where two subjects share their errors
    gap: Int[Array, " patterns"]
    variances: Float[Array, "patterns covariates"]
    columns: Int[Array, "gaps subjects covariates"]
    fill: Float[Array, "gaps covariates covariates"]
    left: Float[Array, "gaps covariates covariates"]

    @classmethod
    def of(cls, noise: Noise, n_patterns: int) -> "SlopeNoise":
        errors = noise.covariates
        assert errors is not None
        n_subjects = noise.score_variances.shape[1]
        return cast(Any, cls)(  # NumPy's arrays stand in until they are placed
            score_variances=pad(noise.score_variances, n_patterns),
            is_shared=np.maximum(np.eye(n_subjects), noise.is_correlated),
            gap=pad(errors.gap, n_patterns, np.int32),
            variances=pad(errors.variances, n_patterns),
            columns=errors.columns,
            fill=errors.fill,
            left=errors.left,
        )

    def at(self, beta: Float[Array, " fixed"]) -> ByPattern:
        """Return the covariance that each pattern adds to R, given the slopes in β."""
        slopes = jnp.append(beta, 0.0)[self.columns]
        carried = take(slopes @ self.fill, self.gap)
        noise = take(slopes @ self.left @ slopes.mT, self.gap)
        noise += small_matmul(carried * self.variances[:, None], carried.mT)
        return noise * self.is_shared + self.score_variances[:, None] * np.eye(len(self.is_shared))

    def added(self, precisions: ByPattern, n_fixed: int) -> Float[Array, "fixed fixed"]:
        """Return what the errors in X add to X'V⁻¹X, given `EStep.precision_sums`."""
        by_pattern = (precisions * self.is_shared)[..., None] * self.variances[:, None, None]
        by_gap = sum_by(self.gap, by_pattern, len(self.fill))
        parts = jnp.einsum("gabk,gpk,gqk->gapbq", by_gap, self.fill, self.fill)
        where = (self.columns[:, :, :, None, None], self.columns[:, None, None])
        # The extra row and column take the covariates that have no slope.
        return jnp.zeros((n_fixed + 1, n_fixed + 1)).at[where].add(parts)[:-1, :-1]
