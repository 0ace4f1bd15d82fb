"""From a user's input to a finished roster, by way of the model's family."""

import hashlib
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxvam.annotations import Source
from jaxvam.data.fixed_columns import FixedColumns
from jaxvam.errors import DataError
from jaxvam.families.building import family_of
from jaxvam.families.defaults import (
    for_ratings_model,
    suits_ratings_model,
    with_rated_column,
    with_usual_columns,
)
from jaxvam.options.overruling import FAULTS, MENDS, needless, refusal, withholding_ratings
from jaxvam.options.reading import ReadOptions
from jaxvam.roster.attendance import find_attendance
from jaxvam.roster.build import Rows, read_input
from jaxvam.roster.describe import describe_survey
from jaxvam.roster.formula.covariates import as_floats
from jaxvam.roster.formula.encoding import non_key_covariates
from jaxvam.roster.formula.parse import read_formula
from jaxvam.roster.guards.review import review
from jaxvam.roster.opening import open_tables, read_keyed_rows
from jaxvam.roster.outcome import find_outcomes, outcome_formula
from jaxvam.roster.roster import Roster, Survey, Trait
from jaxvam.roster.sections import with_telling_sections
from jaxvam.tables.file_options import check_file_options
from jaxvam.tables.table import Table


def read_roster(
    data: Source, links: Source | None, options: ReadOptions, is_left_to_data: bool = False
) -> Roster:
    """Read and check a roster. `data` and `links` are pandas or Polars frames, or paths.

    This opens the tables, builds the roster and its X, runs the guards, and gathers the messages.
    If the model `is_left_to_data`, the roster's options say what was taken from the data.
    """
    formula = read_formula(options)
    of_outcome = outcome_formula(options)
    tables = open_tables(data, links, formula.responses, options)
    table = tables[0]
    if is_left_to_data:
        options = with_usual_columns(options, tables)
    options = with_rated_column(options, tables)
    keyed = read_keyed_rows(tables, formula, options)
    is_for_ratings = is_left_to_data and suits_ratings_model(options, keyed)
    if is_for_ratings:
        options = for_ratings_model(options, table, formula)
    if is_left_to_data:
        formula = read_formula(options, with_test_means=is_for_ratings)
    reading = read_input(tables, keyed, formula, of_outcome, options, is_for_ratings)
    del keyed  # in a state, it is as large as the roster
    reading = reading._replace(roster=with_telling_sections(reading.roster, table.notes))
    survey = review(reading)
    # A joint model that the call names may be wanted for its variances. It loses only its ratings.
    is_strict = is_left_to_data or options.prior is not None
    if is_strict:
        _refuse_faults(tables, reading.roster, survey)

    if options.score is None:
        roster = _without_scores(reading.roster)
    else:
        roster = family_of(options).with_fixed_effects(reading)
    if options.outcome is not None:
        roster = replace(roster, events=find_outcomes(roster, reading.rows, of_outcome))
    elif options.event is not None:
        roster = replace(roster, events=find_attendance(roster, reading))
    table.note_unused_columns()
    check_file_options(tables, options)
    digest = "".join(table.digest() for table in tables)
    if links is not None:
        digest = hashlib.sha256(digest.encode()).hexdigest()
    notes = [note for table in tables for note in table.notes]
    # A joint model adds up the effects of teachers who each claim a whole year, and rates them.
    faults = [code for code in FAULTS if code != "shares-over-one" or code in options.accept]
    warnings = [
        withholding_ratings(warning, options.accept) if warning.code in faults else warning
        for table in tables
        for warning in table.warnings
    ]
    return replace(
        roster,
        origin=replace(roster.origin, digest=digest),
        fixed=replace(roster.fixed, latest=_latest_covariates(roster, reading.rows)),
        notes=notes,
        warnings=warnings + needless(options.accept, FAULTS + MENDS, warnings),
        survey=survey,
    )


def _refuse_faults(tables: list[Table], roster: Roster, survey: Survey) -> None:
    """Refuse the first fault that the guards have found, unless `accept=` overrules it."""
    found = [warning for table in tables for warning in table.warnings if warning.code in FAULTS]
    if refused := [fault for fault in found if fault.code not in roster.options.accept]:
        error = refusal(min(refused, key=lambda fault: FAULTS.index(fault.code)))
        error.survey = describe_survey(roster, survey)
        raise error


def _latest_covariates(roster: Roster, rows: Rows) -> dict[str, np.ndarray]:
    """Return each student's latest value of each covariate in each subject, scored or not."""
    cells = rows.cells
    latest = {}
    for name, levels in non_key_covariates(roster.fixed.encoding).items():
        column = rows.variables[name].values
        if levels is not None:
            column = column.set_categories(pd.Index(levels, dtype=object))
        values = as_floats(column)
        known = np.flatnonzero(cells.placed & np.isfinite(values))
        known = known[np.lexsort((values[known], cells.year.codes[known]))]
        student, _, subject = cells.split(cells.number()[known])
        latest[name] = np.full((len(roster.students), roster.tests.n_subjects), np.nan)
        latest[name][student, subject] = values[known]  # the last to be written stays
    return latest


def _without_scores(roster: Roster) -> Roster:
    """Drop the stand-ins for scores, by which the rows were placed under `score=None`."""
    origin = roster.origin
    n_left_out = sum(n for fate, n in origin.accounting.items() if "where=" in fate)
    fates = {"read": len(origin.rows) - n_left_out, "left out by where=": n_left_out}
    origin = replace(
        origin,
        row_score=np.full(len(origin.rows), -1),
        accounting={fate: n for fate, n in fates.items() if n},
        unused=None,
    )
    fixed = replace(roster.fixed, x=FixedColumns.from_entries(0, []))
    observations = roster.observations.take(slice(0))
    return replace(roster, observations=observations, fixed=fixed, origin=origin, traits={})


def find_traits(
    roster: Roster, names: tuple[str, ...], sources: tuple[Source, Source | None] | None
) -> dict[str, Trait]:
    """Return the named traits. Any that the roster lacks are read from its data and links again."""
    if not (lacking := [name for name in names if name not in roster.traits]):
        return {name: roster.traits[name] for name in names}
    if sources is not None:
        options = replace(roster.options, compare_by=names)
        again = read_roster(*sources, options, roster.is_for_ratings)
        then, now = roster.scores, again.scores
        if np.array_equal(then.y, now.y) and np.array_equal(then.student, now.student):
            return again.traits
    cause = "a saved fit has no others" if sources is None else "its input has changed since"
    raise DataError(
        f"The fit did not keep the column {lacking[0]!r}, and {cause}. Fit again with "
        f"compare_by={list(names)!r}.",
        code="not-in-fit",
    )
