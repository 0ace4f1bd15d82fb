"""What a year to come adds to a prediction: its teachers, and its tests' own means."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import sparse

from jaxvam.data.rows import Sittings
from jaxvam.families.lagged.earlier_classes import find_earlier_links
from jaxvam.families.school_part import SCHOOL_PART
from jaxvam.forecast.coming import usual_years
from jaxvam.forecast.new_rows import NewRows
from jaxvam.model.fading import LAST_TESTED, NOW, PlacedLinks
from jaxvam.model.link_matrix import earlier_link_matrix
from jaxvam.model.term_layout import Effect
from jaxvam.results.effects import current_weights
from jaxvam.results.record import Record

OTHER_SCALE = 0.5  # deviations, by which no cohort truly differs from the one before
MOST_EXAMINED = 2000  # scores of a test, to see which columns of X vary in it


class ToCome(NamedTuple):
    """All zero for a row of the fit's own years."""

    effects: sparse.csr_array  # rows by `Effects`: what lasts of the teachers that are named
    of_mean: Float[np.ndarray, " rows"]  # the variance of the test's mean
    of_score: Float[np.ndarray, " rows"]  # and that of the effects that are not yet seen
    links: sparse.csr_array  # rows by slots: the ratings model's earlier classes, and the school


def to_come(record: Record, new: NewRows) -> ToCome:
    roster, model, n_rows = record.roster, record.model, len(new.year)
    is_coming = new.year == roster.coming_year
    if not is_coming.any():
        no_links = sparse.csr_array((n_rows, len(record.units.slot_unit)))
        nothing = np.zeros(n_rows)
        return ToCome(record.posterior.no_effects(n_rows), nothing, nothing, no_links)
    links = new.teachers.take(new.teachers.year == roster.coming_year)
    # The fit may have that year's classes, of which no score has told anything.
    links = replace(links, year=np.full_like(links.year, len(roster.tests.years)))
    cells, cell = np.unique(
        new.student * roster.tests.n_subjects + new.subject, return_inverse=True
    )
    where = np.searchsorted(cells, links.student * roster.tests.n_subjects + links.subject)
    is_asked = (
        np.append(cells, [-1])[where] == links.student * roster.tests.n_subjects + links.subject
    )
    entries = (links.share[is_asked], (where[is_asked], np.flatnonzero(is_asked)))
    shares = sparse.csr_array(entries, (len(cells), len(where)))[cell]
    shares = sparse.csr_array(shares.multiply(is_coming[:, None]))
    lasting = current_weights(record, "lasting" if model.lasting else "teacher", links)
    whole, known, of_school, of_groups = _variances(record)[:, new.subject, new.stage]
    squares = shares.power(2)
    of_teachers = whole * (squares.sum(1) + (1 - shares.sum(1)).clip(0) ** 2)
    of_teachers -= known * (squares @ (np.diff(lasting.indptr) > 0))
    carried, has_school = _carried_links(record, new)
    of_teachers -= of_school * has_school
    of_score = (of_teachers.clip(0) + of_groups) * is_coming
    return ToCome(shares @ lasting, _changes(record)[new.subject] * is_coming, of_score, carried)


def _carried_links(
    record: Record, new: NewRows
) -> tuple[sparse.csr_array, Bool[np.ndarray, " rows"]]:
    """Return the links that rows of next year have from the fit, and which of them have a school.

    The last classes' effects fade. A student is taken to stay at a school that has the next grade.
    """
    roster, units = record.roster, record.units
    rows = Sittings(new.known[new.student], new.year, new.subject, new.stage)
    every_row = np.arange(len(new.year))
    earlier = {
        name: find_earlier_links(roster, units.model.links[name], rows)
        for name in units.model.earlier
    }
    links = earlier_link_matrix(units, earlier, every_row, len(every_row))
    if SCHOOL_PART not in earlier:
        return links, np.zeros(len(every_row), bool)
    schools, last = units.model.links[SCHOOL_PART], earlier[SCHOOL_PART]
    has_stage = np.zeros((len(schools.names), len(roster.tests.stages)), bool)
    has_stage[schools.member, schools.stage] = True
    stays = has_stage[last.links.member, last.row_stage] & (last.when == LAST_TESTED)
    row, stage = last.row[stays], last.row_stage[stays]
    now = PlacedLinks(last.links.take(stays), row, stage, np.full(len(row), NOW))
    links = links + earlier_link_matrix(units, {SCHOOL_PART: now}, every_row, len(every_row))
    return links, np.isin(every_row, row)


def _variances(record: Record) -> Float[np.ndarray, "4 subjects stages"]:
    """Return the variance of a teacher's current effect, of two parts of it, and of all groupings'.

    The parts are the one that the teacher's ID brings, and the school's.
    """
    roster, effects, theta = record.roster, record.effects, record.estimates.theta
    rows, kept = effects.rows(theta), effects.own_variances(theta) - effects.new_variances(theta)
    found = np.zeros((3 + len(roster.groups), roster.tests.n_subjects, len(roster.tests.stages)))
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
        elif term.grouping == SCHOOL_PART:
            found[2, *place] = np.square(row).sum()
        elif term.grouping == "teacher":
            found[0, *place] = np.square(row).sum()
            if term.stage is None:
                found[1, *place] = np.square(row[0]).sum()
        else:
            found[3 + list(roster.groups).index(term.grouping), *place] = np.square(row).sum()
    return np.stack([*found[:3], found[3:].sum(0)])


def mean_moves(record: Record) -> Float[np.ndarray, "subjects stages years fixed"]:
    """As weights of β: how far each test's mean lies from its last one, if that is on its scale."""
    roster, is_usual = record.roster, usual_years(record.roster)
    found = np.zeros((*is_usual.shape, roster.fixed.x.shape[1]))
    for subject, stage in np.ndindex(is_usual.shape[:2]):
        own, before = (
            np.flatnonzero((roster.scores.subject == subject) & (roster.scores.stage == stage)),
            None,
        )
        for year in np.flatnonzero(is_usual[subject, stage]):
            scores = own[roster.scores.year[own] == year]
            x = roster.fixed.x[scores[:: 1 + len(scores) // MOST_EXAMINED]]
            level = np.where(np.ptp(x, axis=0) > 0, np.nan, x[0])  # NaN for students' own columns
            # With other slopes, a mean has another meaning.
            if before is not None and np.array_equal(np.isnan(level), np.isnan(before)):
                move = np.nan_to_num(level - before)
                is_small = (
                    abs(move @ record.estimates.beta) < OTHER_SCALE * roster.scores.y[scores].std()
                )
                found[subject, stage, year] = move * is_small
            before = level
    return found


def _changes(record: Record) -> Float[np.ndarray, " subjects"]:
    """The mean square of those moves, beyond their estimates' errors."""
    if (scales := record.roster.tests.scales) is not None:  # the means came off before the fit
        is_usual = usual_years(record.roster)
        moves = np.diff(scales.mean) / scales.deviation[:, :, 1:]
        is_known = is_usual[:, :, 1:] & is_usual[:, :, :-1] & (abs(moves) < OTHER_SCALE)
        return (is_known * moves**2).sum((1, 2)) / is_known.sum((1, 2)).clip(1)
    moves, estimates = mean_moves(record), record.estimates
    squares = (moves @ estimates.beta) ** 2 - (moves @ estimates.beta_cov * moves).sum(-1)
    return squares.sum((1, 2)).clip(0) / moves.any(-1).sum((1, 2)).clip(1)
