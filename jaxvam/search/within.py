"""Slopes from within the members of the first grouping, as least squares on their dummies gives.

Members whose effects go with their records' covariates bias the usual slopes, but not these.
Only the combinations of X that vary within members are *pinned* so. The mixed model finds the rest,
such as the tests' means. Everything here is on the design's orthonormal columns of X.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from jaxvam.data.dummies import Dummies
from jaxvam.data.fixed_columns import BLOCK, in_blocks
from jaxvam.data.keys import numbered, positions
from jaxvam.errors import DataError
from jaxvam.model.design import Design
from jaxvam.search.beta_equation import TOO_LARGE_ERRORS, Matrix, slope_equation

LEAST_WITHIN = 0.01  # the share of a combination's variance that must lie within members


class Pinned(NamedTuple):
    """The estimates of some combinations of β, and the combinations that remain free."""

    axes: Float[np.ndarray, "fixed pinned"]  # orthonormal, as are `free`
    free: Float[np.ndarray, "fixed free"]
    values: Float[np.ndarray, " pinned"]
    covariance: Float[np.ndarray, "pinned pinned"]


def _indicators(row: Int[np.ndarray, " n"], key: np.ndarray, value: np.ndarray) -> sparse.csr_array:
    """Return a matrix with a column for each distinct key."""
    return sparse.csr_array((value, (row, numbered(key)[1])))


def _shares(design: Design) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Return each score's shares of the members in each subject, and of their classes."""
    model = design.units.model
    tests, scores = model.tests, model.scores
    links = model.components[0].links
    score = positions(tests.cells(scores), tests.cells(links))
    links = links.take(score >= 0)
    member = links.member.astype(np.int64)
    keys = (member * tests.n_subjects + links.subject, member * len(tests) + tests.number(links))
    members, classes = (_indicators(score[score >= 0], key, links.share) for key in keys)
    for shares in (members, classes):
        shares.resize(len(scores), shares.shape[1])
    return members, classes


def pin_slopes(design: Design) -> Pinned:
    """Regress the scores on X, on a dummy for each member and subject, and on one for each test."""
    model, noise, basis = design.units.model, design.units.noise, design.beta_basis
    scores, x = model.scores, design.x.as_sparse()
    weight = np.ones(len(scores)) if scores.precision is None else scores.precision
    weight = weight / weight.mean()
    members, classes = _shares(design)
    tests = _indicators(np.arange(len(scores)), model.tests.number(scores), np.ones(len(scores)))
    dummies = Dummies(sparse.hstack([members, tests], "csr"), weight)

    def swept(values: Float[np.ndarray, " scores"]) -> Float[np.ndarray, " scores"]:
        return values - dummies.shares @ dummies.solve(dummies.weighted @ values)

    on_dummies, gram = dummies.swept_gram(x)
    within_shares, axes = np.linalg.eigh(basis.T @ gram @ basis)
    is_pinned = within_shares > LEAST_WITHIN
    n_spare = len(scores) - dummies.shares.shape[1]
    y = swept(design.y)
    variance = weight @ y**2 / max(1, n_spare)

    # A free combination gets no slope and a curvature of one, so that it stays out of the way.
    inverse_gram = variance * axes / np.where(is_pinned, within_shares, 1.0) @ axes.T
    to_pinned = axes * is_pinned @ axes.T
    beta_score = to_pinned @ basis.T @ (x.T @ (weight * y)) / variance
    added = None
    if noise is not None and noise.is_corrected:
        records = design.units.records
        sums = np.zeros_like(noise.score_variances)
        np.add.at(sums, noise.profile, records.spread(weight) * n_spare / len(scores) / variance)
        added = noise.corrections(design.beta_offset, sums[:, None] * np.eye(sums.shape[1]))[0]
    arguments = (design.beta_offset, basis, added, model.shrinkage)
    value, slope = slope_equation(beta_score, inverse_gram, *arguments)
    pinned = axes[:, is_pinned]
    slope = pinned.T @ slope @ pinned
    if (np.linalg.eigvalsh(slope) <= 0).any():
        raise DataError(TOO_LARGE_ERRORS, code="bad-error")
    to_estimates = np.linalg.solve(slope, pinned.T)
    values = to_estimates @ value

    residuals = weight * swept(design.y - x @ (basis @ pinned @ values))

    def spread(groups: sparse.csr_array) -> Matrix:
        """Return the sum of the outer products of these weighted sums of the swept X's rows."""
        total = np.zeros(gram.shape)
        for rows in in_blocks(groups.shape[0], BLOCK):
            sums = (groups[rows] @ x).toarray() - groups[rows] @ dummies.shares @ on_dummies
            total += sums.T @ sums
        return basis.T @ total @ basis

    # A student's scores err together, and so do a class's. The dummies hide some of both.
    by_student = _indicators(np.arange(len(scores)), scores.student, residuals).T.tocsr()
    class_means = classes.T @ residuals / (classes.T @ weight)
    by_class = sparse.csr_array(classes.T * weight * class_means[:, None])
    n_classes = classes.shape[1]
    middle = spread(by_student) * len(scores) / max(1, n_spare)
    middle += spread(by_class) * n_classes / max(1, n_classes - dummies.shares.shape[1])
    covariance = to_estimates @ middle @ to_estimates.T / variance**2
    return Pinned(pinned, axes[:, ~is_pinned], values, covariance)
