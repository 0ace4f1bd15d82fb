"""Restarts, which look for a higher maximum than the first.

Few units, or classes that mix little, leave an α or a ρ with several peaks, so that is where
restarts are spent. Each is given up as soon as it cannot beat the best maximum so far.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from jaxvam.engine.engine import Engine
from jaxvam.model.blocks import Block
from jaxvam.model.design import Design
from jaxvam.options.plan import Plan
from jaxvam.search.collapse import collapsed_measures, has_run_away
from jaxvam.search.geometry.scales import Scales, Theta
from jaxvam.search.optimise import Optimum, Stepper, optimise
from jaxvam.search.restart_points import (
    Start,
    mixer_starts,
    nested_starts,
    random_start,
    rate_starts,
)
from jaxvam.search.run import BadStart, Run
from jaxvam.search.starts import moment_start
from jaxvam.search.stopping import MOST_FAILURES, OPTIMISM, SAME_HEIGHT

MOST_STEPS = 60  # of one restart
LEAST_HELD_GAIN = 0.05  # a restart whose next step promises less is freed of what held it
FEW_UNITS = 100  # in a term with an α or a ρ to estimate
VERY_FEW_UNITS = 15  # in any term
# How many random restarts in a row must find nothing higher: with one peak seen, and with several.
PATIENCE = 3
LONG_PATIENCE = 14


class Risk(NamedTuple):
    """The reasons to doubt a first maximum. Few units count only where restarts are cheap."""

    rates: list[Block]  # each a ρ whose powers multiply an effect
    mixers: list[Block]  # each a ρ that correlates effects
    is_loose: bool  # an α or a ρ rests on few units
    has_few_units: bool  # `is_loose`, or some term has very few units
    has_alphas: bool  # several α or ρ, whose peaks cannot all be seen along one line


def assess_risk(design: Design, plan: Plan) -> Risk:
    structure = design.structure
    counts = dict(zip(structure.terms, map(len, design.units.keys), strict=True))
    loose = [term for term, n in counts.items() if term.has_persistence and n < FEW_UNITS]
    is_cheap = plan.extra_starts > 0
    rates = [block for block in structure.blocks if block.kind == "rate"]
    return Risk(
        rates=rates,
        mixers=[block for block in structure.blocks if block.restarts],
        is_loose=is_cheap and bool(loose),
        has_few_units=is_cheap and (bool(loose) or min(counts.values()) < VERY_FEW_UNITS),
        has_alphas=len(rates) > 1 or any(term.model.has_parameters_by_lag for term in loose),
    )


def fixed_restarts(
    design: Design, scales: Scales, plan: Plan, seed: int
) -> tuple[list[Theta], list[Theta]]:
    """Return restarts that depend on no maximum, for a search that must list them beforehand.

    The first list is always tried, and the second only where a second peak has been seen.
    """
    risk = assess_risk(design, plan)
    usual = moment_start(design, scales)
    rng = np.random.default_rng(seed)

    def at_random(n: int) -> list[Theta]:
        return [random_start(usual, design.structure.terms, scales, rng) for _ in range(n)]

    starts = list(nested_starts(scales, usual, usual)) if risk.rates or risk.is_loose else []
    for block in risk.mixers:
        starts += mixer_starts(scales, usual, usual, block)
    n_random = plan.n_starts - 1
    if risk.has_few_units:
        n_random += PATIENCE
        for block in risk.rates:
            starts += rate_starts(scales, usual, usual, block)
    n_further = 2 * LONG_PATIENCE if risk.has_few_units and risk.has_alphas else 0
    return [start.theta for start in starts] + at_random(n_random), at_random(n_further)


def has_collapsed(engine: Engine, scales: Scales, theta: Theta) -> bool:
    """Tell whether some record's noise is singular, at any β that the engine holds."""
    return bool(collapsed_measures(engine.design, scales, theta, engine.held_beta))


@dataclass
class Restarts:
    """One fit's restarts, and what they have found."""

    engine: Engine
    scales: Scales
    usual: Theta  # the start from the data's moments
    best: Optimum
    show: Callable[[float], None]  # is given the best log-likelihood at each E-step
    improvements: list[tuple[float, int, bool]] = field(default_factory=list)  # `Optimum.summary`
    collapse: Theta | None = None  # a higher point, at which R is singular
    has_lower_peak: bool = False
    is_unsettled: bool = False  # the plan's restarts ran out while they still found higher maxima

    def explore(self) -> None:
        """Take the restarts that the model and the data call for."""
        risk = assess_risk(self.engine.design, self.engine.plan)
        scales = self.scales
        if risk.rates or risk.is_loose:
            starts = nested_starts(scales, self.usual, self.best.point.theta)
            self._try_each(starts, always_release=risk.is_loose)
        for block in risk.mixers:
            if risk.is_loose or self._may_be_trapped(block):
                self._try_each(mixer_starts(scales, self.usual, self.best.point.theta, block))
        if risk.has_few_units:
            for block in risk.rates:
                self._try_each(rate_starts(scales, self.usual, self.best.point.theta, block))
            self._explore_at_random(risk)

    def _explore_at_random(self, risk: Risk) -> None:
        rng = np.random.default_rng([self.engine.options.seed, 0])
        terms = self.engine.structure.terms
        n_fruitless = 0
        for n in range(self.engine.plan.extra_starts):
            has_many_peaks = self.has_lower_peak and risk.has_alphas
            if n_fruitless >= (LONG_PATIENCE if has_many_peaks else PATIENCE):
                return
            before = self.best
            if n % 2 and risk.has_alphas:  # a higher peak may differ in only a few of the α
                two_terms = [terms[t] for t in rng.permutation(len(terms))[:2]]
                theta = random_start(before.point.theta, two_terms, self.scales, rng)
            else:
                theta = random_start(self.usual, terms, self.scales, rng)
            self._try_each([Start(theta)])
            n_fruitless = n_fruitless + 1 if self.best is before else 0
        self.is_unsettled = True

    def _may_be_trapped(self, mixer: Block) -> bool:
        """Tell whether an effect that this ρ mixes is at zero, which a far ρ might raise."""
        local = self.best.local
        ranks = zip(local.chart.axes, local.chart.ranks(local.newton[0]), strict=True)
        at_bound = [axes.block.start for axes, rank in ranks if not rank]
        return any(
            np.isin(dict(term.multipliers)[subject].index, at_bound).any()
            for term in self.engine.structure.terms
            for subject, block in term.mixers
            if block == mixer
        )

    def _try_each(self, starts: Iterable[Start], always_release: bool = True) -> None:
        """Optimise from each start, and update `best`, `collapse` and `has_lower_peak`.

        Without `always_release`, a start that is hopeless while held is never released.
        """
        for start in starts:
            try:
                stepper = Stepper(self.engine, self.scales, Run(start.theta), start.held)
            except BadStart:
                continue
            reason = self._advance(stepper)
            if start.held is not None and reason in ("hopeless", "settled"):
                if reason == "hopeless" and not always_release:
                    continue
                stepper.release()
                reason = self._advance(stepper)
            gain = stepper.point.loglik - self.best.point.loglik
            if reason == "collapsed":
                self.collapse = stepper.point.theta
            elif gain > SAME_HEIGHT:
                self._finish(stepper.run)
            elif gain < -3 * SAME_HEIGHT and reason != "spent":
                self.has_lower_peak = True
            del stepper  # its arrays may be large, and the next one makes its own

    def _advance(self, stepper: Stepper) -> str:
        """Step until the restart's fate is clear, and return the reason for stopping."""
        height = self.best.point.loglik
        least_gain = SAME_HEIGHT / OPTIMISM if stepper.state.held is None else LEAST_HELD_GAIN
        while True:
            memory = stepper.state.memory
            promise = stepper.state.newton.gain
            is_higher = stepper.point.loglik > height
            is_spent = memory.n_steps >= MOST_STEPS or memory.failures > MOST_FAILURES
            if is_spent or has_run_away(self.engine.structure, stepper.point.theta):
                return "spent"
            if is_higher and has_collapsed(self.engine, self.scales, stepper.point.theta):
                return "collapsed"
            if stepper.point.loglik + OPTIMISM * promise < height + SAME_HEIGHT:
                return "hopeless"
            if promise < least_gain:
                return "settled"
            self.show(height)
            # Compiling the observed information takes longer than all the restarts.
            stepper.step(may_observe=is_higher)

    def _finish(self, run: Run) -> None:
        """Optimise to its end a restart that has passed the best maximum, and record the result."""
        height = self.best.point.loglik
        run = replace(run, memory=run.memory._replace(failures=0, radius=1.0, change=np.inf))
        optimum = optimise(self.engine, self.scales, run, lambda _: self.show(height))
        if has_collapsed(self.engine, self.scales, optimum.point.theta):
            self.collapse = optimum.point.theta
        else:
            self.best = optimum
            self.has_lower_peak = True
            self.improvements.append(optimum.summary)
