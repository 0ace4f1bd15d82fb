"""Noise that a record has beside R: measurement error, and what its earlier scores carry.

Records with one pattern and the same noise have one precision. They share a *profile*, which the
E-step takes as it would a pattern. Where every score has its own error, each record is one.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float, Int

from jaxvam.model.records import Records, numbered

if TYPE_CHECKING:
    from jaxvam.roster.roster import Lagged, Roster

Beta = Float[np.ndarray, " fixed"]  # the user's
ByProfile = Float[np.ndarray, "profiles places places"]


@dataclass(frozen=True)
class Noise:
    profile: Int[np.ndarray, " records"]
    own: Float[np.ndarray, "profiles places"]  # the variances of the scores' errors
    lagged: Lagged | None  # with `gap` and `variances` by profile; a place is then a subject
    is_correlated: bool  # whether two subjects' scores share the errors of their priors

    @property
    def is_corrected(self) -> bool:
        """Whether β is corrected for errors in the priors, and so maximises no likelihood."""
        return self.lagged is not None and bool(self.lagged.variances.any())

    def split(self, records: Records) -> Records:
        """With a pattern for each profile."""
        pattern = np.empty(len(self.own), int)
        pattern[self.profile] = records.pattern
        patterns, cohorts = records.patterns[pattern], records.pattern_cohort[pattern]
        return replace(records, pattern=self.profile, patterns=patterns, pattern_cohort=cohorts)

    def at(self, beta: Beta) -> ByProfile:
        found = self.own[:, :, None] * np.eye(self.own.shape[1])
        if (lagged := self.lagged) is not None:
            slopes, carried = np.append(beta, 0.0)[lagged.columns], self.carried(beta)
            found += (slopes @ lagged.left @ slopes.mT)[lagged.gap]
            found += carried * lagged.variances[:, None] @ carried.mT
        return found if self.is_correlated else found * np.eye(found.shape[1])

    def carried(self, beta: Beta) -> Float[np.ndarray, "profiles subjects priors"]:
        """A score's slope on each prior that is present, with what it fills in."""
        assert self.lagged is not None
        return (np.append(beta, 0.0)[self.lagged.columns] @ self.lagged.fill)[self.lagged.gap]

    def corrections(self, beta: Beta, precisions: ByProfile) -> Float[np.ndarray, "2 fixed fixed"]:
        """What errors add to W'V⁻¹W; and to the variance of W'V⁻¹r, beyond that matrix.

        `precisions` are each profile's sum of its records' blocks of V⁻¹.
        """
        lagged, found = self.lagged, np.zeros((2, len(beta) + 1, len(beta) + 1))
        assert lagged is not None
        precisions = precisions if self.is_correlated else precisions * np.eye(precisions.shape[1])
        counts, order = np.bincount(self.profile), np.argsort(lagged.gap, kind="stable")
        # The covariance of each prior's error with each subject's weighted residual, less a sign.
        with_residual = precisions @ (self.carried(beta) * lagged.variances[:, None])
        for own in np.split(order, np.flatnonzero(np.diff(lagged.gap[order])) + 1):
            fill, columns = lagged.fill[lagged.gap[own[0]]], lagged.columns[lagged.gap[own[0]]]
            weights = np.einsum("nab,nk->abk", precisions[own], lagged.variances[own])
            filled = with_residual[own] @ fill.T
            parts = (
                np.einsum("abk,pk,qk->apbq", weights, fill, fill),
                np.einsum("nbp,naq->apbq", filled / counts[own, None, None], filled),
            )
            for total, part in zip(found, parts, strict=True):
                np.add.at(total, (columns[:, :, None, None], columns), part)
        return found[:, :-1, :-1]


def find_noise(roster: Roster, records: Records, is_correlated: bool) -> Noise | None:
    lagged = roster.lagged
    if lagged is not None and not (lagged.variances.any() or lagged.left.any()):
        lagged = None
    if lagged is None and (roster.error is None or not roster.error.any()):
        return None
    own = records.spread(np.zeros(len(roster.y)) if roster.error is None else roster.error**2)
    keys = [*own.T]
    if lagged is not None:
        score = records.grid.max(1).clip(0)  # a record's scores have the same priors
        keys += [lagged.gap[score], *lagged.variances[score].T]
    profile = records.pattern
    for key in keys:
        profile = numbered(profile * len(records) + np.unique(key, return_inverse=True)[1])[1]
    example = np.empty(profile.max() + 1, int)
    example[profile] = np.arange(len(profile))
    if lagged is not None:
        score = score[example]
        lagged = replace(lagged, gap=lagged.gap[score], variances=lagged.variances[score])
    return Noise(profile, own[example], lagged, is_correlated)
