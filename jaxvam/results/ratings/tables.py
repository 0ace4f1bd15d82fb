"""Ratings, forecasts and left-out effects as tables. docs/ratings.md defines their columns."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxvam.errors import DataError, Message
from jaxvam.inference.findings import Summed, Sums
from jaxvam.options.rating import RatingOptions, listed
from jaxvam.results.contrasts import (
    EFFECT_SIZE,
    INTEGRATED,
    INTERVAL,
    Columns,
    effect_columns,
    ratio_to_error,
)
from jaxvam.results.effects import NUMBER, POINTS, addressed_effects
from jaxvam.results.labels import labelled
from jaxvam.results.ratings import keys, lasting, weights
from jaxvam.results.ratings.scales import pooling_warnings
from jaxvam.results.ratings.spoilt import require_fair_to_rate
from jaxvam.results.ratings.weights import Pools, Scored, Selection
from jaxvam.results.record import FitRecord
from jaxvam.roster.roster import TEACHER, Roster
from jaxvam.solvers.cg.accuracy import WORST_STD_ERROR

COLUMNS = (*INTERVAL, *INTEGRATED, EFFECT_SIZE, "index", "level", "n_students", "fte", "n_years")
MOST_IN_MINORITY = 0.25  # above this `minority_share`, a grouping is of traits and not of places
NO_PAST = (
    "most of the students have no earlier score, so their growth cannot be told from where they "
    "began"
)
NO_LEVEL = "there is no level, because classes did not begin alike"


class Rated(NamedTuple):
    """A table, with the codes behind its key columns and the warnings that go with it."""

    table: pd.DataFrame
    codes: Columns
    warnings: list[Message]


class Standard(NamedTuple):
    """The tables that the command writes and the report shows."""

    overall: Rated  # by teacher
    by_grade: Rated  # by teacher, subject and grade
    by_year: Rated  # by teacher, subject and year
    last_year: Rated  # by teacher, in the last year alone
    scored: Scored
    pools: Pools  # of `overall`
    schools: Rated | None = None  # by `keys.place_key`
    common: Rated | None = None  # the schools' or places' own effects, if they are among `groups=`
    forecast: Rated | None = None


class _Draft(NamedTuple):
    """A table whose rows and weights are known, and whose figures are still to be worked out."""

    name: str  # under which `FitRecord.summed` may hold its figures
    codes: Columns
    sums: Sums
    points: Float[np.ndarray, " rows"]  # the score points that an effect of 1 is worth
    pools: Pools | None = None  # None for forecasts, which have no counts and no levels


def stored_name(by: Sequence[str], chosen: Selection) -> str:
    """Return the name under which `FitRecord.summed`, and so a saved fit, holds these ratings."""
    parts = (f"{axis} {'+'.join(map(str, codes))}" for axis, codes in chosen.items())
    return " ".join([",".join(by), *parts])


def _draft_ratings(
    record: FitRecord, scored: Scored, by: Sequence[str], chosen: Selection
) -> _Draft:
    pools = weights.pool(record, scored, by)
    return _Draft(stored_name(by, chosen), pools.codes, Sums(pools.weights), pools.points, pools)


def _require_valid_keys(roster: Roster, by: list[str], scored: Scored) -> None:
    for position, key in enumerate(by):
        keys.labels_of(roster, str(key))
        if key in by[:position] or key in COLUMNS:
            raise DataError(
                f"by= would give the table two columns {key!r}. Name each once, or rename the "
                "grouping.",
                code="bad-option",
            )
        may_split = TEACHER in by and key in roster.groups and not keys.is_school(roster, key)
        if may_split and weights.minority_share(roster, scored, key) > MOST_IN_MINORITY:
            raise DataError(
                f"The grouping {key!r} splits the classes, and a teacher has one effect for all of "
                "a class: each part, however small, would get the whole class's rating. Take it "
                f"out of groups=; and {keys.subgroup_advice(key)}.",
                code="unsuitable-model",
            )


def withheld_levels(roster: Roster) -> list[Message]:
    """Return the message that says why no rating has a level, if that is so."""
    return [note for note in roster.notes if note.code == "unlike-classes"]


def rating_columns(
    roster: Roster, figures: Columns, counts: Columns, options: RatingOptions
) -> dict[str, Any]:
    """Add the index, the level and the counts to ratings' figures, and blank those not to be shown.

    The last column, "reason", says why a row lacks its figures or its level.
    """
    is_rated = counts["fte"] > 0
    is_shown = is_rated & (counts["n_students"] >= options.min_students)
    has_level = is_shown & (not withheld_levels(roster))
    index = ratio_to_error(figures)
    level = 1 + np.digitize(index, options.level_cuts)
    too_few = f"it rests on fewer than {options.min_students} scored students"
    reasons = np.array([NO_PAST, too_few, NO_LEVEL, ""], object)
    shown = {name: np.where(is_shown, values, np.nan) for name, values in figures.items()}
    return {
        **{name: shown.pop(name) for name in INTERVAL},
        "index": np.where(is_shown, index, np.nan),
        "level": level if has_level.all() else pd.arrays.IntegerArray(level, ~has_level),
        **counts,
        **shown,
        "reason": reasons[np.sum([is_rated, is_shown, has_level], axis=0)],
    }


def _finish(record: FitRecord, draft: _Draft, options: RatingOptions) -> Rated:
    """Return a draft's table, with the figures that the record holds, or else by new solves."""
    roster = record.roster
    summed: Summed = record.summed.get(draft.name) or record.posterior.of(draft.sums)[0]
    figures = effect_columns(roster.tests, summed, draft.points)
    warnings = []
    if draft.pools is not None:
        figures = rating_columns(roster, figures, draft.pools.counts, options)
        warnings = pooling_warnings(roster, draft.pools.tests) + withheld_levels(roster)
    if summed.error > WORST_STD_ERROR:
        text = (
            "The CG solver's Monte Carlo error is large for ratings: a standard error may be "
            f"off by {summed.error:.0%}. Use solver='cholmod' or solver='dense'."
        )
        warnings.append(Message("monte-carlo-error", text))
    warnings += keys.subgroup_warnings(roster, list(draft.codes))
    labels = {key: labelled(keys.labels_of(roster, key), draft.codes[key]) for key in draft.codes}
    # The keys come first, and no other column may overwrite one.
    return Rated(pd.DataFrame(labels | figures | labels), draft.codes, warnings)


def _finish_with_whereabouts(record: FitRecord, draft: _Draft, options: RatingOptions) -> Rated:
    """Return a draft's table, and in it where and when each teacher last had scored students."""
    roster, pools = record.roster, draft.pools
    rated = _finish(record, draft, options)
    if pools is None or TEACHER not in draft.codes:
        return rated
    columns = {}
    school_key = roster.options.school_key
    if school_key is not None and not any(keys.is_school(roster, key) for key in draft.codes):
        by_school = weights.last_groups(roster, pools, school_key)
        school = np.where(np.diff(by_school.indptr) > 0, np.ravel(by_school.argmax(1)), -1)
        columns["school"] = labelled(keys.labels_of(roster, school_key), school)
    if "year" not in draft.codes:
        columns["last_year"] = roster.tests.years[weights.last_years(pools)]
    columns = {name: values for name, values in columns.items() if name not in draft.codes}
    return rated._replace(table=rated.table.assign(**columns))


def ratings(record: FitRecord, by: str | Sequence[str], options: RatingOptions) -> Rated:
    """Return the table of `Fit.ratings`."""
    scored, chosen = weights.selected_links(record, options)
    by = listed("by", by)
    _require_valid_keys(record.roster, by, scored)
    return _finish_with_whereabouts(record, _draft_ratings(record, scored, by, chosen), options)


def _require_lasting(record: FitRecord, what: str) -> None:
    if not record.model.lasting:
        raise DataError(
            f"{what} needs the part of an effect that lasts from year to year. Fit with "
            "lasting=True or lasting='drift'.",
            code="not-in-fit",
        )


def left_out_table(record: FitRecord) -> pd.DataFrame:
    """Return the table of `Fit.left_out`."""
    _require_lasting(record, "A left-out effect")
    rows = addressed_effects(record, TEACHER)
    rows = rows[(rows["years_since"] == 0) & (record.rates_baseline | ~rows["baseline"])]
    left_out = lasting.left_out(record)
    table = rows.filter([TEACHER, "year", "grade", "subject"]).assign(
        estimate=left_out.estimate[rows[NUMBER]] * rows[POINTS],
        std_error=np.sqrt(left_out.variance[rows[NUMBER]]) * rows[POINTS],
    )
    return table.reset_index(drop=True)


def forecast(record: FitRecord) -> Rated:
    """Return the table of `Fit.forecast`."""
    _require_lasting(record, "A forecast")
    require_fair_to_rate(record)
    return _finish(record, _Draft("forecast", *lasting.forecast_sums(record)), RatingOptions())


def _draft_standard(record: FitRecord, scored: Scored, chosen: Selection) -> dict[str, _Draft]:
    """Return a draft for each table of `Standard` that this fit has, by the name of its field."""
    roster, tests = record.roster, record.roster.tests
    by_subject = [TEACHER] if tests.subjects is None else [TEACHER, "subject"]
    by_grade = by_subject if tests.grades is None else [*by_subject, "grade"]
    last = chosen | {"year": [int(scored.year.max(initial=0))]}
    overall = _draft_ratings(record, scored, [TEACHER], chosen)
    drafts = {"overall": overall, "by_grade": overall}
    if by_grade != [TEACHER]:
        drafts["by_grade"] = _draft_ratings(record, scored, by_grade, chosen)
    drafts["by_year"] = _draft_ratings(record, scored, [*by_subject, "year"], chosen)
    drafts["last_year"] = _draft_ratings(
        record, scored.take(weights.among(scored, last)), [TEACHER], last
    )
    if (place := keys.place_key(roster)) is not None:
        key = "school" if roster.schools is keys.groupings(roster)[place] else place
        drafts["schools"] = schools = _draft_ratings(record, scored, [key], chosen)
        if place in roster.groups and schools.pools is not None:
            sums = Sums(weights.group_effect_weights(record, schools.pools, place))
            drafts["common"] = schools._replace(name=f"common to {schools.name}", sums=sums)
    if record.model.lasting:
        drafts["forecast"] = _Draft("forecast", *lasting.forecast_sums(record))
    return drafts


def standard(record: FitRecord, options: RatingOptions) -> Standard:
    """Return the usual tables. They share their solves, and the record keeps their figures."""
    scored, chosen = weights.selected_links(record, options)
    drafts = _draft_standard(record, scored, chosen)
    if record.model.lasting:
        lasting.left_out(record)  # the report's checks need it, and a saved fit should have it
    missing = {
        draft.name: draft.sums for draft in drafts.values() if draft.name not in record.summed
    }
    if missing:
        record.summed.update(zip(missing, record.posterior.of(*missing.values()), strict=True))
    fields: dict[str, Any] = {"scored": scored, "pools": drafts["overall"].pools}
    for name, draft in drafts.items():
        finish = _finish_with_whereabouts if name in ("overall", "last_year") else _finish
        fields[name] = finish(record, draft, options)
    return Standard(**fields)
