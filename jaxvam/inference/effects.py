"""The effects that a fit reports, as functions of the latent vectors. This needs no JAX.

An effect is a row of loadings times its unit's u, plus another row times the u of each of the
unit's *parents*. These are its *parts*: for example a class's own part, its teacher's lasting part
and its school's part. Effects of one *kind* share those rows: they are one of `Term.effects`. Under
drift the rows are by time too, and the effect of a parent that drifts is that of the time to come.
"""

from functools import cached_property
from types import ModuleType
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from jaxvam.annotations import Numbers
from jaxvam.model.given import Given
from jaxvam.model.term_layout import Effect
from jaxvam.model.terms import Loadings, Term
from jaxvam.model.units import Units

Theta = Float[np.ndarray, " theta"]


class Effects:
    """All of a model's effects, numbered unit by unit.

    `kinds` lists each kind's term and effect. `unit` and `kind` have an entry for each effect.
    """

    def __init__(self, units: Units) -> None:
        self.units = units
        structure = units.structure
        self.kinds = [(term, effect) for term in structure.terms for effect in term.effects]
        counts = np.array([len(term.effects) for term in structure.terms])
        self.unit, place = np.nonzero(np.arange(counts.max()) < counts[units.term, None])
        self.kind = (counts.cumsum() - counts)[units.term[self.unit]] + place
        self._first_of_unit = np.flatnonzero(place == 0)
        self._time = units.time[self.unit]

        ways = []  # for each kind and part: the part's term, and how its u reaches the effect
        for term, effect in self.kinds:
            ways.append((term, term.way_to(effect)))
            for parent in structure.parents_of(term):
                ways.append((parent, dict(parent.reach).get(effect)) if parent else (term, None))
        sizes = [term.size if way else 0 for term, way in ways]
        self._part_sizes = np.reshape(sizes, (len(self.kinds), -1))
        times = range(len(structure.drift.times) if structure.drift else 1)
        ways = [(term, way and way._replace(time=n)) for n in times for term, way in ways]
        self._loadings = Loadings(ways, structure.width)

    def __len__(self) -> int:
        return len(self.unit)

    def kind_of(self, term: Term, effect: Effect) -> int:
        return self.kinds.index((term, effect))

    def number(self, unit: Int[np.ndarray, " n"], kind: int) -> Int[np.ndarray, " n"]:
        """Return the number of each unit's effect of this kind."""
        first = self._first_of_unit[unit]
        return first + kind - self.kind[first]

    def _rows_by_time(
        self, theta: Numbers, xp: ModuleType = np
    ) -> Float[Any, "times kinds parts width"]:
        width = self.units.structure.width
        return self._loadings.at(theta, xp).reshape(-1, *self._part_sizes.shape, width)

    def rows(self, theta: Theta) -> Float[np.ndarray, "kinds parts width"]:
        """Return each kind's loadings on the unit's u and its parents' u, before any drift."""
        return self._rows_by_time(theta)[0]

    def parent_rows(self, theta: Theta) -> Float[np.ndarray, "effects parents width"]:
        """Return each effect's loadings of its parents' u, with zeros where it has no parent."""
        has_parent = self.units.parts[self.unit, 1:] >= 0
        return self._rows_by_time(theta)[self._time, self.kind, 1:] * has_parent[:, :, None]

    def own_variances(self, theta: Theta) -> Float[np.ndarray, " kinds"]:
        """Return the variance of each kind's own part, without the parts of its parents."""
        return np.square(self.rows(theta)[:, 0]).sum(1)

    def new_variances(self, theta: Theta) -> Float[np.ndarray, " kinds"]:
        """Return the variance that each kind's own part will newly have in the year to come.

        That is all of a new unit's variance, and only the drift of a unit that lasts.
        """
        kept = np.square(self._rows_by_time(theta)[-1, :, 0]).sum(1)
        return self.own_variances(theta) - kept * [term.is_lasting for term, _ in self.kinds]

    def prior_variances(self, theta: Theta, numbers: Int[np.ndarray, " n"]) -> np.ndarray:
        """Return the variance of each of these effects, with all its parts, before any data."""
        return np.square(self.rows(theta)).sum((1, 2))[self.kind[numbers]]

    @cached_property
    def _sparsity(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return `loadings` in compressed rows, with places in `_rows_by_time` for its values."""
        width = self.units.structure.width
        parts = self.units.parts[self.unit]
        sizes = self._part_sizes[self.kind] * (parts >= 0)
        effect, part, k = np.nonzero(np.arange(width) < sizes[:, :, None])
        time_and_kind = self._time[effect] * len(self.kinds) + self.kind[effect]
        source = (parts.shape[1] * time_and_kind + part) * width + k
        return source, parts[effect, part] * width + k, np.append(0, sizes.sum(1).cumsum())

    def loadings(self, theta: Theta) -> sparse.csr_array:
        """Return the matrix that turns all units' u, laid end to end, into the effects."""
        source, indices, indptr = self._sparsity
        shape = (len(self), len(self.units.sizes) * self.units.structure.width)
        return sparse.csr_array((self._rows_by_time(theta).ravel()[source], indices, indptr), shape)

    def values(
        self, numbers: Int[np.ndarray, " n"], theta: Numbers, latent: Numbers, xp: ModuleType
    ) -> Float[Numbers, " n"]:
        """Return these effects, given θ and each unit's u. `xp` is numpy or jax.numpy."""
        parts = self.units.parts[self.unit[numbers]]
        rows = self._rows_by_time(theta, xp)[self._time[numbers], self.kind[numbers]]
        return (rows * latent[parts] * (parts >= 0)[:, :, None]).sum((1, 2))

    def moments(self, given: Given) -> Float[np.ndarray, "2 *n effects"]:
        """Return the effects' means and prediction variances, at one θ or at each of a stack."""
        if given.theta.ndim == 1:
            return self.moments(Given._make(array[None] for array in given))[:, 0]
        width = self.units.structure.width
        mean, covariance = np.asarray(given.mean), given.prediction_cov(self.units)
        rows = np.array([self._rows_by_time(theta) for theta in np.asarray(given.theta)])
        means, variances = moments = np.zeros((2, len(mean), len(self)))

        def dot(values: np.ndarray, row: np.ndarray) -> np.ndarray:
            return np.einsum("n...k,nk->n...", values[..., : row.shape[1]], row)

        for time, kind in np.ndindex(rows.shape[1:3]):
            chosen = np.flatnonzero((self.kind == kind) & (self._time == time))
            parts = self.units.parts[self.unit[chosen]]
            part_rows = [rows[:, time, kind, p, :n] for p, n in enumerate(self._part_sizes[kind])]
            for unit, row in zip(parts.T, part_rows, strict=True):
                if size := row.shape[1]:
                    block = covariance[:, unit, :size, :size]
                    means[:, chosen] += dot(mean[:, unit], row) * (unit >= 0)
                    variances[:, chosen] += dot(dot(block, row), row) * (unit >= 0)
            for n, (first, second) in enumerate(self.units.structure.related_parts, 1):
                block = covariance[:, parts[:, 0], :, n * width : (n + 1) * width]
                between = dot(dot(block, part_rows[second]), part_rows[first])
                variances[:, chosen] += 2 * between * (parts[:, [first, second]] >= 0).all(1)
        variances.clip(0, out=variances)
        return moments
