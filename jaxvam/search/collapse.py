"""Where R has become singular. The likelihood then usually rises without bound."""

import numpy as np
from jaxtyping import Int

from jaxvam.model.design import Design
from jaxvam.search.geometry.chart import VANISHED
from jaxvam.search.geometry.scales import Scales, Theta


def collapsed_measures(
    design: Design, scales: Scales, theta: Theta, least: float = VANISHED**2
) -> Int[np.ndarray, " measures"]:
    """The fewest measures of one pattern on which R has an eigenvalue below `least`; or none."""
    records, deviation = design.records, scales.deviation
    scaled = design.structure.residual.covariance(theta) / np.outer(deviation, deviation)
    measures, scored = records.measures[records.pattern_cohort], records.patterns
    both = scored[:, :, None] & scored[:, None, :]
    blocks = np.where(
        both, scaled[measures[:, :, None], measures[:, None, :]], np.eye(len(both[0]))
    )
    smallest = np.linalg.eigvalsh(blocks)[:, 0]
    if smallest.min() >= least:
        return np.empty(0, int)
    worst = smallest.argmin()
    kept = measures[worst, scored[worst]]
    while len(kept) > 1:
        fewer = np.array([np.delete(kept, n) for n in range(len(kept))])
        smallest = np.linalg.eigvalsh(scaled[fewer[:, :, None], fewer[:, None, :]])[:, 0]
        if smallest.min() >= least:
            break
        kept = fewer[smallest.argmin()]
    return kept
