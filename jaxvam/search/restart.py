"""Starting from an earlier fit, of any model."""

import numpy as np
from jaxtyping import Float

from jaxvam.errors import DataError
from jaxvam.model.design import Design
from jaxvam.model.parameters import lag_loadings
from jaxvam.model.structure import Structure
from jaxvam.search.geometry.scales import Scales
from jaxvam.search.start import completed, moment_start, theta_from

Theta = Float[np.ndarray, " _"]


def restart(earlier: Structure, theta: Theta, design: Design, scales: Scales) -> Theta:
    structure = design.structure
    theirs, ours = earlier.timetable, structure.timetable
    if theirs.measures != ours.measures:
        noun = "years" if ours.n_subjects == theirs.n_subjects == 1 else "subjects and grades"
        raise DataError(
            f"start= is a fit of {len(theirs.measures)} {noun}, and this data has "
            f"{len(ours.measures)}{', but others' * (len(theirs.measures) == len(ours.measures))}. "
            f"Start from a fit of the same {noun}, or leave start= out."
        )
    if (earlier.terms, earlier.residual) == (structure.terms, structure.residual):
        return scales.lifted(theta)
    # Terms that the earlier fit lacks start as usual; the others take its covariances.
    usual, known, by_lag = moment_start(design, scales), _loadings(earlier, theta), {}
    for term in structure.terms:
        keys = [
            (term.grouping, term.stage, t.subject, term.lags(t.subject).index(t.lag))
            for t, _ in term.reach
        ]
        rows = lag_loadings(term, usual)[: len(keys)]
        if all(key in known for key in keys):
            rows = np.array([known[key] for key in keys])
        by_lag[term] = rows @ rows.T
    residual = earlier.residual.covariance(theta)
    units = np.sqrt(np.outer(residual.diagonal(), residual.diagonal()))
    is_known = earlier.residual.defined
    residual = completed(residual / units, is_known, 1e-8 if is_known.all() else 1e-2) * units
    return theta_from(structure, scales, by_lag, residual)


def _loadings(structure: Structure, theta: Theta) -> dict[tuple, np.ndarray]:
    """Each effect as a row over all terms' latent vectors, by grouping, stage, subject and step."""
    rows = {}
    for n, term in enumerate(structure.terms):
        for (target, _), loading in zip(term.reach, lag_loadings(term, theta), strict=False):
            row = np.zeros((len(structure.terms), structure.width))
            row[n, : len(loading)] = loading
            step = term.lags(target.subject).index(target.lag)
            rows[term.grouping, term.stage, target.subject, step] = row.ravel()
    return rows
