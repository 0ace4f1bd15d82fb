"""Where climbs start: from the data's moments, from an earlier fit, at random, or at a guess."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxvam.errors import DataError
from jaxvam.model.blocks import Block
from jaxvam.model.design import Design
from jaxvam.model.drift import FIRST_GUESS
from jaxvam.model.event_design import EventDesign
from jaxvam.model.fading import FIRST_ALPHA, NOW
from jaxvam.model.parameters import free_spans
from jaxvam.model.structure import Structure
from jaxvam.model.term_layout import EVENT
from jaxvam.model.terms import Term
from jaxvam.search.geometry.scales import Scales, Theta

ACROSS_SUBJECTS = 0.4  # the correlation of a unit's effects that a search starts from
PERSISTING = 0.3  # and the part of an effect that later scores get
ON_EVENTS = 0.3  # the deviation of an effect on a probit
RIDGE, MOST_EXPLAINED = 0.1, 0.8  # in the regression of events on scores
COMPLETION_ROUNDS = 200
# Of a random effect's size, in deviations of the scores; and of its logarithm.
DEVIATION, SPREAD = 0.25, 0.6
NESTED = (1.0, 0.0)  # every α under CP, and under ZP
# Values of |ρ| for tests on one scale. Peaks are narrowest near 1, where its powers part quickest.
RATES = (0.55, 0.85, 1.2, 1.7, 4.0)
OFF_THE_BOUNDARY = 0.06  # in deviations of the scores; a variance of zero has no score to leave by

Covariance = Float[np.ndarray, "n n"]


class Start(NamedTuple):
    theta: Theta
    held: Bool[np.ndarray, " directions"] | None = None  # along which it must not move at first
    is_glance: bool = False  # it is set free only if it does well while held


def moment_start(design: Design, scales: Scales) -> Theta:
    structure = design.structure
    theta = _of_scores(design, scales) if structure.has_scores else np.zeros(structure.size)
    return _with_events(theta, design, scales)


def _with_events(theta: Theta, design: Design, scales: Scales) -> Theta:
    """b is from the regression of the events on the scores, and τ from what is left to share."""
    structure, events = design.structure, design.events
    if (probit := structure.probit) is None or events is None:
        return theta
    for term in (term for term in structure.terms if term.event_subjects):
        theta[term.factor.index[-1]] = ON_EVENTS * np.eye(term.factor.columns)[-1]
    shared = events.shared_deviation**2
    if probit.slopes is not None:
        own = np.array(probit.measures)
        covariance = structure.residual.completed(theta)[np.ix_(own, own)]
        steadied = covariance + RIDGE * np.diag(covariance.diagonal())
        slopes = np.linalg.solve(steadied, _with_scores(design, events)[own])
        explained = min(float(slopes @ covariance @ slopes), MOST_EXPLAINED)
        slopes *= np.sqrt(1 + shared if probit.intercept else 1 / (1 - explained))
        theta[probit.slopes.index[:, 0]] = slopes
        shared -= float(slopes @ covariance @ slopes)
    if probit.intercept is not None:
        theta[probit.intercept.start] = np.sqrt(max(shared, ON_EVENTS**2))
    return scales.lifted(theta)


def _with_scores(design: Design, events: EventDesign) -> Float[np.ndarray, " measures"]:
    """Roughly, each measure's covariance with a standard normal behind the events."""
    sign, grid = events.spread(events.sign), design.records.grid[events.record]
    rate, normal = np.clip(np.mean(events.sign > 0), 0.01, 0.99), NormalDist()
    counts = np.abs(sign)
    surprises = ((sign > 0) - rate * counts) / normal.pdf(normal.inv_cdf(rate))
    if sign.shape[1] > 1:  # a score's own test was taken, so only the others tell anything
        surprises, counts = (each.sum(1, keepdims=True) - each for each in (surprises, counts))
    score, n_measures = grid[grid >= 0], len(design.structure.timetable.measures)
    surprise, count = (np.broadcast_to(each, grid.shape)[grid >= 0] for each in (surprises, counts))
    sums = np.bincount(design.measure[score], surprise * design.y[score], n_measures)
    return sums / np.bincount(design.measure[score], count, n_measures).clip(1)


def _of_scores(design: Design, scales: Scales) -> Theta:
    """Classmates' covariance gives each term's current variance, and R is what remains."""
    structure, records, deviation = design.structure, design.records, scales.deviation
    timetable, residuals = structure.timetable, design.y / deviation[design.measure]
    products, counts = (_classmates(design, each) for each in (residuals, np.ones(len(residuals))))
    terms = [term for term in structure.terms if term.reach]
    by_lag, first, n_groupings = {}, 0, len({term.component for term in terms})
    for term in terms:
        channels, first = slice(first, first + len(term.channels)), first + len(term.channels)
        total, count = products[channels].sum(), counts[channels].sum()
        variance = np.clip(0.85 * total / count if count > 0.5 else 0.1, 0.01, 0.6) / n_groupings
        by_lag[term] = variance * term.model.start_share * _shape(term, scales)

    together, units = (
        records.cross_products(np.ones(len(residuals))),
        np.outer(deviation, deviation),
    )
    remaining = records.cross_products(residuals) / together.clip(1)
    remaining[np.diag_indices_from(remaining)] = np.where(
        together.diagonal() > 2, remaining.diagonal(), 1
    )
    theta = _quietened(_theta_from(structure, scales, by_lag, np.diag(deviation**2)), scales)
    loadings = structure.loadings(theta)[:, timetable.stages] * structure.reaches[:, :, None]
    remaining -= 0.8 * np.einsum("csk,ctk->st", loadings, loadings) / units
    remaining -= np.diag(scales.noise) / units
    is_known = (together > 2) | np.eye(len(together), dtype=bool)
    structure.residual.set_near(theta, _completed(remaining, is_known, 0.1) * units)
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
    is_plain = [c.slope is None and c.when == NOW for _, c in design.structure.channels]
    return np.bincount(units.slot_channel, sums**2 - squares) * is_plain


def _shape(term: Term, scales: Scales) -> Covariance:
    """Of the effects on each subject at each lag, if the first has a variance of 1."""
    targets = [target for target, _ in term.reach]
    later = np.array([target.lag > term.lags(target.subject)[0] for target in targets])
    reach, subject = np.where(later, PERSISTING, 1.0), np.array([t.subject for t in targets])
    shape = np.outer(reach, reach) + 0.06 * np.outer(later, later) + 0.02 * np.diag(later)
    sized_as = [
        next(e for e in (*term.effects, t) if e == t or t in term.stands_for(e)) for t in targets
    ]
    size = np.array([scales.of_effect(term, target) for target in sized_as])
    if term.stage is None:
        subjects = scales.structure.timetable.subjects
        size = (np.bincount(subjects, scales.deviation) / np.bincount(subjects))[subject]
    return (
        shape * np.where(subject[:, None] == subject, 1.0, ACROSS_SUBJECTS) * np.outer(size, size)
    )


def _completed(matrix: Covariance, is_known: Bool[np.ndarray, "n n"], floor: float) -> Covariance:
    """A matrix near the known entries, with no eigenvalue below `floor`."""
    found = np.where(is_known, matrix, 0.0)
    for _ in range(1 if is_known.all() else COMPLETION_ROUNDS):
        values, vectors = np.linalg.eigh(np.where(is_known, matrix, found))
        found = vectors * values.clip(floor) @ vectors.T
    return found


def _theta_from(
    structure: Structure, scales: Scales, by_lag: dict[Term, np.ndarray], residual: Covariance
) -> np.ndarray:
    """The nearest θ, given each term's covariance across its subjects and lags, and R."""
    theta = np.zeros(structure.size)
    for term, covariance in by_lag.items():
        _set_term(theta, term, covariance, scales.matrices[term.factor])
    if drift := structure.drift:
        theta[drift.index[:, 0]] = drift.entries(np.array([FIRST_GUESS]), theta[: drift.start], np)
    if fading := structure.fading:
        theta[fading.start] = fading.entries(np.array([FIRST_ALPHA]), theta[: fading.start], np)[0]
    structure.residual.set_near(theta, residual)
    return scales.lifted(theta)


def _set_term(theta: Theta, term: Term, covariance: Covariance, units: np.ndarray) -> None:
    targets = [target for target, _ in term.reach]
    least = [units.diagonal()[term.first_row(target.subject)] ** 2 for target in targets]
    covariance = covariance + 1e-4 * np.diag(np.diag(covariance) + least)
    factor = 0.1 * units[:, : term.factor.columns]
    if term.is_column:
        factor[:, 0] = covariance[:, 0] / np.sqrt(covariance[0, 0])
    else:
        served = [term.stands_for(row) for row in term.rows if row.slope is None and row != EVENT]
        average, n = (
            np.array([[(t in own) / len(own) for t in targets] for own in served]),
            len(served),
        )
        factor[:n, :n] = np.linalg.cholesky(average @ covariance @ average.T)
    theta[term.factor.index] = factor
    for subject, _ in term.multipliers:
        if len(own := [n for n, target in enumerate(targets) if target.subject == subject]) > 1:
            term.model.set_persistence(theta, term, subject, covariance[np.ix_(own, own)])


def restart(
    earlier: Structure, theta: Float[np.ndarray, " earlier"], design: Design, scales: Scales
) -> Theta:
    """From a fit of any model."""
    structure = design.structure
    theirs, ours = earlier.timetable, structure.timetable
    if structure.has_scores and not earlier.has_scores:
        raise DataError(
            "start= is a fit of an outcome alone. Start from a fit of scores, or leave start= out.",
            code="other-fit",
        )
    if structure.has_scores and theirs.measures != ours.measures:
        noun = "years" if ours.n_subjects == theirs.n_subjects == 1 else "subjects and grades"
        raise DataError(
            f"start= is a fit of {len(theirs.measures)} {noun}, and this data has "
            f"{len(ours.measures)}{', but others' * (len(theirs.measures) == len(ours.measures))}. "
            f"Start from a fit of the same {noun}, or leave start= out.",
            code="other-fit",
        )
    if replace(earlier, reml=structure.reml) == structure:
        return scales.lifted(theta)
    if not structure.has_scores:
        return moment_start(design, scales)
    # Terms that the earlier fit lacks start as usual; the others take its covariances.
    usual, known, by_lag = moment_start(design, scales), _loadings(earlier, theta), {}
    for term in (term for term in structure.terms if term.reach):
        keys = [
            (
                term.grouping,
                term.is_baseline,
                term.stage,
                t.subject,
                term.lags(t.subject).index(t.lag),
            )
            for t, _ in term.reach
        ]
        rows = term.loadings(usual)[: len(keys)]
        if all(key in known for key in keys):
            rows = np.array([known[key] for key in keys])
        by_lag[term] = rows @ rows.T
    residual = earlier.residual.covariance(theta)
    units = np.sqrt(np.outer(residual.diagonal(), residual.diagonal()))
    is_known = earlier.residual.defined
    residual = _completed(residual / units, is_known, 1e-8 if is_known.all() else 1e-2) * units
    return _with_events(_theta_from(structure, scales, by_lag, residual), design, scales)


def _loadings(structure: Structure, theta: np.ndarray) -> dict[tuple, np.ndarray]:
    """Each effect as a row over all terms' latent vectors, by grouping, stage, subject and step."""
    rows = {}
    for n, term in enumerate(structure.terms):
        for (target, _), loading in zip(term.reach, term.loadings(theta), strict=False):
            row = np.zeros((len(structure.terms), structure.width))
            row[n, : len(loading)] = loading
            step = term.lags(target.subject).index(target.lag)
            rows[term.grouping, term.is_baseline, term.stage, target.subject, step] = row.ravel()
    return rows


def scattered(
    theta: Theta, terms: Collection[Term], scales: Scales, rng: np.random.Generator
) -> Theta:
    """Each term's loadings point anywhere, so that an α may be negative, or large."""
    theta = theta.copy()
    for term in terms:
        for _, block in term.multipliers:
            own = block.index[:, 0]
            sizes = np.exp(rng.uniform(*np.log(scales.persistence_sizes[:, own])))
            current, *later = rng.standard_normal(1 + block.rows)
            theta[own] = sizes * later / current
        for _, block in term.mixers:
            theta[block.index] = rng.choice(block.restarts)
    for term in terms:
        factor = rng.standard_normal((term.factor.rows, term.factor.columns))
        factor *= DEVIATION * rng.lognormal(0, SPREAD) / np.linalg.norm(factor, 2)
        theta[term.factor.index] = scales.matrix_at(term.factor, theta) @ factor
    return scales.lifted(theta)


def nested_starts(scales: Scales, usual: Theta, best: Theta) -> Iterator[Start]:
    """CP and ZP, for each grouping in turn."""
    terms = [term for term in scales.structure.terms if term.has_persistence]
    for grouping in dict.fromkeys(term.grouping for term in terms):
        own = [term for term in terms if term.grouping == grouping]
        blocks = {block for term in own for _, block in term.multipliers}
        yield from (_held_at(scales, usual, best, own, blocks, value) for value in NESTED)


def rate_starts(scales: Scales, usual: Theta, best: Theta, block: Block) -> Iterator[Start]:
    terms = [t for t in scales.structure.terms if block in dict(t.multipliers).values()]
    for size in _rates(*scales.persistence_sizes[:, block.start]):
        yield from (_held_at(scales, usual, best, terms, [block], rate) for rate in (size, -size))


def mixer_starts(scales: Scales, usual: Theta, best: Theta, block: Block) -> Iterator[Start]:
    """The best point, with the terms that this block mixes as at the usual start."""
    theta = best.copy()
    for term in (t for t in scales.structure.terms if block in dict(t.mixers).values()):
        for own in (term.factor, *dict(term.multipliers).values()):
            theta[own.index] = usual[own.index]
    for value in block.restarts:
        theta[block.index] = value
        yield Start(scales.lifted(theta))


def _rates(least: float, most: float) -> Float[np.ndarray, " n"]:
    """Tests on different scales stretch the range in which ρ matters."""
    if most < 2 * least:
        return np.array(RATES) * np.sqrt(least * most)
    return np.geomspace(least * RATES[0], most * RATES[-1], 2 * len(RATES))


def _held_at(
    scales: Scales,
    usual: Theta,
    best: Theta,
    terms: Collection[Term],
    blocks: Collection[Block],
    value: float,
) -> Start:
    """The best point, with these terms' variances as at the usual start, and this persistence."""
    theta, spans = best.copy(), free_spans(scales.structure)
    held = np.zeros(scales.structure.n_free, bool)
    for block in blocks:
        theta[block.index], held[spans[block]] = value, True
    for term in terms:
        factor = term.factor.of(usual)
        if term.is_column:
            factor = np.where(np.arange(len(factor)), value, 1.0)[:, None]
            factor *= term.factor.of(usual)[0] / np.abs(factor * _leverages(scales, term)).max()
            held[spans[term.factor]][1:] = True
        else:
            factor = factor * (scales.loudness(term, usual) / scales.loudness(term, theta))[:, None]
        theta[term.factor.index] = factor
    return Start(scales.lifted(theta), held)


def _leverages(scales: Scales, column: Term) -> Float[np.ndarray, "rows 1"]:
    sizes = np.diag(scales.matrices[column.factor])
    return sizes[0] / sizes[:, None]


def off_the_boundary(scales: Scales, theta: Theta) -> Theta:
    return scales.lifted(theta, OFF_THE_BOUNDARY)
