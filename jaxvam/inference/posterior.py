"""A fit's posterior: the mean and variance of any weighted sums of its effects and of β.

The variance of a single effect comes from the blocks that the fit stored. A *joint* sum, of several
terms, needs covariances and so a solver. Only then is JAX loaded, and the E-step taken again.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from jaxvam.annotations import Tree
from jaxvam.engine.threads import blas_threads
from jaxvam.inference.effects import Effects
from jaxvam.inference.findings import Estimates, Integrated, Summed, Sums
from jaxvam.inference.matrices import ScoreMatrices
from jaxvam.model.given import Given
from jaxvam.model.units import Units
from jaxvam.search.geometry.scales import Scales

if TYPE_CHECKING:
    from jaxvam.engine.engine import Engine

# A variance's standard error over its value. At this, plug-in intervals cover about 94%.
UNCERTAIN = 0.3
LEAST_OWN_PART = 0.002  # in deviations of the scores
UNINFORMED = 1e-9  # an eigenvalue of I − C below this says that the data shows nothing


class Posterior:
    """The posterior of one fit. `make_engine` is called when a solver is first needed."""

    def __init__(
        self,
        units: Units,
        estimates: Estimates,
        integrated: Integrated | None,
        make_engine: Callable[[], "Engine"],
    ) -> None:
        self.effects = Effects(units)
        self.given = estimates.given
        self.integrated = integrated
        self._theta = estimates.theta
        self._ranks = estimates.ranks
        self._make_engine = make_engine

    def of(self, *tables: Sums, may_probe: bool = True) -> list[Summed]:
        """Return the posterior of each table of sums. Tables asked for together share their work.

        A joint sum costs an E-step on first use and, with integrated intervals, one for each draw
        of θ. Without `may_probe`, CG solves for every joint sum, and leaves no Monte Carlo error.
        """
        masks = list(map(_are_joint, tables))
        joint, error = self._joint_moments(list(map(Sums.take, tables, masks)), may_probe)
        means, variances = self._moments_of_effects
        integrated = self._integrate(tables)
        results = []
        for sums, is_joint, moments, limits in zip(tables, masks, joint, integrated, strict=True):
            mean, variance = sums.effects @ means, sums.effects.power(2) @ variances
            if sums.fixed is not None:
                mean += sums.fixed @ self.given.beta
                variance += (sums.fixed @ self.given.beta_cov * sums.fixed).sum(1)
            mean[is_joint], variance[is_joint] = moments
            if sums.unseen is not None:
                variance += sums.unseen @ self.effects.new_variances(self._theta)
            results.append(Summed(mean, variance, limits, error))
        return results

    def covariance(self, sums: Sums) -> Float[np.ndarray, "n n"]:
        """Return the covariance matrix of up to some hundreds of sums, at the estimated θ."""
        from jaxvam.engine.forms import cross_forms

        (rows,) = self._weights_of_latent([sums])
        with blas_threads():
            given_beta = cross_forms(self.engine, self._factor, rows)
        self.engine.require_solved()
        slope = rows @ self.given.shift.reshape(rows.shape[1], -1)  # minus the sums' slope in β
        slope = slope if sums.fixed is None else slope - sums.fixed
        return (given_beta + given_beta.T) / 2 + slope @ self.given.beta_cov @ slope.T

    def draw(
        self, weights: sparse.csr_array, n_draws: int, rng: np.random.Generator
    ) -> Float[np.ndarray, "rows draws"]:
        """Return joint draws of the sums that have these weights of the effects.

        With integrated intervals, the draws take the fit's draws of θ in turn.
        """
        from jaxvam.inference.integration.draws import each_posterior
        from jaxvam.inference.joint_draws import departures

        posteriors: Iterable[tuple[Given, Tree]]
        if self.integrated is None:
            engine = self.engine
            posteriors = [(self.given, self._factor)]
            n_thetas = 1
        else:
            engine = self._sampling_engine
            thetas = rng.permutation(self.integrated.thetas[: self.integrated.n_mixed])[:n_draws]
            posteriors = each_posterior(engine, thetas)
            n_thetas = len(thetas)
        values = np.empty((n_draws, weights.shape[0]))
        with blas_threads():
            for first, (given, factor) in enumerate(posteriors):
                rows = weights @ self.effects.loadings(np.asarray(given.theta))
                turns = range(first, n_draws, n_thetas)
                drawn = departures(engine, self.matrices, given, factor, len(turns), rng)
                for turn, (_, u) in zip(turns, drawn, strict=True):
                    values[turn] = rows @ (given.mean.ravel() + u)
        return values.T

    def departures(
        self, n_draws: int, rng: np.random.Generator
    ) -> Iterator[tuple[Float[np.ndarray, " fixed"], Float[np.ndarray, " latent"]]]:
        """Yield joint draws of β and of u, less their means, at the estimated θ."""
        from jaxvam.inference.joint_draws import departures

        return departures(self.engine, self.matrices, self.given, self._factor, n_draws, rng)

    @cached_property
    def matrices(self) -> ScoreMatrices:
        return ScoreMatrices(self.effects.units, np.asarray(self.given.beta))

    @property
    def means(self) -> Float[np.ndarray, " effects"]:
        return self.effects.loadings(self._theta) @ self.given.mean.ravel()

    def left_out(self) -> Summed:
        """Predict the parents' part of each effect, without the evidence of the unit's own scores.

        That is as if its own part had infinite variance. With the mean m and covariance C of the
        own u (o) and the parents' part (p), the mean is m_p + C_po (I − C_oo)⁺ m_o, and the
        variance C_pp + C_po (I − C_oo)⁺ C_op.
        """
        effects, units = self.effects, self.effects.units
        structure = units.structure
        given = self._with_own_parts()
        mean = np.asarray(given.mean)
        # Along the third axis: a unit's own block, and then one for each of `related_parts`.
        blocks = given.prediction_cov(units).reshape(*mean.shape, -1, structure.width)
        parent_rows = effects.parent_rows(np.asarray(given.theta))
        estimate, variance = np.zeros((2, len(effects)))
        for number, term in enumerate(structure.terms):
            if not any(structure.parents_of(term)):
                continue
            chosen = np.flatnonzero(units.term[effects.unit] == number)
            unit, rows = effects.unit[chosen], parent_rows[chosen]
            parents = units.parts[unit, 1:]
            size = term.size
            estimate[chosen] = (mean[parents] * rows).sum((1, 2))
            variance[chosen] = np.einsum("npi,npij,npj->n", rows, blocks[parents, :, 0], rows)
            c_po = np.zeros((len(unit), size))
            for n, (first, second) in enumerate(structure.related_parts, 1):
                with_second = np.einsum("nij,nj->ni", blocks[unit, :, n], rows[:, second - 1])
                if first:  # two parents
                    variance[chosen] += 2 * (rows[:, first - 1] * with_second).sum(1)
                else:
                    c_po += with_second[:, :size]
            values, axes = np.linalg.eigh(np.eye(size) - blocks[unit, :size, 0, :size])
            c_po = (c_po[:, None] @ axes)[:, 0]
            gain = c_po / np.where(values > UNINFORMED, values, np.inf)
            estimate[chosen] += (gain * (mean[unit, None, :size] @ axes)[:, 0]).sum(1)
            variance[chosen] += (gain * c_po).sum(1)
        return Summed(estimate, variance.clip(0, np.square(parent_rows).sum((1, 2))), None, 0.0)

    def _with_own_parts(self) -> Given:
        """Return the posterior, at a θ that gives a little variance to any own part that has none.

        With none, that part's u would show nothing of the unit's scores. Such a θ costs an E-step.
        """
        structure = self.effects.units.structure
        factors = [block for block in structure.blocks if block.kind == "factor"]
        ranks = dict(zip(factors, self._ranks, strict=False))
        children = (term for term in structure.terms if any(structure.parents_of(term)))
        if all(ranks[term.factor] == term.factor.columns for term in children):
            return self.given
        theta = Scales(self.engine.design).lifted(self._theta, LEAST_OWN_PART)
        with blas_threads():
            return self.engine.evaluate(theta)[0].given

    def chosen(self, numbers: Int[np.ndarray, " n"]) -> sparse.csr_array:
        """Return weights for `Sums.effects` that pick the effects with these numbers, one a row."""
        entries = (np.ones(len(numbers)), numbers, np.arange(len(numbers) + 1))
        return sparse.csr_array(entries, (len(numbers), len(self.effects)))

    def no_effects(self, n_rows: int) -> sparse.csr_array:
        """Return weights for `Sums.effects` that are all zero."""
        return sparse.csr_array((n_rows, len(self.effects)))

    @cached_property
    def has_uncertain_variance(self) -> bool:
        """Return whether a current effect's variance is too uncertain for plug-in intervals.

        Units with reliabilities r estimate their variance with a relative error of √(2 / Σr²).
        """
        effects = self.effects
        covariance = self.given.prediction_cov(effects.units)
        spans = {term_units.term: term_units.span for term_units in effects.units.by_term()}
        for (term, effect), (row, *_) in zip(effects.kinds, effects.rows(self._theta), strict=True):
            if effect.lag or term.is_baseline:
                continue
            variance = row @ row
            explained = (variance - covariance[spans[term], :, : len(row)] @ row @ row).clip(0)
            if UNCERTAIN**2 * (explained @ explained) <= 2 * variance**2:
                return True
        return False

    @cached_property
    def engine(self) -> "Engine":
        return self._make_engine()

    @property
    def has_solved(self) -> bool:
        """Return whether some sum has needed E-steps beyond the fit's."""
        return not {"_factor", "_sampling_engine"}.isdisjoint(vars(self))

    def release_engine(self) -> None:
        """Drop the engine, which is most of a large fit's memory. It is made again if needed."""
        for name in ("engine", "matrices", "_factor", "_sampling_engine"):
            vars(self).pop(name, None)

    @cached_property
    def _factor(self) -> Tree:
        return self.engine.factor(self._theta)

    @cached_property
    def _sampling_engine(self) -> "Engine":
        from jaxvam.engine.exact import exact_engine  # a loaded fit needs JAX only from here on

        return exact_engine(self.engine)

    @cached_property
    def _moments_of_effects(self) -> Float[np.ndarray, "2 effects"]:
        return self.effects.moments(self.given)

    def _weights_of_latent(self, tables: Sequence[Sums]) -> Iterator[sparse.csr_array]:
        """Yield each table's weights of all units' u, laid end to end."""
        loadings = self.effects.loadings(self._theta)
        for sums in tables:
            rows = sums.effects @ loadings
            yield rows if sums.latent is None else rows + sums.latent

    def _joint_moments(self, tables: Sequence[Sums], may_probe: bool) -> tuple[list, float]:
        """Return each table's means and variances by a solver, and CG's error. See `forms`."""
        if not any(sums.effects.shape[0] for sums in tables):
            return [np.zeros((2, 0))] * len(tables), 0.0
        from jaxvam.engine.forms import forms

        rows = list(self._weights_of_latent(tables))
        with blas_threads():
            given_beta, error = forms(self.engine, self._factor, rows, may_probe)
        self.engine.require_solved()
        return list(map(self.given.moments, rows, [s.fixed for s in tables], given_beta)), error

    def _integrate(self, tables: Sequence[Sums]) -> Sequence[np.ndarray | None]:
        """Return each table's `Summed.integrated`, over the fit's draws of θ if it has any."""
        if self.integrated is None or any(sums.latent is not None for sums in tables):
            return [None] * len(tables)

        def stacked(field: str, n_columns: int) -> sparse.csr_array:
            parts = ((getattr(sums, field), sums.effects.shape[0]) for sums in tables)
            blocks = [sparse.csr_array((n, n_columns) if w is None else w) for w, n in parts]
            return sparse.vstack(blocks, "csr")

        effects = stacked("effects", len(self.effects))
        fixed = stacked("fixed", len(self.given.beta))
        unseen = stacked("unseen", len(self.effects.kinds))
        # A positive multiple of one term follows from what the fit stored. The rest need E-steps.
        weights = sparse.hstack([effects, fixed], "csr")
        summary = np.hstack([self.integrated.effects, self.integrated.fixed]) @ weights.T
        is_stored = (np.diff(weights.indptr) <= 1) & (weights.sum(1) >= 0)
        if (rest := ~is_stored | (np.diff(unseen.indptr) > 0)).any():
            from jaxvam.inference.integration.draws import mixture_of_sums

            sums = Sums(effects[rest], fixed[rest].toarray() if fixed.nnz else None, unseen[rest])
            thetas = self.integrated.thetas[: self.integrated.n_mixed]
            engine = self._sampling_engine
            with blas_threads():
                summary[:, rest] = mixture_of_sums(engine, thetas, sums).summary()
        return np.split(summary, np.cumsum([sums.effects.shape[0] for sums in tables])[:-1], axis=1)


def _are_joint(sums: Sums) -> Bool[np.ndarray, " rows"]:
    """Return which sums are neither a multiple of one effect, nor of β alone."""
    has_beta = False if sums.fixed is None else sums.fixed.any(1)
    has_latent = False if sums.latent is None else np.diff(sums.latent.indptr) > 0
    return (np.diff(sums.effects.indptr) + has_beta > 1) | has_latent
