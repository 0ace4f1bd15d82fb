"""Ratings and forecasts as tables. docs/ratings.md defines them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxvam.errors import DataError, Message
from jaxvam.inference.findings import Summed, Sums
from jaxvam.options.rating import RatingOptions, listed
from jaxvam.results.contrasts import INTEGRATED, INTERVAL, integrated_columns, interval
from jaxvam.results.effects import EFFECT_SIZE, NUMBER, POINTS, addressed_effects
from jaxvam.results.ratings.keys import (
    groupings,
    is_school,
    labelled,
    labels_of,
    place_key,
    subgroup_advice,
    subgroup_warnings,
)
from jaxvam.results.ratings.lasting import forecasts, left_out
from jaxvam.results.ratings.scales import pooling_warnings
from jaxvam.results.ratings.spoilt import require_fair_to_rate
from jaxvam.results.ratings.weights import (
    Pools,
    Scored,
    among,
    common_weights,
    last_groups,
    last_years,
    minority_share,
    pool,
    selected,
)
from jaxvam.results.record import Record
from jaxvam.roster.roster import Roster
from jaxvam.solvers.cg.accuracy import WORST_STD_ERROR

COLUMNS = (*INTERVAL, *INTEGRATED, EFFECT_SIZE, "index", "level", "n_students", "fte", "n_years")
MIXED = 0.25  # see `minority_share`. Above it, a grouping is of traits, and not of places
NO_PAST = (
    "most of the students have no earlier score, so their growth cannot be told from where they "
    "began"
)
NO_LEVEL = "there is no level, because classes did not begin alike"


class Rated(NamedTuple):
    table: pd.DataFrame
    codes: dict[str, np.ndarray]  # of its keys
    warnings: list[Message]


class Standard(NamedTuple):
    """What the command and the report give."""

    overall: Rated
    by_grade: Rated  # and by subject
    by_year: Rated  # and by subject
    forecast: Rated | None
    last_year: Rated
    schools: Rated | None  # by `place_key`
    common: Rated | None  # to each of those, if they are in the model
    scored: Scored
    pools: Pools  # of `overall`


def _keys(record: Record, by: str | Sequence[str], scored: Scored) -> list[str]:
    roster, keys = record.roster, listed("by", by)
    for position, key in enumerate(keys):
        labels_of(roster, str(key))
        if key in keys[:position] or key in COLUMNS:
            raise DataError(
                f"by= would give the table two columns {key!r}. Name each once, or rename the "
                "grouping.",
                code="bad-option",
            )
        is_within = "teacher" in keys and key in roster.groups and not is_school(roster, key)
        if is_within and minority_share(roster, scored, key) > MIXED:
            raise DataError(
                f"The grouping {key!r} splits the classes, and a teacher has one effect for all of "
                "a class: each part, however small, would get the whole class's rating. Take it "
                f"out of groups=; and {subgroup_advice(key)}.",
                code="unsuitable-model",
            )
    return keys


def withheld_levels(roster: Roster) -> list[Message]:
    """Return the message that says why no rating has a level, if that is so."""
    return [note for note in roster.notes if note.code == "unlike-classes"]


def figures(
    roster: Roster,
    summed: Summed,
    points: Float[np.ndarray, " rows"],
    counts: dict[str, np.ndarray] | None,
    options: RatingOptions,
) -> dict[str, Any]:
    """Return the columns after the keys. Only what has `counts` is a rating, with a level.

    `points` has what an effect of 1 is worth in each row.
    """
    effect_size, summed = summed.estimate, summed.times(points)
    is_rated = is_shown = np.ones(len(summed.estimate), bool)
    if counts is not None:
        is_rated = counts["fte"] > 0
        is_shown = is_rated & (counts["n_students"] >= options.min_students)
    blank = np.where(is_shown, 0.0, np.nan)
    columns: dict[str, Any] = interval(summed.estimate + blank, np.sqrt(summed.variance) + blank)
    if counts is not None:
        with np.errstate(invalid="ignore", divide="ignore"):
            index = np.nan_to_num(summed.estimate / np.sqrt(summed.variance))
        level = 1 + np.digitize(index, options.level_cuts)
        has_level = is_shown & (not withheld_levels(roster))
        level = level if has_level.all() else pd.arrays.IntegerArray(level, ~has_level)
        columns |= {"index": index + blank, "level": level} | counts
    columns |= {name: each + blank for name, each in integrated_columns(summed.integrated).items()}
    if roster.is_for_ratings:
        columns[EFFECT_SIZE] = effect_size + blank
    if counts is not None:
        too_few = f"it rests on fewer than {options.min_students} scored students"
        reasons = np.array([NO_PAST, too_few, NO_LEVEL, ""], object)
        columns["reason"] = reasons[1 * is_rated + is_shown + has_level]
    return columns


def _table(
    record: Record,
    codes: dict[str, np.ndarray],
    summed: Summed,
    points: Float[np.ndarray, " rows"],
    pools: Pools | None,
    options: RatingOptions,
) -> Rated:
    roster = record.roster
    keys = {key: labelled(labels_of(roster, key), each) for key, each in codes.items()}
    columns = keys | figures(roster, summed, points, pools and pools.counts, options) | keys
    warnings = (
        [] if pools is None else pooling_warnings(roster, pools.tests) + withheld_levels(roster)
    )
    if summed.error > WORST_STD_ERROR:
        warnings.append(
            Message(
                "monte-carlo-error",
                "The CG solver's Monte Carlo error is large for ratings: a standard error may be "
                f"off by {summed.error:.0%}. Use solver='cholmod' or solver='dense'.",
            )
        )
    return Rated(pd.DataFrame(columns), codes, warnings + subgroup_warnings(roster, list(codes)))


def _with_whereabouts(roster: Roster, rated: Rated, pools: Pools) -> Rated:
    """Where and when a teacher last had scored students."""
    found, key = {}, roster.options.school_key
    if "teacher" not in rated.codes:
        return rated
    if key is not None and not any(is_school(roster, each) for each in rated.codes):
        weights = last_groups(roster, pools, key)
        main = np.where(np.diff(weights.indptr) > 0, np.ravel(weights.argmax(1)), -1)
        found["school"] = labelled(labels_of(roster, key), main)
    if "year" not in rated.codes:
        found["last_year"] = roster.tests.years[last_years(pools)]
    found = {name: column for name, column in found.items() if name not in rated.codes}
    return rated._replace(table=rated.table.assign(**found))


def stored_name(keys: Sequence[str], chosen: dict[str, list[int]]) -> str:
    """In `Record.summed`."""
    parts = (f"{role} {'+'.join(map(str, codes))}" for role, codes in chosen.items())
    return " ".join([",".join(keys), *parts])


def ratings(record: Record, by: str | Sequence[str], options: RatingOptions) -> Rated:
    scored, chosen = selected(record, options)
    keys = _keys(record, by, scored)
    pools, known = pool(record, scored, keys), record.summed.get(stored_name(keys, chosen))
    summed = known or record.posterior.of(Sums(pools.weights))[0]
    return _with_whereabouts(
        record.roster, _table(record, pools.codes, summed, pools.points, pools, options), pools
    )


def _require_lasting(record: Record, what: str) -> None:
    if not record.model.lasting:
        raise DataError(
            f"{what} needs the part of an effect that lasts from year to year. Fit with "
            "lasting=True or lasting='drift'.",
            code="not-in-fit",
        )


def left_out_table(record: Record) -> pd.DataFrame:
    _require_lasting(record, "A left-out effect")
    rows, found = addressed_effects(record, "teacher"), left_out(record)
    rows = rows[(rows["years_since"] == 0) & (record.rates_baseline | ~rows["baseline"])]
    number, keys = rows[NUMBER], rows.filter(["teacher", "year", "grade", "subject"])
    return keys.assign(
        estimate=found.estimate[number] * rows[POINTS],
        std_error=np.sqrt(found.variance[number]) * rows[POINTS],
    ).reset_index(drop=True)


def forecast(record: Record) -> Rated:
    _require_lasting(record, "A forecast")
    require_fair_to_rate(record)
    codes, sums, points = forecasts(record)
    summed = record.summed.get("forecast") or record.posterior.of(sums)[0]
    return _table(record, codes, summed, points, None, RatingOptions())


def standard(record: Record, options: RatingOptions) -> Standard:
    """They are worked out together, and their figures are kept, in a saved fit too."""
    roster, (scored, chosen), place = (
        record.roster,
        selected(record, options),
        place_key(record.roster),
    )
    subject = ["subject"] * (roster.tests.subjects is not None)
    last = chosen | {"year": [int(scored.year.max(initial=0))]}
    asked = {
        "overall": (["teacher"], chosen),
        "by_grade": (["teacher", *subject] + ["grade"] * (roster.tests.grades is not None), chosen),
        "by_year": (["teacher", *subject, "year"], chosen),
        "last_year": (["teacher"], last),
    }
    if place is not None:
        asked["schools"] = (
            ["school" if roster.schools is groupings(roster)[place] else place],
            chosen,
        )
    names, pools, wanted = {}, {}, {}
    for part, (keys, codes) in asked.items():
        names[part] = name = stored_name(keys, codes)
        if name not in pools:
            pools[name] = pool(
                record, scored.take(among(scored, last)) if codes is last else scored, keys
            )
            wanted[name] = (pools[name].codes, Sums(pools[name].weights), pools[name].points)
    if place in roster.groups:
        names["common"] = name = f"common to {names['schools']}"
        pools[name] = pools[names["schools"]]
        sums = Sums(common_weights(record, pools[name], place))
        wanted[name] = (pools[name].codes, sums, pools[name].points)
    if record.model.lasting:
        names["forecast"], wanted["forecast"] = "forecast", forecasts(record)
        left_out(record)  # which the report's checks need
    if missing := [name for name in wanted if name not in record.summed]:
        found = record.posterior.of(*(wanted[name][1] for name in missing))
        record.summed.update(zip(missing, found, strict=True))
    tables: dict[str, Any] = dict.fromkeys(["forecast", "schools", "common"])
    for part, name in names.items():
        of_rows, _, points = wanted[name]
        tables[part] = _table(
            record, of_rows, record.summed[name], points, pools.get(name), options
        )
        if part in ("overall", "last_year"):
            tables[part] = _with_whereabouts(roster, tables[part], pools[name])
    return Standard(**tables, scored=scored, pools=pools[names["overall"]])
