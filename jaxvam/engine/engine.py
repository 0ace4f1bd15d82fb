"""A design on its devices with its solver: the host's handle on the jitted functions."""

import copy
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jax.stages import Wrapped
from jaxtyping import Float

from jaxvam.annotations import AnyArray, Tree
from jaxvam.em.chunks import build_chunks
from jaxvam.em.columns import Columns, solve_columns
from jaxvam.em.estep import EStep, Workspace
from jaxvam.em.information import AverageInformation, average_information
from jaxvam.em.laplace import Mode
from jaxvam.em.mstep import Update, m_step
from jaxvam.em.patterns import padded_noise
from jaxvam.engine import peers
from jaxvam.engine.compilation import (
    choose_effort,
    compile_ahead,
    compiled,
    forget_programs_if_crowded,
)
from jaxvam.engine.devices import place, replicate
from jaxvam.engine.layout import lay_out
from jaxvam.engine.memory import as_memory_error, release_freed_memory
from jaxvam.engine.planning import pays_to_be_lean
from jaxvam.engine.programs import cg_factor, e_step_of, solve
from jaxvam.engine.survey import survey
from jaxvam.engine.threads import blas_threads, on_threads
from jaxvam.errors import DataError
from jaxvam.model.design import Design
from jaxvam.model.given import Given
from jaxvam.options.fitting import RunOptions
from jaxvam.options.plan import Plan
from jaxvam.solvers.padding import pad

LARGE_MEMORY = 5e8  # bytes of a fit, above which freed memory is released before each call
SMALL_SECONDS = 0.2  # an iteration's predicted time, below which one BLAS thread is best
SLACK = 0.1  # see `Mode`; an optimiser's step needs its end only well within its own length

Guess = Float[AnyArray, "units width _columns"] | Mode | None  # a warm start for an E-step


@dataclass(frozen=True)
class Point:
    """One E-step: where it was taken, and what it found."""

    theta: Float[np.ndarray, " theta"]
    posterior: EStep
    logliks: Float[np.ndarray, " probes"]
    score: Float[np.ndarray, " theta"]  # the log-likelihood's gradient

    @property
    def loglik(self) -> float:
        return float(self.logliks.mean())

    @property
    def given(self) -> Given:
        return jax.tree.map(np.asarray, self.posterior).given(self.theta)


class Engine:
    """Runs the functions of `em` on one design.

    Making an engine chooses the solver and builds its arrays, which is costly. `is_only_fit` says
    that no later fit in this process will reuse what is compiled.
    """

    def __init__(
        self,
        design: Design,
        options: RunOptions,
        plan: Plan | None = None,
        is_only_fit: bool = False,
    ) -> None:
        self.design = design
        self.structure = design.structure
        self.options = options
        forget_programs_if_crowded()
        pairs, self.plan, choice, self.devices = survey(design, options, plan)
        self.name = choice.name  # of the solver
        self.cost = choice.cost
        self.n_probes = self.plan.probes
        self.worst_solve_error = 0.0
        is_on_cpu = self.devices[0].platform == "cpu"
        self.effort = choose_effort(design, options, choice, is_only_fit and is_on_cpu)
        layout = lay_out(design, pairs, choice, self.plan, self.devices)
        self.problem, self.solver, self.padding, self.host_factor = layout
        self.held: tuple[np.ndarray, np.ndarray] | None = None  # see `holding`
        self.columns: Columns | None = None  # see `with_columns`
        self.mode: tuple[np.ndarray, np.ndarray] | None = None  # see `resting_at`
        self.loglik_offset = loglik_offset(design)

    @property
    def is_exact(self) -> bool:
        return self.name != "cg"

    @property
    def holds_beta(self) -> bool:
        """Tell whether an E-step must take β as given. See `search.held_beta`."""
        return self.problem.held is not None

    @property
    def held_beta(self) -> np.ndarray | None:
        return None if self.held is None else self.held[0]

    @property
    def carries_beta(self) -> bool:
        """Tell whether the M-step updates β, as in the paper. Otherwise the E-step finds it."""
        return self.options.method == "em" and not (self.structure.reml or self.holds_beta)

    # Variants of this engine, which share what they can of its arrays and compiled programs.

    def with_scores(self, y: Float[np.ndarray, " scores"]) -> "Engine":
        design = self.design.with_scores(y)
        if self.structure.probit:  # the events' arrays hold the scores too
            return Engine(design, self.options, self.plan)
        devices = self.devices
        with jax.enable_x64(True):
            chunks = place(
                lambda n: build_chunks(design, n, len(devices), devices[0].platform, self.padding),
                devices,
            )
        return self._with(design=design, problem=replace(self.problem, chunks=chunks))

    def holding(
        self, beta: Float[np.ndarray, " fixed"], covariance: Float[np.ndarray, "fixed fixed"]
    ) -> "Engine":
        """Return an engine that holds this β, on the user's basis, if it holds any."""
        if not self.holds_beta:
            return self
        held = self._on_basis(beta, covariance)
        with jax.enable_x64(True):
            noise, held = place(
                lambda _: (padded_noise(self.design, beta, self.padding), held), self.devices
            )
        patterns = self.problem.patterns._replace(noise=noise)
        problem = replace(self.problem, patterns=patterns, held=held)
        return self._with(problem=problem, held=(beta, covariance))

    def lean(self) -> "Engine":
        """Return an engine for a search, whose E-steps are lean if that pays. See `em.columns`."""
        is_lean = not self.is_exact and pays_to_be_lean(self.design, self.options)
        return self._with(problem=replace(self.problem, is_lean=is_lean))

    def whole(self) -> "Engine":
        """Return an engine whose E-steps solve for the columns of X too."""
        return self._with(problem=replace(self.problem, is_lean=False), columns=None)

    def with_columns(self, theta: np.ndarray) -> "Engine":
        """If the engine is lean, return one that has solved for the columns of X at θ."""
        if not self.problem.is_lean:
            return self
        inputs = (theta, self.signs(0, self.n_probes))
        columns = self.run(solve_columns, (self.problem, self.solver), *inputs)
        return self._with(columns=jax.tree.map(np.asarray, columns))

    def given_at(self, point: Point) -> Given:
        """Return the posterior at one of this engine's points, with what a lean E-step lacks."""
        if not self.problem.is_lean:
            return point.given
        assert self.columns is not None and self.held is not None
        beta, beta_cov = self._on_basis(*self.held)
        return point.given._replace(beta=beta, beta_cov=beta_cov, shift=self.columns.shift)

    def _on_basis(self, beta: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Take a β and its covariance from the user's columns of X to the orthonormal ones."""
        to_basis = np.linalg.inv(self.design.beta_basis)
        return to_basis @ (beta - self.design.beta_offset), to_basis @ covariance @ to_basis.T

    def resting_at(self, fitted: Given) -> "Engine":
        """Return an engine for work after a fit. It holds the fit's β, or starts from its mode."""
        engine = self.holding(np.asarray(fitted.beta), np.asarray(fitted.beta_cov))
        if not self.structure.probit:
            return engine._with()
        beta = np.linalg.solve(self.design.beta_basis, fitted.beta - self.design.beta_offset)
        return engine._with(mode=(pad(np.asarray(fitted.mean), self.problem.n_units), beta))

    def with_options(self, **changes: Any) -> "Engine":
        """Change options of the search, which bear on neither the solver nor what is compiled."""
        return self._with(options=replace(self.options, **changes))

    def with_solver(self, solver: str) -> "Engine":
        """Return an engine with this solver. Unless it is this one, all arrays are built anew."""
        if solver == self.name:
            return self
        other = Engine(self.design, replace(self.options, solver=solver), self.plan)
        return other if self.held is None else other.holding(*self.held)

    def with_beta_integrated(self) -> "Engine":
        """Return an engine whose log-likelihood is REML's up to a constant, for many E-steps."""
        return self._with(structure=replace(self.structure, reml=True), effort="quick")

    def _with(self, **attributes: Any) -> "Engine":
        other = copy.copy(self)
        vars(other).update(attributes)
        return other

    # Running compiled programs.

    @contextmanager
    def running(self) -> Iterator[None]:
        """Switch on float64 for this thread, and limit the threads of the BLAS."""
        is_large_factor = self.name == "cholmod" and self.cost.seconds > SMALL_SECONDS
        with jax.enable_x64(True), blas_threads(several=is_large_factor), as_memory_error():
            yield

    def jitted(self, function: Callable) -> Wrapped:
        return compiled(function, self.structure, self.effort, tuple(self.devices))

    def compile_iteration(self) -> None:
        """Compile the E-step and the average information side by side, not one after the other."""
        if len(self.devices) > 1:
            return
        theta = np.zeros(self.structure.size)
        beta = np.zeros(self.design.n_fixed) if self.carries_beta else None
        directions = np.zeros((self.structure.n_free, len(theta)))
        lean = self.lean()
        common = (self.devices[0], lean.problem, self.solver)
        with self.running():
            (posterior, workspace), first = compile_ahead(
                self.jitted(e_step_of(self.structure)), *common, *lean.e_step_inputs(theta, beta)
            )
            inputs = (workspace, theta, posterior, directions, np.float64(0))
            _, second = compile_ahead(self.jitted(average_information), *common, *inputs)
        futures.wait([first, second])

    def run(self, function: Callable, split: tuple, *whole: Tree) -> Tree:
        """Return `function(structure, *split, *whole)`, compiling it on first use.

        The `split` arguments are already shared out among the devices. Each gets all of `whole`.
        """
        return self.run_each(function, split, [whole])[0]

    def run_each(
        self, function: Callable, split: tuple, wholes: Sequence[tuple], n_threads: int = 1
    ) -> list[Tree]:
        """Do what `run` does for each of `wholes`, on so many threads."""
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
        error = np.inf if np.isnan(solve_error) else float(solve_error)
        self.worst_solve_error = max(self.worst_solve_error, error)

    def require_solved(self) -> None:
        """Raise an error if any solve has failed since the last call, and forget that failure."""
        has_failed = self.worst_solve_error > 1
        self.worst_solve_error = 0.0
        if has_failed:
            raise DataError(
                "Conjugate gradients did not converge for this calculation. Fit with "
                "solver='dense' or solver='cholmod'.",
                code="cg-failed",
            )

    # The steps of the method.

    def signs(self, draw: int, n_probes: int) -> np.ndarray:
        return random_signs(self.design, self.options.seed, draw, n_probes)

    def e_step_inputs(
        self, theta: np.ndarray, beta: np.ndarray | None = None, guess: Guess = None, draw: int = 0
    ) -> tuple:
        """Return the E-step's arguments after the solver: θ, β, a warm start and the probes."""
        if self.is_exact and not self.structure.probit:
            return theta, beta, None, None
        n_columns = 1 if self.problem.is_lean else self.design.n_fixed + 1
        # A checkpoint's guess may be from an E-step that was not lean.
        if guess is None or (self.problem.is_lean and np.shape(guess)[-1] > 1):
            guess = np.zeros((self.problem.n_units, self.structure.width, n_columns))
            if self.structure.probit:
                latent, first_beta = self.mode or (guess[:, :, 0], self.design.first_beta(theta))
                guess = Mode(latent, first_beta, guess, np.zeros(()))
        return theta, beta, guess, None if self.is_exact else self.signs(draw, self.n_probes)

    def guess_from(self, point: Point) -> Guess:
        """Return a warm start for an E-step near this point."""
        if self.structure.probit:
            posterior = self.with_padding(point.posterior)
            return Mode(posterior.mean, posterior.beta, posterior.solved, np.array(SLACK))
        return None if self.is_exact else point.posterior.solved

    def evaluate(
        self, theta: np.ndarray, beta: np.ndarray | None = None, guess: Guess = None, draw: int = 0
    ) -> tuple[Point, Workspace]:
        """Take one E-step. CG uses the same probes whenever `draw` is the same."""
        inputs = self.e_step_inputs(theta, beta, guess, draw)
        arrays = (self.problem, self.solver)
        posterior, workspace = self.run(e_step_of(self.structure), arrays, *inputs)
        self.note_solve_error(posterior.solve_error)
        posterior = _resized(posterior, len(self.design.units.sizes))
        logliks = np.asarray(posterior.logliks) + self.loglik_offset
        return Point(theta, posterior, logliks, np.asarray(posterior.score)), workspace

    def with_padding(self, posterior: EStep) -> EStep:
        """Restore the units that only pad the arrays, which compiled programs expect."""
        return _resized(posterior, self.problem.n_units)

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

    def m_step(self, point: Point, scale: np.ndarray) -> Update:
        """Take the paper's M-step. `scale` is the typical size of each entry of θ."""
        unit_term = np.full(self.problem.n_units, len(self.structure.terms))
        unit_term[: len(point.posterior.mean)] = self.design.units.term
        whole = (point.theta, self.with_padding(point.posterior), scale, unit_term)
        return jax.tree.map(np.asarray, self.run(m_step, (self.problem,), *whole))

    def factor(self, theta: np.ndarray) -> Tree:
        """Return what `solve` needs in order to solve with H at θ. This costs an E-step."""
        if self.is_exact:
            return self.evaluate(theta)[1].factor
        lean = self.lean()
        return self.run(cg_factor, (lean.problem, self.solver), *lean.e_step_inputs(theta))

    def solve(self, factor: Tree, rhs: Float[np.ndarray, "units width k"]) -> np.ndarray:
        solution = self.run(solve, (self.solver, factor), rhs)
        self.note_solve_error(solution.solve_error)
        return np.asarray(solution.value)


def loglik_offset(design: Design) -> float:
    """Return what makes REML's log det X'V⁻¹X that of the user's X, and not of its basis."""
    return np.linalg.slogdet(design.beta_basis)[1] if design.structure.reml else 0.0


def random_signs(design: Design, seed: int, draw: int, n_probes: int) -> np.ndarray:
    """Return set number `draw` of CG's probes, as a random bit for each effect and probe."""
    shape = (len(design.units.sizes), design.structure.width, -(-n_probes // 8))
    return np.random.default_rng([seed, draw]).integers(256, size=shape, dtype=np.uint8)


def _resized(posterior: EStep, n_units: int) -> EStep:
    """Cut the arrays that have a row for each unit to so many rows, or pad them with zeros."""
    if len(posterior.mean) == n_units:
        return posterior
    resized: Tree = {
        name: pad(np.asarray(getattr(posterior, name))[:n_units], n_units)
        for name in ("mean", "unit_cov", "solved")
    }
    return posterior._replace(**resized)
