"""Estimates of weighted sums of effects, with errors from their joint prediction covariance."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from jaxvam.inference.findings import Summed, Sums
from jaxvam.results.record import Record


def sum_effects(record: Record, tables: Sequence[Sums]) -> list[Summed]:
    """Several tables share their E-steps and probes. A row of one effect needs neither."""
    effects, theta = record.effects, record.estimates.theta
    means, variances = effects.moments(record.latent)[:, 0]
    joint = [np.diff(sums.effects.indptr) > 1 for sums in tables]
    found, error = [np.zeros(0)] * len(tables), 0.0
    if any(rows.any() for rows in joint):
        loadings = effects.loadings(theta)
        found, error = record.joint_variances(
            [sums.effects[rows] @ loadings for sums, rows in zip(tables, joint, strict=True)]
        )
    summed = []
    for sums, rows, own, limits in zip(tables, joint, found, _limits(record, tables), strict=True):
        variance = sums.effects.power(2) @ variances
        variance[rows] = own.clip(0)
        if sums.unseen is not None:
            variance += sums.unseen @ effects.own_variances(theta)
        summed.append(Summed(sums.effects @ means, variance, limits, error))
    return summed


def _limits(record: Record, tables: Sequence[Sums]) -> Sequence[np.ndarray | None]:
    """The integrated columns of each table."""
    if record.integrated is None:
        return [None] * len(tables)
    weights = sparse.vstack([sums.effects for sums in tables], "csr")
    blank = (sparse.csr_array((s.effects.shape[0], len(record.effects.kinds))) for s in tables)
    unseen = sparse.vstack(
        [none if s.unseen is None else s.unseen for s, none in zip(tables, blank, strict=True)],
        "csr",
    )
    found = record.integrated.effects @ weights.T
    is_known = (np.diff(weights.indptr) == 1) & (weights.sum(1) > 0) & (np.diff(unseen.indptr) == 0)
    if not is_known.all():
        found[:, ~is_known] = record.integrate_sums(
            Sums(weights[~is_known], None, unseen[~is_known])
        )
    return np.split(found, np.cumsum([sums.effects.shape[0] for sums in tables])[:-1], axis=1)
