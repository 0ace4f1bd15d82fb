"""The lasting part of teachers' effects: its share, its drift, and what it foretells of a year.

A current effect is the sum of the year's own part, the part that lasts with the teacher and, in
some models, those of `families.shared_parts`. A variance is written here as weights of
`Effects.own_variances`, which has the variance of each kind of effect without the other parts.
"""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from scipy import sparse

from jaxvam.data.rows import Memberships
from jaxvam.families.shared_parts import GRADE_PART, commonest
from jaxvam.inference.findings import Summed, Sums, Uncertainty
from jaxvam.results.contrasts import Columns
from jaxvam.results.effects import EffectLinks, current_effects_of, is_current, part_numbers
from jaxvam.results.pooling import weight_matrix
from jaxvam.results.record import FitRecord
from jaxvam.results.variances import variance_position
from jaxvam.roster.roster import TEACHER

NO_SHARE = 1e-4  # a part with less of the variance is on the boundary


def _yearly_part(record: FitRecord) -> Float[np.ndarray, "subjects stages_and_mean kinds"]:
    """Return weights for the variance of the year's own part in each stage, and last for its mean.

    The mean stands in for a stage that has no current effect, or that is a year and will not recur.
    """
    tests = record.roster.tests
    n_units = np.zeros(tests.shape[:2])
    weights = np.zeros((*n_units.shape, len(record.effects.kinds)))
    for linked in current_effects_of(record, TEACHER):
        if not linked.term_units.term.is_baseline:
            measure = (linked.effect.subject, linked.term_units.term.stage)
            weights[*measure, linked.kind] = 1
            n_units[measure] = np.count_nonzero(np.bincount(linked.unit))
    mean = (n_units / n_units.sum(1, keepdims=True).clip(1))[:, None, :] @ weights
    is_known = (n_units > 0) & (tests.grades is not None)
    return np.concatenate([np.where(is_known[:, :, None], weights, mean), mean], axis=1)


def _part_and_rest(record: FitRecord, part: str) -> Float[np.ndarray, "2 subjects kinds"]:
    """Return weights for the variance of one part of a current effect, and for that of the rest."""
    of_rest = _yearly_part(record)[:, -1]
    of_part = np.zeros_like(of_rest)
    for kind, (term, effect) in enumerate(record.effects.kinds):
        if term.listed_under in record.structure.parent_parts and is_current(effect):
            weights = of_part if term.listed_under == part else of_rest
            weights[effect.subject, kind] = 1
    return np.stack([np.where(of_part.any(1, keepdims=True), of_part, np.nan), of_rest])


def _by_subject(
    record: FitRecord, values: Float[np.ndarray, " subjects"], name: str
) -> pd.Series | float:
    if (subjects := record.roster.tests.subjects) is None:
        return float(values[0])
    return pd.Series(values, subjects.rename("subject"), name=name)


def variance_share(record: FitRecord, part: str, name: str) -> pd.Series | float:
    """Return, under this name, one part's share of the variance of current effects."""
    variances = record.effects.own_variances(record.estimates.theta)
    of_part, of_rest = _part_and_rest(record, part) @ variances
    return _by_subject(record, of_part / (of_part + of_rest), name)


def lasting_share_error(record: FitRecord, uncertainty: Uncertainty) -> pd.Series | float:
    """Return the lasting share's standard error by the delta method; NaN if the share is 0 or 1."""
    weights = _part_and_rest(record, "lasting")
    lasting, rest = weights @ record.effects.own_variances(record.estimates.theta)[:, None]
    gradient = (rest * weights[0] - lasting * weights[1]) / (lasting + rest) ** 2
    loadings = np.zeros((len(gradient), uncertainty.parameters.shape[1]))
    for subject, kind in np.argwhere(np.nan_to_num(gradient)):
        parameter = variance_position(record, *record.effects.kinds[kind])
        loadings[subject] += gradient[subject, kind] * uncertainty.parameters[parameter]
    is_inside = np.minimum(lasting, rest) > NO_SHARE * (lasting + rest)
    errors = np.where(is_inside[:, 0], np.linalg.norm(loadings, axis=1), np.nan)
    return _by_subject(record, errors, "lasting_share_std_error")


def yearly_correlation(record: FitRecord) -> float:
    """Return the correlation of the lasting parts of successive years, which is 1 without drift."""
    drift = record.structure.drift
    return 1.0 if drift is None else float(drift.reported(record.estimates.theta, np)[0])


def left_out(record: FitRecord) -> Summed:
    """Predict each effect's lasting and shared parts without its class's own scores.

    The result is kept in the record, and so in a saved fit.
    """
    if "left out" not in record.summed:
        record.summed["left out"] = record.posterior.left_out()
    return record.summed["left out"]


def _latest_commonest(
    links: Memberships, owner: Int[np.ndarray, " links"], code: Int[np.ndarray, " links"]
) -> Int[np.ndarray, " owners"]:
    """Return for each owner of links the code that most of its latest year's students have."""
    latest = np.zeros(owner.max() + 1, int)
    np.maximum.at(latest, owner, links.year)
    return commonest(owner, np.where(links.year == latest[owner], code, -1), links.share)


def forecast_sums(record: FitRecord) -> tuple[Columns, Sums, Float[np.ndarray, " rows"]]:
    """Return the forecasts' keys, their sums, and the points that an effect of 1 is worth in each.

    There is one for each teacher and subject taught, in the grade and the school of most of the
    teacher's latest students. A school's is for all of its grades. The variance includes next
    year's own part, and any drift.
    """
    roster = record.roster
    parts, mixes = [np.zeros((3, 0), int)], [np.zeros((0, len(roster.tests.stages)))]
    for linked in current_effects_of(record, "lasting"):
        is_rated = record.rates_baseline | ~record.baseline.contains(linked.links)
        units = np.flatnonzero(np.bincount(linked.unit, is_rated))
        subject = np.full(len(units), linked.effect.subject)
        parts.append(np.stack([linked.term_units.keys[units], subject, linked.numbers[units]]))
        mixes.append(_coming_stages(record, linked, is_rated)[units])
    rows = np.hstack(parts)
    order = np.lexsort((rows[1], rows[0]))
    teacher, subject, numbers = rows[:, order]
    mix = np.vstack(mixes)[order]

    weights = record.posterior.chosen(numbers)
    row, stage = np.nonzero(mix)
    for name, member in record.shared_members.items():
        span = len(roster.tests.stages) if name == GRADE_PART else 1  # which has one for each stage
        owner = roster.teachers.member * span + roster.teachers.stage % span
        latest = _latest_commonest(roster.teachers, owner, member)[
            teacher[row] * span + stage % span
        ]
        effect = part_numbers(record, name)[subject[row], latest]
        weights += weight_matrix(mix[row, stage], row, effect, weights.shape)
    unseen = np.zeros((len(numbers), len(record.effects.kinds)))
    np.add.at(unseen, row, mix[row, stage, None] ** 2 * _yearly_part(record)[subject[row], stage])
    unseen[np.arange(len(numbers)), record.effects.kind[numbers]] += 1  # the lasting part's drift
    keys = {TEACHER: teacher}
    if roster.tests.subjects is not None:
        keys["subject"] = subject
    sums = Sums(weights, unseen=sparse.csr_array(unseen))
    return keys, sums, (mix * roster.latest_deviations[subject]).sum(1)


def _coming_stages(
    record: FitRecord, linked: EffectLinks, is_rated: Bool[np.ndarray, " links"]
) -> Float[np.ndarray, "units stages"]:
    """Return how each lasting unit's students are taken to divide among the stages next year."""
    links, unit = linked.links, linked.unit
    n_stages = len(record.roster.tests.stages)
    if record.roster.options.rated == TEACHER:
        return np.eye(n_stages)[_latest_commonest(links, unit, links.stage)]
    latest = np.zeros(len(linked.numbers), int)
    np.maximum.at(latest, unit[is_rated], links.year[is_rated])
    share = links.share * (is_rated & (links.year == latest[unit]))
    sizes = weight_matrix(share, unit, links.stage, (len(latest), n_stages)).toarray()
    return sizes / sizes.sum(1, keepdims=True).clip(1e-300)
