"""A design on its devices with its solver: the host's handle on the jitted functions."""

import copy
import functools
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Device
from jax.stages import Wrapped
from jaxtyping import Float
from scipy.linalg import block_diag

from jaxvam.annotations import AnyArray, Tree
from jaxvam.em.chunks import build_chunks
from jaxvam.em.estep import EStep, Workspace
from jaxvam.em.information import AverageInformation, average_information, score_changes
from jaxvam.em.laplace import Mode, laplace_changes
from jaxvam.em.mstep import Update, m_step
from jaxvam.em.patterns import padded_noise
from jaxvam.engine import peers
from jaxvam.engine.choose import Choice, choose_solver
from jaxvam.engine.compilation import (
    choose_effort,
    compile_ahead,
    compiled,
    forget_programs_if_crowded,
)
from jaxvam.engine.devices import find_devices, local_devices, place, replicate
from jaxvam.engine.layout import lay_out
from jaxvam.engine.memory import as_memory_error, refuse_oversized_links, release_freed_memory
from jaxvam.engine.planning import SAMPLED, make_plan
from jaxvam.engine.programs import cg_factor, e_step_of, solve
from jaxvam.engine.threads import blas_threads, on_threads
from jaxvam.errors import DataError
from jaxvam.model.design import Design
from jaxvam.model.given import Given
from jaxvam.model.pairs import Pairs, count_pairs
from jaxvam.options.fitting import RunOptions
from jaxvam.options.plan import Plan
from jaxvam.solvers import shards
from jaxvam.solvers.dense.clusters import find_clusters

TANGENT_MEMORY = 4e8  # bytes for one batch of directions through the E-step
LARGE_MEMORY = 5e8  # bytes, above which what earlier steps have freed is given back
SMALL_SECONDS = 0.2  # an iteration's predicted time, below which one BLAS thread is best
SLACK = 0.1  # see `Mode`; a step of a climb needs its end only well within its own length

Guess = Float[AnyArray, "units width _columns"] | Mode | None  # a warm start


@dataclass(frozen=True)
class Point:
    """One E-step: where it was taken, and what it found."""

    theta: Float[np.ndarray, " theta"]
    posterior: EStep
    logliks: Float[np.ndarray, " probes"]
    score: Float[np.ndarray, " theta"]

    @property
    def loglik(self) -> float:
        return float(self.logliks.mean())

    @property
    def given(self) -> Given:
        return jax.tree.map(np.asarray, self.posterior).given(self.theta)


class Survey(NamedTuple):
    pairs: Pairs
    plan: Plan
    choice: Choice
    devices: list[Device]  # that the solver will run on


def survey(design: Design, options: RunOptions, plan: Plan | None = None) -> Survey:
    devices = find_devices(options.device)
    local = local_devices(devices)
    devices = devices if design.events is None else local[:1]  # a record's events fill any block
    refuse_oversized_links(design)
    pairs = count_pairs(design)
    clusters = functools.cache(lambda: find_clusters(pairs))
    plan = plan or make_plan(design, pairs, options, clusters)
    choice = choose_solver(design, pairs, options, plan, clusters, local[0], len(devices))
    return Survey(pairs, plan, choice, devices if choice.name == "cg" else local[:1])


class Engine:
    def __init__(
        self,
        design: Design,
        options: RunOptions,
        plan: Plan | None = None,
        is_only_fit: bool = False,
    ) -> None:
        """`is_only_fit` says that no later fit in this process will reuse what is compiled."""
        self.design, self.structure, self.options = design, design.structure, options
        forget_programs_if_crowded()
        pairs, self.plan, choice, self.devices = survey(design, options, plan)
        self.name, self.cost = choice.name, choice.cost
        self.n_probes, self.worst_solve_error = self.plan.probes, 0.0
        platform = self.devices[0].platform
        self.effort = choose_effort(design, options, choice, is_only_fit and platform == "cpu")

        layout = lay_out(design, pairs, choice, self.plan, self.devices)
        self.problem, self.solver, self.padding, self.host_factor = layout
        self.held: tuple[np.ndarray, np.ndarray] | None = None  # see `holding`
        self.mode: tuple[np.ndarray, np.ndarray] | None = None  # see `resting_at`
        # REML's log det X'V⁻¹X is that of the user's X, not of its orthonormal basis.
        self.loglik_offset = np.linalg.slogdet(design.beta_basis)[1] if self.structure.reml else 0.0

    def with_scores(self, y: Float[np.ndarray, " scores"]) -> "Engine":
        """An engine for other scores on this roster, which shares all that is compiled."""
        other, devices = copy.copy(self), self.devices
        if self.structure.probit:  # whose chunks hold the scores too
            return Engine(self.design.with_scores(y), self.options, self.plan)
        other.design = self.design.with_scores(y)
        with jax.enable_x64(True):
            chunks = place(
                lambda shard: build_chunks(
                    other.design, shard, len(devices), devices[0].platform, self.padding
                ),
                devices,
            )
        other.problem = replace(self.problem, chunks=chunks)
        return other

    @property
    def holds_beta(self) -> bool:
        return self.problem.held is not None

    @property
    def held_beta(self) -> np.ndarray | None:
        return None if self.held is None else self.held[0]

    def holding(
        self, beta: Float[np.ndarray, " fixed"], covariance: Float[np.ndarray, "fixed fixed"]
    ) -> "Engine":
        """One whose β and noise are those of this β, the user's; itself if the noise is fixed."""
        if not self.holds_beta:
            return self
        other, design = copy.copy(self), self.design
        to_basis = np.linalg.inv(design.beta_basis)
        held = (to_basis @ (beta - design.beta_offset), to_basis @ covariance @ to_basis.T)
        with jax.enable_x64(True):
            noise, held = place(
                lambda _: (padded_noise(design, beta, self.padding), held), self.devices
            )
        patterns = self.problem.patterns._replace(noise=noise)
        other.problem, other.held = (
            replace(self.problem, patterns=patterns, held=held),
            (beta, covariance),
        )
        return other

    def resting_at(self, found: Given) -> "Engine":
        """For what follows a fit: β is held if it must be, and a search for û begins there."""
        other = copy.copy(self.holding(np.asarray(found.beta), np.asarray(found.beta_cov)))
        if self.structure.probit:
            beta = np.linalg.solve(self.design.beta_basis, found.beta - self.design.beta_offset)
            other.mode = shards.pad(np.asarray(found.mean), self.problem.n_units), beta
        return other

    def with_options(self, **changes: Any) -> "Engine":
        """For options of the search, which change neither the solver nor what is compiled."""
        other = copy.copy(self)
        other.options = replace(self.options, **changes)
        return other

    def with_solver(self, solver: str) -> "Engine":
        """For the same plan."""
        if solver == self.name:
            return self
        other = Engine(self.design, replace(self.options, solver=solver), self.plan)
        return other if self.held is None else other.holding(*self.held)

    def for_sampling(self) -> "Engine":
        """A small roster's is dense unless another was asked for, so that chains are alike."""
        is_dense = (self.plan.work or np.inf) <= SAMPLED and self.options.solver != "cholmod"
        return self.with_solver("dense") if is_dense else self.exact()

    def exact(self) -> "Engine":
        """For intervals, which need the likelihood without noise."""
        if self.is_exact:
            return self
        if (self.plan.work or np.inf) <= SAMPLED:
            return self.with_solver("dense")
        exact = replace(self.options, solver="auto", probes=None)
        if (solver := survey(self.design, exact).choice.name) == "cg":
            raise DataError(
                "intervals='integrated' needs thousands of E-steps with an exact solver, and this "
                "data is too large for that. Use intervals='auto', whose summary tells if a "
                "variance is uncertain enough to matter; or fit a part of the data, with where=.",
                code="needs-exact-solver",
            )
        return self.with_solver(solver)

    def with_beta_integrated(self) -> "Engine":
        """One whose log-likelihood is REML's, up to a constant, on the same arrays."""
        other = copy.copy(self)
        other.structure = replace(self.structure, reml=True)
        other.effort = "quick" if self.effort == "least" else self.effort
        return other

    @property
    def is_exact(self) -> bool:
        return self.name != "cg"

    @property
    def carries_beta(self) -> bool:
        """The paper's EM updates β like any parameter. Otherwise the E-step profiles it out."""
        return self.options.method == "em" and not (self.structure.reml or self.holds_beta)

    @contextmanager
    def running(self) -> Iterator[None]:
        """Float64, for this thread only."""
        is_large_factor = self.name == "cholmod" and self.cost.seconds > SMALL_SECONDS
        with jax.enable_x64(True), blas_threads(several=is_large_factor), as_memory_error():
            yield

    def jitted(self, function: Callable) -> Wrapped:
        return compiled(function, self.structure, self.effort, tuple(self.devices))

    def compile_iteration(self) -> None:
        """Compile the E-step and the average information side by side, not one after the other."""
        if len(self.devices) > 1:
            return
        theta, n_free = np.zeros(self.structure.size), self.structure.n_free
        beta = np.zeros(self.design.n_fixed) if self.carries_beta else None
        common = (self.devices[0], self.problem, self.solver)
        with self.running():
            (posterior, workspace), first = compile_ahead(
                self.jitted(e_step_of(self.structure)),
                *common,
                *self._e_step_inputs(theta, beta, None, 0),
            )
            _, second = compile_ahead(
                self.jitted(average_information), *common, workspace, theta, posterior,
                np.zeros((n_free, len(theta))), np.float64(0),
            )  # fmt: skip
        futures.wait([first, second])

    def run(self, function: Callable, split: tuple, *whole: Tree) -> Tree:
        return self.run_each(function, split, [whole])[0]

    def run_each(
        self, function: Callable, split: tuple, wholes: Sequence[tuple], n_threads: int = 1
    ) -> list[Tree]:
        jitted = self.jitted(function)

        def call(whole: tuple) -> Tree:
            with jax.enable_x64(True):
                whole = replicate(whole, self.devices)
                if self.name == "cholmod":
                    # While a large NumPy argument is being copied, XLA hands the program to its
                    # pool. On one core, a callback there waits for the thread that it is on.
                    whole = jax.block_until_ready(jax.device_put(whole, self.devices[0]))
                return jax.block_until_ready(jitted(*split, *whole))

        peers.heed()
        if self.cost.memory > LARGE_MEMORY:
            release_freed_memory()
        with self.running():
            return on_threads(call, wholes, n_threads)

    def note_solve_error(self, solve_error: Float[AnyArray, ""]) -> None:
        self.worst_solve_error = max(
            self.worst_solve_error, np.inf if np.isnan(solve_error) else float(solve_error)
        )

    def require_solved(self) -> None:
        """Of the solves since this was last asked."""
        missed, self.worst_solve_error = self.worst_solve_error, 0.0
        if missed > 1:
            raise DataError(
                "Conjugate gradients did not converge for this calculation. Fit with "
                "solver='dense' or solver='cholmod'.",
                code="cg-failed",
            )

    def signs(self, draw: int, n_probes: int) -> np.ndarray:
        shape = (len(self.design.units.sizes), self.structure.width, -(-n_probes // 8))
        return np.random.default_rng([self.options.seed, draw]).integers(
            256, size=shape, dtype=np.uint8
        )

    def _e_step_inputs(
        self, theta: np.ndarray, beta: np.ndarray | None, guess: Guess, draw: int
    ) -> tuple:
        signs = None if self.is_exact else self.signs(draw, self.n_probes)
        if self.is_exact and not self.structure.probit:
            return theta, beta, None, None
        if guess is None:
            guess = np.zeros((self.problem.n_units, self.structure.width, self.design.n_fixed + 1))
            if self.structure.probit:
                latent, first = self.mode or (guess[:, :, 0], self.design.first_beta(theta))
                guess = Mode(latent, first, guess, np.zeros(()))
        return theta, beta, guess, signs

    def guess_from(self, point: Point) -> Guess:
        if self.structure.probit:
            found = self.with_padding(point.posterior)
            return Mode(found.mean, found.beta, found.solved, np.array(SLACK))
        return None if self.is_exact else point.posterior.solved

    def evaluate(
        self, theta: np.ndarray, beta: np.ndarray | None = None, guess: Guess = None, draw: int = 0
    ) -> tuple[Point, Workspace]:
        """One E-step. CG takes the same probes whenever `draw` is the same."""
        inputs = self._e_step_inputs(theta, beta, guess, draw)
        posterior, workspace = self.run(
            e_step_of(self.structure), (self.problem, self.solver), *inputs
        )
        self.note_solve_error(posterior.solve_error)
        posterior = self._with_units(posterior, len(self.design.units.sizes))
        logliks = np.asarray(posterior.logliks) + self.loglik_offset
        return Point(theta, posterior, logliks, np.asarray(posterior.score)), workspace

    def _with_units(self, posterior: EStep, n_units: int) -> EStep:
        """Units that only pad the arrays are never seen outside."""
        if len(posterior.mean) == n_units:
            return posterior
        own = {
            name: np.asarray(getattr(posterior, name)) for name in ("mean", "unit_cov", "solved")
        }
        resized: Tree = {name: shards.pad(each[:n_units], n_units) for name, each in own.items()}
        return posterior._replace(**resized)

    def with_padding(self, posterior: EStep) -> EStep:
        """As the compiled programs take it."""
        return self._with_units(posterior, self.problem.n_units)

    def average_information(
        self,
        point: Point,
        workspace: Workspace,
        directions: Float[np.ndarray, "directions theta"],
        tolerance: float = 1e-4,
    ) -> AverageInformation:
        whole = (point.theta, self.with_padding(point.posterior), directions, np.float64(tolerance))
        result = self.run(average_information, (self.problem, self.solver, workspace), *whole)
        self.note_solve_error(result.solve_error)
        return result

    def in_batches(self, directions: np.ndarray) -> Float[np.ndarray, "batches size theta"]:
        """Equal batches, so that the memory of derivatives does not grow with the parameters."""
        n_batches = int(np.ceil(len(directions) / max(1, TANGENT_MEMORY // self.cost.memory)))
        size = -(-len(directions) // n_batches)
        return shards.pad(directions, size * n_batches).reshape(n_batches, size, -1)

    def score_changes(
        self, theta: np.ndarray, directions: np.ndarray, guess: Guess = None
    ) -> tuple[Float[np.ndarray, "directions theta"], Float[np.ndarray, "directions fixed"]]:
        """See `information.score_changes`."""
        if self.structure.probit:
            return self._laplace_changes(theta, directions, guess)
        parts = [
            self.run(score_changes, (self.problem, self.solver), theta, batch)
            for batch in self.in_batches(directions)
        ]
        score, other = (
            np.concatenate(side)[: len(directions)] for side in zip(*parts, strict=True)
        )
        return score, other

    def _laplace_changes(
        self, theta: np.ndarray, directions: np.ndarray, guess: Guess
    ) -> tuple[np.ndarray, np.ndarray]:
        """β has no closed form here, so it moves along directions of its own, and is solved for."""
        (point, workspace), n = self.evaluate(theta, None, guess), len(directions)
        both = block_diag(directions, np.eye(self.design.n_fixed))
        split, mode = (self.problem, self.solver, workspace.factor), self.guess_from(point)
        parts = [self.run(laplace_changes, split, theta, mode, b) for b in self.in_batches(both)]
        of_theta, of_beta = np.hsplit(np.concatenate(parts)[: len(both)], [len(theta)])
        beta_change = -np.linalg.solve(of_beta[n:].T, of_beta[:n].T).T
        return of_theta[:n] + beta_change @ of_theta[n:], beta_change

    def m_step(self, point: Point, scale: np.ndarray) -> Update:
        term = np.full(self.problem.n_units, len(self.structure.terms))
        term[: len(point.posterior.mean)] = self.design.units.term
        arguments = (point.theta, self._with_units(point.posterior, len(term)), scale, term)
        return jax.tree.map(np.asarray, self.run(m_step, (self.problem,), *arguments))

    def factor(self, theta: np.ndarray) -> Tree:
        """The solver's, at θ."""
        if self.is_exact:
            return self.evaluate(theta)[1].factor
        return self.run(
            cg_factor, (self.problem, self.solver), *self._e_step_inputs(theta, None, None, 0)
        )

    def solve(self, factor: Tree, rhs: Float[np.ndarray, "units width k"]) -> np.ndarray:
        solution = self.run(solve, (self.solver, factor), rhs)
        self.note_solve_error(solution.solve_error)
        return np.asarray(solution.value)
