"""The lasting part of teachers' effects: its share, its drift, and what it foretells of a year.

A current effect is the sum of the year's own part, the part that lasts with the teacher and, in
some models, the school's part. A variance is written here as weights of `Effects.own_variances`,
which has the variance of each kind of effect without the other parts.
"""

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy import sparse

from jaxvam.data.rows import Memberships
from jaxvam.families.shared_parts import SCHOOL_PART, commonest
from jaxvam.inference.findings import Summed, Sums, Uncertainty
from jaxvam.results.contrasts import Columns
from jaxvam.results.effects import current_effects_of, is_current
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
    """Return, under this name, the lasting or school part's share of current effects' variance."""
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
    """Predict each effect's lasting and school parts without its class's own scores.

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
    teacher's latest students. Its variance includes next year's own part, and any drift.
    """
    parts = [np.zeros((4, 0), int)]
    for term_units, effect, _, numbers, links, unit in current_effects_of(record, "lasting"):
        is_rated = record.rates_baseline | ~record.baseline.contains(links)
        units = np.flatnonzero(np.bincount(unit, is_rated))
        stage = _latest_commonest(links, unit, links.stage)[units]
        subject = np.full(len(units), effect.subject)
        parts.append(np.stack([term_units.keys[units], subject, stage, numbers[units]]))
    rows = np.hstack(parts)
    teacher, subject, stage, numbers = rows[:, np.lexsort((rows[1], rows[0]))]
    weights = record.posterior.chosen(numbers)
    if record.class_school is not None:
        links = record.roster.teachers
        school = _latest_commonest(links, links.member, record.class_school)[teacher]
        weights += _school_parts(record, school, subject)
    unseen = _yearly_part(record)[subject, stage]
    unseen[np.arange(len(numbers)), record.effects.kind[numbers]] += 1  # the lasting part's drift
    keys = {TEACHER: teacher}
    if record.roster.tests.subjects is not None:
        keys["subject"] = subject
    sums = Sums(weights, unseen=sparse.csr_array(unseen))
    return keys, sums, record.roster.latest_deviations[subject, stage]


def _school_parts(
    record: FitRecord, school: Int[np.ndarray, " rows"], subject: Int[np.ndarray, " rows"]
) -> sparse.csr_array:
    """Return weights, rows by effects, that pick each row's school part. -1 is no school."""
    n_schools = len(record.units.model.links[SCHOOL_PART].names)
    numbers = np.full((record.roster.tests.n_subjects, n_schools + 1), -1)
    for linked in current_effects_of(record, SCHOOL_PART):
        numbers[linked.effect.subject, linked.term_units.keys] = linked.numbers
    shape = (len(school), len(record.effects))
    return weight_matrix(1.0, np.arange(len(school)), numbers[subject, school], shape)
