"""The paper's parameters (Γ, R, α...): their names, and their values as functions of θ and back.

They are ordered block by block, a covariance by the rows of its lower triangle. `model.blocks`
defines θ and its factors. Where a function takes `xp`, that is numpy or jax.numpy.
"""

from collections.abc import Sequence
from types import ModuleType

import numpy as np
from jaxtyping import Float, Int

from jaxvam.annotations import Numbers
from jaxvam.data.tests import Tests
from jaxvam.model.blocks import Block
from jaxvam.model.labels import Labels, Parameter, Side
from jaxvam.model.structure import Structure


def labels_of(structure: Structure, tests: Tests, slopes: Sequence[str]) -> Labels:
    """Return the labels for a model of these tests, whose random slopes have these names."""
    subjects = [None] if tests.subjects is None else tests.subjects.tolist()
    on_events = [term for term in structure.terms if term.event_subjects]
    events: dict[Block, Side] = {}
    for term in on_events:
        assert structure.probit is not None
        # Subjects are named only where they tell two terms apart.
        n_alike = sum((t.owner, t.stage) == (term.owner, term.stage) for t in on_events)
        names = " and ".join(str(subjects[subject]) for subject in term.event_subjects)
        events[term.factor] = (names if n_alike > 1 else None, structure.probit.name)
    main = structure.terms[0].grouping
    return Labels(structure.timetable, tests.stages.tolist(), subjects, slopes, main, events)


def name_parameters(structure: Structure, labels: Labels) -> list[Parameter]:
    """Return the name of each parameter, in the order of `to_paper`."""
    by_block = structure.residual.parameters(labels)
    for term in structure.terms:
        by_block |= term.model.parameters(term, labels)
    if structure.probit:
        by_block |= structure.probit.parameters(labels)
    if structure.drift:
        by_block[structure.drift] = [Parameter("drift", None)]
    if structure.fading:
        by_block[structure.fading] = [Parameter("fading", None)]
    return [parameter for block in structure.blocks for parameter in by_block[block]]


def free_spans(structure: Structure) -> dict[Block, slice]:
    """Return where each block's parameters lie among all of them."""
    ends = np.cumsum([block.n_free for block in structure.blocks]).tolist()
    return {b: slice(end - b.n_free, end) for b, end in zip(structure.blocks, ends, strict=True)}


def to_paper(structure: Structure, theta: Float[Numbers, " theta"], xp: ModuleType = np) -> Numbers:
    """Return the parameters that θ stands for."""
    return xp.concatenate([block.reported(theta, xp) for block in structure.blocks])


def from_paper(
    structure: Structure, parameters: Float[Numbers, " parameters"], xp: ModuleType = np
) -> Numbers:
    """Return a θ that stands for these parameters. Each covariance must be positive definite."""
    theta = parameters[:0]
    for block, span in free_spans(structure).items():
        theta = xp.concatenate([theta, block.entries(parameters[span], theta, xp)])
    return theta


def to_cholesky(structure: Structure, theta: np.ndarray) -> np.ndarray:
    """Return θ with each factor rotated to a lower triangle, and the zeros left out."""
    parts = []
    for block in structure.blocks:
        values = block.of(theta)
        if block.kind == "factor":
            values = np.linalg.qr(values.T)[1].T
            values = values * np.where(np.diag(values) < 0, -1, 1)
        parts.append(values[np.tril_indices(block.rows, m=block.columns)])
    return np.concatenate(parts)


def from_cholesky(
    structure: Structure, parameters: Float[Numbers, " parameters"], xp: ModuleType = np
) -> Numbers:
    """Return the θ whose factors are the lower triangles that `to_cholesky` lists."""
    parts = []
    for block, span in free_spans(structure).items():
        position = block.triangle
        parts.append(xp.where(position >= 0, parameters[span][position.clip(0)], 0.0).ravel())
    return xp.concatenate(parts)


def correlations(
    structure: Structure, theta: Float[Numbers, " theta"], xp: ModuleType = np
) -> Numbers:
    """Return the correlation for each parameter that is a covariance, and NaN for the others."""
    parts = []
    for block in structure.blocks:
        if block.kind == "factor" and block.columns > 1:
            directions = block.of(theta) / xp.sqrt((block.of(theta) ** 2).sum(1, keepdims=True))
            i, j = np.tril_indices(block.rows)
            parts.append(xp.where(i > j, (directions @ directions.T)[i, j], np.nan))
        else:
            parts.append(np.full(block.n_free, np.nan))
    return xp.concatenate(parts)


def variance_shares(
    structure: Structure, theta: Float[Numbers, " theta"], xp: ModuleType = np
) -> Numbers:
    """Return each channel's share of each measure's variance, channels by measures.

    The shares are those of the typical student of `Structure.reaches`, with a share of 1 in each
    link.
    """
    variances = (structure.loadings(theta, xp) ** 2).sum(-1)[:, structure.timetable.stages]
    variances = variances * structure.reaches
    return variances / (variances.sum(0) + xp.diag(structure.residual.covariance(theta, xp)))


def typical_sizes(structure: Structure, of_entries: np.ndarray, paper: bool) -> np.ndarray:
    """Return the size of each parameter, given that of each entry of θ.

    The parameters are those of `to_paper` if `paper`, and otherwise those of `to_cholesky`.
    """
    if paper:
        return np.concatenate([block.reported_sizes(of_entries) for block in structure.blocks])
    return np.concatenate([b.of(of_entries)[b.triangle >= 0] for b in structure.blocks])


def bounded_parameters(structure: Structure) -> Int[np.ndarray, " bounded"]:
    """Return where the entries of `Structure.bounded` lie among the paper's parameters."""
    return np.flatnonzero([b.kind == "bounded" for b in structure.blocks for _ in range(b.n_free)])
