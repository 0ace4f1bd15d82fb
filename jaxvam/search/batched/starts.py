"""Starts that many climbs on one roster share, each with coordinates that suit it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxvam.engine.engine import Engine
from jaxvam.model.draws import Sampler
from jaxvam.search.geometry.chart import chart_at
from jaxvam.search.geometry.scales import Scales, Theta
from jaxvam.search.leads import nested_leads, rate_leads
from jaxvam.search.scatter import scattered
from jaxvam.search.scouts import LONG_PATIENCE, PATIENCE, assess_risk
from jaxvam.search.start import moment_start

OFF_THE_BOUNDARY = 0.06  # in deviations of the scores; a variance of zero has no score to leave by
RIDGE = 10.0  # the curvature assumed along a chart's direction of which the data says nothing
N_DRAWS = 4


class Start(NamedTuple):
    theta: Theta
    directions: Float[np.ndarray, "directions theta"]
    inverse: Float[np.ndarray, "directions directions"]  # of the information expected there


def expected_information(
    engine: Engine, theta: Theta, directions: Float[np.ndarray, "directions theta"]
) -> Float[np.ndarray, "directions directions"]:
    """Roughly: the mean of the average information, over a few draws of the scores at θ."""
    sampler, rng = (
        Sampler(engine.design.units, engine.design.links, theta),
        np.random.default_rng(0),
    )
    others = (engine.with_scores(sampler.draw(rng)[0]) for _ in range(N_DRAWS))
    found = [each.average_information(*each.evaluate(theta), directions).matrix for each in others]
    return np.mean(found, axis=0)


def off_the_boundary(scales: Scales, theta: Theta) -> Theta:
    theta = theta.copy()
    for block in scales.structure.blocks:
        if block.kind == "factor":
            left, values, right = scales.decompose(block, theta)
            theta[block.index] = left[:, : block.columns] * values.clip(OFF_THE_BOUNDARY) @ right
    return theta


def start_at(engine: Engine, scales: Scales, theta: Theta) -> Start:
    theta = off_the_boundary(scales, theta)
    directions = chart_at(theta, scales).directions
    information = expected_information(engine, theta, directions)
    return Start(theta, directions, np.linalg.inv(information + RIDGE * np.eye(len(directions))))


def shared_starts(engine: Engine, scales: Scales, fitted: Theta) -> tuple[list[Theta], list[Theta]]:
    """Where a single fit would send its scouts: always, and once it has seen a second peak."""
    risk, first = assess_risk(engine), [fitted]
    usual, rng = moment_start(engine.design, scales), np.random.default_rng(engine.options.seed)

    def at_random(n: int) -> list[Theta]:
        return [scattered(usual, engine.structure.terms, scales, rng) for _ in range(n)]

    if risk.rates or risk.is_loose:
        first += [lead.theta for lead in nested_leads(scales, usual, usual)]
    if risk.has_few_units:
        for block in risk.rates:
            first += [lead.theta for lead in rate_leads(scales, usual, usual, block)]
        first += at_random(PATIENCE)
    first += at_random(engine.options.n_starts - 1)
    return first, at_random(2 * LONG_PATIENCE if risk.has_few_units and risk.has_alphas else 0)
