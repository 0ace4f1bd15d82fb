"""The lasting part of teachers' effects: its share and drift, and what it foretells of a year."""

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy import sparse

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
    own = np.zeros((roster.n_subjects, len(roster.stages), len(record.effects.kinds)))
    counts = np.zeros(own.shape[:2])
    every = current_effects_of(record, "teacher")
    for taught in (each for each in every if not each.members.term.is_baseline):
        place = (taught.effect.subject, taught.members.term.stage)
        own[*place, taught.kind], counts[place] = 1, np.count_nonzero(np.bincount(taught.unit))
    mean = (counts / counts.sum(1, keepdims=True).clip(1))[:, None, :] @ own
    is_known = (counts > 0) & (roster.grades is not None)
    return np.concatenate([np.where(is_known[:, :, None], own, mean), mean], axis=1)


def _parts(record: Record) -> Float[np.ndarray, "2 subjects kinds"]:
    """Weights for the variance of a current effect's lasting part, and of its own."""
    own = _own_variances(record)[:, -1]
    lasting = np.zeros_like(own)
    for taught in current_effects_of(record, "lasting"):
        lasting[taught.effect.subject, taught.kind] = 1
    return np.stack([np.where(lasting.any(1, keepdims=True), lasting, np.nan), own])


def _by_subject(
    record: Record, values: Float[np.ndarray, " subjects"], name: str
) -> pd.Series | float:
    subjects = record.roster.subjects
    return (
        float(values[0])
        if subjects is None
        else pd.Series(values, subjects.rename("subject"), name=name)
    )


def lasting_share(record: Record) -> pd.Series | float:
    lasting, own = _parts(record) @ record.effects.own_variances(record.estimates.theta)
    return _by_subject(record, lasting / (lasting + own), "lasting_share")


def lasting_share_error(record: Record, uncertainty: Uncertainty) -> pd.Series | float:
    """By the delta method. It is NaN where either part has no variance."""
    weights, spans, kinds = _parts(record), free_spans(record.structure), record.effects.kinds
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


def _latest_weights(
    owner: Int[np.ndarray, " n"], year: Int[np.ndarray, " n"], choice: Int[np.ndarray, " n"],
    weight: Float[np.ndarray, " n"],
) -> sparse.csr_array:  # fmt: skip
    """Owners by choices: the weights of each owner's latest year."""
    latest = np.zeros(owner.max() + 1, int)
    np.maximum.at(latest, owner, year)
    kept = year == latest[owner]
    return sparse.csr_array(
        (weight[kept], (owner[kept], choice[kept])), (len(latest), choice.max() + 1)
    )


def forecasts(record: Record) -> tuple[dict[str, Int[np.ndarray, " rows"]], Sums]:
    """For each teacher and subject taught, in the grade of most of their latest students."""
    variances, parts = _own_variances(record), [np.zeros((4, 0), int)]
    for members, effect, kind, links, unit in current_effects_of(record, "lasting"):
        is_rated = record.rates_baseline | ~record.baseline.of(links)
        units = np.flatnonzero(np.bincount(unit, is_rated))
        stage = (
            _latest_weights(unit, links.year, links.stage, links.weight)[units].toarray().argmax(1)
        )
        numbers = record.effects.number(members.span.start + units, kind)
        parts.append(
            np.stack([members.keys[units], np.full(len(units), effect.subject), stage, numbers])
        )
    rows = np.hstack(parts)
    teacher, subject, stage, numbers = rows[:, np.lexsort(rows[1::-1])]
    chosen = record.posterior.chosen(numbers)
    unseen = sparse.csr_array(variances.reshape(-1, variances.shape[-1]))
    codes = {"teacher": teacher} | ({} if record.roster.subjects is None else {"subject": subject})
    entries = (np.ones(len(numbers)), (np.arange(len(numbers)), record.effects.kind[numbers]))
    drifted = sparse.csr_array(entries, (len(numbers), unseen.shape[1]))
    return codes, Sums(chosen, None, unseen[subject * variances.shape[1] + stage] + drifted)
