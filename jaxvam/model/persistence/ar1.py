"""An effect on each year, with Γ[s, t] = σ_s σ_t ρ^|s − t| and one ρ for each subject.

In deviations, a unit's effect at a lag is ρ times that of a year before, plus a new part. Across
subjects the new parts are correlated as the current effects are. So the term's factor is that of
the current effects, and a unit has a copy of its latent vector for them and for each later lag.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from types import ModuleType

import numpy as np
from jaxtyping import Float

from jaxvam.annotations import Numbers, Tree
from jaxvam.model.blocks import Block, ThetaBlocks, lag_power, new_part
from jaxvam.model.labels import Labels, Parameter
from jaxvam.model.persistence.base import ByLag, Lags, Persistence
from jaxvam.model.term_layout import Effect, Reach, TermLayout


@dataclass(frozen=True)
class Spreads(Block):
    """The square root of each later σ divided by the first σ. Each is reported as its own σ²."""

    first: range = range(0)  # the entries of θ that load the first effect

    def _first_variance(self, theta: Float[Numbers, " theta"]) -> Numbers:
        return (theta[self.first.start : self.first.stop] ** 2).sum()

    def reported(self, theta: Float[Numbers, " theta"], xp: ModuleType) -> Numbers:
        return self.of(theta)[:, 0] ** 4 * self._first_variance(theta)

    def entries(
        self, reported: Float[Numbers, " free"], before: Float[Numbers, " start"], xp: ModuleType
    ) -> Numbers:
        return (reported / self._first_variance(before)) ** 0.25


@dataclass(frozen=True)
class Correlation(Block):
    """A number t for ρ: 1 − t² around t = 0, −1 + (t − 2)² around 2, and so on. Any t is valid."""

    restarts = (0.3, 1.7)

    def nearest_bounds(self, theta: Float[np.ndarray, " theta"]) -> Float[np.ndarray, " rows"]:
        return 2 * np.round(self.of(theta)[:, 0] / 2)

    def with_complement(self, theta: Float[Numbers, " theta"], xp: ModuleType) -> tuple[Tree, Tree]:
        """Return ρ and ±√(1 − ρ²), both as smooth functions of θ."""
        turns = xp.round(xp.real(theta[self.start]) / 2)
        sign = 1 - 2 * (turns % 2)
        gap = theta[self.start] - 2 * turns
        return sign * (1 - gap**2), sign * gap * xp.sqrt(2 - gap**2)

    def reported(self, theta: Float[Numbers, " theta"], xp: ModuleType) -> Numbers:
        return xp.stack([self.with_complement(theta, xp)[0]])

    def entries(
        self, reported: Float[Numbers, " free"], before: Float[Numbers, " start"], xp: ModuleType
    ) -> Numbers:
        is_positive = reported >= 0
        gap = xp.sqrt(1 - xp.where(is_positive, reported, -reported))
        return xp.where(is_positive, gap, 2 - gap)

    def reported_sizes(self, sizes: Float[np.ndarray, " theta"]) -> Float[np.ndarray, " free"]:
        return np.ones(1)


class Autoregressive(Persistence):
    name = "ar1"
    in_words = (
        "a teacher has a separate effect on each later year’s scores, and two of those are less "
        "alike the further apart they are (autoregressive persistence)"
    )
    simpler = ("decay", "CP")
    within = {"GP": False}
    holds = {"ZP": True, "CP": True, "decay": True}
    has_later_effects = has_parameters_by_lag = uses_gaps = True

    def own_lags(self, lags: list[float]) -> list[float]:
        return lags

    def factor_lags(self, lags: list[float]) -> list[float]:
        return lags[:1]

    def add_shared(self, layout: ThetaBlocks) -> Block:
        return layout.append(Correlation("bounded", layout.size, 1))

    def add_multipliers(
        self, layout: ThetaBlocks, n_later: int, shared: Block | None, factor: Block, row: int
    ) -> Block | None:
        if not n_later:
            return None
        start = factor.start + row * factor.columns
        first = range(start, start + factor.columns)
        return layout.append(Spreads("bounded", layout.size, n_later, 1, first))

    def later(
        self, targets: Sequence[Effect], step: int, rows: Sequence[int], multipliers: Block | None
    ) -> Reach:
        assert multipliers is not None
        return Reach(rows[0], multipliers.start + step - 1, 2.0, targets[step])

    def _later_lags(self, term: TermLayout) -> list[float]:
        return sorted({target.lag for target, way in term.reach if way and way.mixture})

    def count_copies(self, term: TermLayout) -> int:
        return 1 + len(self._later_lags(term))

    def mixtures(
        self, term: TermLayout, theta: Float[Numbers, " theta"], xp: ModuleType
    ) -> dict[Effect, Numbers]:
        by_effect = {}
        copies = np.eye(self.count_copies(term))
        lags = self._later_lags(term)
        for subject, block in term.mixers:
            assert isinstance(block, Correlation)
            rho, complement = block.with_complement(theta, xp)
            weights = copies[0]
            for earlier, lag in itertools.pairwise(term.lags(subject)):
                gap = round(lag - earlier, 9)
                new = copies[1 + lags.index(lag)]
                weights = lag_power(rho, gap) * weights + new_part(rho, complement, gap, xp) * new
                by_effect[Effect(subject, lag)] = weights
        return by_effect

    def parameters(self, term: TermLayout, labels: Labels) -> dict[Block, list[Parameter]]:
        names = super().parameters(term, labels)
        stage = labels.stage(term.stage)
        for subject, block in term.multipliers:
            later = (labels.effect(term.stage, Effect(subject, t)) for t in term.lags(subject)[1:])
            names[block] = [Parameter(term.title, stage, side, side) for side in later]
        for subject, block in term.mixers:
            row = (labels.subjects[subject], None)
            names[block] = [Parameter(labels.persistence(term), None, row)]
        return names

    def set_persistence(
        self, theta: Float[np.ndarray, " theta"], term: TermLayout, subject: int, by_lag: ByLag
    ) -> None:
        variances = np.diag(by_lag)
        first, second, *_ = term.lags(subject)
        theta[dict(term.multipliers)[subject].index[:, 0]] = (variances[1:] / variances[0]) ** 0.25
        next_to = np.clip(by_lag[1, 0] / np.sqrt(variances[0] * variances[1]), -0.99, 0.99)
        rho = np.sign(next_to) * abs(next_to) ** (1 / (second - first))
        block = dict(term.mixers)[subject]
        theta[block.index[:, 0]] = block.entries(np.array([rho]), theta, np)

    def example(self, lags: Lags, gap: float, stage: int) -> ByLag:
        deviation = np.where(lags == 0, 1.0, 0.75)
        return np.outer(deviation, deviation) * 0.6 ** (abs(lags[:, None] - lags) / gap)

    def implied(self, by_lag: ByLag, lags: Lags) -> ByLag:
        deviation = np.sqrt(np.diag(by_lag).clip(0))
        apart = abs(lags[:, None] - lags)
        sizes = np.outer(deviation, deviation)
        if not (shown := np.argwhere(np.triu(sizes > 0, 1))).size:
            return np.diag(deviation**2)
        # Two effects that are an odd number of years apart show the sign of ρ.
        i, j = min(shown, key=lambda pair: (apart[*pair] % 2 != 1, apart[*pair]))
        rho = np.sign(by_lag[i, j]) * abs(by_lag[i, j] / sizes[i, j]) ** (1 / apart[i, j])
        return sizes * (rho if (apart % 1 == 0).all() else abs(rho)) ** apart


MODEL = Autoregressive()
