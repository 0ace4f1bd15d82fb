"""Where the likelihood has no maximum: R has become singular, or an event is foretold exactly.

A singular R is a *collapse*. Its rows are *measures*, each a subject at one stage.
"""

import numpy as np
from jaxtyping import Float

from jaxvam.model.design import Design
from jaxvam.model.records import Records
from jaxvam.model.structure import Structure
from jaxvam.model.term_layout import EVENT
from jaxvam.search.geometry.arrays import outer
from jaxvam.search.geometry.chart import VANISHED
from jaxvam.search.geometry.scales import Scales, Theta

BY_CHANCE = 2.0  # standard errors by which an eigenvalue of R may fall below zero
SURE = 6.0  # a deviation on a probit, beside which its own noise is under 3% of the variance


def has_run_away(structure: Structure, theta: Theta) -> str | None:
    """Return "record" or "unit" if that part of the model all but decides the events."""
    if structure.probit is None:
        return None
    largest = SURE
    if structure.probit.is_number:  # its noise is not fixed at 1, and may itself vanish
        largest = (
            np.sqrt(abs(structure.probit.least_variance(structure.residual, theta))) / VANISHED
        )
    if structure.student_variance(theta) > largest**2:
        return "record"
    rows = (t.factor.of(theta)[t.rows.index(EVENT)] for t in structure.terms if t.event_subjects)
    return "unit" if max(map(np.linalg.norm, rows)) > largest else None


def collapsed_measures(
    design: Design,
    scales: Scales,
    theta: Theta,
    beta: Float[np.ndarray, " fixed"] | None = None,
    least: float = VANISHED**2,
) -> list[int]:
    """Return the measures on which some record's R plus errors is singular, or an empty list.

    `beta` is that of a model whose noise depends on it. What the covariates' errors
    carry is then a part of the noise, and may make up for an R that is singular by itself.
    """
    if not design.structure.has_scores:
        return []
    covariance = design.units.usual_covariance(theta)
    noise = design.units.noise
    if beta is not None and noise is not None and noise.shrinkage:
        records = noise.split(design.units.records)
        if _least_eigenvalues(records, scales, covariance, noise.at(beta)).min() >= least:
            return []
    return _singular_measures(design, scales, covariance + np.diag(scales.least_error), least)


def overstated_measures(design: Design, scales: Scales, theta: Theta) -> list[int]:
    """Return the measures whose stated errors account for all of their variance, or for more."""
    if not scales.least_error.any():
        return []
    covariance = design.structure.residual.covariance(theta)
    is_exhausted = covariance.diagonal() < (10 * VANISHED * scales.deviation) ** 2
    if is_exhausted.any():
        return np.flatnonzero(is_exhausted).tolist()
    # An R that θ holds as ΛΛ' cannot fall below zero, so the scores' own covariance is asked too.
    counts = design.records.cross_products(np.ones(len(design.y)))
    observed = design.records.cross_products(design.y) / counts.clip(1) - np.diag(scales.noise)
    least = -BY_CHANCE * np.sqrt(2 / counts[counts > 0].min())
    measures = _singular_measures(design, scales, covariance, least)
    return measures or _singular_measures(design, scales, observed, least)


def _least_eigenvalues(
    records: Records,
    scales: Scales,
    covariance: Float[np.ndarray, "measures measures"],
    noise: Float[np.ndarray, "patterns places places"] | float = 0.0,
) -> Float[np.ndarray, " patterns"]:
    """Return the least eigenvalue of each pattern's covariance, in the scores' deviations."""
    measures = records.measures[records.pattern_cohort]
    deviation = scales.deviation[measures]
    blocks = covariance[measures[:, :, None], measures[:, None, :]] + noise
    blocks = blocks / outer(deviation, deviation)
    is_scored = outer(records.patterns, records.patterns)
    return np.linalg.eigvalsh(np.where(is_scored, blocks, np.eye(measures.shape[1])))[:, 0]


def _singular_measures(
    design: Design, scales: Scales, covariance: Float[np.ndarray, "measures measures"], least: float
) -> list[int]:
    """Return the fewest measures of one pattern that show an eigenvalue below `least`, if any."""
    records = design.units.records
    scaled = covariance / np.outer(scales.deviation, scales.deviation)
    smallest = _least_eigenvalues(records, scales, covariance)
    if smallest.min() >= least:
        return []
    worst = smallest.argmin()
    kept = records.measures[records.pattern_cohort[worst], records.patterns[worst]]
    while len(kept) > 1:
        fewer = np.array([np.delete(kept, n) for n in range(len(kept))])
        smallest = np.linalg.eigvalsh(scaled[fewer[:, :, None], fewer[:, None, :]])[:, 0]
        if smallest.min() >= least:
            break
        kept = fewer[smallest.argmin()]
    return kept.tolist()
