"""The rows that `project` predicts, made from the roster itself."""

import numpy as np
import pandas as pd

from jaxvam.data.rows import Sittings
from jaxvam.errors import DataError, Message
from jaxvam.forecast.coming import last_students, reference_years, require_grades
from jaxvam.forecast.new_fixed import new_fixed, require_trust, roles_of
from jaxvam.forecast.new_rows import NewRows
from jaxvam.roster.formula.covariates import (
    Variable,
    categorical,
)
from jaxvam.roster.roster import Roster
from jaxvam.tables.ids import Coded
from jaxvam.tables.table import counted


def coming_rows(roster: Roster, formula: str | None) -> NewRows:
    """The last year's students in each test of their next grade, with their last covariates."""
    require_grades(roster)
    require_trust(roster, formula)
    students, stages = last_students(roster)
    has_test = (reference_years(roster).T >= 0)[stages] & (stages >= 0)[:, None]
    place, subject = np.nonzero(has_test)
    if not len(place):
        raise DataError(
            "No student of the last year goes on to a grade whose test the fit has"
            + ", a year after the earlier ones" * (roster.is_lagged)
            + ". Fit two successive grades and years, or more.",
            code="not-in-fit",
        )
    year = np.full(len(place), roster.coming_year)
    rows = Sittings(students[place], year, subject, stages[place])
    fixed = new_fixed(
        roster, rows, _last_covariates(roster, rows), formula or roster.fixed.formula, place
    )
    lacking = Message(
        "no-prediction",
        f"There is no projection for {counted(np.sum(~fixed.is_usable), 'row')}, since no row "
        "gives the student's covariates, or the fit has no scores in their category.",
    )
    no_links = {name: links.take(np.zeros(0, int)) for name, links in roster.links.items()}
    return NewRows(
        rows.student,
        rows.year,
        rows.subject,
        rows.stage,
        rows=pd.RangeIndex(len(rows)),
        years=roster.tests.years.append(pd.Index(["next"])),
        students=roster.students,
        known=np.arange(len(roster.students)),
        x=fixed.x,
        y=fixed.y,
        teachers=no_links.pop("teacher"),
        groups=no_links,
        warnings=[] if fixed.is_usable.all() else [lacking],
        priors=fixed.priors,
    )


def _last_covariates(roster: Roster, rows: Sittings) -> dict[str, Variable]:
    """In that subject, or else in another."""
    levels, found = roster.fixed.encoding["covariates"], {}
    for name in [name for name in levels if name not in roles_of(roster).values()]:
        if name not in roster.fixed.latest:
            raise DataError(
                f"This fit is from an earlier release, which did not keep the covariate {name!r}. "
                "Fit again.",
                code="not-in-fit",
            )
        table = roster.fixed.latest[name]
        other = table[np.arange(len(table)), np.isfinite(table).argmax(1)]
        found[name] = np.where(np.isnan(table), other[:, None], table)[rows.student, rows.subject]
        if levels[name] is not None:
            codes = np.nan_to_num(found[name], nan=-1).astype(int)
            found[name] = categorical(Coded(codes, pd.Index(levels[name], dtype=object)))
    return found
