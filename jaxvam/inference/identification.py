"""Which parameters the data cannot tell apart.

A direction in θ is *flat* if it leaves the scores' covariance V unchanged. It then leaves (dV)V⁻¹r
at zero, so it is a null vector of the Gram matrix of those columns, the `overlap` of
`AverageInformation`. That needs no solve, and is exact for every solver. But one residual vector r
spans no more dimensions than there are effects. So what the real scores leave flat is tried again
on random ones, until they reveal nothing new.
"""

import functools
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxvam.engine.devices import local_devices
from jaxvam.engine.engine import Engine
from jaxvam.model.design import Design
from jaxvam.model.parameters import correlations, free_spans, to_paper, variance_shares
from jaxvam.model.structure import Structure
from jaxvam.model.terms import Term
from jaxvam.search.geometry.chart import VANISHED, Chart, chart_at
from jaxvam.search.geometry.local import LocalModel
from jaxvam.search.geometry.scales import Scales, Theta, deviations
from jaxvam.search.starts import moment_start

NULL_EIGENVALUE = 1e-11
# A search's overlap may be carried from a point nearer the boundary, which magnifies its rounding.
SUSPECT_EIGENVALUE = 1e-6
INVOLVED = 1e-4  # the share of a function's slope along flat directions that counts as moving it

ByParameter = Bool[np.ndarray, " parameters"]


@functools.lru_cache(maxsize=64)
def _jacobians(structure: Structure) -> jax.stages.Wrapped:
    def reported(theta: jax.Array) -> tuple:
        return tuple(f(structure, theta, jnp) for f in (to_paper, correlations, variance_shares))

    return jax.jit(jax.jacfwd(reported))


def reported_jacobians(engine: Engine, theta: np.ndarray) -> list[np.ndarray]:
    """Return the Jacobians in θ of the paper's parameters, correlations and variance shares."""
    # The default device may be a card that this fit was told to leave alone.
    with jax.enable_x64(True), jax.default_device(local_devices(engine.devices)[0]):
        return [np.asarray(part) for part in _jacobians(engine.structure)(theta)]


class FlatDirections:
    """The `kept` directions of a chart, split into flat combinations and informed ones.

    `overlap` is one Gram matrix, or a stack for several r. An eigenvalue under `below` is flat.
    """

    def __init__(
        self,
        chart: Chart,
        overlap: np.ndarray,
        design: Design,
        kept: np.ndarray | None = None,
        below: float = NULL_EIGENVALUE,
    ) -> None:
        n = len(chart.directions)
        overlap = overlap.reshape(-1, *overlap.shape[-2:])
        gram, with_x, x_gram = overlap[:, :n, :n].mean(0), overlap[:, n:, :n], overlap[:, n:, n:]
        without_x = gram - (with_x.mT @ np.linalg.solve(x_gram, with_x)).mean(0)
        size = np.sqrt(np.maximum(np.diag(gram), 1e-6 * design.n_observations * chart.leverage**2))
        basis = np.diag(1 / size)[:, slice(None) if kept is None else kept]
        values, vectors = np.linalg.eigh(basis.T @ without_x @ basis)
        self.is_flat = values < below
        self.basis: Float[np.ndarray, "directions kept"] = basis @ vectors
        self.chart = chart

    @property
    def informed(self) -> Float[np.ndarray, "directions informed"]:
        return self.basis[:, ~self.is_flat]

    def moves(self, jacobian: Float[np.ndarray, "n theta"]) -> Bool[np.ndarray, " n"]:
        """Return which functions of θ, given their Jacobian, change along a flat direction."""
        slopes = jacobian @ self.chart.directions.T @ self.basis
        flat = np.linalg.norm(slopes[:, self.is_flat], axis=1)
        return flat > INVOLVED * np.linalg.norm(slopes, axis=1)


def _moved_parameters(
    engine: Engine, theta: Theta, flat: FlatDirections, excused: ByParameter | bool
) -> ByParameter:
    if not flat.is_flat.any():
        return np.zeros(engine.structure.n_free, bool)
    return flat.moves(reported_jacobians(engine, theta)[0]) & ~(engine.structure.absent | excused)


def flat_directions(
    engine: Engine,
    theta: Theta,
    chart: Chart,
    overlap: np.ndarray | None = None,
    kept: Bool[np.ndarray, " directions"] | None = None,
    excused: ByParameter | bool = False,
) -> tuple[FlatDirections, ByParameter]:
    """Return the directions that are flat at θ for any scores, and the parameters that they move.

    It begins with `overlap`, that of the real scores, and adds random scores while those make fewer
    directions flat, at an E-step each. Parameters that are `excused` are never counted as moved.
    """
    draws = _random_overlaps(engine, theta, chart)
    overlaps = [next(draws) if overlap is None else overlap]
    n_flat = np.inf
    while True:
        flat = FlatDirections(chart, np.array(overlaps), engine.design, kept)
        moved = _moved_parameters(engine, theta, flat, excused)
        if not moved.any() or flat.is_flat.sum() >= n_flat:
            return flat, moved
        overlaps.append(next(draws))
        n_flat = flat.is_flat.sum()


def _random_overlaps(engine: Engine, theta: Theta, chart: Chart) -> Iterator[np.ndarray]:
    rng = np.random.default_rng(0)
    deviation = deviations(engine.design)[engine.design.measure]
    while True:
        other = engine.with_scores(deviation * rng.standard_normal(len(deviation)))
        point, workspace = other.evaluate(theta)
        # The overlap takes nothing from the solves, so any tolerance will do.
        yield np.asarray(other.average_information(point, workspace, chart.directions, 1).overlap)


def confounded_parameters(
    engine: Engine, scales: Scales, theta: Theta, local: LocalModel, baseless: ByParameter
) -> ByParameter:
    """Mark the parameters, other than `baseless` ones, that no scores could identify here.

    Such parameters are flat at the estimates too, which costs nothing to see. But the estimates may
    be a special point, so a suspicion is settled at an ordinary point, by more E-steps.
    """
    flat = FlatDirections(local.chart, local.overlap, engine.design, below=SUSPECT_EIGENVALUE)
    suspects = _moved_parameters(engine, theta, flat, baseless)
    if not suspects.any():
        return suspects
    ordinary = moment_start(engine.design, scales)
    rng = np.random.default_rng(0)
    for term in scales.structure.terms:
        for block in (term.factor, *(block for _, block in term.multipliers + term.mixers)):
            ordinary[block.index] *= rng.uniform(0.7, 1.0, block.index.shape)
    return flat_directions(engine, ordinary, chart_at(ordinary, scales), excused=baseless)[1]


def baseless_parameters(
    scales: Scales, theta: Theta, chart: Chart, ranks: list[int]
) -> ByParameter:
    """Mark the parameters that have nothing to act on at these estimates.

    Those are an α or a drift whose effects have no variance, and a mixer, which correlates effects,
    with fewer than two to mix.
    """
    structure = scales.structure
    rank_of = {axes.block: rank for axes, rank in zip(chart.axes, ranks, strict=True)}

    def has_vanished(term: Term, subject: int) -> bool:
        # A current effect can vanish while a later one does not, or another subject's.
        rows = term.factor.of(theta) / np.diag(scales.matrix_at(term.factor, theta))[:, None]
        leading = term.rows[: term.factor.columns]
        current = rows[[n for n, row in enumerate(leading) if row.subject == subject]]
        is_part = term.is_column or len(term.subjects) > 1
        return not rank_of[term.factor] or (is_part and bool(np.linalg.norm(current) < VANISHED))

    spans = free_spans(structure)
    baseless = np.zeros(structure.n_free, bool)
    for term in structure.terms:
        if term.is_column and has_vanished(term, term.subjects[0]):
            baseless[spans[term.factor]][1:] = True
        for subject, block in term.multipliers:
            if block.kind == "bounded":
                continue
            users = [t for t in structure.terms if (subject, block) in t.multipliers]
            users = [t for t in users if t.lags(subject)[1:]]
            parents = [p for t in users if not t.lags(subject)[0] for p in structure.parents_of(t)]
            baseless[spans[block]] = all(has_vanished(t, subject) for t in users + parents if t)
    at_bound = {axes.block.start for axes, rank in zip(chart.axes, ranks, strict=True) if not rank}
    for mixer in {block for term in structure.terms for _, block in term.mixers}:
        baseless[spans[mixer]] = all(
            has_vanished(term, subject)
            or at_bound >= set(dict(term.multipliers)[subject].index.flat)
            for term in structure.terms
            for subject, block in term.mixers
            if block == mixer
        )
    if structure.drift:
        baseless[spans[structure.drift]] = not any(
            rank_of[term.factor] for term in structure.terms if term.drift
        )
    return baseless
