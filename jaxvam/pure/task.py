"""A design as one pytree, into which any scores and weights can be put under `jit`."""

import copy
from collections import OrderedDict
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int
from scipy import sparse

from jaxvam.annotations import Tree
from jaxvam.em.estep import EStep, Workspace, e_step
from jaxvam.em.problem import Problem
from jaxvam.engine.engine import loglik_offset, random_signs
from jaxvam.engine.layout import lay_out
from jaxvam.engine.survey import Survey
from jaxvam.model.design import LARGEST_SPREAD, Design
from jaxvam.model.noise import find_noise
from jaxvam.model.specification import SlopeShrinkage
from jaxvam.model.structure import Structure
from jaxvam.options.fitting import RunOptions
from jaxvam.pure.noise import SlopeNoise
from jaxvam.search.geometry.scales import Scales, Theta
from jaxvam.search.restarts import fixed_restarts
from jaxvam.search.starts import off_the_boundary
from jaxvam.search.stopping import Stopping
from jaxvam.solvers.base import Signs, Solver, Vectors
from jaxvam.solvers.csr import CSR, to_csr
from jaxvam.solvers.linalg import take

ROUNDING = 1e-12
UNITS_OF_Y = {"factor": 1, "deviation": 1, "covariance": 2}  # the power, by the kind of block

ByScore = Float[Array, " scores"]
Beta = Float[Array, " fixed"]


def _arrays_of(scales: Scales) -> tuple[Tree, Structure]:
    """Return the arrays of `Scales` that the optimiser reads, and what is fixed about it."""
    names = ("deviation", "noise", "persistence_sizes", "multiplier_groups")
    arrays = {name: getattr(scales, name) for name in names}
    for name in ("matrices", "inverses", "_paths"):  # a plain dict's keys would have to be sorted
        arrays[name] = OrderedDict(getattr(scales, name))
    return (arrays,), scales.structure


def _from_arrays(structure: Structure, arrays: Tree) -> Scales:
    scales = object.__new__(Scales)
    vars(scales).update(*arrays, structure=structure)
    return scales


jax.tree_util.register_pytree_node(Scales, _arrays_of, _from_arrays)


class Layout(NamedTuple):
    """The E-step's arrays, with the places in them of each score and weight.

    A place holds the score's position counted from 1, or 0 where there is no score.
    """

    problem: Problem
    solver: Solver
    score_places: Int[Array, "chunks records places"]
    weight_places: Int[Array, "patterns places"] | None  # None unless it takes any weights
    noise: SlopeNoise | None  # None unless the noise depends on β


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Task:
    """All that the search for a maximum needs, besides the scores and their weights."""

    layout: Layout
    scales: Scales
    starts: Float[Array, "starts theta"]
    x: CSR  # the user's X, with a row for each score and any padding
    x_transposed: CSR
    basis: Float[Array, "fixed fixed"]  # see `Design.beta_basis`
    signs: Signs | None  # of CG's probes
    # The starts and the scales suit residuals of this root mean square, and weights of this size.
    spread: Float[Array, ""]
    typical_weight: Float[Array, ""]
    n_scores: Int[Array, ""]
    loglik_offset: Float[Array, ""]  # see `engine.loglik_offset`
    stopping: Stopping
    # The starts after these are tried only where the likelihood has shown a second peak.
    n_usual_starts: int = field(metadata={"static": True})
    shrinkage: SlopeShrinkage | None = field(metadata={"static": True})
    platform: str = field(metadata={"static": True})

    @property
    def structure(self) -> Structure:
        return self.scales.structure

    @property
    def length(self) -> int:
        """The length to which scores and weights are padded."""
        return self.layout.score_places.size


class Scores(NamedTuple):
    """Some scores, as their residuals from a first β, with their precision weights."""

    residuals: ByScore
    weights: ByScore | None
    beta_offset: Beta  # that first β, on the user's columns of X


def build_task(
    design: Design, survey: Survey, run: RunOptions, first: Theta, takes_weights: bool
) -> Task:
    """Lay out a design for the dense solver or CG, on the first of the survey's devices.

    `first` is the first start. With `takes_weights`, each record gets a precision of its own, which
    is slower. Without it, the scores keep the weights that they have in the design.
    """
    device = survey.devices[0]
    scales = Scales(design)
    usual_restarts, further_restarts = fixed_restarts(design, scales, survey.plan, run.seed)
    starts = [first, *usual_restarts, *further_restarts]
    layout = _lay_out(design, survey, takes_weights)
    n_places = layout.score_places.size
    x = design.x.as_sparse()
    x.resize(n_places, design.n_fixed)  # so that designs which share shapes share these too
    n_entries = n_places * int(np.diff(x.indptr).max())
    precision = design.units.model.scores.precision
    is_exact = survey.choice.name != "cg"
    task = cast(Any, Task)(  # NumPy's arrays stand in until they are placed
        layout=layout,
        scales=scales,
        starts=np.array([off_the_boundary(scales, theta) for theta in starts]),
        x=to_csr(x, n_entries),
        x_transposed=to_csr(sparse.csr_array(x.T), n_entries),
        basis=design.beta_basis,
        signs=None if is_exact else random_signs(design, run.seed, 0, survey.plan.probes),
        spread=np.sqrt(np.mean(design.y**2)),
        typical_weight=1.0 if precision is None else np.exp(np.log(precision).mean()),
        n_scores=len(design.y),
        loglik_offset=loglik_offset(design),
        stopping=Stopping.for_solver(is_exact, run, design.n_observations),
        n_usual_starts=1 + len(usual_restarts),
        shrinkage=design.units.model.shrinkage,
        platform=device.platform,
    )
    with jax.enable_x64(True):
        return jax.device_put(jax.tree.map(np.asarray, task), device)


def _lay_out(design: Design, survey: Survey, takes_weights: bool) -> Layout:
    """Lay the design out with each score's number in place of its value, and of its weight."""
    numbers = 1.0 + np.arange(len(design.y))
    units = design.units
    if takes_weights:
        scores = replace(units.model.scores, precision=numbers)
        units = replace(units, noise=find_noise(replace(units.model, scores=scores), units.records))
    numbered = replace(design, units=units, y=numbers)
    pairs, plan, choice, devices = survey
    problem, solver, _, _ = lay_out(numbered, pairs, choice, plan, devices[:1])
    score_places = np.asarray(problem.chunks.rest)[..., -1].astype(np.int32)
    weight_places = None
    if takes_weights:
        scored = np.asarray(problem.patterns.scored)
        weight_places = (np.asarray(problem.patterns.weights) * scored).astype(np.int32)
    noise = None
    if units.noise is not None and units.noise.depends_on_beta:
        noise = SlopeNoise.of(units.noise, len(problem.patterns.scored))
    return Layout(problem, solver, score_places, weight_places, noise)  # type: ignore[arg-type]


def centred(task: Task, y: ByScore, weights: ByScore | None) -> Scores:
    """Take the least-squares fit off the scores, for accuracy. No result depends on that fit.

    `y` and `weights` are padded with zeros to `Task.length`. Scores that X fits exactly become
    NaN, so that no search fits their rounding errors.
    """
    constant = lax.stop_gradient(y)
    offset = task.basis @ (task.basis.T @ (task.x_transposed @ constant))
    residuals = y - task.x @ offset
    is_rounding = abs(residuals).max() < ROUNDING * abs(y).max()
    return Scores(residuals + jnp.where(is_rounding, jnp.nan, 0.0), weights, offset)


def rescaled(task: Task, scores: Scores) -> Task:
    """Return the task with its starts and its `Scales` in the units of these scores and weights."""
    squares = scores.residuals**2
    mean_square = squares.sum() / task.n_scores
    typical_weight = task.typical_weight
    if (weights := scores.weights) is not None:
        mean_square = squares.mean(where=weights > 0)
        typical_weight = _or_one(jnp.exp(jnp.log(weights).mean(where=weights > 0)))
    ratio = _or_one(jnp.sqrt(mean_square) / task.spread)
    of_residuals = ratio * jnp.sqrt(typical_weight / task.typical_weight)
    structure = task.structure
    factors = {
        block: (of_residuals if block in structure.residual.own else ratio)
        ** UNITS_OF_Y.get(block.kind, 0)
        for block in structure.blocks
    }
    scales: Tree = copy.copy(task.scales)
    scales.deviation = ratio * scales.deviation
    scales.matrices = {block: scales.matrices[block] * factors[block] for block in factors}
    scales.inverses = {block: matrix / factors[block] for block, matrix in scales.inverses.items()}
    by_entry = [jnp.full(block.stop - block.start, factor) for block, factor in factors.items()]
    starts = task.starts * jnp.concatenate(by_entry)
    return replace(task, scales=scales, starts=starts, typical_weight=typical_weight)


def _or_one(size: Float[Array, ""]) -> Float[Array, ""]:
    """Return 1 in place of a size that is not usable, so that no decomposition meets infinity."""
    return jnp.where((size > 1 / LARGEST_SPREAD) & (size < LARGEST_SPREAD), size, 1.0)


def with_scores(task: Task, scores: Scores, held: Beta | None) -> Problem:
    """Return the E-step's arrays for these scores. `held` is β, if the noise depends on it."""
    problem, _, score_places, weight_places, noise = task.layout
    values = take(jnp.pad(scores.residuals, (1, 0)), score_places)
    chunks = problem.chunks._replace(rest=problem.chunks.rest.at[..., -1].set(values))
    patterns = problem.patterns
    if scores.weights is not None:
        assert weight_places is not None
        weights = take(jnp.pad(scores.weights, (1, 0)), weight_places)
        is_scored = weights != 0
        patterns = patterns._replace(
            scored=1.0 * is_scored, weights=jnp.where(is_scored, weights, 1.0)
        )
    if noise is None:
        return replace(problem, chunks=chunks, patterns=patterns)
    assert held is not None and problem.held is not None
    patterns = patterns._replace(noise=noise.at(users_beta(task, scores, held)))
    return replace(problem, chunks=chunks, patterns=patterns, held=(held, problem.held[1]))


def users_beta(task: Task, scores: Scores, beta: Beta) -> Beta:
    """Return an E-step's β on the user's columns of X."""
    return scores.beta_offset + task.basis @ beta


# Written out in the body of a loop, CG's E-step makes jaxlib 0.10 mistranslate its library calls.
@jax.jit
def evaluate(
    task: Task, problem: Problem, theta: Float[Array, " theta"], guess: Vectors
) -> tuple[EStep, Workspace]:
    """Take an E-step. Only CG starts from the `guess`, which is an earlier `EStep.solved`."""
    return e_step(task.structure, problem, task.layout.solver, theta, None, guess, task.signs)
