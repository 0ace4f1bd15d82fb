"""Weighted least squares on very many dummies and a few covariates, with leave-out variances.

The scores are y = Da + Xb + ε, where a row of D holds a score's shares. The covariates are swept
out of the dummies' sparse equations M = D'WD, so nothing is dense in dummies by dummies. Each dummy
is in a *group*, and is reported less its group's weighted mean.
"""

from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from jaxvam.data.fixed_columns import BLOCK, in_blocks

RIDGE = 1e-10  # of M's diagonal, which lets dummies with the same scores be solved for
UNIDENTIFIED = 1e6  # the inflation of a dummy's variance that only that ridge explains
NEGLIGIBLE = 1e-5  # an entry of M⁻¹, scaled by M's diagonal, that the variances can do without
COLLINEAR = 1e-8  # the share of a combination of covariates that rounding leaves beside the dummies
COLUMNS_AT_ONCE = 32

ByScore = Float[np.ndarray, " scores"]
ByDummy = Float[np.ndarray, " dummies"]


class Dummies:
    """The equations of the dummies alone. Every dummy must have a score."""

    def __init__(self, shares: sparse.csr_array, weight: ByScore) -> None:
        self.shares = shares
        self.weight = weight
        self.weighted = (shares.T * weight).tocsr()  # D'W
        self.gram = gram = self.weighted @ shares
        diagonal = gram.diagonal()
        self.solve = splu(
            (gram + sparse.diags_array(RIDGE * diagonal)).tocsc(),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            options={"SymmetricMode": True},
        ).solve

    @cached_property
    def is_identified(self) -> Bool[np.ndarray, " dummies"]:
        return self.inverse.diagonal() * self.gram.diagonal() < UNIDENTIFIED

    @cached_property
    def inverse(self) -> sparse.csr_array:
        """M⁻¹ without its negligible entries.

        Dummies that no chain of shared scores joins do not meet in M⁻¹, so one column solves for a
        dummy of each such part. Where no score is shared, that one column is all.
        """
        gram = self.gram
        part = connected_components(gram, directed=False)[1]
        sizes = np.bincount(part)
        first = (sizes.cumsum() - sizes)[part]
        by_part = np.argsort(part, kind="stable")
        place = np.argsort(by_part) - first
        scale = np.sqrt(gram.diagonal())
        entries = []
        for block in in_blocks(sizes.max(), COLUMNS_AT_ONCE):
            places = np.arange(sizes.max())[block]
            solved = self.solve((place[:, None] == places) * scale[:, None])
            row, n = np.nonzero(abs(solved) * scale[:, None] > NEGLIGIBLE)
            column = by_part[first[row] + places[n]]
            entries.append((solved[row, n] / scale[column], row, column))
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        return sparse.csr_array((values, (rows, columns)), gram.shape)

    def swept_gram(self, x: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
        """Return the coefficients of X on the dummies, and X'WX for what they leave of X."""
        totals = (self.weighted @ x).toarray()
        coefficients = self.solve(totals)
        return coefficients, (x.T * self.weight @ x).toarray() - totals.T @ coefficients


class Regression:
    """The regression on dummies and covariates. `size` weighs each dummy in its group's mean."""

    def __init__(
        self,
        dummies: Dummies,
        x: sparse.csr_array,
        group: Int[np.ndarray, " dummies"],
        size: ByDummy,
    ) -> None:
        self.dummies = dummies
        self.x = x
        self.group = group
        in_mean = size / np.bincount(group, size).clip(1e-300)[group]
        self.to_means = sparse.csr_array((in_mean, (group, np.arange(len(group)))))
        self.x_on_dummies, gram = dummies.swept_gram(x)
        lengths = np.sqrt(dummies.weight @ x.power(2))
        values, vectors = np.linalg.eigh(gram / np.outer(lengths, lengths))
        is_kept = values > COLLINEAR
        # Its product with its transpose is a generalised inverse of the swept X'WX.
        self.root = vectors[:, is_kept] / np.sqrt(values[is_kept]) / lengths[:, None]
        self.leverage = self._leverages()

    def centred(self, values: Float[np.ndarray, "dummies *k"]) -> Float[np.ndarray, "dummies *k"]:
        """Return the values less their groups' means."""
        return values - (self.to_means @ values)[self.group]

    def fit(self, y: ByScore) -> tuple[ByDummy, ByScore]:
        """Return the centred coefficients of the dummies, and each score's leave-out variance.

        That is the score times its residual in a fit without it, as in Kline, Saggio and Sølvsten
        (2020). It is unbiased for the score's own variance, and is NaN if there is no such fit.
        """
        dummies = self.dummies
        totals = dummies.weighted @ y
        swept = self.x.T @ (dummies.weight * y) - self.x_on_dummies.T @ totals
        slopes = self.root @ (self.root.T @ swept)
        effects = dummies.solve(totals) - self.x_on_dummies @ slopes
        residuals = y - dummies.shares @ effects - self.x @ slopes
        left = np.where(self.leverage < 1 - 100 * NEGLIGIBLE, 1 - self.leverage, np.nan)
        return self.centred(effects), y * residuals / left

    def _leverages(self) -> ByScore:
        dummies = self.dummies
        on_dummies = self.x_on_dummies @ self.root
        forms = np.empty(len(dummies.weight))
        for rows in in_blocks(len(forms), BLOCK):
            shares = dummies.shares[rows]
            swept = self.x[rows] @ self.root - shares @ on_dummies
            forms[rows] = (shares @ dummies.inverse * shares).sum(1) + np.square(swept).sum(1)
        return dummies.weight * forms

    def variances(self, of_scores: ByScore) -> ByDummy:
        """Return the variance of each centred coefficient, for independent scores with these."""
        dummies, x = self.dummies, self.x
        spread = dummies.weight**2 * of_scores
        middle = dummies.shares.T * spread @ dummies.shares

        # The dummies alone have the covariance M⁻¹ middle M⁻¹.
        own = (dummies.inverse @ middle * dummies.inverse).sum(1)
        with_means = dummies.solve(middle @ dummies.solve(self.to_means.T.toarray()))
        with_mean = with_means[np.arange(len(own)), self.group]
        variances = own - 2 * with_mean + (self.to_means @ with_mean)[self.group]

        # The slopes' errors reach each dummy through its mean covariates.
        with_x = (dummies.shares.T * spread @ x).toarray()
        with_swept = with_x - middle @ self.x_on_dummies
        of_swept = (x.T * spread @ x).toarray() - with_x.T @ self.x_on_dummies
        of_swept -= self.x_on_dummies.T @ with_swept
        reach = self.centred(self.x_on_dummies) @ self.root @ self.root.T
        between = self.centred(dummies.solve(with_swept))
        return variances + ((reach @ of_swept - 2 * between) * reach).sum(1)
