"""A start from an earlier fit, which may be of another model."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from jaxvam.errors import DataError
from jaxvam.model.design import Design
from jaxvam.model.structure import Structure
from jaxvam.model.terms import Term
from jaxvam.search.geometry.scales import Scales, Theta
from jaxvam.search.starts import completed, moment_start, nearest_theta, with_events


def warm_start(
    earlier: Structure, theta: Float[np.ndarray, " earlier"], design: Design, scales: Scales
) -> Theta:
    """Return the θ nearest to an earlier fit's covariances. Terms that it lacks start as usual."""
    structure = design.structure
    has_same_tests = earlier.timetable.measures == structure.timetable.measures
    if structure.has_scores and not (earlier.has_scores and has_same_tests):
        raise DataError(
            "start= is not a fit of scores in the same years, or subjects and grades, as this "
            "data has. Start from such a fit, or leave start= out.",
            code="other-fit",
        )
    if replace(earlier, reml=structure.reml) == structure:
        return scales.lifted(theta)
    usual = moment_start(design, scales)
    if not structure.has_scores:
        return usual

    known = {}  # each earlier effect, as a row over the latent vectors of all the terms
    for n, term in enumerate(earlier.terms):
        for key, loading in zip(_effect_keys(term), term.loadings(theta), strict=False):
            row = np.zeros((len(earlier.terms), earlier.width))
            row[n, : len(loading)] = loading
            known[key] = row.ravel()
    covariances = {}
    for term in structure.terms:
        if keys := _effect_keys(term):
            rows = term.loadings(usual)[: len(keys)]
            if all(key in known for key in keys):
                rows = np.array([known[key] for key in keys])
            covariances[term] = rows @ rows.T

    residual = earlier.residual.covariance(theta)
    sizes = np.sqrt(np.outer(residual.diagonal(), residual.diagonal()))
    is_known = earlier.residual.defined
    residual = completed(residual / sizes, is_known, 1e-8 if is_known.all() else 1e-2) * sizes
    return with_events(nearest_theta(scales, covariances, residual), design, scales)


def _effect_keys(term: Term) -> list[tuple]:
    """Name each of a term's effects in a way that is the same under every persistence model."""
    units = (term.grouping, term.is_baseline, term.stage)
    return [(*units, t.subject, term.lags(t.subject).index(t.lag)) for t, _ in term.reach]
