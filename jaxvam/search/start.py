"""Starting values: rough covariances, bent to the shape of the model."""

import numpy as np
from jaxtyping import Float

from jaxvam.model.design import Design
from jaxvam.model.persistence import Term
from jaxvam.model.residual import Residual
from jaxvam.model.structure import Structure
from jaxvam.search.chart import Scales

Covariance = Float[np.ndarray, "n n"]


def moment_start(
    design: Design, scales: Scales, rng: np.random.Generator | None = None
) -> np.ndarray:
    """Classmates' covariance gives each term's current variance, and R is what remains.

    With `rng`, variances and persistence are scattered, for one of several starts.
    """
    structure, deviation = design.structure, scales.deviation
    scored = design.scored.astype(float)
    residuals = design.columns[:, :, -1] / deviation
    links = design.informative_links
    squared_links = links.power(2)

    def classmates(values: np.ndarray) -> np.ndarray:
        return (links.T @ values) ** 2 - squared_links.T @ values**2

    products, counts = classmates(residuals), classmates(scored)
    together = scored.T @ scored
    remaining = np.where(
        together > 2, residuals.T @ residuals / together.clip(1), np.eye(len(together))
    )
    n_groupings = len({term.grouping for term in structure.terms})
    by_lag, c = {}, 0
    for term in structure.terms:
        sums = np.zeros(2)
        for channel in term.channels:
            slots = (design.units.slot_channel == c) & (channel.slope is None)
            sums += products[slots, channel.year].sum(), counts[slots, channel.year].sum()
            c += 1
        variance = (
            np.clip(0.85 * sums[0] / sums[1] if sums[1] > 0.5 else 0.1, 0.01, 0.6) / n_groupings
        )
        lasting = 0.3
        if rng is not None:
            variance, lasting = variance * rng.lognormal(0, 0.7), rng.uniform(-0.5, 1.0)
        elif term.persistence == "CP":
            variance /= 2
        n_lags = len(term.lags)
        reach, later = np.append(1.0, np.full(n_lags - 1, lasting)), np.arange(n_lags) > 0
        shape = np.outer(reach, reach) + 0.06 * np.outer(later, later) + 0.02 * np.diag(later)
        size = np.full(n_lags, deviation.mean()) if term.year is None else deviation[term.year :]
        by_lag[term] = variance * shape * np.outer(size, size)

    units = np.outer(deviation, deviation)
    theta = theta_from(structure, scales, by_lag, np.diag(deviation**2))
    plain = [channel.slope is None for _, channel in structure.channels]
    loadings = structure.loadings(theta)[plain]
    remaining -= 0.8 * np.einsum("csk,ctk->st", loadings, loadings) / units
    values, vectors = np.linalg.eigh(remaining)
    return theta_from(structure, scales, by_lag, vectors * values.clip(0.1) @ vectors.T * units)


def theta_from(
    structure: Structure, scales: Scales, by_lag: dict[Term, Covariance], residual: Covariance
) -> np.ndarray:
    """The nearest θ, given each term's covariance across its lags, and R."""
    theta = np.zeros(structure.size)
    for term in structure.terms:
        _set_term(theta, term, by_lag[term], scales.matrices[term.factor])
    _set_residual(theta, structure.residual, residual)
    return scales.lifted(theta)


def _set_term(theta: np.ndarray, term: Term, covariance: Covariance, units: np.ndarray) -> None:
    n_rows = term.factor.rows - term.n_slopes
    covariance = covariance + np.diag(1e-4 * np.diag(covariance) + 1e-4 * units[0, 0] ** 2)
    persistence = covariance[1:, 0] / covariance[0, 0]
    factor = 0.1 * units[:, : term.factor.columns]
    if term.is_column:
        factor[:, 0] = covariance[:, 0] / np.sqrt(covariance[0, 0])
    else:
        average = np.eye(n_rows, len(covariance))
        if term.persistence == "rGP" and n_rows == 2:
            average[1, 1:] = 1 / (len(covariance) - 1)
        factor[:n_rows, :n_rows] = np.linalg.cholesky(average @ covariance @ average.T)
    theta[term.factor.index] = factor
    if term.multipliers and len(persistence):
        if term.persistence == "decay":
            persistence = persistence[:1].clip(0.05, 1.0) ** (1 / term.lags[1])
        theta[term.multipliers.index[:, 0]] = persistence


def _set_residual(theta: np.ndarray, residual: Residual, covariance: Covariance) -> None:
    if residual.kind == "unstructured":
        theta[residual.yearly[0].index] = np.linalg.cholesky(covariance)
        return
    variances = np.diag(covariance)
    correlations = covariance / np.sqrt(np.outer(variances, variances))
    common = (
        correlations[np.tril_indices(len(variances), -1)].mean().clip(0.05, 0.9)
        if len(variances) > 1
        else 0.0
    )
    if residual.correlation:
        step = np.diff(residual.times).mean() if residual.kind == "ar1" else 1.0
        theta[residual.correlation.index] = common ** (1 / step)
    if residual.student:
        shared = min(common * variances.mean(), 0.9 * variances.min())
        sizes = np.array([1.0, 0.3])[: residual.student.rows] / residual.student_design[-1]
        theta[residual.student.index] = np.sqrt(shared) * np.diag(sizes)
        variances = variances - shared
    theta[residual.yearly[0].start : residual.yearly[-1].stop] = np.sqrt(variances)
