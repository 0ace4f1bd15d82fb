"""The usual start of a search, from the covariances that the data shows directly."""

from statistics import NormalDist

import numpy as np
from jaxtyping import Bool, Float

from jaxvam.model.design import Design
from jaxvam.model.drift import FIRST_GUESS
from jaxvam.model.event_design import EventDesign
from jaxvam.model.fading import FIRST_ALPHA, NOW
from jaxvam.model.term_layout import EVENT
from jaxvam.model.terms import Term
from jaxvam.search.geometry.arrays import Parameters
from jaxvam.search.geometry.scales import ByMeasure, Scales, Theta

# First guesses of what the data does not show directly.
ACROSS_SUBJECTS = 0.4  # the correlation of a unit's effects
PERSISTING = 0.3  # the part of an effect that later scores get
ON_EVENTS = 0.3  # the deviation of an effect on a probit, or on a number with a deviation of 1

RIDGE = 0.1  # of the regression of events on scores
MOST_EXPLAINED = 0.8  # by that regression
COMPLETION_ROUNDS = 200
OFF_THE_BOUNDARY = 0.06  # in deviations of the scores

Covariance = Float[np.ndarray, "n n"]


def moment_start(design: Design, scales: Scales) -> Theta:
    structure = design.structure
    theta = _from_scores(design, scales) if structure.has_scores else np.zeros(structure.size)
    return with_events(theta, design, scales)


def off_the_boundary(scales: Scales, theta: Parameters) -> Parameters:
    """Move θ a little away from any zero variance, where the gradient in θ is zero too."""
    return scales.lifted(theta, OFF_THE_BOUNDARY)


def _from_scores(design: Design, scales: Scales) -> Theta:
    """Take each term's variance from the covariance within its units, and R from what remains."""
    structure = design.structure
    standardised = design.y / scales.deviation[design.measure]
    ones = np.ones(len(standardised))
    products = _products_within_units(design, standardised)
    counts = _products_within_units(design, ones)
    terms = [term for term in structure.terms if term.reach]
    n_components = len({term.listed_under for term in terms})
    covariances = {}
    first = 0
    for term in terms:
        channels = slice(first, first + len(term.channels))
        first = channels.stop
        count = counts[channels].sum()
        variance = 0.85 * products[channels].sum() / count if count > 0.5 else 0.1
        variance = np.clip(variance, 0.01, 0.6) / n_components * term.model.start_share
        covariances[term] = variance * _shape(term, scales)
    theta = nearest_theta(scales, covariances, np.diag(scales.deviation**2))
    for term in structure.terms:  # an effect on several tests must suit the finest scale of them
        theta[term.factor.index] /= scales.row_gains(term.factor, theta)

    n_pairs = design.records.cross_products(ones)
    remaining = design.records.cross_products(standardised) / n_pairs.clip(1)
    np.fill_diagonal(remaining, np.where(n_pairs.diagonal() > 2, remaining.diagonal(), 1))
    sizes = np.outer(scales.deviation, scales.deviation)
    loadings = structure.loadings(theta)[:, structure.timetable.stages]
    loadings = loadings * structure.reaches[:, :, None]
    remaining -= 0.8 * np.einsum("csk,ctk->st", loadings, loadings) / sizes
    remaining -= np.diag(scales.noise) / sizes
    is_known = (n_pairs > 2) | np.eye(len(n_pairs), dtype=bool)
    structure.residual.set_near(theta, completed(remaining, is_known, 0.1) * sizes)
    theta[structure.residual.own_entries] *= _to_unit_weight(design)
    return scales.lifted(theta)


def _to_unit_weight(design: Design) -> Float[np.ndarray, " own_entries"]:
    """Return what takes R's own entries of θ from the usual precision weights to a weight of 1."""
    residual = design.structure.residual
    columns = [block.columns for block in residual.own for _ in range(block.rows)]
    return np.repeat(residual.own_sizes(np.sqrt(design.units.usual_weights)), columns)


def _products_within_units(design: Design, by_score: np.ndarray) -> Float[np.ndarray, " channels"]:
    """Sum the products of two records' values, over the units that they share at that time."""
    records, units, links = design.records, design.units, design.links
    record = np.repeat(np.arange(len(records)), np.diff(links.indptr))
    width = records.windows.shape[1]
    in_window = np.full((len(records.windows), len(records.timetable.times) + 1), -1)
    in_window[np.arange(len(in_window))[:, None], records.windows] = np.arange(width)
    position = in_window[records.cohort[record], units.of_slots("stage")[links.indices]]
    score = records.grid[record, units.of_slots("subject")[links.indices] * width + position]
    values = np.where((position < 0) | (score < 0), 0.0, links.data * by_score[score])
    sums = np.bincount(links.indices, values, links.shape[1])
    squares = np.bincount(links.indices, values**2, links.shape[1])
    is_plain = [c.slope is None and c.when == NOW for _, c in design.structure.channels]
    return np.bincount(units.slot_channel, sums**2 - squares) * is_plain


def _shape(term: Term, scales: Scales) -> Covariance:
    """Guess the covariance of the effects by subject and lag, at a standardised variance of 1."""
    targets = [target for target, _ in term.reach]
    subject = np.array([target.subject for target in targets])
    is_later = np.array([target.lag > term.lags(target.subject)[0] for target in targets])
    reach = np.where(is_later, PERSISTING, 1.0)
    shape = np.outer(reach, reach) + 0.06 * np.outer(is_later, is_later) + 0.02 * np.diag(is_later)
    shape *= np.where(subject[:, None] == subject, 1.0, ACROSS_SUBJECTS)
    if term.stage is None:
        sizes = scales.structure.timetable.mean_by_subject(scales.deviation)[subject]
    else:  # an effect that serves several lags has one size for them all
        serving = {lag: e for e in reversed(term.effects) for lag in (e, *term.stands_for(e))}
        sizes = np.array([scales.of_effect(term, serving.get(t, t)) for t in targets])
    return shape * np.outer(sizes, sizes)


def completed(matrix: Covariance, is_known: Bool[np.ndarray, "n n"], floor: float) -> Covariance:
    """Return a matrix near the known entries, with no eigenvalue below `floor`."""
    result = np.where(is_known, matrix, 0.0)
    for _ in range(1 if is_known.all() else COMPLETION_ROUNDS):
        values, vectors = np.linalg.eigh(np.where(is_known, matrix, result))
        result = vectors * values.clip(floor) @ vectors.T
    return result


def nearest_theta(
    scales: Scales, covariances: dict[Term, np.ndarray], residual: Covariance
) -> Theta:
    """Return the θ that comes nearest to each term's covariance by subject and lag, and to R."""
    structure = scales.structure
    theta = np.zeros(structure.size)
    for term, covariance in covariances.items():
        _set_term(theta, term, covariance, scales.matrices[term.factor])
    for block, guess in ((structure.drift, FIRST_GUESS), (structure.fading, FIRST_ALPHA)):
        if block:
            theta[block.index[:, 0]] = block.entries(np.array([guess]), theta[: block.start], np)
    structure.residual.set_near(theta, residual)
    return scales.lifted(theta)


def _set_term(theta: Theta, term: Term, covariance: Covariance, sizes: np.ndarray) -> None:
    targets = [target for target, _ in term.reach]
    typical = [sizes.diagonal()[term.first_row(target.subject)] ** 2 for target in targets]
    covariance = covariance + 1e-4 * np.diag(np.diag(covariance) + typical)
    factor = 0.1 * sizes[:, : term.factor.columns]
    if term.is_column:
        factor[:, 0] = covariance[:, 0] / np.sqrt(covariance[0, 0])
    else:
        served = [term.stands_for(row) for row in term.rows if row.slope is None and row != EVENT]
        average = np.array([[(t in lags) / len(lags) for t in targets] for lags in served])
        factor[: len(served), : len(served)] = np.linalg.cholesky(average @ covariance @ average.T)
    theta[term.factor.index] = factor
    for subject, _ in term.multipliers:
        lags = [n for n, target in enumerate(targets) if target.subject == subject]
        if len(lags) > 1:
            term.model.set_persistence(theta, term, subject, covariance[np.ix_(lags, lags)])


def with_events(theta: Theta, design: Design, scales: Scales) -> Theta:
    """Set in θ the start of any events' parameters, such as `model.probit`'s b and τ."""
    structure = design.structure
    if (probit := structure.probit) is None or design.events is None:
        return theta
    unit = design.events.unit
    for term in structure.terms:
        if term.event_subjects:
            theta[term.factor.index[-1]] = ON_EVENTS * unit * np.eye(term.factor.columns)[-1]
    # The variance of the student's part, in that unit. It is nearly all of a number's.
    shared = 1.0 if probit.is_number else design.events.shared_deviation**2
    if probit.slopes is not None:
        measures = np.array(probit.measures)
        covariance = structure.residual.completed(theta)[np.ix_(measures, measures)]
        steadied = covariance + RIDGE * np.diag(covariance.diagonal())
        slopes = np.linalg.solve(steadied, _event_covariances(design, design.events)[measures])
        explained = min(float(slopes @ covariance @ slopes), MOST_EXPLAINED)
        slopes *= np.sqrt(probit.noise + shared if probit.intercept else 1 / (1 - explained))
        theta[probit.slopes.index[:, 0]] = unit * slopes
        shared -= float(slopes @ covariance @ slopes)
    if probit.intercept is not None:
        theta[probit.intercept.start] = unit * np.sqrt(max(shared, ON_EVENTS**2))
    return scales.lifted(theta)


def _event_covariances(design: Design, events: EventDesign) -> ByMeasure:
    """Estimate roughly each measure's covariance with a standard normal behind the events."""
    sign = events.spread(events.sign)
    counts = np.abs(sign)
    if events.y is None:
        rate = np.clip(np.mean(events.sign > 0), 0.01, 0.99)
        surprises = ((sign > 0) - rate * counts) / NormalDist().pdf(NormalDist().inv_cdf(rate))
    else:
        surprises = events.spread(events.y / events.unit)
    if sign.shape[1] > 1:  # a score's own test was taken, so only the others tell anything
        surprises = surprises.sum(1, keepdims=True) - surprises
        counts = counts.sum(1, keepdims=True) - counts
    grid = design.records.grid[events.record]
    score = grid[grid >= 0]
    products = np.broadcast_to(surprises, grid.shape)[grid >= 0] * design.y[score]
    counts = np.broadcast_to(counts, grid.shape)[grid >= 0]
    n_measures = len(design.structure.timetable.measures)
    sums = np.bincount(design.measure[score], products, n_measures)
    return sums / np.bincount(design.measure[score], counts, n_measures).clip(1)
