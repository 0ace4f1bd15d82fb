"""The effects that a fit reports, as functions of the latent vectors. This needs no JAX.

An effect is a row of loadings times its unit's u and, under `lasting`, another row times the
parent's. Effects of one *kind* share those rows: they are one of `Term.effects`. Under drift the
rows are by year too, and the effect of a lasting unit itself is that of the year to come.
"""

from functools import cached_property

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from jaxvam.model.exposure import Effect
from jaxvam.model.given import Given
from jaxvam.model.terms import Loadings, Term
from jaxvam.model.units import Units

Numbers = Int[np.ndarray, " effects"]


class Effects:
    """All of a model's, unit by unit."""

    def __init__(self, units: Units) -> None:
        self.units, structure = units, units.structure
        self.kinds = [(term, effect) for term in structure.terms for effect in term.effects]
        counts = np.array([len(term.effects) for term in structure.terms])
        self.unit, place = np.nonzero(np.arange(counts.max()) < counts[units.term, None])
        self._first = np.flatnonzero(place == 0)
        self.kind = (counts.cumsum() - counts)[units.term[self.unit]] + place

        ways, drift = [], structure.drift
        for term, effect in self.kinds:
            parent = structure.parent_of(term)
            ways += [(term, term.way_to(effect))]
            ways += [(parent, dict(parent.reach).get(effect)) if parent else (term, None)]
        self._sizes = np.reshape([term.size if way else 0 for term, way in ways], (-1, 2))
        times = range(len(drift.times) if drift else 1)
        ways = [(term, way and way._replace(time=n)) for n in times for term, way in ways]
        self._loadings, self._time = Loadings(ways, structure.width), units.time[self.unit]

    def __len__(self) -> int:
        return len(self.unit)

    def kind_of(self, term: Term, effect: Effect) -> int:
        return self.kinds.index((term, effect))

    def number(self, unit: Int[np.ndarray, " n"], kind: int) -> Int[np.ndarray, " n"]:
        first = self._first[unit]
        return first + kind - self.kind[first]

    def _timed_rows(
        self, theta: Float[np.ndarray, " theta"]
    ) -> Float[np.ndarray, "times kinds 2 width"]:
        return self._loadings.at(theta).reshape(-1, len(self.kinds), 2, self.units.structure.width)

    def rows(self, theta: Float[np.ndarray, " theta"]) -> Float[np.ndarray, "kinds 2 width"]:
        """Each kind's loadings in the first year: of the unit's own u, and of the parent's."""
        return self._timed_rows(theta)[0]

    def lasting_rows(
        self, theta: Float[np.ndarray, " theta"]
    ) -> Float[np.ndarray, "effects width"]:
        """Each effect's loadings of its parent's u."""
        return self._timed_rows(theta)[self._time, self.kind, 1]

    def own_variances(self, theta: Float[np.ndarray, " theta"]) -> Float[np.ndarray, " kinds"]:
        """Without the lasting part."""
        return np.square(self.rows(theta)[:, 0]).sum(1)

    def new_variances(self, theta: Float[np.ndarray, " theta"]) -> Float[np.ndarray, " kinds"]:
        """What the year to come brings: a unit's own part, and the drift of a lasting one."""
        kept = np.square(self._timed_rows(theta)[-1, :, 0]).sum(1)
        return self.own_variances(theta) - kept * [term.is_lasting for term, _ in self.kinds]

    def prior_variances(
        self, theta: Float[np.ndarray, " theta"], chosen: Numbers
    ) -> Float[np.ndarray, " effects"]:
        return np.square(self.rows(theta)).sum((1, 2))[self.kind[chosen]]

    @cached_property
    def _places(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of `loadings`: its entries in the flat rows, its columns and where its rows begin."""
        width = self.units.structure.width
        owner = np.column_stack([self.unit, self.units.parent[self.unit]])
        sizes = self._sizes[self.kind] * (owner >= 0)
        effect, side, k = np.nonzero(np.arange(width) < sizes[:, :, None])
        kind = self._time[effect] * len(self.kinds) + self.kind[effect]
        entry = (2 * kind + side) * width + k
        return entry, owner[effect, side] * width + k, np.append(0, sizes.sum(1).cumsum())

    def loadings(self, theta: Float[np.ndarray, " theta"]) -> sparse.csr_array:
        """The effects, as a matrix times the flat u."""
        entry, columns, starts = self._places
        shape = (len(self), len(self.units.sizes) * self.units.structure.width)
        return sparse.csr_array((self._timed_rows(theta).ravel()[entry], columns, starts), shape)

    def moments(self, given: Given) -> Float[np.ndarray, "2 *n effects"]:
        """The means and the prediction variances."""
        if given.theta.ndim == 1:
            return self.moments(Given._make(each[None] for each in given))[:, 0]
        mean, covariance = np.asarray(given.mean), given.prediction_cov(self.units)
        found, width = np.empty((2, len(mean), len(self))), self.units.structure.width
        rows = np.array([self._timed_rows(theta) for theta in np.asarray(given.theta)])

        def times(values: np.ndarray, row: np.ndarray) -> np.ndarray:
            return np.einsum("n...k,nk->n...", values[..., : row.shape[1]], row)

        def of_own(unit: np.ndarray, row: np.ndarray) -> np.ndarray:
            block = covariance[:, unit, : row.shape[1], : row.shape[1]]
            return np.stack([times(mean[:, unit], row), times(times(block, row), row)])

        for time, kind in np.ndindex(rows.shape[1:3]):
            some = np.flatnonzero((self.kind == kind) & (self._time == time))
            unit = self.unit[some]
            own, lasting = (
                rows[:, time, kind, side, :n] for side, n in enumerate(self._sizes[kind])
            )
            found[:, :, some] = of_own(unit, own)
            if lasting.size:
                parent = self.units.parent[unit]
                added = of_own(parent, lasting)
                added[1] += 2 * times(times(covariance[:, unit, :, width:], lasting), own)
                found[:, :, some] += added * (parent >= 0)
        found[1] = found[1].clip(0)
        return found
