"""The effects that a fit reports, as functions of the latent vectors. This needs no JAX.

An effect is a row of loadings times its unit's u, plus another row times the u of each of its
parents. Effects of one *kind* share those rows: they are one of `Term.effects`. Under drift the
rows are by year too, and the effect of a lasting unit itself is that of the year to come.
"""

from functools import cached_property

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from jaxvam.model.given import Given
from jaxvam.model.term_layout import Effect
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
            ways.append((term, term.way_to(effect)))
            for parent in structure.parents_of(term):
                ways.append((parent, dict(parent.reach).get(effect)) if parent else (term, None))
        sizes = [term.size if way else 0 for term, way in ways]
        self._sizes = np.reshape(sizes, (len(self.kinds), -1))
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
    ) -> Float[np.ndarray, "times kinds parts width"]:
        return self._loadings.at(theta).reshape(-1, *self._sizes.shape, self.units.structure.width)

    def rows(self, theta: Float[np.ndarray, " theta"]) -> Float[np.ndarray, "kinds parts width"]:
        """Each kind's loadings in the first year: of the unit's own u, and of its parents'."""
        return self._timed_rows(theta)[0]

    def parent_rows(
        self, theta: Float[np.ndarray, " theta"]
    ) -> Float[np.ndarray, "effects parents width"]:
        """Return each effect's loadings of its parents' u, with zeros where it has no parent."""
        has_parent = self.units.parts[self.unit, 1:] >= 0
        return self._timed_rows(theta)[self._time, self.kind, 1:] * has_parent[:, :, None]

    def own_variances(self, theta: Float[np.ndarray, " theta"]) -> Float[np.ndarray, " kinds"]:
        """Return the variance of each kind's own part, without its parents'."""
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
        owner = self.units.parts[self.unit]
        sizes = self._sizes[self.kind] * (owner >= 0)
        effect, side, k = np.nonzero(np.arange(width) < sizes[:, :, None])
        kind = self._time[effect] * len(self.kinds) + self.kind[effect]
        entry = (owner.shape[1] * kind + side) * width + k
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
        found, width = np.zeros((2, len(mean), len(self))), self.units.structure.width
        rows = np.array([self._timed_rows(theta) for theta in np.asarray(given.theta)])

        def times(values: np.ndarray, row: np.ndarray) -> np.ndarray:
            return np.einsum("n...k,nk->n...", values[..., : row.shape[1]], row)

        def of_own(unit: np.ndarray, row: np.ndarray) -> np.ndarray:
            block = covariance[:, unit, : row.shape[1], : row.shape[1]]
            return np.stack([times(mean[:, unit], row), times(times(block, row), row)])

        for time, kind in np.ndindex(rows.shape[1:3]):
            some = np.flatnonzero((self.kind == kind) & (self._time == time))
            parts = self.units.parts[self.unit[some]]
            loadings = [rows[:, time, kind, part, :n] for part, n in enumerate(self._sizes[kind])]
            for unit, row in zip(parts.T, loadings, strict=True):
                if row.size:
                    found[:, :, some] += of_own(unit, row) * (unit >= 0)
            for n, (first, second) in enumerate(self.units.structure.related_parts, 1):
                block = covariance[:, parts[:, 0], :, n * width : (n + 1) * width]
                shared = times(times(block, loadings[second]), loadings[first])
                found[1][:, some] += 2 * shared * (parts[:, [first, second]] >= 0).all(1)
        found[1] = found[1].clip(0)
        return found
