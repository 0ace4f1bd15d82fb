"""What a prediction of next year needs beyond the fit: its teachers, and its tests' own means.

No score has told anything of next year's classes. So only the lasting and school parts of their
effects are predicted, and the rest adds to the variance. A test of next year is taken to have the
mean of the same test in the last cohort.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import sparse

from jaxvam.data.keys import positions
from jaxvam.data.rows import Sittings
from jaxvam.families.lagged.earlier_classes import find_earlier_links
from jaxvam.families.shared_parts import (
    DISTRICT_PART,
    GRADE_PART,
    SCHOOL_PART,
    SHARED_PARTS,
    grade_links,
)
from jaxvam.forecast.coming import usual_years
from jaxvam.forecast.new_rows import NewRows
from jaxvam.model.fading import LAST_TESTED, NOW, PlacedLinks
from jaxvam.model.link_matrix import earlier_link_matrix
from jaxvam.results.effects import current_weights, is_current
from jaxvam.results.pooling import weight_matrix
from jaxvam.results.record import FitRecord
from jaxvam.roster.roster import TEACHER

FORETOLD = "lasting part"
OTHER_SCALE = 0.5  # deviations, by which no cohort truly differs from the one before
MOST_EXAMINED = 2000  # scores of a test, to see which columns of X vary in it


class NextYear(NamedTuple):
    """What next year adds to each row's prediction. It is all zero in the fit's own years."""

    effects: sparse.csr_array  # rows by effects: what lasts of the teachers that are named
    links: sparse.csr_array  # rows by slots: the earlier classes whose effects fade, and the school
    mean_variance: Float[np.ndarray, " rows"]  # the variance of the test's mean
    unseen_variance: Float[np.ndarray, " rows"]  # of the effects that are still to come


def next_year_parts(record: FitRecord, new: NewRows) -> NextYear:
    """Return what next year's teachers, schools and test means add to the new rows."""
    roster = record.roster
    is_next = new.year == roster.coming_year
    if not is_next.any():
        no_links = sparse.csr_array((len(new), len(record.units.slot_unit)))
        zeros = np.zeros(len(new))
        return NextYear(record.posterior.no_effects(len(new)), no_links, zeros, zeros)
    links = new.teachers.take(new.teachers.year == roster.coming_year)
    # The fit may have that year's classes, of which no score has told anything.
    links = replace(links, year=np.full_like(links.year, len(roster.tests.years)))
    n_subjects = roster.tests.n_subjects
    cells, row_cell = np.unique(new.student * n_subjects + new.subject, return_inverse=True)
    link_cell = positions(cells, links.student * n_subjects + links.subject)
    by_cell = weight_matrix(links.share, link_cell, np.arange(len(links)), (len(cells), len(links)))
    shares = sparse.csr_array(by_cell[row_cell].multiply(is_next[:, None]))  # rows by links
    squares = shares.power(2)

    lasting = current_weights(record, "lasting" if record.model.lasting else TEACHER, links)
    is_foretold = np.diff(lasting.indptr) > 0
    carried_links, has_part = _carried_links(record, new)
    if GRADE_PART in record.units.model.links:
        of_grades = current_weights(record, GRADE_PART, grade_links(roster, links))
        has_part[GRADE_PART] = squares @ (np.diff(of_grades.indptr) > 0)
        lasting += of_grades
    variances = {
        name: by_measure[new.subject, new.stage]
        for name, by_measure in _effect_variances(record).items()
    }
    unnamed_share = (1 - shares.sum(1)).clip(0)  # taken to be one unknown teacher's
    of_teachers = variances[TEACHER] * (squares.sum(1) + unnamed_share**2)
    of_teachers -= variances[FORETOLD] * (squares @ is_foretold)
    of_teachers -= sum(variances[part] * has_it for part, has_it in has_part.items())
    of_groups = sum(variances[grouping] for grouping in roster.groups)
    mean_variance = _variance_of_means(record)[new.subject] * is_next
    unseen_variance = (of_teachers.clip(0) + of_groups) * is_next
    return NextYear(shares @ lasting, carried_links, mean_variance, unseen_variance)


def _carried_links(
    record: FitRecord, new: NewRows
) -> tuple[sparse.csr_array, dict[str, Bool[np.ndarray, " rows"]]]:
    """Return the links that rows of next year have from the fit, and which have each shared part.

    The last classes' effects fade. A student is taken to stay at a school, and in a district, that
    has the next test.
    """
    roster, units, model = record.roster, record.units, record.units.model
    rows = Sittings(new.known[new.student], new.year, new.subject, new.stage)
    every_row = np.arange(len(new))
    earlier = {}
    if new.priors is not None:
        for name in model.earlier:
            earlier[name] = find_earlier_links(roster, model.links[name], rows, new.priors.leading)
    links = earlier_link_matrix(units, earlier, every_row, len(new))
    has_part = {}
    for part in earlier.keys() & {SCHOOL_PART, DISTRICT_PART}:
        last = earlier[part]
        has_test = roster.tests.offered_by(model.links[part])
        stays = has_test[last.links.member, last.row_subject, last.row_stage]
        stays &= last.when == LAST_TESTED
        row, subject, stage = last.row[stays], last.row_subject[stays], last.row_stage[stays]
        kept = replace(last.links.take(stays), subject=subject)
        now = PlacedLinks(kept, row, subject, stage, np.full(len(row), NOW))
        links += earlier_link_matrix(units, {part: now}, every_row, len(new))
        has_part[part] = np.isin(every_row, row)
    return links, has_part


def _effect_variances(record: FitRecord) -> dict[str, Float[np.ndarray, "subjects stages"]]:
    """Return the variance of each grouping's current effects, for a student of average covariates.

    A teacher's has all of its parts. Under `FORETOLD` is the part that knowing the teacher tells.
    """
    roster, effects, theta = record.roster, record.effects, record.estimates.theta
    loadings = effects.rows(theta)
    after_drift = effects.own_variances(theta) - effects.new_variances(theta)
    mean_covariates = roster.teachers.slopes.mean(0)
    shape = roster.tests.shape[:2]
    whole = {grouping: np.zeros(shape) for grouping in (TEACHER, *SHARED_PARTS, *roster.groups)}
    foretold = np.zeros(shape)
    # Baseline classes come first, so that a stage's other classes overrule them.
    for term, effect in sorted(effects.kinds, key=lambda kind: not kind[0].is_baseline):
        if not is_current(effect):
            continue
        kind = effects.kind_of(term, effect)
        measures = (effect.subject, slice(None) if term.stage is None else term.stage)
        if term.is_lasting:
            foretold[measures] = after_drift[kind]
            continue
        loading = loadings[kind] + sum(
            mean_covariates[other.slope] * loadings[effects.kind_of(term, other)]
            for other in term.effects
            if other.subject == effect.subject and other.slope is not None
        )
        whole[term.grouping][measures] = np.square(loading).sum()
        if term.grouping == TEACHER and term.stage is None:  # a recurring effect lasts whole
            foretold[measures] = np.square(loading[0]).sum()
    return whole | {FORETOLD: foretold}


def mean_changes(record: FitRecord) -> Float[np.ndarray, "subjects stages years fixed"]:
    """Return weights of β for how far each test's mean lies from that of the cohort before.

    They are zero where the two cannot be compared, because the scale or the slopes changed.
    """
    scores, x = record.roster.scores, record.roster.fixed.x
    is_usual = usual_years(record.roster)
    changes = np.zeros((*is_usual.shape, x.shape[1]))
    for subject, stage in np.ndindex(is_usual.shape[:2]):
        of_measure = np.flatnonzero((scores.subject == subject) & (scores.stage == stage))
        previous = None
        for year in np.flatnonzero(is_usual[subject, stage]):
            of_test = of_measure[scores.year[of_measure] == year]
            sample = x[of_test[:: 1 + len(of_test) // MOST_EXAMINED]]
            # The mean is made of the columns that are the same for all of the test's students.
            mean = np.where(np.ptp(sample, axis=0) > 0, np.nan, sample[0])
            if previous is not None and np.array_equal(np.isnan(mean), np.isnan(previous)):
                change = np.nan_to_num(mean - previous)
                if abs(change @ record.estimates.beta) < OTHER_SCALE * scores.y[of_test].std():
                    changes[subject, stage, year] = change
            previous = mean
    return changes


def _variance_of_means(record: FitRecord) -> Float[np.ndarray, " subjects"]:
    """Return the mean square of the changes in a test's mean from one cohort to the next."""
    if (scales := record.roster.tests.scales) is not None:  # the means came off before the fit
        is_usual = usual_years(record.roster)
        changes = np.diff(scales.mean) / scales.deviation[:, :, 1:]
        is_known = is_usual[:, :, 1:] & is_usual[:, :, :-1] & (abs(changes) < OTHER_SCALE)
        return (is_known * changes**2).sum((1, 2)) / is_known.sum((1, 2)).clip(1)
    weights = mean_changes(record)
    of_errors = (weights @ record.estimates.beta_cov * weights).sum(-1)
    squares = (weights @ record.estimates.beta) ** 2 - of_errors
    return squares.sum((1, 2)).clip(0) / weights.any(-1).sum((1, 2)).clip(1)
