"""Variable persistence: a later year receives α times the current effect, with an α for each."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxvam.model.blocks import Block, ThetaBlocks
from jaxvam.model.labels import Labels, Parameter
from jaxvam.model.persistence.base import ByLag, Lags, Persistence
from jaxvam.model.term_layout import Effect, Reach, TermLayout


class Variable(Persistence):
    name = "VP"
    in_words = (
        "a part of a teacher’s effect, estimated for each pair of years, carries over to later "
        "years (variable persistence)"
    )
    simpler = ("decay", "CP")
    within = {"GP": True}
    has_parameters_by_lag = may_be_column = True

    def add_multipliers(
        self, layout: ThetaBlocks, n_later: int, shared: Block | None, factor: Block, row: int
    ) -> Block | None:
        return layout.add("multiplier", n_later) if n_later else None

    def later(
        self, targets: Sequence[Effect], step: int, rows: Sequence[int], multipliers: Block | None
    ) -> Reach:
        if multipliers is None:  # a column holds its α
            return Reach(rows[step])
        return Reach(rows[0], multipliers.start + step - 1)

    def parameters(self, term: TermLayout, labels: Labels) -> dict[Block, list[Parameter]]:
        names = super().parameters(term, labels)
        stage = labels.stage(term.stage)
        holders = [(term.subjects[0], term.factor)] if term.is_column else term.multipliers
        for subject, block in holders:
            first, *later = (
                labels.effect(term.stage, Effect(subject, lag)) for lag in term.lags(subject)
            )
            alphas = [Parameter(labels.persistence(term), stage, t, first) for t in later]
            names[block] = names.get(block, []) + alphas
        return names

    def set_persistence(
        self, theta: Float[np.ndarray, " theta"], term: TermLayout, subject: int, by_lag: ByLag
    ) -> None:
        theta[dict(term.multipliers)[subject].index[:, 0]] = by_lag[1:, 0] / by_lag[0, 0]

    def example_alphas(self, lags: Lags, gap: float, stage: int) -> Lags:
        step = np.arange(len(lags))
        return np.where(step == 0, 1.0, 0.4 + 0.3 / step.clip(min=1) - 0.15 * (stage % 2))


MODEL = Variable()
