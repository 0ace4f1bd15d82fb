"""What is known of β and the effects at each draw of θ: normals, and so a mixture."""

from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Float

from jaxvam.annotations import Tree
from jaxvam.em.estep import EStep, e_step
from jaxvam.engine.batches import count_threads
from jaxvam.engine.engine import Engine
from jaxvam.engine.forms import solved_forms
from jaxvam.inference.effects import Effects
from jaxvam.inference.findings import Sums
from jaxvam.inference.integration.mixture import Mixture
from jaxvam.model.given import Given

DRAWS_AT_ONCE = 8

Thetas = Float[np.ndarray, "draws theta"]


def _e_steps(engine: Engine, thetas: Thetas) -> Iterator[tuple[Given, list[Tree]]]:
    """Yield, for a few draws at a time, their stacked posteriors and the solver's factors."""
    data = (engine.problem, engine.solver)
    n_threads = count_threads(engine)
    for batch in np.split(thetas, range(DRAWS_AT_ONCE, len(thetas), DRAWS_AT_ONCE)):
        # With these arguments it is the program that the fit has compiled.
        inputs = [(theta, None, None, None) for theta in batch]
        posteriors, workspaces = zip(*engine.run_each(e_step, data, inputs, n_threads), strict=True)
        stacked = jax.tree.map(
            lambda *arrays: np.stack(arrays), *map(EStep.given, posteriors, batch)
        )
        yield stacked.without_padding(engine.design.units), [w.factor for w in workspaces]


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
    for stacked, factors in _e_steps(engine, thetas):
        for n, factor in enumerate(factors):
            given = Given._make(array[n] for array in stacked)
            theta = np.asarray(given.theta)
            latent = sums.effects @ effects.loadings(theta)
            mean, variance = given.moments(latent, fixed, solved_forms(engine, factor, latent))
            if sums.unseen is not None:
                variance += sums.unseen @ effects.new_variances(theta)
            moments.append([mean + offset, variance])
    return Mixture(*np.stack(moments, axis=1))
