"""The effects that a fit reports, as functions of the latent vectors. This needs no JAX.

An effect is a row of loadings times its unit's u and, under `lasting`, another row times the
parent's. Effects of one *kind* share those rows: they are one of `Term.effects`.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from jaxvam.annotations import AnyArray
from jaxvam.model.exposure import Effect
from jaxvam.model.terms import Loadings, Term
from jaxvam.model.units import Units

Numbers = Int[np.ndarray, " effects"]


class Latent(NamedTuple):
    """The predicted u at each of n values of θ."""

    theta: Float[np.ndarray, "n theta"]
    mean: Float[np.ndarray, "n units width"]
    covariance: Float[np.ndarray, "n units width reach"]  # see `prediction_cov`


def prediction_cov(
    units: Units,
    own_cov: Float[AnyArray, "*n units width reach"],
    shift: Float[AnyArray, "*n units width fixed"],
    beta_cov: Float[AnyArray, "*n fixed fixed"],
) -> Float[np.ndarray, "*n units width reach"]:
    """Of û − u, with the uncertainty of β: blocks of the paper's C₂₂. See `Posterior.own_cov`."""
    own = beside = np.asarray(shift)
    if units.structure.has_lasting:
        beside = np.concatenate([own, own[..., units.parent, :, :]], axis=-2)
    return np.asarray(own_cov) + own @ np.asarray(beta_cov)[..., None, :, :] @ beside.mT


class Effects:
    """All of a model's, unit by unit."""

    def __init__(self, units: Units) -> None:
        self.units, structure = units, units.structure
        self.kinds = [(term, effect) for term in structure.terms for effect in term.effects]
        counts = np.array([len(term.effects) for term in structure.terms])
        self.unit, place = np.nonzero(np.arange(counts.max()) < counts[units.term, None])
        self._first = np.flatnonzero(place == 0)
        self.kind = (counts.cumsum() - counts)[units.term[self.unit]] + place

        ways = []
        for term, effect in self.kinds:
            parent = structure.parent_of(term)
            ways += [(term, term.spelt_out[effect])]
            ways += [(parent, dict(parent.reach).get(effect)) if parent else (term, None)]
        self._loadings = Loadings(ways, structure.width)
        self._sizes = np.reshape([term.size if way else 0 for term, way in ways], (-1, 2))

    def __len__(self) -> int:
        return len(self.unit)

    def kind_of(self, term: Term, effect: Effect) -> int:
        return self.kinds.index((term, effect))

    def number(self, unit: Int[np.ndarray, " n"], kind: int) -> Int[np.ndarray, " n"]:
        first = self._first[unit]
        return first + kind - self.kind[first]

    def rows(self, theta: Float[np.ndarray, " theta"]) -> Float[np.ndarray, "kinds 2 width"]:
        """Each kind's loadings: of the unit's own u, and of the parent's."""
        return self._loadings.at(theta).reshape(len(self.kinds), 2, -1)

    def own_variances(self, theta: Float[np.ndarray, " theta"]) -> Float[np.ndarray, " kinds"]:
        """Without the lasting part."""
        return np.square(self.rows(theta)[:, 0]).sum(1)

    def prior_variances(
        self, theta: Float[np.ndarray, " theta"], chosen: Numbers
    ) -> Float[np.ndarray, " effects"]:
        return np.square(self.rows(theta)).sum((1, 2))[self.kind[chosen]]

    @cached_property
    def _places(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of `loadings`: its entries in the flat `rows`, its columns and where its rows begin."""
        width = self.units.structure.width
        owner = np.column_stack([self.unit, self.units.parent[self.unit]])
        sizes = self._sizes[self.kind] * (owner >= 0)
        effect, side, k = np.nonzero(np.arange(width) < sizes[:, :, None])
        entry = (2 * self.kind[effect] + side) * width + k
        return entry, owner[effect, side] * width + k, np.append(0, sizes.sum(1).cumsum())

    def loadings(self, theta: Float[np.ndarray, " theta"]) -> sparse.csr_array:
        """The effects, as a matrix times the flat u."""
        entry, columns, starts = self._places
        shape = (len(self), len(self.units.sizes) * self.units.structure.width)
        return sparse.csr_array((self.rows(theta).ravel()[entry], columns, starts), shape)

    def moments(
        self, latent: Latent, chosen: Numbers | None = None
    ) -> Float[np.ndarray, "2 n effects"]:
        """The means and the prediction variances."""
        chosen = np.arange(len(self)) if chosen is None else chosen
        (theta, mean, covariance), width = latent, self.units.structure.width
        found, kinds = np.empty((2, len(theta), len(chosen))), self.kind[chosen]
        rows = np.array([self.rows(each) for each in theta])

        def times(values: np.ndarray, row: np.ndarray) -> np.ndarray:
            return np.einsum("n...k,nk->n...", values[..., : row.shape[1]], row)

        def of_own(unit: np.ndarray, row: np.ndarray) -> np.ndarray:
            block = covariance[:, unit, : row.shape[1], : row.shape[1]]
            return np.stack([times(mean[:, unit], row), times(times(block, row), row)])

        for kind in np.flatnonzero(np.bincount(kinds)):
            some = np.flatnonzero(kinds == kind)
            unit = self.unit[chosen[some]]
            own, lasting = (rows[:, kind, side, :n] for side, n in enumerate(self._sizes[kind]))
            found[:, :, some] = of_own(unit, own)
            if lasting.size:
                parent = self.units.parent[unit]
                added = of_own(parent, lasting)
                added[1] += 2 * times(times(covariance[:, unit, :, width:], lasting), own)
                found[:, :, some] += added * (parent >= 0)
        found[1] = found[1].clip(0)
        return found
