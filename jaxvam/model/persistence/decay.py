"""A later year receives ρ ** lag times the current effect, with one ρ for each subject."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxvam.model.blocks import Block, ThetaBlocks
from jaxvam.model.labels import Labels, Parameter
from jaxvam.model.persistence.base import ByLag, Lags, Persistence
from jaxvam.model.term_layout import Effect, Reach, TermLayout


class Decay(Persistence):
    name = "decay"
    in_words = "a teacher’s effect fades at a constant rate over the later years"
    simpler = ("CP",)
    within = {"VP": False, "GP": True}
    uses_gaps = True

    def add_shared(self, layout: ThetaBlocks) -> Block:
        return layout.add("rate", 1)

    def add_multipliers(
        self, layout: ThetaBlocks, n_later: int, shared: Block | None, factor: Block, row: int
    ) -> Block | None:
        return shared

    def later(
        self, targets: Sequence[Effect], step: int, rows: Sequence[int], multipliers: Block | None
    ) -> Reach:
        assert multipliers is not None
        return Reach(rows[0], multipliers.start, round(targets[step].lag - targets[0].lag, 9))

    def parameters(self, term: TermLayout, labels: Labels) -> dict[Block, list[Parameter]]:
        return super().parameters(term, labels) | {
            block: [Parameter(labels.persistence(term), None, (labels.subjects[subject], None))]
            for subject, block in term.multipliers
        }

    def set_persistence(
        self, theta: Float[np.ndarray, " theta"], term: TermLayout, subject: int, by_lag: ByLag
    ) -> None:
        first, second, *_ = term.lags(subject)
        left = np.clip(by_lag[1, 0] / by_lag[0, 0], 0.05, 1.0)
        theta[dict(term.multipliers)[subject].start] = left ** (1 / (second - first))

    def example_alphas(self, lags: Lags, gap: float, stage: int) -> Lags:
        return 0.6 ** (lags / gap)

    def alphas(self, by_lag: ByLag, lags: Lags) -> Lags:
        if len(lags) == 1:
            return np.ones(1)
        rate = super().alphas(by_lag, lags)[1]
        steps = lags / lags[1]
        return (rate if (steps % 1 == 0).all() else abs(rate)) ** steps


MODEL = Decay()
