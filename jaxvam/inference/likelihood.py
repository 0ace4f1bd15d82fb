"""The log-likelihood, its gradient (the score) and the information, as functions for users."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import ArrayLike

from jaxvam.annotations import AnyArray
from jaxvam.em.estep import e_step
from jaxvam.em.problem import Problem
from jaxvam.engine.derivatives import in_batches
from jaxvam.engine.engine import Engine
from jaxvam.errors import DataError, require_choice
from jaxvam.inference.uncertainty import require_exact
from jaxvam.model import parameters as maps
from jaxvam.solvers.base import Solver


class Likelihood:
    """A model's log-likelihood on its data, at any parameter values.

    `loglik` and `score` can be used under `jax.jit`, `jax.grad`, `jax.hessian` and `jax.vmap`,
    inside `with jax.enable_x64(True):`. Get one from a fit's `likelihood` or `jaxvam.likelihood`.

    Attributes:
        names: what each entry of a parameter vector is.
        values: a parameter vector: the fit's estimates, or else rough starting values.
    """

    def __init__(
        self,
        engine: Engine,
        names: tuple[list[str], list[str]],
        point: tuple[np.ndarray, np.ndarray],
        parameters: str,
        profile: bool,
    ) -> None:
        require_choice("parameters", parameters, ("paper", "cholesky"))
        require_exact(engine, "The likelihood as a function")
        if engine.holds_beta:
            raise DataError(
                "With measurement error, or earlier scores that are filled in, the lagged model's "
                "β maximises no likelihood, and nor do slopes from within teachers. Fit with "
                "needs_prior='all', and without error=, reliability= or within_teachers=.",
                code="unsuitable-model",
            )
        beta, theta = point
        fixed_names, parameter_names = names
        self._engine = engine
        self._n_fixed = 0 if profile or engine.structure.reml else len(beta)
        self._to_basis = np.linalg.inv(engine.design.beta_basis)
        from_theta: Callable = maps.to_paper if parameters == "paper" else maps.to_cholesky
        self._to_theta = maps.from_paper if parameters == "paper" else maps.from_cholesky
        self.names = [*fixed_names[: self._n_fixed], *parameter_names]
        self.values = np.concatenate([beta[: self._n_fixed], from_theta(engine.structure, theta)])

        # The E-step gives the value and the score at once, so each derivative is a rule that
        # calls the next function, and reverse mode never has to pass through a solver.
        evaluate, hessian = jax.jit(self._evaluate), jax.jit(self._hessian)
        data = (engine.problem, engine.solver)
        self._loglik = jax.custom_jvp(lambda values: evaluate(values, *data)[0])
        self._score = jax.custom_jvp(lambda values: evaluate(values, *data)[1])
        self._information = lambda values: -hessian(values, *data)
        self._loglik.defjvp(lambda at, by: (self._loglik(at[0]), self._score(at[0]) @ by[0]))
        self._score.defjvp(lambda at, by: (self._score(at[0]), -self._information(at[0]) @ by[0]))

    def loglik(self, values: ArrayLike) -> AnyArray:
        """Return the log-likelihood at `values`, a vector in the order of `names`.

        It is NaN where a covariance is not positive definite.
        """
        return self._call(self._loglik, values)

    def score(self, values: ArrayLike) -> AnyArray:
        """Return the log-likelihood's gradient at `values`, in the order of `names`."""
        return self._call(self._score, values)

    def information(self, values: ArrayLike) -> AnyArray:
        """Return the observed information at `values`: minus the log-likelihood's Hessian."""
        return self._call(self._information, values)

    def _call(self, function: Callable, values: ArrayLike) -> AnyArray:
        """Check `values` and call `function`: inside the caller's trace, or else in float64."""
        if np.shape(values) != self.values.shape:
            raise DataError(
                f"Expected {len(self.names)} parameters, in the order of `names`, and got an "
                f"array of shape {np.shape(values)}.",
                code="bad-option",
            )
        if not isinstance(values, jax.core.Tracer):
            with self._engine.running():
                return np.asarray(function(np.asarray(values, float)))[()]
        if values.dtype != jnp.float64:
            raise DataError(
                f"The likelihood needs float64, and JAX traced it with {values.dtype}. Make the "
                "call, and its argument, inside `with jax.enable_x64(True):`.",
                code="bad-option",
            )
        return function(values)

    def _evaluate(self, values: Array, problem: Problem, solver: Solver) -> tuple[Array, Array]:
        """Return the log-likelihood and its gradient, from one E-step."""
        structure = self._engine.structure
        n_fixed = self._n_fixed
        theta, pull_back = jax.vjp(lambda v: self._to_theta(structure, v, jnp), values[n_fixed:])
        beta = None
        if n_fixed:
            beta = (values[:n_fixed] - self._engine.design.beta_offset) @ self._to_basis.T
        posterior, _ = e_step(structure, problem, solver, theta, beta)
        beta_score = (posterior.beta_score @ self._to_basis)[:n_fixed]
        score = jnp.concatenate([beta_score, *pull_back(posterior.score)])
        return posterior.logliks[0] + self._engine.loglik_offset, score

    def _hessian(self, values: Array, problem: Problem, solver: Solver) -> Array:
        evaluate = partial(self._evaluate, problem=problem, solver=solver)

        def along(direction: Array) -> Array:
            _, (_, score_change) = jax.jvp(evaluate, (values,), (direction,))
            return score_change

        directions = in_batches(self._engine, np.eye(len(values)))
        hessian = jax.lax.map(jax.vmap(along), directions).reshape(-1, len(values))[: len(values)]
        return (hessian + hessian.T) / 2


@dataclass(frozen=True)
class DerivativeCheck:
    """The information by autodiff beside that by central differences of the score."""

    autodiff: pd.DataFrame
    central_differences: pd.DataFrame
    table: pd.DataFrame  # the two diagonals, and each row's largest discrepancy
    discrepancy: float  # the largest difference, with both scaled to a unit diagonal

    def __repr__(self) -> str:
        return f"{self.table.to_string()}\nLargest relative discrepancy: {self.discrepancy:.2e}"


def check_derivatives(likelihood: Likelihood, steps: np.ndarray) -> DerivativeCheck:
    """Compare the information with differences of the score, as in the paper's section 3.6."""
    at, names = likelihood.values, likelihood.names
    exact = np.asarray(likelihood.information(at))
    rows = [likelihood.score(at - step) - likelihood.score(at + step) for step in np.diag(steps)]
    rough = np.array(rows) / (2 * steps[:, None])
    rough = (rough + rough.T) / 2
    size = np.sqrt(np.abs(np.diag(exact)))
    size = np.maximum(size, 1e-7 * size.max())
    worst = (np.abs(exact - rough) / np.outer(size, size)).max(1)
    table = pd.DataFrame({"autodiff": np.diag(exact), "central_differences": np.diag(rough)}, names)
    matrices = pd.DataFrame(exact, names, names), pd.DataFrame(rough, names, names)
    return DerivativeCheck(*matrices, table.assign(discrepancy=worst), float(worst.max()))
