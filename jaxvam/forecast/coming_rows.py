"""The rows that `project` predicts: the last year's students, in the tests of their next grade."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxvam.data.keys import positions
from jaxvam.data.rows import Memberships, Sittings
from jaxvam.errors import DataError, Message
from jaxvam.forecast.coming import nearest_gaps, reference_years, require_grades
from jaxvam.forecast.new_fixed import new_fixed, not_kept, require_trust
from jaxvam.forecast.new_rows import NewRows
from jaxvam.roster.formula.covariates import Variable, categorical
from jaxvam.roster.formula.encoding import non_key_covariates
from jaxvam.roster.roster import TEACHER, Roster
from jaxvam.tables.ids import Coded
from jaxvam.tables.table import count_of


def coming_rows(roster: Roster, formula: str | None) -> NewRows:
    """Return the coming year's rows, which have their students' last covariates and no teachers."""
    require_grades(roster)
    require_trust(roster, formula)
    rows = _coming_sittings(roster)
    fixed = new_fixed(roster, rows, _last_covariates(roster, rows), formula)
    text = (
        f"There is no projection for {count_of(np.sum(~fixed.is_usable), 'row')}, since no row "
        "gives the student's covariates, or the fit has no scores in their category."
    )
    links = {name: links.take(slice(0)) for name, links in roster.modelled_links.items()}
    if roster.options.rated != TEACHER:
        links[TEACHER] = _same_schools(roster, rows)
    return NewRows(
        **rows.columns,
        rows=pd.RangeIndex(len(rows)),
        years=roster.tests.years.append(pd.Index(["next"])),
        students=roster.students,
        known=np.arange(len(roster.students)),
        x=fixed.x,
        y=fixed.y,
        links=links,
        warnings=[] if fixed.is_usable.all() else [Message("no-prediction", text)],
        priors=fixed.priors,
    )


def _coming_sittings(roster: Roster) -> Sittings:
    """Return a row for each student of the last year, in each known test of their next grade."""
    stage = np.full(len(roster.students), -1)
    for known in (roster.teachers, roster.observations):
        is_last = known.year == roster.last_tested
        stage[known.student[is_last]] = known.stage[is_last]
    grades = pd.Index(roster.tests.stage_times)
    next_stage = np.append(grades.get_indexer(grades + 1), -1)[stage]
    has_test = (reference_years(roster).T >= 0)[next_stage] & (next_stage >= 0)[:, None]
    student, subject = np.nonzero(has_test)
    if not len(student):
        when = ", a year after the earlier ones" if roster.is_lagged else ""
        raise DataError(
            f"No student of the last year goes on to a grade whose test the fit has{when}. Fit "
            "two successive grades and years, or more.",
            code="not-in-fit",
        )
    year = np.full(len(student), roster.coming_year)
    rows = Sittings(student, year, subject, next_stage[student])
    if not roster.is_lagged:
        return rows
    reference = reference_years(roster)[rows.subject, rows.stage]
    return rows.take(nearest_gaps(roster, rows, reference) >= 0)


def _same_schools(roster: Roster, rows: Sittings) -> Memberships:
    """Where schools stand in for teachers, keep each student at a school that has the next test."""
    links = roster.teachers.take(roster.teachers.year == roster.last_tested)
    has_test = roster.tests.offered_by(links)
    link = positions(links.student, rows.student)
    stays = (link >= 0) & has_test[links.member[link], rows.subject, rows.stage]
    return replace(links.take(link[stays]), **rows.take(stays).columns, share=np.ones(stays.sum()))


def _last_covariates(roster: Roster, rows: Sittings) -> dict[str, Variable]:
    """Return each student's latest covariates in the row's subject, or else in another."""
    covariates = {}
    for name, levels in non_key_covariates(roster.fixed.encoding).items():
        if name not in roster.fixed.latest:
            raise not_kept(name)
        by_subject = roster.fixed.latest[name][rows.student]
        has_value = np.isfinite(by_subject)
        row = np.arange(len(rows))
        subject = np.where(has_value[row, rows.subject], rows.subject, has_value.argmax(1))
        values = by_subject[row, subject]
        if levels is not None:
            codes = np.nan_to_num(values, nan=-1).astype(int)
            values = categorical(Coded(codes, pd.Index(levels, dtype=object)))
        covariates[name] = values
    return covariates
