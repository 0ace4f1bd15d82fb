"""What a persistence model tells the rest of the package.

The defaults are those of a unit with one effect, which later scores receive whole. A *lag* is the
time from a class to a score. `model.term_layout` defines units, terms and their factor Λ.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import ClassVar, TypeAlias

import numpy as np
from jaxtyping import Float

from jaxvam.annotations import Numbers
from jaxvam.model.blocks import Block, ThetaBlocks
from jaxvam.model.labels import Labels, Parameter, triangle
from jaxvam.model.term_layout import EVENT, Effect, Reach, TermLayout

Lags: TypeAlias = Float[np.ndarray, " lags"]
ByLag: TypeAlias = Float[np.ndarray, "lags lags"]  # a covariance of one subject's effects


@dataclass(frozen=True)
class Persistence:
    """How a unit's effect on the current scores goes with its effects on later ones."""

    name: ClassVar[str]
    in_words: ClassVar[str]  # for the report's readers
    simpler: ClassVar[tuple[str, ...]] = ()  # models to advise if this one is not identified
    # The models that it is a special case of, and those that are special cases of it. The value
    # says whether the smaller one lies on the boundary of the larger.
    within: ClassVar[Mapping[str, bool]] = {}
    holds: ClassVar[Mapping[str, bool]] = {}

    persists: ClassVar[bool] = True  # whether later scores receive anything
    has_later_effects: ClassVar[bool] = False  # effects that are no multiples of the current one
    has_parameters_by_lag: ClassVar[bool] = False  # so that it matters which gaps are equal
    uses_gaps: ClassVar[bool] = False  # whether the lengths of the gaps between years matter
    may_be_column: ClassVar[bool] = False  # see `Term.is_column`
    start_share: ClassVar[float] = 1.0  # of classmates' covariance, for the current effect

    # Loadings. `lags` are a subject's, ascending.

    def shown_lags(self, lags: list[float]) -> list[float]:
        """Return the lags at which the data shows an effect, given those that have scores."""
        return lags

    def own_lags(self, lags: list[float]) -> list[float]:
        """Return the lags at which a unit has an effect of its own, and no multiple of another."""
        return lags[:1]

    def factor_lags(self, lags: list[float]) -> list[float]:
        """Return the lags that have a row in the term's factor."""
        return self.own_lags(lags)

    def add_shared(self, layout: ThetaBlocks) -> Block | None:
        """Add to θ any parameters that all of a subject's terms share, and return their block."""
        return None

    def add_multipliers(
        self, layout: ThetaBlocks, n_later: int, shared: Block | None, factor: Block, row: int
    ) -> Block | None:
        """Add to θ what multiplies one subject's first effect at its `n_later` later lags.

        That effect is the given row of the term's factor. The result is the multipliers' block.
        """
        return None

    def later(
        self, targets: Sequence[Effect], step: int, rows: Sequence[int], multipliers: Block | None
    ) -> Reach | None:
        """Return how a later effect, `targets[step]`, follows from the subject's `rows` of Λ."""
        return Reach(rows[min(step, len(rows) - 1)])

    def count_copies(self, term: TermLayout) -> int:
        """Return how many independent copies of the latent vector a unit needs. See `Reach`."""
        return 1

    def mixtures(
        self, term: TermLayout, theta: Float[Numbers, " theta"], xp: ModuleType
    ) -> dict[Effect, Numbers]:
        """Return each later effect's weights for the copies. Their squares add up to 1."""
        return {}

    # Labels and start.

    def parameters(self, term: TermLayout, labels: Labels) -> dict[Block, list[Parameter]]:
        """Return the names of the parameters in each of the term's blocks."""
        sides = [
            labels.event_of(term) if row == EVENT else labels.effect(term.stage, row)
            for row in term.rows[: term.factor.columns]
        ]
        return {term.factor: triangle(term.title, labels.stage(term.stage), sides)}

    def set_persistence(
        self, theta: Float[np.ndarray, " theta"], term: TermLayout, subject: int, by_lag: ByLag
    ) -> None:
        """Set the subject's multipliers and mixers so as to come near this covariance."""

    # Simulation. These methods share no code with the loadings, which they help to test.

    def example(self, lags: Lags, gap: float, stage: int) -> ByLag:
        """Return a typical covariance, with a current variance of 1. `gap` is a year's length."""
        alphas = self.example_alphas(lags, gap, stage)
        return np.outer(alphas, alphas)

    def example_alphas(self, lags: Lags, gap: float, stage: int) -> Lags:
        return self.alphas(np.ones((len(lags),) * 2), lags)

    def alphas(self, by_lag: ByLag, lags: Lags) -> Lags:
        """Return the multiple of the current effect that each lag receives."""
        return by_lag[0] / by_lag[0, 0] if by_lag[0, 0] else np.eye(len(by_lag))[0]

    def implied(self, by_lag: ByLag, lags: Lags) -> ByLag:
        """Return the same covariance if this model can have it, and otherwise a different one."""
        alphas = self.alphas(by_lag, lags)
        return by_lag[0, 0] * np.outer(alphas, alphas)
