"""The lasting part of teachers' effects: its share, and what it foretells of next year's."""

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy import sparse

from jaxvam.inference.findings import Sums
from jaxvam.results.effects import current_effects_of
from jaxvam.results.record import Record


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


def lasting_share(record: Record) -> pd.Series | float:
    squares, subjects = record.effects.own_variances(record.estimates.theta), record.roster.subjects
    own = _own_variances(record)[:, -1] @ squares
    lasting = np.full(len(own), np.nan)
    for taught in current_effects_of(record, "lasting"):
        lasting[taught.effect.subject] = squares[taught.kind]
    shares = lasting / (lasting + own)
    if subjects is None:
        return float(shares[0])
    return pd.Series(shares, subjects.rename("subject"), name="lasting_share")


def latest_weights(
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
        units = np.flatnonzero(np.bincount(unit))
        stage = (
            latest_weights(unit, links.year, links.stage, links.weight)[units].toarray().argmax(1)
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
    return codes, Sums(chosen, None, unseen[subject * variances.shape[1] + stage])
