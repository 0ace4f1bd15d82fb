"""What a year to come adds to a prediction: its teachers, and its tests' own means."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import sparse

from jaxvam.model.exposure import Effect
from jaxvam.results.effects import current_weights
from jaxvam.results.record import Record
from jaxvam.roster.coming import usual_years
from jaxvam.roster.new_rows import NewRows

OTHER_SCALE = 0.5  # deviations, by which no cohort truly differs from the one before
MOST_EXAMINED = 2000  # scores of a test, to see which columns of X vary in it


class ToCome(NamedTuple):
    """All zero for a row of the fit's own years."""

    effects: sparse.csr_array  # rows by `Effects`: what lasts of the teachers that are named
    of_mean: Float[np.ndarray, " rows"]  # the variance of the test's mean
    of_score: Float[np.ndarray, " rows"]  # and that of the effects that are not yet seen


def to_come(record: Record, new: NewRows) -> ToCome:
    roster, model, n_rows = record.roster, record.model, len(new.year)
    is_coming = new.year == roster.coming_year
    if not is_coming.any():
        return ToCome(record.posterior.no_effects(n_rows), np.zeros(n_rows), np.zeros(n_rows))
    links = new.teachers.take(new.teachers.year == roster.coming_year)
    # The fit may have that year's classes, of which no score has told anything.
    links = replace(links, year=np.full_like(links.year, len(roster.years)))
    cells, cell = np.unique(new.student * roster.n_subjects + new.subject, return_inverse=True)
    where = np.searchsorted(cells, links.student * roster.n_subjects + links.subject)
    is_asked = np.append(cells, -1)[where] == links.student * roster.n_subjects + links.subject
    entries = (links.weight[is_asked], (where[is_asked], np.flatnonzero(is_asked)))
    shares = sparse.csr_array(entries, (len(cells), len(where)))[cell]
    shares = sparse.csr_array(shares.multiply(is_coming[:, None]))
    lasting = current_weights(record, "lasting" if model.lasting else "teacher", links)
    whole, known, of_groups = _variances(record)[:, new.subject, new.stage]
    squares = shares.power(2)
    of_teachers = whole * (squares.sum(1) + (1 - shares.sum(1)).clip(0) ** 2)
    of_teachers -= known * (squares @ (np.diff(lasting.indptr) > 0))
    of_score = (of_teachers.clip(0) + of_groups) * is_coming
    return ToCome(shares @ lasting, _changes(record)[new.subject] * is_coming, of_score)


def _variances(record: Record) -> Float[np.ndarray, "3 subjects stages"]:
    """Of a teacher's current effect; of its part that their ID brings; and of all groupings'."""
    roster, effects, theta = record.roster, record.effects, record.estimates.theta
    rows, kept = effects.rows(theta), effects.own_variances(theta) - effects.new_variances(theta)
    found = np.zeros((2 + len(roster.groups), roster.n_subjects, len(roster.stages)))
    means = roster.teachers.slopes.mean(0)
    kinds = sorted(enumerate(effects.kinds), key=lambda each: not each[1][0].is_baseline)
    for kind, (term, effect) in kinds:  # a stage's other classes overrule those with no past
        if effect != Effect(effect.subject, 0.0):
            continue
        place = (effect.subject, slice(None) if term.stage is None else term.stage)
        slopes = [e for e in term.effects if e.subject == effect.subject and e.slope is not None]
        row = rows[kind] + sum(means[e.slope] * rows[effects.kind_of(term, e)] for e in slopes)
        if term.is_lasting:
            found[1, *place] = kept[kind]
        elif term.grouping == "teacher":
            found[: 1 + (term.stage is None), *place] = np.square(row).sum()
        else:
            found[2 + list(roster.groups).index(term.grouping), *place] = np.square(row).sum()
    return np.stack([*found[:2], found[2:].sum(0)])


def mean_moves(record: Record) -> Float[np.ndarray, "subjects stages years fixed"]:
    """As weights of β: how far each test's mean lies from its last one, if that is on its scale."""
    roster, is_usual = record.roster, usual_years(record.roster)
    found = np.zeros((*is_usual.shape, roster.x.shape[1]))
    for subject, stage in np.ndindex(is_usual.shape[:2]):
        own, before = np.flatnonzero((roster.subject == subject) & (roster.stage == stage)), None
        for year in np.flatnonzero(is_usual[subject, stage]):
            scores = own[roster.year[own] == year]
            x = roster.x[scores[:: 1 + len(scores) // MOST_EXAMINED]]
            level = np.where(np.ptp(x, axis=0) > 0, np.nan, x[0])  # NaN for students' own columns
            # With other slopes, a mean has another meaning.
            if before is not None and np.array_equal(np.isnan(level), np.isnan(before)):
                move = np.nan_to_num(level - before)
                is_small = abs(move @ record.estimates.beta) < OTHER_SCALE * roster.y[scores].std()
                found[subject, stage, year] = move * is_small
            before = level
    return found


def _changes(record: Record) -> Float[np.ndarray, " subjects"]:
    """The mean square of those moves, beyond their estimates' errors."""
    moves, estimates = mean_moves(record), record.estimates
    squares = (moves @ estimates.beta) ** 2 - (moves @ estimates.beta_cov * moves).sum(-1)
    return squares.sum((1, 2)).clip(0) / moves.any(-1).sum((1, 2)).clip(1)
