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
ACCEPTANCE = 0.8
TRAVEL = 1.8  # a trajectory's mean length, in deviations of a normal posterior
MOST_LEAPS = 40


def _log_prior(z: Float[Array, " free"], prior: Prior) -> Float[Array, ""]:
    return prior.powers @ jnp.log(jnp.abs(jnp.where(prior.powers > 0, z, 1))) - z @ z / 2


def _move(
    structure: Structure,
    problem: Problem,
    solver: Solver,
    prior: Prior,
    root: Float[Array, "free free"],
    n_leaps: Int[Array, ""],
    state: hmc.HMCState,
    key: UInt32[Array, " 2"],
    step_size: Float[Array, ""],
) -> tuple[hmc.HMCState, Float[Array, ""]]:
    """A chain's next state, and the chance of acceptance. Its position times `root` is z."""

    def with_slope(position: Array) -> tuple[Array, Array]:
        z = position @ root
        found, _ = e_step(structure, problem, solver, z @ prior.directions)
        value, slope = jax.value_and_grad(_log_prior)(z, prior)
        return found.logliks[0] + value, root @ (prior.directions @ found.score + slope)

    density = jax.custom_vjp(lambda position: with_slope(position)[0])
    density.defvjp(with_slope, lambda slope, weight: (weight * slope,))

    key, mass = jax.random.wrap_key_data(key, impl="threefry2x32"), jnp.ones(len(root))
    state, info = hmc.build_kernel()(key, state, density, step_size, mass, n_leaps)
    return state, info.acceptance_rate


def side_by_side(structure: Structure, *arguments: Tree) -> Tree:
    """`_move` for several chains, whose own are the last three arguments."""
    return jax.vmap(lambda own: _move(structure, *arguments[:-3], *own))(arguments[-3:])


def in_turn(structure: Structure, *arguments: Tree) -> Tree:
    """The same in one chain's memory, and for CHOLMOD, whose callbacks take one matrix."""
    return jax.lax.map(lambda own: _move(structure, *arguments[:-3], *own), arguments[-3:])


class Chains:
    def __init__(self, engine: Engine, prior: Prior) -> None:
        self.engine, self.prior, self.sampled = engine, prior, engine.with_beta_integrated()
        self.rng, self.step_size = np.random.default_rng(engine.options.seed), 0.6
        self.z, self.n_leaps = np.tile(prior.start, (N_CHAINS, 1)), 0
        # Chains side by side run 1.4 times as fast on one core, and take longer to compile.
        self.n_threads = max(n for n in (1, 2, 4, N_CHAINS) if n <= count_threads(engine))
        has_room = engine.name == "dense" and room_for_e_steps(engine) >= N_CHAINS
        self.program = side_by_side if has_room and self.n_threads == 1 else in_turn

    @property
    def thetas(self) -> Float[np.ndarray, "chains theta"]:
        return self.z @ self.prior.directions

    @property
    def all_move(self) -> bool:
        """Since the warm-up. Chains that stand still at their common start agree in vain."""
        return bool((self.z != self.warmed).any(1).all())

    def warm_up(self, n_moves: int) -> None:
        """Whiten by the information where the chains stand, and tune the step's size."""
        engine, directions = self.engine, np.asarray(self.prior.directions)
        found = [
            engine.average_information(*engine.evaluate(theta), directions).matrix
            for theta in np.unique(self.thetas, axis=0)
        ]
        bend = self.prior.powers / (self.z**2).mean(0).clip(1e-300)  # of log |z|
        precision = np.mean(found, axis=0) + np.diag(1 + bend)
        self.root = np.linalg.inv(np.linalg.cholesky(precision))
        position = self.z @ np.linalg.inv(self.root)
        # A leap of no length from a density of zero is accepted, and so fills in the state.
        self.states = hmc.HMCState(position, np.full(N_CHAINS, -1e300), np.zeros_like(position))
        self._run(np.zeros(N_CHAINS), 1)
        for n in range(n_moves):
            self.step_size *= np.exp((self.move() - ACCEPTANCE) * 3 / (3 + n))
        self.warmed = self.z

    def move(self) -> float:
        """Returns the mean chance of acceptance. Sizes and lengths vary, so that none resonates."""
        n_leaps = np.clip(TRAVEL * self.rng.uniform(0.5, 1.5) / self.step_size, 1, MOST_LEAPS)
        return self._run(self.step_size * self.rng.uniform(0.6, 1.3, N_CHAINS), round(n_leaps))

    def _run(self, step_sizes: np.ndarray, n_leaps: int) -> float:
        keys = self.rng.integers(2**32, size=(N_CHAINS, 2), dtype=np.uint32)
        common, own = (self.prior, self.root, np.int32(n_leaps)), (self.states, keys, step_sizes)
        shares = [
            (*common, *jax.tree.map(itemgetter(chosen), own))
            for chosen in np.split(np.arange(N_CHAINS), self.n_threads)
        ]
        roster = (self.engine.problem, self.engine.solver)
        parts = self.sampled.run_each(self.program, roster, shares, self.n_threads)
        self.states, chances = jax.tree.map(lambda *each: np.concatenate(each), *parts)
        self.n_leaps += n_leaps
        self.z = self.states.position @ self.root
        return float(chances.mean())
