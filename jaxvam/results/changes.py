"""What a new fit changes in the ratings of an earlier one: the result of `jaxvam.changes`."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxvam.errors import DataError
from jaxvam.options.rating import LAST, RatingOptions
from jaxvam.results.labels import with_further_labels
from jaxvam.results.ratings.rules import is_of_subject
from jaxvam.results.ratings.tables import ratings
from jaxvam.results.results import Results
from jaxvam.results.summary import paragraph
from jaxvam.results.words import as_shown
from jaxvam.roster.roster import Roster
from jaxvam.tables.ids import match
from jaxvam.tables.table import fold, listing
from jaxvam.tables.years import match_years

FIGURES = ["estimate", "std_error", "level", "n_students"]
# Options that change what a rating means, and not how a file is read or a maximum is found.
MODEL_OPTIONS = (
    "persistence residual reml groups recurring across_subjects lasting baseline slopes prior "
    "needs_prior reliability standardize duplicates missing_scores scale_shares outcome missing "
    "predictors rate"
)
STATUSES = ("stayed", "new", "returned", "gone")
MOST_LISTED = 20


def shown_of_moves(rated: str) -> list[str]:
    """Return the columns that are printed of the ratings that have moved."""
    whose = dict.fromkeys([rated, "school" if rated == "teacher" else "district"])
    return [*whose, "old_level", "new_level", "old_estimate", "new_estimate"]


def require_same_rated(*fits: Results) -> str:
    """Return the word for those whom the fits rate, and refuse fits that differ in that."""
    first, *others = dict.fromkeys(fit.record.roster.options.rated for fit in fits)
    if others:
        raise DataError(
            f"One fit rates {first}s, and another {others[0]}s. Compare fits of one kind.",
            code="not-comparable",
        )
    return first


@dataclass(frozen=True)
class Changes:
    """How the ratings of two fits differ. docs/year.md describes the tables."""

    teachers: pd.DataFrame  # each teacher's rating in both fits
    revisions: pd.DataFrame  # each teacher's ratings in each year that both fits have
    years: pd.DataFrame  # how many levels are revised in each of those years
    notes: list[str]

    def __repr__(self) -> str:
        teachers, years = self.teachers, self.years
        rated = teachers.columns[0]
        change = teachers["level_change"].dropna()
        counts = teachers["status"].value_counts()
        parts = [
            f"Of {len(change):,} {rated}s with a level in both, {(change > 0).sum():,} rose and "
            f"{(change < 0).sum():,} fell. {counts.get('new', 0):,} are new, and "
            f"{counts.get('gone', 0):,} are gone."
        ]
        if len(moved := teachers[teachers["level_change"].fillna(0) != 0]):
            moved = moved.sort_values("level_change", key=abs, ascending=False, kind="stable")
            shown = moved.filter(shown_of_moves(rated)).head(MOST_LISTED)
            more = f"\nand {len(moved) - MOST_LISTED:,} more" if len(moved) > MOST_LISTED else ""
            parts.append(shown.to_string(index=False, float_format="{:.3g}".format) + more)
        for status in ("new", "gone"):
            if names := teachers.loc[teachers["status"] == status, rated].tolist():
                parts.append(paragraph(listing(names, MOST_LISTED), f"{status.title():<6}"))
        parts.append(
            f"In the years that both fits have, {years['n_revised'].sum():,} of "
            f"{years['n_levels'].sum():,} yearly levels are revised."
        )
        if len(years):
            parts.append(years.to_string(index=False, float_format="{:.2f}".format))
        return "\n\n".join([*parts, *map(paragraph, self.notes)])


def _shared_codes(old: Roster, new: Roster) -> dict[str, tuple[pd.Index, Int[np.ndarray, " old"]]]:
    """Return for "teacher" and "year" the labels of both fits, and the old labels' positions.

    The new fit's labels come first, so its codes stay as they are.
    """
    teacher = match(old.teachers.names, new.teachers.names)
    if teacher.max() < 0:
        raise DataError(
            f"The fits have no {new.options.rated} in common: one has "
            f"{listing(old.teachers.names[:3])}, and the other {listing(new.teachers.names[:3])}. "
            "Spell the IDs alike in both.",
            code="not-comparable",
        )
    year = match_years(old.tests.years, new.tests.years)
    if year.max() == len(new.tests.years) - 1 and year[-1] < 0:
        raise DataError(
            f"The old fit goes on to {old.tests.years[-1]}, and the new one ends in "
            f"{new.tests.years[-1]}. Name the earlier fit first.",
            code="not-comparable",
        )
    return {
        "teacher": with_further_labels(
            new.teachers.names, teacher, old.teachers.names[teacher < 0]
        ),
        "year": with_further_labels(new.tests.years, year, old.tests.years[year < 0]),
    }


def _side_by_side(before: pd.DataFrame, after: pd.DataFrame, join: str) -> pd.DataFrame:
    parts = [before[FIGURES].add_prefix("old_"), after[FIGURES].add_prefix("new_")]
    table = pd.concat(parts, axis=1, join=join).sort_index()
    table = table.astype(dict.fromkeys(table.filter(regex="level|n_students"), "Int64"))
    return table.assign(level_change=table["new_level"] - table["old_level"])


def _revisions_by_year(revisions: pd.DataFrame) -> pd.DataFrame:
    """Count each year's levels and those revised, with the median move in old standard errors."""
    shift = revisions["new_estimate"] - revisions["old_estimate"]
    moves = revisions.assign(
        revised=revisions["level_change"].fillna(1) != 0,
        move=shift.abs() / revisions["old_std_error"],
    )
    return moves.groupby("year").agg(
        n_levels=("revised", "size"), n_revised=("revised", "sum"), median_move=("move", "median")
    )


def find_changes(old: Results, new: Results, options: RatingOptions) -> Changes:
    """Set the ratings of two fits side by side, overall and in each year that both have."""
    require_same_rated(old, new)
    shared = _shared_codes(old.record.roster, new.record.roster)

    def both_ratings(by: list[str], wanted: RatingOptions) -> tuple[pd.DataFrame, pd.DataFrame]:
        before, after = (ratings(fit.record, by, wanted) for fit in (old, new))
        old_codes = {key: shared[key][1][before.codes[key]] for key in by}
        return (
            before.table.assign(**old_codes).set_index(by),
            after.table.assign(**after.codes).set_index(by),
        )

    def with_labels(table: pd.DataFrame) -> pd.DataFrame:
        table = table.reset_index()
        labels = {key: shared[key][0][table[key]] for key in shared if key in table}
        return as_shown(new.record.roster, table.assign(**labels))

    before, after = both_ratings(["teacher"], options)
    teachers = _side_by_side(before, after, "outer")
    last_years = both_ratings(["teacher"], replace(options, years=LAST, weights=None))
    was_rated, is_rated = (teachers.index.isin(table.index) for table in last_years)
    is_new = ~teachers.index.isin(shared["teacher"][1])
    status = np.select([was_rated & is_rated, is_new, is_rated, was_rated], STATUSES, "former")
    teachers.insert(0, "status", status)
    for role in ("district", "school"):
        if places := [table[role].astype(object) for table in (after, before) if role in table]:
            teachers.insert(0, role, places[0].combine_first(places[-1]))

    # A year's own rating does not depend on the years' weights, which may be for chosen years only.
    weights = [
        weight for weight in options.weights or () if is_of_subject(new.record.roster, weight)
    ]
    yearly = both_ratings(
        ["teacher", "year"], replace(options, years=None, weights=weights or None)
    )
    revisions = _side_by_side(*yearly, "inner").dropna(how="all", subset=["old_level", "new_level"])
    years = with_labels(_revisions_by_year(revisions))
    return Changes(with_labels(teachers), with_labels(revisions), years, _notes(old, new))


def _settings(fit: Results) -> dict[str, object]:
    """Return what decides the meaning of a fit's ratings, in a form that two fits can compare."""
    roster = fit.record.roster
    where = {
        fold(column): sorted(map(str, conditions))
        for column, conditions in (roster.options.where or {}).items()
        if fold(column) != fold(roster.options.year)  # the years are bound to differ
    }
    has_error = fit.options["error"] is not None
    settings = {name: fit.options[name] for name in MODEL_OPTIONS.split()}
    return settings | {"formula": roster.fixed.formula, "error": has_error, "where": where}


def _notes(old: Results, new: Results) -> list[str]:
    """Say what, apart from the data, may have caused the changes."""
    before, after = _settings(old), _settings(new)
    differences = ", ".join(
        f"{name}= ({before[name]!r}, then {after[name]!r})"
        for name in before
        if before[name] != after[name]
    )
    notes = []
    if differences:
        notes.append(f"The fits differ in {differences}, so not every change is due to the data.")
    for word, fit in (("old", old), ("new", new)):
        if not fit.converged:
            notes.append(f"The {word} fit did not converge.")
    return notes
