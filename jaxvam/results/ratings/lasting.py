"""The lasting part of teachers' effects: its share and drift, and what it foretells of a year."""

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy import sparse

from jaxvam.families.school_part import SCHOOL_PART, commonest
from jaxvam.inference.findings import Summed, Sums, Uncertainty
from jaxvam.model.parameters import free_spans
from jaxvam.results.effects import current_effects_of
from jaxvam.results.record import Record

NO_SHARE = 1e-4


def _own_variances(record: Record) -> Float[np.ndarray, "subjects stages_and_mean kinds"]:
    """Weights for the variance of a year's own part in each stage; and last, for its mean.

    The mean stands in for a stage that has no current effect, or is a year, which will not recur.
    """
    roster = record.roster
    own = np.zeros((roster.tests.n_subjects, len(roster.tests.stages), len(record.effects.kinds)))
    counts = np.zeros(own.shape[:2])
    every = current_effects_of(record, "teacher")
    for taught in (each for each in every if not each.members.term.is_baseline):
        place = (taught.effect.subject, taught.members.term.stage)
        own[*place, taught.kind], counts[place] = 1, np.count_nonzero(np.bincount(taught.unit))
    mean = (counts / counts.sum(1, keepdims=True).clip(1))[:, None, :] @ own
    is_known = (counts > 0) & (roster.tests.grades is not None)
    return np.concatenate([np.where(is_known[:, :, None], own, mean), mean], axis=1)


def _parts(record: Record, part: str) -> Float[np.ndarray, "2 subjects kinds"]:
    """Return weights for the variance of one part of a current effect, and for that of the rest."""
    rest = _own_variances(record)[:, -1]
    chosen = np.zeros_like(rest)
    for component in record.structure.parent_parts:
        for taught in current_effects_of(record, component):
            (chosen if component == part else rest)[taught.effect.subject, taught.kind] = 1
    return np.stack([np.where(chosen.any(1, keepdims=True), chosen, np.nan), rest])


def _by_subject(
    record: Record, values: Float[np.ndarray, " subjects"], name: str
) -> pd.Series | float:
    subjects = record.roster.tests.subjects
    return (
        float(values[0])
        if subjects is None
        else pd.Series(values, subjects.rename("subject"), name=name)
    )


def share_of(record: Record, part: str, name: str) -> pd.Series | float:
    """Return the share of a current effect's variance that is in one of its parents' parts."""
    variance, rest = _parts(record, part) @ record.effects.own_variances(record.estimates.theta)
    return _by_subject(record, variance / (variance + rest), name)


def lasting_share_error(record: Record, uncertainty: Uncertainty) -> pd.Series | float:
    """By the delta method. It is NaN where either part has no variance."""
    weights = _parts(record, "lasting")
    spans, kinds = free_spans(record.structure), record.effects.kinds
    lasting, own = weights @ record.effects.own_variances(record.estimates.theta)
    slopes = (own[:, None] * weights[0] - lasting[:, None] * weights[1]) / (lasting + own)[
        :, None
    ] ** 2
    errors = np.zeros((len(slopes), uncertainty.parameters.shape[1]))
    for subject, kind in np.argwhere(np.nan_to_num(slopes)):
        term, effect = kinds[kind]
        row = term.rows.index(effect)
        variance = spans[term.factor].start + row * (row + 3) // 2
        errors[subject] += slopes[subject, kind] * uncertainty.parameters[variance]
    is_inside = np.minimum(lasting, own) > NO_SHARE * (lasting + own)
    found = np.where(is_inside, np.linalg.norm(errors, axis=1), np.nan)
    return _by_subject(record, found, "lasting_share_std_error")


def kept_each_year(record: Record) -> float:
    """The drift's ρ; 1 without drift."""
    drift = record.structure.drift
    return 1.0 if drift is None else float(drift.reported(record.estimates.theta, np)[0])


def left_out(record: Record) -> Summed:
    """For each of `Effects`. It is kept, in a saved fit too."""
    if "left out" not in record.summed:
        record.summed["left out"] = record.posterior.left_out()
    return record.summed["left out"]


def _latest_choice(
    owner: Int[np.ndarray, " n"],
    year: Int[np.ndarray, " n"],
    choice: Int[np.ndarray, " n"],
    weight: Float[np.ndarray, " n"],
) -> Int[np.ndarray, " owners"]:
    """Return each owner's choice of most weight in the owner's latest year."""
    latest = np.zeros(owner.max() + 1, int)
    np.maximum.at(latest, owner, year)
    return commonest(owner, np.where(year == latest[owner], choice, -1), weight)


def forecasts(
    record: Record,
) -> tuple[dict[str, Int[np.ndarray, " rows"]], Sums, Float[np.ndarray, " rows"]]:
    """Return the keys, the sums and the `Roster.latest_deviations` of the forecasts.

    There is one for each teacher and subject taught, in the grade and the school of most of the
    teacher's latest students.
    """
    variances, parts = _own_variances(record), [np.zeros((4, 0), int)]
    for members, effect, kind, links, unit in current_effects_of(record, "lasting"):
        is_rated = record.rates_baseline | ~record.baseline.contains(links)
        units = np.flatnonzero(np.bincount(unit, is_rated))
        stage = _latest_choice(unit, links.year, links.stage, links.share)[units]
        numbers = record.effects.number(members.span.start + units, kind)
        parts.append(
            np.stack([members.keys[units], np.full(len(units), effect.subject), stage, numbers])
        )
    rows = np.hstack(parts)
    teacher, subject, stage, numbers = rows[:, np.lexsort(rows[1::-1])]
    chosen = record.posterior.chosen(numbers)
    if (class_school := record.class_school) is not None:
        links = record.roster.teachers
        school = _latest_choice(links.member, links.year, class_school, links.share)[teacher]
        chosen = chosen + _school_parts(record, school, subject)
    unseen = sparse.csr_array(variances.reshape(-1, variances.shape[-1]))
    codes = {"teacher": teacher} | (
        {} if record.roster.tests.subjects is None else {"subject": subject}
    )
    entries = (np.ones(len(numbers)), (np.arange(len(numbers)), record.effects.kind[numbers]))
    drifted = sparse.csr_array(entries, (len(numbers), unseen.shape[1]))
    sums = Sums(chosen, None, unseen[subject * variances.shape[1] + stage] + drifted)
    return codes, sums, record.roster.latest_deviations[subject, stage]


def _school_parts(
    record: Record, school: Int[np.ndarray, " rows"], subject: Int[np.ndarray, " rows"]
) -> sparse.csr_array:
    """Return weights, rows by `Effects`, that pick each row's school part if it has one."""
    numbers = np.full(
        (record.roster.tests.n_subjects, len(record.units.model.links[SCHOOL_PART].names) + 1), -1
    )
    for members, effect, kind, *_ in current_effects_of(record, SCHOOL_PART):
        units = np.arange(members.span.start, members.span.stop)
        numbers[effect.subject, members.keys] = record.effects.number(units, kind)
    number = numbers[subject, school]
    rows = np.flatnonzero(number >= 0)
    entries = (np.ones(len(rows)), (rows, number[rows]))
    return sparse.csr_array(entries, (len(school), len(record.effects)))
