"""The posterior of β and the effects: a normal at each draw of θ, and so a mixture over draws."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from scipy.optimize.elementwise import find_root
from scipy.special import ndtr

from jaxvam.annotations import Tree
from jaxvam.em.estep import EStep
from jaxvam.engine.batches import count_threads
from jaxvam.engine.engine import Engine
from jaxvam.engine.forms import solved_forms
from jaxvam.engine.programs import e_step_of
from jaxvam.inference.effects import Effects
from jaxvam.inference.findings import Sums
from jaxvam.model.given import Given

DRAWS_AT_ONCE = 8
TAIL = 0.025

Thetas = Float[np.ndarray, "draws theta"]


class Mixture(NamedTuple):
    """For each of n quantities, an equal mixture of one normal from each draw."""

    means: Float[np.ndarray, "draws n"]
    variances: Float[np.ndarray, "draws n"]

    def moments(self) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, " n"]]:
        """Return each quantity's mean and standard deviation."""
        return self.means.mean(0), np.sqrt(self.variances.mean(0) + self.means.var(0))

    def below(self, limit: np.ndarray, which: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return, for each draw, the chance that each of `which` lies below its limit."""
        deviations = np.sqrt(self.variances[:, which]).clip(1e-300)
        return ndtr((limit - self.means[:, which]) / deviations)

    def summary(self) -> Float[np.ndarray, "4 n"]:
        """Return each quantity's mean, its deviation, and the two limits of its 95% interval."""
        mean, deviation = self.moments()

        def excess(x: np.ndarray, n: np.ndarray, chance: np.ndarray) -> np.ndarray:
            return self.below(mean[n] + x * deviation[n], n).mean(0) - chance

        def quantile(chance: float) -> np.ndarray:
            # By Cantelli's inequality, no such limit lies seven deviations out.
            arguments = (np.arange(len(mean)), chance)
            root = find_root(excess, (-7, 7), args=arguments, tolerances={"xatol": 1e-6})
            return mean + root.x * deviation

        return np.array([mean, deviation, quantile(TAIL), quantile(1 - TAIL)])

    def tail_error(self, n_chains: int) -> float:
        """Return the worst Monte Carlo error of a tail's chance, from how far the chains disagree.

        The draws must be in order move by move, and within a move chain by chain.
        """
        mean, deviation = self.moments()
        tails = np.hstack([self.below(mean + side * 2 * deviation) for side in (-1, 1)])
        by_chain = tails.reshape(-1, n_chains, tails.shape[1]).mean(0)
        return float(by_chain.std(0, ddof=1).max() / np.sqrt(n_chains))


def _e_steps(engine: Engine, thetas: Thetas) -> Iterator[tuple[Given, list[Tree]]]:
    """Take an E-step at each draw. Yield a few stacked posteriors at a time, with H's factors.

    Where a draw has no finite log-likelihood, its effects are NaN.
    """
    e_step = e_step_of(engine.structure)
    data = (engine.problem, engine.solver)
    n_threads = count_threads(engine)
    for batch in np.split(thetas, range(DRAWS_AT_ONCE, len(thetas), DRAWS_AT_ONCE)):
        # With these arguments the E-step that the fit has compiled is reused.
        inputs = [engine.e_step_inputs(theta) for theta in batch]
        posteriors, workspaces = zip(*engine.run_each(e_step, data, inputs, n_threads), strict=True)
        on_host = jax.tree.map(np.asarray, posteriors)  # slicing JAX's arrays would compile
        stacked = jax.tree.map(lambda *arrays: np.stack(arrays), *map(EStep.given, on_host, batch))
        has_failed = [not np.isfinite(posterior.logliks).all() for posterior in on_host]
        np.asarray(stacked.mean)[has_failed] = np.nan
        yield stacked.without_padding(engine.design.units), [w.factor for w in workspaces]


def each_posterior(engine: Engine, thetas: Thetas) -> Iterator[tuple[Given, Tree]]:
    """Yield the posterior at each draw, with β on the design's basis, and H's factor there."""
    for stacked, factors in _e_steps(engine, thetas):
        for n, factor in enumerate(factors):
            yield Given._make(array[n] for array in stacked), factor


def mixture_of_each(engine: Engine, thetas: Thetas) -> Mixture:
    """Return the mixture over these draws for every entry of β, and then for every effect."""
    effects = Effects(engine.design.units)
    moments = []
    for given, _ in _e_steps(engine, thetas):
        of_beta = engine.design.users_beta(given.beta, given.beta_cov)
        moments.append(np.concatenate([of_beta, effects.moments(given)], axis=2))
    return Mixture(*np.concatenate(moments, axis=1))


def mixture_of_sums(engine: Engine, thetas: Thetas, sums: Sums) -> Mixture:
    """Return the mixture over these draws for each of the sums. The solver must be exact."""
    design = engine.design
    effects = Effects(design.units)
    offset = 0.0 if sums.fixed is None else sums.fixed @ design.beta_offset
    fixed = None if sums.fixed is None else sums.fixed @ design.beta_basis
    moments = []
    for given, factor in each_posterior(engine, thetas):
        theta = np.asarray(given.theta)
        latent = sums.effects @ effects.loadings(theta)
        mean, variance = given.moments(latent, fixed, solved_forms(engine, factor, latent))
        if sums.unseen is not None:
            variance += sums.unseen @ effects.new_variances(theta)
        moments.append([mean + offset, variance])
    return Mixture(*np.stack(moments, axis=1))
