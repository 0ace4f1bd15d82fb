"""The noise that a record has beside R: its scores' errors, and what its covariates' errors add.

Precision weights belong here too, since they also give a record a covariance of its own.
Records with one pattern and the same noise have one precision. They share a *profile*, which the
E-step takes as it would a pattern. Where every score has its own error, each record is a profile.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float, Int

from jaxvam.annotations import Numbers
from jaxvam.data.covariate_errors import CovariateErrors
from jaxvam.data.keys import numbered
from jaxvam.model.records import Records
from jaxvam.model.specification import MixedModel, SlopeShrinkage

LARGEST_KEY = 2**62

Beta = Float[np.ndarray, " fixed"]  # on the user's columns of X
ByProfile = Float[np.ndarray, "profiles places places"]


@dataclass(frozen=True)
class Noise:
    profile: Int[np.ndarray, " records"]
    score_variances: Float[np.ndarray, "profiles places"]  # of the scores' own errors
    # Its `gap`, which ascends, and its `variances` are by profile. A place is then a subject.
    covariates: CovariateErrors | None
    is_correlated: bool  # whether two subjects' scores share the errors of their covariates
    shrinkage: SlopeShrinkage | None
    weights: Float[np.ndarray, "profiles places"] | None  # 1 where a place has no score

    @property
    def depends_on_beta(self) -> bool:
        return self.covariates is not None

    @property
    def is_corrected(self) -> bool:
        """Whether β is corrected for errors in the covariates, and so maximises no likelihood."""
        return self.covariates is not None and bool(self.covariates.variances.any())

    def split(self, records: Records) -> Records:
        """Return the records with a pattern for each profile."""
        pattern = np.empty(len(self.score_variances), int)
        pattern[self.profile] = records.pattern
        return replace(
            records,
            pattern=self.profile,
            patterns=records.patterns[pattern],
            pattern_cohort=records.pattern_cohort[pattern],
        )

    def at(self, beta: Beta) -> ByProfile:
        """Return the covariance that each profile adds to R, given the slopes in β."""
        identity = np.eye(self.score_variances.shape[1])
        noise = self.score_variances[:, :, None] * identity
        if (errors := self.covariates) is not None:
            for gap, profiles in _profiles_by_gap(errors):
                slopes = np.append(beta, 0.0)[errors.columns[gap]]
                carried = (slopes @ errors.fill[gap]).T
                products = carried[:, :, None] * carried[:, None]
                of_errors = np.tensordot(errors.variances[profiles], products, 1)
                noise[profiles] += slopes @ errors.left[gap] @ slopes.T + of_errors
        return noise if self.is_correlated else noise * identity

    def corrections(self, beta: Beta, precisions: ByProfile) -> Float[np.ndarray, "2 fixed fixed"]:
        """Return what the errors in X add to X'V⁻¹X, and to the variance of X'V⁻¹r beyond that.

        `precisions` has, for each profile, the sum of its records' blocks of V⁻¹.
        """
        errors = self.covariates
        assert errors is not None
        # The extra row and column take the covariates that have no slope.
        totals = np.zeros((2, len(beta) + 1, len(beta) + 1))
        precisions = precisions if self.is_correlated else precisions * np.eye(precisions.shape[1])
        counts = np.bincount(self.profile)
        for gap, profiles in _profiles_by_gap(errors):
            fill, columns = errors.fill[gap], errors.columns[gap]
            variances = errors.variances[profiles]
            # A score's slope on each covariate that is present, with what that fills in.
            carried = np.append(beta, 0.0)[columns] @ fill
            # The covariance of each covariate's error with each subject's V⁻¹r, less a sign.
            with_residual = np.tensordot(precisions[profiles], carried, 1) * variances[:, None]
            per_record = with_residual / counts[profiles, None, None]
            squares = np.tensordot(per_record, with_residual, (0, 0))
            weights = np.tensordot(precisions[profiles], variances, (0, 0))
            parts = (
                np.einsum("abk,pk,qk->apbq", weights, fill, fill),
                np.einsum("bkal,pk,ql->apbq", squares, fill, fill, optimize=True),
            )
            for total, part in zip(totals, parts, strict=True):
                np.add.at(total, (columns[:, :, None, None], columns), part)
        return totals[:, :-1, :-1]


def weighted(covariance: Numbers, of_student: Numbers, weights: Numbers) -> Numbers:
    """Return records' covariances under precision weights, which have a last axis of places.

    A weight divides a score's variance, all but the part `of_student`, and keeps its correlations.
    """
    scale = weights**-0.5
    return of_student + (covariance - of_student) * scale[..., :, None] * scale[..., None, :]


def _profiles_by_gap(errors: CovariateErrors) -> Iterator[tuple[int, slice]]:
    bounds = np.searchsorted(errors.gap, np.arange(len(errors.fill) + 1)).tolist()
    return enumerate(itertools.starmap(slice, itertools.pairwise(bounds)))


def find_noise(model: MixedModel, records: Records) -> Noise | None:
    """Group the records into profiles, or return None if the model has no noise beside R."""
    errors, score_error = model.covariate_errors, model.scores.error
    precision = model.scores.precision
    if errors is None and precision is None and (score_error is None or not score_error.any()):
        return None
    variances = records.spread(
        np.zeros(len(model.scores)) if score_error is None else score_error**2
    )
    profile = records.pattern
    weights = None if precision is None else np.append(precision, 1.0)[records.grid]
    columns = itertools.chain(variances.T, () if weights is None else weights.T)
    if errors is not None:
        score = records.grid.max(1).clip(0)  # all of a record's scores have the same covariates
        profile = errors.gap[score] * len(records.patterns) + profile
        columns = itertools.chain(columns, (column[score] for column in errors.variances.T))
    for column in columns:
        values = np.unique(column)
        if profile.max() >= LARGEST_KEY // len(values):
            profile = numbered(profile)[1]
        profile = profile * len(values) + np.searchsorted(values, column)
    profile = numbered(profile)[1].astype(np.int32)
    example = np.empty(profile.max() + 1, int)
    example[profile] = np.arange(len(profile))
    if errors is not None:
        score = score[example]
        errors = replace(errors, gap=errors.gap[score], variances=errors.variances[score])
    weights = None if weights is None else weights[example]
    is_correlated = model.residual.is_correlated
    return Noise(profile, variances[example], errors, is_correlated, model.shrinkage, weights)
