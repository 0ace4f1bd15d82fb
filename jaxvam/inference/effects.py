"""The effects that a fit reports, as functions of the latent vectors. This needs no JAX.

An effect is a row of its term's factor times its unit's u. Under `lasting` it also has a row of
the lasting factor times the parent's u. It is named by its *unit*, and the *entry* of θ at which
the first of those rows begins.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from jaxvam.annotations import AnyArray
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
        self.unit, row = np.nonzero(np.arange(structure.width) < units.sizes[:, None])
        self._first = np.flatnonzero(row == 0)
        starts = np.array([term.factor.start for term in structure.terms])
        self.entry = starts[units.term[self.unit]] + row * units.sizes[self.unit]

    def __len__(self) -> int:
        return len(self.unit)

    def number(self, unit: Int[np.ndarray, " n"], entry: Int[np.ndarray, " n"] | int) -> np.ndarray:
        first = self._first[unit]
        return first + (entry - self.entry[first]) // self.units.sizes[unit]

    @cached_property
    def _rows(self) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        """By entry, the places in θ of the unit's row and of the parent's, which may be empty."""
        structure, rows = self.units.structure, {}
        for term in structure.terms:
            parent = structure.parent_of(term)
            for effect, own in zip(term.effects, term.factor.index, strict=False):
                rows[int(own[0])] = (own, own[:0])
                if parent is not None and (way := dict(parent.reach).get(effect)) is not None:
                    rows[int(own[0])] = (own, parent.factor.index[way.row])
        return rows

    def _by_entry(self, chosen: Numbers) -> list[tuple[np.ndarray, ...]]:
        """Which of the chosen have one entry, their units, and `_rows`."""
        entry = self.entry[chosen]
        every = ((np.flatnonzero(entry == each), rows) for each, rows in self._rows.items())
        return [(some, self.unit[chosen[some]], *rows) for some, rows in every if len(some)]

    @cached_property
    def _places(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of `loadings`: its entries of θ, its columns and where its rows begin."""
        parts, width = [], self.units.structure.width
        for some, unit, own, lasting in self._by_entry(np.arange(len(self))):
            for owner, row in ((unit, own), (self.units.parent[unit], lasting)):
                has = owner >= 0
                columns = owner[has, None] * width + np.arange(len(row))
                parts.append(
                    [a.ravel() for a in np.broadcast_arrays(row, some[has, None], columns)]
                )
        entry, effect, column = np.hstack(parts)
        order = np.argsort(effect, kind="stable")
        return entry[order], column[order], np.append(0, np.bincount(effect).cumsum())

    def loadings(self, theta: Float[np.ndarray, " theta"]) -> sparse.csr_array:
        """The effects, as a matrix times the flat u."""
        entry, columns, starts = self._places
        shape = (len(self), len(self.units.sizes) * self.units.structure.width)
        return sparse.csr_array((theta[entry], columns, starts), shape)

    def prior_variances(
        self, theta: Float[np.ndarray, " theta"], chosen: Numbers
    ) -> Float[np.ndarray, " effects"]:
        by_entry = np.zeros(len(theta))
        by_entry[list(self._rows)] = [
            np.sum(theta[np.append(*r)] ** 2) for r in self._rows.values()
        ]
        return by_entry[self.entry[chosen]]

    def moments(
        self, latent: Latent, chosen: Numbers | None = None
    ) -> Float[np.ndarray, "2 n effects"]:
        """The means and the prediction variances."""
        chosen = np.arange(len(self)) if chosen is None else chosen
        (theta, mean, covariance), width = latent, self.units.structure.width
        found = np.empty((2, len(theta), len(chosen)))

        def times(values: np.ndarray, row: np.ndarray) -> np.ndarray:
            return np.einsum("n...k,nk->n...", values[..., : len(row)], theta[:, row])

        def of_own(unit: np.ndarray, row: np.ndarray) -> np.ndarray:
            block = covariance[:, unit, : len(row), : len(row)]
            return np.stack([times(mean[:, unit], row), times(times(block, row), row)])

        for some, unit, own, lasting in self._by_entry(chosen):
            found[:, :, some] = of_own(unit, own)
            if len(lasting):
                parent = self.units.parent[unit]
                added = of_own(parent, lasting)
                added[1] += 2 * times(times(covariance[:, unit, :, width:], lasting), own)
                found[:, :, some] += added * (parent >= 0)
        found[1] = found[1].clip(0)
        return found
