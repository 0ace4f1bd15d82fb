"""Chains of blackjax's Hamiltonian Monte Carlo on the posterior of θ."""

from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.mcmc import hmc
from jax import Array
from jaxtyping import Float, Int, UInt32

from jaxvam.annotations import Tree
from jaxvam.em.estep import e_step
from jaxvam.em.problem import Problem
from jaxvam.engine.batches import count_threads, room_for_e_steps
from jaxvam.engine.engine import Engine
from jaxvam.inference.integration.prior import Prior
from jaxvam.model.structure import Structure
from jaxvam.solvers.base import Solver

N_CHAINS = 8
ACCEPTANCE = 0.8  # the rate to which the step size is tuned
TRAVEL = 1.8  # a trajectory's mean length, in deviations of a normal posterior
MOST_LEAPS = 40  # leapfrog steps in one move


def _log_prior(z: Float[Array, " free"], prior: Prior) -> Float[Array, ""]:
    return prior.powers @ jnp.log(jnp.abs(jnp.where(prior.powers > 0, z, 1))) - z @ z / 2


def _move(
    structure: Structure,
    problem: Problem,
    solver: Solver,
    prior: Prior,
    whitening: Float[Array, "free free"],
    n_leaps: Int[Array, ""],
    state: hmc.HMCState,
    key: UInt32[Array, " 2"],
    step_size: Float[Array, ""],
) -> tuple[hmc.HMCState, Float[Array, ""]]:
    """Return a chain's next state, and the chance that its proposal had of being accepted.

    Its position times `whitening` is the prior's z. The E-step gives the gradient with the value.
    """

    def with_slope(position: Array) -> tuple[Array, Array]:
        z = position @ whitening
        posterior, _ = e_step(structure, problem, solver, z @ prior.directions)
        value, slope = jax.value_and_grad(_log_prior)(z, prior)
        slope += prior.directions @ posterior.score
        return posterior.logliks[0] + value, whitening @ slope

    density = jax.custom_vjp(lambda position: with_slope(position)[0])
    density.defvjp(with_slope, lambda slope, weight: (weight * slope,))

    key = jax.random.wrap_key_data(key, impl="threefry2x32")
    mass = jnp.ones(len(whitening))
    state, info = hmc.build_kernel()(key, state, density, step_size, mass, n_leaps)
    return state, info.acceptance_rate


def side_by_side(structure: Structure, *arguments: Tree) -> Tree:
    """Apply `_move` to several chains at once. Its last three arguments have a row for each."""
    return jax.vmap(lambda chain: _move(structure, *arguments[:-3], *chain))(arguments[-3:])


def in_turn(structure: Structure, *arguments: Tree) -> Tree:
    """Move the chains one by one, to save memory or for CHOLMOD, whose callbacks take one H."""
    return jax.lax.map(lambda chain: _move(structure, *arguments[:-3], *chain), arguments[-3:])


class Chains:
    """Several chains on θ, with β integrated out. `z` has their positions, in `Prior`'s terms."""

    def __init__(self, engine: Engine, prior: Prior) -> None:
        self.engine = engine
        self.reml_engine = engine.with_beta_integrated()
        self.prior = prior
        self.rng = np.random.default_rng(engine.options.seed)
        self.step_size = 0.6
        self.z = np.tile(prior.start, (N_CHAINS, 1))
        self.n_leaps = 0  # of each chain, so far
        self.n_threads = max(n for n in (1, 2, 4, N_CHAINS) if n <= count_threads(engine))
        # Chains side by side run 1.4 times as fast on one core, and take longer to compile.
        all_fit = engine.name == "dense" and room_for_e_steps(engine) >= N_CHAINS
        self.program = side_by_side if all_fit and self.n_threads == 1 else in_turn

    @property
    def thetas(self) -> Float[np.ndarray, "chains theta"]:
        return self.z @ self.prior.directions

    @property
    def have_all_moved(self) -> bool:
        """Whether every chain has moved since the warm-up. Stuck chains would agree in vain."""
        return bool((self.z != self.z_after_warm_up).any(1).all())

    def warm_up(self, n_moves: int) -> None:
        """Whiten by the information where the chains stand, and tune the step size in `n_moves`."""
        directions = np.asarray(self.prior.directions)
        informations = [
            self.engine.average_information(*self.engine.evaluate(theta), directions).matrix
            for theta in np.unique(self.thetas, axis=0)
        ]
        prior_curvature = 1 + self.prior.powers / (self.z**2).mean(0).clip(1e-300)
        precision = np.mean(informations, axis=0) + np.diag(prior_curvature)
        self.whitening = np.linalg.inv(np.linalg.cholesky(precision))
        position = self.z @ np.linalg.inv(self.whitening)
        # A leap of no length from a density of zero is accepted, and so fills in the state.
        self.states = hmc.HMCState(position, np.full(N_CHAINS, -1e300), np.zeros_like(position))
        self._run(np.zeros(N_CHAINS), 1)
        for n in range(n_moves):
            self.step_size *= np.exp((self.move() - ACCEPTANCE) * 3 / (3 + n))
        self.z_after_warm_up = self.z

    def move(self) -> float:
        """Move every chain once, and return the mean chance of acceptance."""
        # Sizes and lengths vary, so that no trajectory keeps coming back to its start.
        n_leaps = np.clip(TRAVEL * self.rng.uniform(0.5, 1.5) / self.step_size, 1, MOST_LEAPS)
        return self._run(self.step_size * self.rng.uniform(0.6, 1.3, N_CHAINS), round(n_leaps))

    def _run(self, step_sizes: np.ndarray, n_leaps: int) -> float:
        keys = self.rng.integers(2**32, size=(N_CHAINS, 2), dtype=np.uint32)
        common = (self.prior, self.whitening, np.int32(n_leaps))
        by_thread = [
            (*common, *jax.tree.map(itemgetter(chains), (self.states, keys, step_sizes)))
            for chains in np.split(np.arange(N_CHAINS), self.n_threads)
        ]
        data = (self.engine.problem, self.engine.solver)
        results = self.reml_engine.run_each(self.program, data, by_thread, self.n_threads)
        self.states, chances = jax.tree.map(lambda *parts: np.concatenate(parts), *results)
        self.n_leaps += n_leaps
        self.z = self.states.position @ self.whitening
        return float(chances.mean())
