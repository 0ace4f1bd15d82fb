"""`prepare` and `solve`: a fit that works under JAX's `jit`, `vmap` and `grad`."""

import inspect
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int

from jaxvam.annotations import Source
from jaxvam.api.functions import fit, read_input, settled
from jaxvam.api.pipeline import start_from
from jaxvam.api.preparation import checked_design
from jaxvam.engine.survey import Survey, survey
from jaxvam.errors import DataError, no_effect, warn
from jaxvam.families.suitability import spacing_warnings
from jaxvam.model.design import Design
from jaxvam.model.parameters import to_paper
from jaxvam.options.fitting import RunOptions
from jaxvam.options.request import read_options
from jaxvam.pure.implicit import Outcome, maximise
from jaxvam.pure.task import ByScore, Task, build_task, centred, users_beta
from jaxvam.results.entries import Entries, entries_of
from jaxvam.results.record import ModelRecord
from jaxvam.search.geometry.scales import Scales
from jaxvam.search.starts import moment_start
from jaxvam.solvers.linalg import pad_to

# These keywords of `fit` are about its tables and its host's loop, which `solve` does not have.
IDLE_KEYWORDS = ("method", "intervals", "checkpoint", "compare_by")


class _Scaling(NamedTuple):
    """What takes a user's scores to the model's, in the roster's order. See `TestScales`."""

    order: Int[Array, " scores"]  # the position in `Problem.y` of each of the roster's scores
    mean: ByScore
    deviation: ByScore
    ends: Float[Array, "2 scores"]  # the lowest and the highest score of each one's test
    end_shifts: Float[Array, "2 scores"]  # what a score at either end counts for beyond itself


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """A model and its data, from `prepare`. It is a pytree, so a jitted function can take it.

    Attributes:
        y: the scores that count, in the order of the data's rows.
        weights: their precision weights, which are ones unless `precision=` was given.
    """

    y: ByScore
    weights: ByScore
    _scaling: _Scaling
    _task: Task
    _weighted_task: Task  # slower, since it gives every student a precision of their own
    _entries: Entries = field(metadata={"static": True})

    @property
    def scores(self) -> pd.DataFrame:
        """A row for each entry of `y`, with its student and test, and the label of its data row."""
        return self._entries.scores.copy()

    @property
    def effects(self) -> pd.DataFrame:
        """A row for each entry of `Solution.effects`, with whose it is and its counts."""
        return self._entries.effects.copy()

    @property
    def terms(self) -> list[str]:
        """The name of each entry of `Solution.beta`."""
        return list(self._entries.terms)

    @property
    def parameters(self) -> list[str]:
        """The name of each entry of `Solution.theta`."""
        return list(self._entries.parameters)

    def __repr__(self) -> str:
        entries = self._entries
        counts = f"{len(entries.scores):,} scores, {len(entries.effects):,} effects"
        return f"<jaxvam.Problem {entries.label}: {counts}>"


class Solution(NamedTuple):
    """The maximum that `solve` found. Where it has not `converged`, every estimate is NaN.

    Attributes:
        loglik: the log-likelihood.
        beta: the fixed effects, which `Problem.terms` names.
        theta: the variance parameters of `Fit.variance_parameters`, which `Problem.parameters`
            names.
        effects: the current effects, in the order of `Problem.effects` and `Fit.teacher_effects`.
        converged: whether the search ended at a maximum, with a residual covariance that is valid.
        n_iter: the number of E-steps on the way there.
    """

    loglik: Float[Array, ""]
    beta: Float[Array, " fixed"]
    theta: Float[Array, " parameters"]
    effects: Float[Array, " effects"]
    converged: Bool[Array, ""]
    n_iter: Int[Array, ""]


def prepare(data: Source, formula: str | None = None, **keywords: Any) -> Problem:
    """Read and check the data as `fit` does, and lay its model out for `solve`. Nothing is fitted.

    This runs on the host, so call it outside any function that JAX transforms.

    Args:
        data, formula, **keywords: as in `fit`. The `solver` is "dense" or "cg", and "auto" chooses
            between those two. There can be no `outcome`, `missing` or `within_teachers`.

    Returns:
        The problem, with the scores in `y` and tables that say what each entry of a solution is.
    """
    call = inspect.signature(fit).bind(data, formula, **keywords)
    call.apply_defaults()
    given = call.arguments
    options = read_options(given)
    options.reading.refuse_with_events("jaxvam.prepare")
    if options.run.solver == "cholmod":
        raise DataError(
            "CHOLMOD runs on the host, where JAX cannot transform it. Use solver='dense', which is "
            "exact too, or solver='cg'.",
            code="bad-option",
        )
    if options.model.within_teachers:
        raise DataError(
            "solve cannot take its slopes from within teachers. Leave within_teachers= out, or use "
            "fit and its refit.",
            code="unsuitable-model",
        )
    for name in IDLE_KEYWORDS:
        if given[name] != call.signature.parameters[name].default:
            warn(no_effect(f"{name}=", "solve gives only the maximum, by Newton's method"))

    roster, model = settled(read_input(data, given["links"], options, given["progress"]), options)
    for text in spacing_warnings(roster, model):
        warn(text)
    design = checked_design(roster, model, options.run)
    scales = Scales(design)
    start = given["start"]
    first = moment_start(design, scales) if start is None else start_from(start, roster, design)
    surveyed = _survey_without_cholmod(design, options.run)
    record = ModelRecord(roster, model)
    record.units = design.units
    entries = entries_of(record)
    scores, to_rows = roster.scores, entries.score_numbers
    arrays = (
        roster.tests.in_points(scores.y, scores)[to_rows],
        np.ones(len(scores)) if scores.precision is None else scores.precision[to_rows],
        _scaling_of(record, np.argsort(to_rows)),
    )
    with jax.enable_x64(True):
        y, weights, scaling = jax.device_put(arrays, surveyed.devices[0])
    plain = build_task(design, surveyed, options.run, first, takes_weights=False)
    weighted = build_task(design, surveyed, options.run, first, takes_weights=True)
    return Problem(y, weights, scaling, plain, weighted, entries)


def solve(
    problem: Problem, y: ArrayLike | None = None, weights: ArrayLike | None = None
) -> Solution:
    """Return the maximum of the likelihood, as a pure function of the scores and their weights.

    It works under `jax.jit`, `jax.vmap` and `jax.grad`. Gradients are those of the maximum itself,
    and allow for the change in the variances. JAX must be set to float64 first, with
    `jax.config.update("jax_enable_x64", True)`.

    Args:
        problem: what `prepare` returned.
        y: other scores in place of `problem.y`. The covariates stay as they are, and so do the
            earlier scores of a lagged model.
        weights: precision weights in place of `problem.weights`. A score's residual variance is
            divided by its weight, and a weight of 0 leaves the score out.

    Returns:
        The estimates. A failure raises nothing, and shows in `converged`.
    """
    if not isinstance(problem, Problem):
        raise DataError("solve takes what jaxvam.prepare returns.", code="bad-option")
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise DataError(
            "solve needs float64, and JAX is set to float32. Begin your program with "
            "jax.config.update('jax_enable_x64', True).",
            code="bad-option",
        )
    y = _one_for_each_score("y", problem.y if y is None else y, problem)
    task = problem._task
    if weights is not None:
        weights = _one_for_each_score("weights", weights, problem)
        task = problem._weighted_task
    outcome = _solve(task, problem._scaling, y, weights)
    estimates, entries = outcome.estimates, problem._entries
    theta = to_paper(task.structure, estimates.theta, jnp)[~task.structure.absent]
    effects = entries.current_effects(estimates.theta, estimates.latent, jnp)
    results = (estimates.loglik, estimates.beta, theta, effects)
    shown = (values + jnp.where(outcome.converged, 0.0, jnp.nan) for values in results)
    return Solution._make([*shown, outcome.converged, outcome.n_steps])


def _one_for_each_score(name: str, values: ArrayLike, problem: Problem) -> ByScore:
    array = jnp.asarray(values.to_numpy() if isinstance(values, pd.Series) else values, float)
    n_scores = len(problem._entries.scores)
    if array.shape != (n_scores,):
        raise DataError(
            f"{name} has the shape {array.shape}, and must have one number for each of the "
            f"problem's {n_scores:,} scores, which problem.scores lists. For several sets, use "
            "jax.vmap.",
            code="bad-option",
        )
    return array


@jax.jit
def _solve(task: Task, scaling: _Scaling, y: ByScore, weights: ByScore | None) -> Outcome:
    """Put the scores on the model's scale and maximise. Return β on the user's columns of X."""
    # Where a user's function closes over the problem, XLA would spend minutes folding its arrays.
    task, scaling = lax.optimization_barrier((task, scaling))
    length = (task.length,)
    y = y[scaling.order]
    y += jnp.where(y == scaling.ends, scaling.end_shifts, 0.0).sum(0)
    y = (y - scaling.mean) / scaling.deviation
    if weights is not None:
        weights = weights[scaling.order]
        y = jnp.where(jnp.isnan(y) & (weights == 0), 0.0, y)
        weights = pad_to(weights, length)
    scores = centred(task, pad_to(y, length), weights)
    outcome = maximise(task, scores)
    beta = users_beta(task, scores, outcome.estimates.beta)
    return outcome._replace(estimates=outcome.estimates._replace(beta=beta))


def _scaling_of(record: ModelRecord, order: Int[np.ndarray, " scores"]) -> _Scaling:
    tests, scores = record.roster.tests, record.roster.scores
    by_score = np.zeros((6, len(scores)))
    by_score[1] = 1.0
    if tests.scales is not None:
        by_score = np.reshape(tests.scales, (6, -1))[:, tests.number(scores)]
    mean, deviation = by_score[:2]
    ends, counted_ends = by_score[2:4], by_score[4:]
    return _Scaling._make((order, mean, deviation, ends, counted_ends - ends))


def _survey_without_cholmod(design: Design, run: RunOptions) -> Survey:
    """Survey the design for the dense solver wherever a fit would be exact, or else for CG."""
    surveyed = survey(design, run)
    if surveyed.choice.name != "cholmod":
        return surveyed
    solver = "dense" if surveyed.plan.is_exact else "cg"
    return survey(design, replace(run, solver=solver), surveyed.plan)
