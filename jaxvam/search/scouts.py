"""Looking for a higher maximum than the first.

A *scout* is a climb that is given up once it cannot beat the best summit. Few units, or classes
that mix little, leave an α or a ρ with several peaks, so that is where scouts are spent.
"""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from jaxvam.engine.engine import Engine
from jaxvam.model.blocks import Block
from jaxvam.search.ascent import Summit, ascend
from jaxvam.search.collapse import collapsed_measures
from jaxvam.search.geometry.scales import Scales, Theta
from jaxvam.search.leads import Lead, has_persistence, nested_leads, rate_leads
from jaxvam.search.scatter import scattered
from jaxvam.search.state import Climb, State
from jaxvam.search.step import BadStart, init, steering, step, surveyed
from jaxvam.search.stopping import MOST_FAILURES

SAME_HEIGHT = 0.003  # of two log-likelihoods
OPTIMISM = 4.0  # a climb may gain this many times what its next step promises
MOST_STEPS = 60  # of one scout
FEW_UNITS, VERY_FEW_UNITS = 100, 15  # in a term with persistence to estimate, and in any term
# Random scouts in a row that must find nothing higher: with a single peak in sight, or several.
PATIENCE, LONG_PATIENCE, MOST_SCOUTS = 3, 14, 60
# An iteration's predicted seconds, from records × places × parameters. Above it, scouts are dear.
SECONDS_PER_WORK, CHEAP = 4e-8, 0.05


@dataclass
class Survey:
    best: Summit
    ends: list[tuple[float, int, bool]] = field(default_factory=list)  # of those that did better
    collapse: Theta | None = None  # a higher point, at which R is singular
    has_lower_peak: bool = False
    is_unsettled: bool = False


class Risk(NamedTuple):
    """How far a roster's first maximum is to be doubted."""

    rates: list[Block]
    is_loose: bool  # an α or a ρ rests on few units, and scouts are cheap
    has_few_units: bool  # in such a term, or very few in any; and scouts are cheap
    has_alphas: bool  # several α or ρ, whose peaks cannot all be seen along one line


def assess_risk(engine: Engine) -> Risk:
    structure, design = engine.structure, engine.design
    counts = dict(zip(structure.terms, map(len, design.units.keys), strict=True))
    loose = [term for term, n in counts.items() if has_persistence(term) and n < FEW_UNITS]
    work = design.records.grid.size * structure.n_free
    is_cheap = engine.cost.seconds + SECONDS_PER_WORK * work < CHEAP
    rates = [block for block in structure.blocks if block.kind == "rate"]
    return Risk(
        rates,
        is_cheap and bool(loose),
        is_cheap and (bool(loose) or min(counts.values()) < VERY_FEW_UNITS),
        len(rates) > 1 or any(term.persistence == "VP" for term in loose),
    )


def explore(
    engine: Engine, scales: Scales, usual: Theta, first: Summit, show: Callable[[float], None]
) -> Survey:
    """`usual` is the start from the data's moments."""
    structure, risk, survey = engine.structure, assess_risk(engine), Survey(first)

    def follow(lead: Lead) -> None:
        with contextlib.suppress(BadStart):
            _follow(engine, scales, lead, survey, lambda: show(survey.best.point.loglik))

    if risk.rates or risk.is_loose:
        for lead in nested_leads(scales, usual, first.point.theta):
            follow(lead._replace(is_glance=not risk.is_loose))
    if not risk.has_few_units:
        return survey
    for block in risk.rates:
        for lead in rate_leads(scales, usual, survey.best.point.theta, block):
            follow(lead)

    # A ρ's peaks have been seen. Others come of several α, which are also drawn a few at a time.
    rng, terms, n_idle = np.random.default_rng([engine.options.seed, 0]), structure.terms, 0
    for n in range(MOST_SCOUTS):
        if n_idle >= (LONG_PATIENCE if survey.has_lower_peak and risk.has_alphas else PATIENCE):
            return survey
        before, theta, chosen = survey.best, usual, list(terms)
        if n % 2 and risk.has_alphas:
            theta, chosen = before.point.theta, [terms[t] for t in rng.permutation(len(terms))[:2]]
        follow(Lead(scattered(theta, chosen, scales, rng)))
        n_idle = n_idle + 1 if survey.best is before else 0
    survey.is_unsettled = True
    return survey


def _follow(
    engine: Engine, scales: Scales, lead: Lead, survey: Survey, report: Callable[[], None]
) -> None:
    height = survey.best.point.loglik
    state = init(engine, scales, Climb(lead.theta, held=lead.held))
    while len(state.climb.history) < MOST_STEPS and state.climb.failures <= MOST_FAILURES:
        report()
        point, promise = state.point, _promise(engine, scales, state)
        if point.loglik > height and len(collapsed_measures(engine.design, scales, point.theta)):
            survey.collapse = point.theta
            return
        is_hopeless = point.loglik + OPTIMISM * promise < height + SAME_HEIGHT
        if state.climb.held is not None and is_hopeless and lead.is_glance:
            return
        if state.climb.held is not None and (promise < 0.05 or is_hopeless):
            state = replace(state, climb=replace(state.climb, held=None))
        elif is_hopeless or promise < SAME_HEIGHT / OPTIMISM:
            survey.has_lower_peak |= point.loglik < height - 3 * SAME_HEIGHT
            break
        else:
            # Compiling the observed information takes longer than all the scouts.
            state = step(engine, scales, state, may_observe=point.loglik > height)
    if state.point.loglik > height + SAME_HEIGHT:
        climb = replace(state.climb, held=None, failures=0, radius=1.0, change=np.inf)
        summit = ascend(engine, scales, climb, lambda _: report())
        if len(collapsed_measures(engine.design, scales, summit.point.theta)):
            survey.collapse = summit.point.theta
        else:
            survey.best, survey.has_lower_peak = summit, True
            survey.ends.append(summit.end)


def _promise(engine: Engine, scales: Scales, state: State) -> float:
    return steering(state.climb, surveyed(engine, scales, state)[1]).newton[1]
