"""Starting values: rough covariances, bent to the shape of the model."""

import numpy as np
from jaxtyping import Bool, Float

from jaxvam.model.design import Design
from jaxvam.model.persistence import Term
from jaxvam.model.residual import Residual
from jaxvam.model.structure import Structure
from jaxvam.search.geometry.scales import Scales

ACROSS_SUBJECTS = 0.4  # the correlation of a unit's effects that a search starts from
PERSISTING = 0.3  # and the part of an effect that later scores get
COMPLETION_ROUNDS = 200

Covariance = Float[np.ndarray, "n n"]


def moment_start(design: Design, scales: Scales) -> np.ndarray:
    """Classmates' covariance gives each term's current variance, and R is what remains."""
    structure, records, deviation = design.structure, design.records, scales.deviation
    timetable, residuals = structure.timetable, design.y / deviation[design.measure]
    products, counts = (_classmates(design, each) for each in (residuals, np.ones(len(residuals))))
    n_groupings = len({term.component for term in structure.terms})
    by_lag, first = {}, 0
    for term in structure.terms:
        channels, first = slice(first, first + len(term.channels)), first + len(term.channels)
        total, count = products[channels].sum(), counts[channels].sum()
        variance = np.clip(0.85 * total / count if count > 0.5 else 0.1, 0.01, 0.6) / n_groupings
        if term.persistence == "CP":
            variance /= 2
        by_lag[term] = variance * _shape(term, scales)

    together, units = (
        records.cross_products(np.ones(len(residuals))),
        np.outer(deviation, deviation),
    )
    remaining = records.cross_products(residuals) / together.clip(1)
    remaining[np.diag_indices_from(remaining)] = np.where(
        together.diagonal() > 2, remaining.diagonal(), 1
    )
    theta = _quietened(theta_from(structure, scales, by_lag, np.diag(deviation**2)), scales)
    loadings = structure.loadings(theta)[:, timetable.stages]
    for (_, channel), loading in zip(structure.channels, loadings, strict=True):
        loading *= (channel.slope is None) * (timetable.subjects == channel.subject)[:, None]
    remaining -= 0.8 * np.einsum("csk,ctk->st", loadings, loadings) / units
    is_known = (together > 2) | np.eye(len(together), dtype=bool)
    _set_residual(theta, structure.residual, completed(remaining, is_known, 0.1) * units)
    return scales.lifted(theta)


def _quietened(theta: np.ndarray, scales: Scales) -> np.ndarray:
    """An effect that several tests share must suit the one on the finest scale."""
    for term in scales.structure.terms:
        theta[term.factor.index] /= scales.loudness(term, theta)[:, None]
    return theta


def _classmates(design: Design, by_score: np.ndarray) -> Float[np.ndarray, " channels"]:
    """The sum of the products of two classmates' values, in the subject and stage of contact."""
    records, units, links = design.records, design.units, design.links
    record, width = (
        np.repeat(np.arange(len(records)), np.diff(links.indptr)),
        records.windows.shape[1],
    )
    in_window = np.full((len(records.windows), len(records.timetable.times) + 1), -1)
    in_window[np.arange(len(in_window))[:, None], records.windows] = np.arange(width)
    position = in_window[records.cohort[record], units.of_slots("stage")[links.indices]]
    score = records.grid[record, units.of_slots("subject")[links.indices] * width + position]
    values = np.where((position < 0) | (score < 0), 0.0, links.data * by_score[score])
    sums, squares = (np.bincount(links.indices, v, links.shape[1]) for v in (values, values**2))
    is_plain = [channel.slope is None for _, channel in design.structure.channels]
    return np.bincount(units.slot_channel, sums**2 - squares) * is_plain


def _shape(term: Term, scales: Scales) -> Covariance:
    """Of the effects on each subject at each lag, if the first has a variance of 1."""
    targets = [target for target, _ in term.reach]
    later = np.array([target.lag > term.lags(target.subject)[0] for target in targets])
    reach, subject = np.where(later, PERSISTING, 1.0), np.array([t.subject for t in targets])
    shape = np.outer(reach, reach) + 0.06 * np.outer(later, later) + 0.02 * np.diag(later)
    sized_as = [term.rows[r.row] if r and term.persistence == "rGP" else t for t, r in term.reach]
    size = np.array([scales.of_effect(term, target) for target in sized_as])
    if term.stage is None:
        subjects = scales.structure.timetable.subjects
        size = (np.bincount(subjects, scales.deviation) / np.bincount(subjects))[subject]
    return (
        shape * np.where(subject[:, None] == subject, 1.0, ACROSS_SUBJECTS) * np.outer(size, size)
    )


def completed(matrix: Covariance, is_known: Bool[np.ndarray, "n n"], floor: float) -> Covariance:
    """A matrix near the known entries, with no eigenvalue below `floor`."""
    found = np.where(is_known, matrix, 0.0)
    for _ in range(1 if is_known.all() else COMPLETION_ROUNDS):
        values, vectors = np.linalg.eigh(np.where(is_known, matrix, found))
        found = vectors * values.clip(floor) @ vectors.T
    return found


def theta_from(
    structure: Structure, scales: Scales, by_lag: dict[Term, np.ndarray], residual: Covariance
) -> np.ndarray:
    """The nearest θ, given each term's covariance across its subjects and lags, and R."""
    theta = np.zeros(structure.size)
    for term in structure.terms:
        _set_term(theta, term, by_lag[term], scales.matrices[term.factor])
    _set_residual(theta, structure.residual, residual)
    return scales.lifted(theta)


def _set_term(theta: np.ndarray, term: Term, covariance: Covariance, units: np.ndarray) -> None:
    targets = [target for target, _ in term.reach]
    least = [units.diagonal()[term.first_row(target.subject)] ** 2 for target in targets]
    covariance = covariance + 1e-4 * np.diag(np.diag(covariance) + least)
    factor = 0.1 * units[:, : term.factor.columns]
    if term.is_column:
        factor[:, 0] = covariance[:, 0] / np.sqrt(covariance[0, 0])
    else:
        average = np.array([[row == t for t in targets] for row in term.rows if row.slope is None])
        if term.persistence == "rGP":  # its later effect stands for all later lags
            average = (
                np.array([reach.row for _, reach in term.reach if reach])
                == np.arange(len(average))[:, None]
            )
        average, n = average / average.sum(1, keepdims=True), len(average)
        factor[:n, :n] = np.linalg.cholesky(average @ covariance @ average.T)
    theta[term.factor.index] = factor
    for subject, block in term.multipliers:
        first, *later = (n for n, target in enumerate(targets) if target.subject == subject)
        persistence = covariance[later, first] / covariance[first, first]
        if later and block.kind == "rate":
            theta[block.start] = persistence[0].clip(0.05, 1.0) ** (
                1 / (targets[later[0]].lag - targets[first].lag)
            )
        elif later:
            theta[block.index[:, 0]] = persistence


def _set_residual(theta: np.ndarray, residual: Residual, covariance: Covariance) -> None:
    own, timetable = slice(residual.own[0].start, residual.own[-1].stop), residual.timetable
    if residual.kind == "unstructured":
        is_factor = residual.own[0].kind == "factor"
        theta[own] = (
            np.linalg.cholesky(covariance).ravel() if is_factor else covariance[residual.entries]
        )
        return
    variances, subjects = np.diag(covariance), timetable.subjects
    correlations = covariance / np.sqrt(np.outer(variances, variances))

    def mean(pairs: np.ndarray) -> float:
        values = correlations[np.tril(timetable.together & pairs, -1)]
        return values.mean().clip(0.05, 0.9) if len(values) else 0.05

    # Correlations start as a product of one in time and one among subjects, which is valid.
    in_time = mean(subjects[:, None] == subjects)
    across = min(0.9, mean(subjects[:, None] != subjects) / np.sqrt(in_time))
    if residual.correlation:
        step = np.diff(np.array(timetable.times)[np.unique(timetable.stages)]).mean()
        theta[residual.correlation.index[:, 0]] = [
            (in_time if key.lag != 0 else 1) * (across if len(set(key.subjects)) > 1 else 1)
            if key.subjects
            else in_time ** (1 / step)
            for key in residual.correlations
        ]
    if residual.student:
        by_subject = [variances[subjects == subject] for subject in range(timetable.n_subjects)]
        shared = np.array([min(in_time * each.mean(), 0.9 * each.min()) for each in by_subject])
        root = np.linalg.cholesky(across + (1 - across) * np.eye(len(shared)))
        sizes = np.diag([1.0, 0.3][: residual.student.rows // len(shared)])
        factor = np.kron(np.sqrt(shared)[:, None] * root, sizes)
        furthest = residual.student_design.max(0)
        theta[residual.student.index] = factor / np.where(furthest > 0, furthest, 1)[:, None]
        variances = variances - shared[subjects]
    theta[own] = np.sqrt(variances)
