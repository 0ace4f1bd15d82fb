"""What is known of β and the effects at each draw of θ: normals, and so a mixture."""

from collections.abc import Iterable, Iterator

import jax
import numpy as np
from jaxtyping import Float

from jaxvam.annotations import Tree
from jaxvam.em.estep import e_step
from jaxvam.engine.batches import count_threads
from jaxvam.engine.engine import Engine
from jaxvam.engine.forms import solved_forms
from jaxvam.inference.effects import Effects
from jaxvam.inference.findings import Sums
from jaxvam.inference.integration.mixture import Mixture
from jaxvam.model.given import Given

DRAWS_AT_ONCE = 8

Thetas = Float[np.ndarray, "draws theta"]
Steps = Iterable[tuple[Given, list[Tree]]]  # some draws, stacked; and the solver's factor at each


def e_steps(engine: Engine, thetas: Thetas) -> Iterator[tuple[Given, list[Tree]]]:
    """By the program that the fit has compiled. β is on the design's basis."""
    roster, n_threads = (engine.problem, engine.solver), count_threads(engine)
    for some in np.split(thetas, range(DRAWS_AT_ONCE, len(thetas), DRAWS_AT_ONCE)):
        inputs = [(theta, None, None, None) for theta in some]
        found = engine.run_each(e_step, roster, inputs, n_threads)
        given = (each.given(theta) for (each, _), theta in zip(found, some, strict=True))
        stacked = jax.tree.map(lambda *each: np.stack(each), *given)
        yield stacked.without_padding(engine.design.units), [each.factor for _, each in found]


def each_alone(engine: Engine, steps: Steps) -> Mixture:
    """Every entry of β, and then `Effects`."""
    design, effects = engine.design, Effects(engine.design.units)
    parts = [
        np.concatenate([design.users_beta(given.beta, given.beta_cov), effects.moments(given)], 2)
        for given, _ in steps
    ]
    return Mixture(*np.concatenate(parts, axis=1))


def in_sums(engine: Engine, steps: Steps, sums: Sums) -> Mixture:
    design, effects, parts = engine.design, Effects(engine.design.units), []
    offset = 0.0 if sums.fixed is None else sums.fixed @ design.beta_offset
    fixed = None if sums.fixed is None else sums.fixed @ design.beta_basis
    for stacked, factors in steps:
        for n, factor in enumerate(factors):
            given = Given._make(each[n] for each in stacked)
            latent = sums.effects @ effects.loadings(theta := np.asarray(given.theta))
            mean, variance = given.moments(latent, fixed, solved_forms(engine, factor, latent))
            if sums.unseen is not None:
                variance += sums.unseen @ effects.new_variances(theta)
            parts.append([mean + offset, variance])
    return Mixture(*np.stack(parts, axis=1))
