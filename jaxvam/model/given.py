"""The normal posterior of β and the latent vectors u, given the variance parameters θ."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import sparse

from jaxvam.annotations import AnyArray
from jaxvam.model.units import Units

ROWS_AT_ONCE = 50_000


class Given(NamedTuple):
    """The normal distribution of β and u given the scores and θ; or several, stacked."""

    theta: Float[AnyArray, "*n theta"]
    beta: Float[AnyArray, "*n fixed"]
    beta_cov: Float[AnyArray, "*n fixed fixed"]
    mean: Float[AnyArray, "*n units width"]  # û
    unit_cov: Float[AnyArray, "*n units width reach"]  # see `em.estep.unit_covariances`
    shift: Float[AnyArray, "*n units width fixed"]  # −dû/dβ = H⁻¹Z'R⁻¹X

    def without_padding(self, units: Units) -> "Given":
        """Return a stack without the units that only pad its arrays."""
        return Given(*self[:3], *(array[:, : len(units.sizes)] for array in self[3:]))

    def prediction_cov(self, units: Units) -> Float[np.ndarray, "*n units width reach"]:
        """Return the covariance of û − u, laid out as `unit_cov`. It is the paper's C₂₂."""
        shift = np.asarray(self.shift)
        *stack, n_units, width, n_fixed = shift.shape
        flat = shift.reshape(*stack, n_units * width, n_fixed)  # one product, not one for each unit
        weighed = (flat @ np.asarray(self.beta_cov)).reshape(shift.shape)
        of_beta = [weighed @ shift.mT]
        for first, second in units.structure.related_parts:
            left = weighed[..., units.parts[:, first], :, :] if first else weighed
            of_beta.append(left @ shift[..., units.parts[:, second], :, :].mT)
        return np.asarray(self.unit_cov) + np.concatenate(of_beta, axis=-1)

    def moments(
        self,
        latent: sparse.csr_array,
        fixed: Float[np.ndarray, "rows fixed"] | None,
        forms: Float[np.ndarray, " rows"],
    ) -> Float[np.ndarray, "2 rows"]:
        """Return the mean and variance of each sum a'β + b'u.

        The a are the rows of `fixed`, the b those of `latent`, and `forms` holds each b'H⁻¹b.
        """
        shift = self.shift.reshape(self.mean.size, -1)
        variance = forms.copy()
        for first in range(0, len(forms), ROWS_AT_ONCE):
            rows = slice(first, first + ROWS_AT_ONCE)
            gap = (latent if len(forms) <= ROWS_AT_ONCE else latent[rows]) @ shift
            gap = gap if fixed is None else gap - fixed[rows]
            variance[rows] += (gap @ self.beta_cov * gap).sum(1)
        mean = latent @ self.mean.ravel()
        return np.stack([mean if fixed is None else mean + fixed @ self.beta, variance.clip(0)])
