"""Ratings, forecasts and left-out effects as tables. docs/ratings.md defines their columns."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxvam.annotations import Label
from jaxvam.data.keys import largest_in_rows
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
from jaxvam.results.ratings.rules import Rules
from jaxvam.results.ratings.scales import pooling_warnings
from jaxvam.results.ratings.spoilt import require_fair_to_rate
from jaxvam.results.ratings.weights import Pools, Scored, Selection
from jaxvam.results.record import FitRecord
from jaxvam.results.words import reworded
from jaxvam.roster.roster import TEACHER, Roster
from jaxvam.solvers.cg.accuracy import WORST_STD_ERROR

GROWTH_SIZE = "growth_effect_size"  # an estimate in deviations of the students' growth
COLUMNS = (*INTERVAL, *INTEGRATED, EFFECT_SIZE, "index", "level", "n_students", "fte", "n_years")
MOST_IN_MINORITY = 0.25  # above this `minority_share`, a grouping is of traits and not of places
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
    scored: Scored  # only the links with a score
    pools: Pools  # of `overall`
    schools: Rated | None = None  # by `keys.place_key`
    common: Rated | None = None  # the schools' or places' own effects, if they are among `groups=`
    forecast: Rated | None = None
    schools_last_year: Rated | None = None  # as `schools`, in the last year alone
    districts: Rated | None = None  # if they are not what `schools` holds
    districts_last_year: Rated | None = None


class _Draft(NamedTuple):
    """A table whose rows and weights are known, and whose figures are still to be worked out."""

    name: str  # under which `FitRecord.summed` may hold its figures
    codes: Columns
    sums: Sums
    points: Float[np.ndarray, " rows"]  # the score points that an effect of 1 is worth
    pools: Pools | None = None  # None for forecasts, which have no counts and no levels

    def stored(self, record: FitRecord) -> Summed | None:
        return stored_figures(record, self.name, np.diff(self.sums.effects.indptr) > 0)


def stored_name(by: Sequence[str], chosen: Selection, rules: Rules | None = None) -> str:
    """Return the name under which `FitRecord.summed`, and so a saved fit, holds these ratings."""
    parts = [f"{axis} {'+'.join(map(str, codes))}" for axis, codes in chosen.items()]
    for axis, values in ({} if rules is None else rules.weights_within(by)).items():
        parts.append(f"{axis} weights {'+'.join(map(str, values.tolist()))}")
    return " ".join([",".join(by), *parts])


def stored_figures(
    record: FitRecord, name: str, is_rated: Bool[np.ndarray, " rows"]
) -> Summed | None:
    """Return the figures that the record holds for a table with these rows, if it has any.

    They are matched by the rows that are rated, since a saved fit may lack some of the others.
    """
    stored = record.summed.get(name)
    if stored is None or len(stored.estimate) == len(is_rated):
        return stored
    rated = np.flatnonzero((stored.variance > 0) | (stored.estimate != 0))
    if not 0 < len(rated) == is_rated.sum():
        return None
    return rows_of(stored, rated[is_rated.cumsum() - 1])  # what an unrated row gets is never shown


def rows_of(summed: Summed, rows: Int[np.ndarray, " rows"]) -> Summed:
    integrated = None if summed.integrated is None else summed.integrated[:, rows]
    return Summed(summed.estimate[rows], summed.variance[rows], integrated, summed.error)


def _draft_ratings(
    record: FitRecord, scored: Scored, by: Sequence[str], chosen: Selection
) -> _Draft:
    pools = weights.pool(record, scored, by)
    name = stored_name(by, chosen, scored.rules)
    return _Draft(name, pools.codes, Sums(pools.weights), pools.points, pools)


def _draft_common(record: FitRecord, draft: _Draft) -> _Draft | None:
    """Return the draft of the groups' own effects, if the ratings are by one of `groups=`."""
    for column in record.roster.groups if len(draft.codes) == 1 and draft.pools else ():
        if keys.is_same(record.roster, column, *draft.codes):
            assert draft.pools is not None
            sums = Sums(weights.group_effect_weights(record, draft.pools, column))
            return draft._replace(name=f"common to {draft.name}", sums=sums)
    return None


def _with_common(rated: Rated, common: Rated) -> Rated:
    """Return groups' ratings with the figures of their own effects in further columns."""
    columns = common.table[list(INTERVAL)].add_prefix("common_")
    return rated._replace(table=rated.table.join(columns))


def _require_valid_keys(roster: Roster, by: list[str], scored: Scored) -> None:
    for position, key in enumerate(by):
        keys.labels_of(roster, str(key))
        if key in by[:position] or key in COLUMNS:
            raise DataError(
                f"by= would give the table two columns {key!r}. Name each once, or rename the "
                "grouping.",
                code="bad-option",
            )
        may_split = TEACHER in by and key in roster.groups and not keys.is_place(roster, key)
        if may_split and weights.minority_share(roster, scored, key) > MOST_IN_MINORITY:
            remedy = f"Take it out of groups=; and {keys.subgroup_advice(key)}"
            if key == roster.options.section:
                remedy = "What sets a section apart is in group_effects"
            text = (
                f"The grouping {key!r} splits the classes, and a teacher has one effect for all of "
                f"a class: each part, however small, would get the whole class's rating. {remedy}."
            )
            raise DataError(reworded(roster, text), code="unsuitable-model")


def withheld_levels(roster: Roster) -> list[Message]:
    """Return the message that says why no rating has a level, if that is so."""
    return [note for note in roster.notes if note.code == "unlike-classes"]


def rating_columns(
    roster: Roster, figures: Columns, pools: Pools, options: RatingOptions
) -> dict[str, Any]:
    """Add the index, the level and the counts to ratings' figures, and blank those not to be shown.

    The last column, "reason", says why a row lacks its figures or its level.
    """
    reason = pools.reasons(options.min_students)
    is_shown = reason == ""
    has_level = is_shown & (not withheld_levels(roster))
    reason[is_shown & ~has_level] = NO_LEVEL
    index = ratio_to_error(figures)
    level = 1 + np.digitize(index, options.level_cuts)
    if (deviations := pools.links.rules.growth_deviations) is not None:
        size = figures["estimate"] / pools.points / pools.mean(deviations)
        figures = figures | {GROWTH_SIZE: size}
        is_small = abs(size) < (options.min_effect or 0)
        level = np.where(is_small, level.clip(2, len(options.level_cuts)), level)
    shown = {name: np.where(is_shown, values, np.nan) for name, values in figures.items()}
    return {
        **{name: shown.pop(name) for name in INTERVAL},
        "index": np.where(is_shown, index, np.nan),
        "level": level if has_level.all() else pd.arrays.IntegerArray(level, ~has_level),
        **pools.counts,
        **shown,
        "reason": reason,
    }


def _key_columns(roster: Roster, codes: Columns) -> dict[str, Any]:
    return {key: labelled(keys.labels_of(roster, key), codes[key]) for key in codes}


def _finish(record: FitRecord, draft: _Draft, options: RatingOptions) -> Rated:
    """Return a draft's table, with the figures that the record holds, or else by new solves."""
    roster = record.roster
    summed = draft.stored(record) or record.posterior.of(draft.sums)[0]
    figures = effect_columns(roster.tests, summed, draft.points)
    warnings = []
    if draft.pools is not None:
        figures = rating_columns(roster, figures, draft.pools, options)
        warnings = pooling_warnings(roster, draft.pools.tests) + withheld_levels(roster)
    if summed.error > WORST_STD_ERROR:
        text = (
            "The CG solver's Monte Carlo error is large for ratings: a standard error may be "
            f"off by {summed.error:.0%}. Use solver='cholmod' or solver='dense'."
        )
        warnings.append(Message("monte-carlo-error", text))
    warnings += keys.subgroup_warnings(roster, list(draft.codes))
    labels = _key_columns(roster, draft.codes)
    # The keys come first, and no other column may overwrite one.
    return Rated(pd.DataFrame(labels | figures | labels), draft.codes, warnings)


def last_taught(roster: Roster) -> Int[np.ndarray, " teachers"]:
    """Return each teacher's last year with any student, scored or not."""
    years = np.zeros(len(roster.teachers.names), np.int32)
    np.maximum.at(years, roster.teachers.member, roster.teachers.year)
    return years


def _finish_with_whereabouts(record: FitRecord, draft: _Draft, options: RatingOptions) -> Rated:
    """Return a draft's table, and in it each teacher's school, district and last year."""
    roster, pools = record.roster, draft.pools
    rated = _finish(record, draft, options)
    if pools is None or TEACHER not in draft.codes:
        return rated
    columns = {}
    for role, place in keys.place_keys(roster).items():
        if not any(keys.is_same(roster, key, place) for key in draft.codes):
            code = largest_in_rows(weights.last_groups(roster, pools, place))
            columns[role] = labelled(keys.labels_of(roster, place), code)
    if "year" not in draft.codes:
        columns["last_year"] = roster.tests.years[last_taught(roster)[draft.codes[TEACHER]]]
    columns = {name: values for name, values in columns.items() if name not in draft.codes}
    return rated._replace(table=rated.table.assign(**columns))


def _draft_asked(record: FitRecord, by: str | Sequence[str], options: RatingOptions) -> _Draft:
    """Return the draft of the ratings that a user asks for, or refuse them."""
    scored, chosen = weights.selected_links(record, options)
    by = listed("by", by)
    _require_valid_keys(record.roster, by, scored)
    return _draft_ratings(record, scored, by, chosen)


def rating_rows(
    record: FitRecord, by: Sequence[str], options: RatingOptions
) -> tuple[Rated, Pools]:
    """Return the key columns and the warnings of `ratings`, and what each of its rows pools."""
    roster = record.roster
    pools = _draft_asked(record, by, options).pools
    assert pools is not None
    warnings = pooling_warnings(roster, pools.tests) + withheld_levels(roster)
    warnings += keys.subgroup_warnings(roster, list(pools.codes))
    return Rated(pd.DataFrame(_key_columns(roster, pools.codes)), pools.codes, warnings), pools


def ratings(record: FitRecord, by: str | Sequence[str], options: RatingOptions) -> Rated:
    """Return the table of `Fit.ratings`, for the package's own keys."""
    draft = _draft_asked(record, by, options)
    rated = _finish_with_whereabouts(record, draft, options)
    common = _draft_common(record, draft)
    return rated if common is None else _with_common(rated, _finish(record, common, options))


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
    return _finish_forecast(record, _Draft("forecast", *lasting.forecast_sums(record)))


def coming_year_label(roster: Roster) -> Label:
    """Return the label of the year after the last tests, such as 2024-25 after 2023-24."""
    years = roster.tests.years
    if roster.last_tested + 1 < len(years):
        return years[roster.last_tested + 1]
    last = years[roster.last_tested]
    if years.dtype.kind in "iuf":
        start, end = divmod(last, 10_000)
        return last + (10_001 if start > 0 and end == start + 1 else 1)  # as in 20232024
    numbers = re.findall(r"\d+", str(last))
    if not 0 < len(numbers) <= 2:  # such as a word, or a date
        return f"after {last}"
    return re.sub(r"\d+", lambda digits: str(int(digits[0]) + 1).zfill(len(digits[0])), str(last))


def _finish_forecast(record: FitRecord, draft: _Draft) -> Rated:
    """Return the forecasts with their year."""
    rated = _finish(record, draft, RatingOptions())
    return rated._replace(table=rated.table.assign(year=coming_year_label(record.roster)))


def without_leavers(roster: Roster, forecast: Rated) -> Rated:
    """Return the forecasts of those who still had students in the last year with tests."""
    table, codes, warnings = forecast
    is_present = last_taught(roster)[codes[TEACHER]] >= roster.last_tested
    table = table[is_present].reset_index(drop=True)
    return Rated(table, {key: values[is_present] for key, values in codes.items()}, warnings)


def _draft_standard(record: FitRecord, scored: Scored, chosen: Selection) -> dict[str, _Draft]:
    """Return a draft for each table of `Standard` that this fit has, by the name of its field."""
    roster, tests = record.roster, record.roster.tests
    by_subject = [TEACHER] if tests.subjects is None else [TEACHER, "subject"]
    by_grade = by_subject if tests.grades is None else [*by_subject, "grade"]
    last = chosen | {"year": [int(scored.year[scored.has_score].max(initial=0))]}
    in_last_year = scored.take(weights.among(scored, last))
    overall = _draft_ratings(record, scored, [TEACHER], chosen)
    drafts = {"overall": overall, "by_grade": overall}
    if by_grade != [TEACHER]:
        drafts["by_grade"] = _draft_ratings(record, scored, by_grade, chosen)
    drafts["by_year"] = _draft_ratings(record, scored, [*by_subject, "year"], chosen)
    drafts["last_year"] = _draft_ratings(record, in_last_year, [TEACHER], last)
    place = keys.place_key(roster)
    district = None if place == roster.options.district else keys.place_keys(roster).get("district")
    roles = {column: role for role, column in roster.options.places.items()}
    for name, column in {"schools": place, "districts": district}.items():
        if column is not None:
            key = column if column in roster.groups else roles[column]
            drafts[name] = _draft_ratings(record, scored, [key], chosen)
            drafts[f"{name}_last_year"] = _draft_ratings(record, in_last_year, [key], last)
    if place is not None and (common := _draft_common(record, drafts["schools"])):
        drafts["common"] = common
    if record.model.lasting:
        drafts["forecast"] = _Draft("forecast", *lasting.forecast_sums(record))
    return drafts


def standard(record: FitRecord, options: RatingOptions) -> Standard:
    """Return the usual tables. They share their solves, and the record keeps their figures."""
    scored, chosen = weights.selected_links(record, options)
    drafts = _draft_standard(record, scored, chosen)
    if record.model.lasting:
        lasting.left_out(record)  # the report's checks need it, and a saved fit should have it
    missing = {draft.name: draft.sums for draft in drafts.values() if not draft.stored(record)}
    if missing:
        record.summed.update(zip(missing, record.posterior.of(*missing.values()), strict=True))
    fields: dict[str, Any] = {"scored": scored.take(scored.has_score)}
    if "forecast" in drafts:
        fields["forecast"] = _finish_forecast(record, drafts.pop("forecast"))
    for name, draft in drafts.items():
        finish = _finish_with_whereabouts if name in ("overall", "last_year") else _finish
        fields[name] = finish(record, draft, options)
    if "common" in fields:
        fields["schools"] = _with_common(fields["schools"], fields["common"])
    overall_pools = drafts["overall"].pools
    assert overall_pools is not None
    return Standard(pools=overall_pools, **fields)
