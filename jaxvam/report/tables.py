"""Turns a fit's tables into plain values for the report's templates and scripts.

A figure that rests on too few students, or would give one away, is *suppressed*: the page gets None
in its place.
"""

import json
from typing import NamedTuple

import numpy as np
import orjson
import pandas as pd
from jaxtyping import Bool, Num
from markupsafe import Markup

from jaxvam.annotations import Json
from jaxvam.report.suppression import Suppression, hides_with_cover
from jaxvam.report.words import natural_order
from jaxvam.results import events
from jaxvam.results.ratings.keys import labels_of, place_key
from jaxvam.results.results import Results
from jaxvam.results.summary import spelt
from jaxvam.results.variances import share_table
from jaxvam.roster.names import Names


class Listing(NamedTuple):
    """A page's sortable table of the current-year effects of the teachers, or of one grouping."""

    unit: str  # the word for those who are rated, or the grouping's name
    keys: dict[str, str]  # year, grade, subject and place, as far as the fit has them: their titles
    counts: dict[str, int]  # how many effects are above the average, suppressed, and so on
    shown: pd.DataFrame  # the rows that are not suppressed
    data: Markup  # JSON with a list for each column; empty if the page only counts the effects
    on_what: str = ""  # the event, if the effects are on one and not on scores


def count_decimals(fit: Results) -> int:
    """Return the decimals for effects: as many as give the residual deviation 3 or 4 digits."""
    timetable = fit.record.structure.timetable
    in_points = fit.record.roster.latest_deviations[timetable.subjects, timetable.stages]
    deviation = np.max(np.sqrt(np.diag(fit.residual_cov)) * in_points)
    return int(np.clip(np.ceil(2.5 - np.log10(deviation)), 0, 100))


def suppress(values: Num[np.ndarray, " rows"], is_shown: Bool[np.ndarray, " rows"]) -> np.ndarray:
    """Return the values as Python objects, with None for each that is not shown or not finite."""
    return np.where(is_shown & np.isfinite(values), values.astype(object), np.array(None))


def estimate_columns(
    table: pd.DataFrame, decimals: int, is_shown: Bool[np.ndarray, " rows"]
) -> dict[str, np.ndarray]:
    """Return a table's rounded estimates, limits and verdicts, with None in the rows not shown."""
    columns = {"verdict": _verdicts(table), "estimate": _round(table["estimate"], decimals)}
    for name in ("lower", "upper"):
        limits = table[name].to_numpy()
        columns[name] = _round(table[name], decimals)
        # A limit near zero keeps one digit, so that the reader sees on which side it lies.
        vanished = np.flatnonzero((columns[name] == 0) & (limits != 0))
        columns[name][vanished] = [float(f"{limit:.0e}") for limit in limits[vanished]]
    return {name: suppress(values, is_shown) for name, values in columns.items()}


def _round(values: pd.Series, decimals: int) -> np.ndarray:
    return values.to_numpy().round(decimals) + 0.0  # the sum turns -0.0 into 0.0


def _verdicts(table: pd.DataFrame) -> np.ndarray:
    """Return 1 for each interval that lies above zero, -1 for one below it, and otherwise 0."""
    return (table["lower"] > 0).to_numpy(int) - (table["upper"] < 0).to_numpy(int)


def for_script(data: Json) -> Markup:
    """Return the data as JSON that is safe inside a script element."""
    try:
        text = orjson.dumps(data, option=orjson.OPT_SORT_KEYS).decode()
    except orjson.JSONEncodeError:  # orjson is far quicker, but refuses a name that is not Unicode
        text = json.dumps(data, separators=(",", ":"), sort_keys=True)
    # Inside a script element, only "<" can end the data early.
    return Markup(text.replace("<", "\\u003c"))


def listings(
    fit: Results, min_students: int, names: Names, with_rows: bool, suppression: Suppression | None
) -> list[Listing]:
    """Return the listings of the teachers' and groups' effects on scores, and on any event.

    Sections have none, since their shocks are nobody's. A fit without scores has no `suppression`.
    """
    record, roster = fit.record, fit.record.roster
    rated = roster.options.rated
    display_names = {
        kind: dict(zip(map(str, ids), names.shown(kind), strict=True))
        for kind, ids in names.ids.items()
    }
    if place_key(roster) in roster.groups:
        display_names[str(place_key(roster))] = list(display_names.values())[1]

    def shown(kind: str, labels: pd.Series | pd.Index) -> list[str]:
        names_by_id = display_names.get(kind, {})
        return [names_by_id.get(text, text) for text in map(str, labels.tolist())]

    def make_listing(unit: str, effects: pd.DataFrame, decimals: int, on_what: str = "") -> Listing:
        """Return the listing of the current-year rows of a table, less the classes not rated."""
        # Rows are not sorted by effect, since a suppressed row's place would give it away.
        table = current = effects[effects["years_since"] == 0]
        if unit == rated and not record.rates_baseline:
            table = current[~current["baseline"]]
        if unit == rated and not on_what and suppression is not None:
            is_shown = (table["n_scored"] >= min_students).to_numpy() & ~suppression.hides(table)
        else:
            is_shown = ~hides_with_cover(table, min_students)
        shown_rows = table[is_shown]
        counts = _count_verdicts(table, is_shown) | {"no_past": len(current) - len(table)}
        if not with_rows:
            return Listing(unit, {}, counts, shown_rows, Markup(), on_what)
        titles = {key: key.capitalize() for key in ("year", "grade", "subject") if key in table}
        if unit == rated and record.model.recurring:
            titles |= {key: f"First {key}" for key in titles if key != "subject"}
        labels = {key: labels_of(roster, key) for key in titles}
        place = next((kind for kind in names.ids if kind != unit and kind in table), None)
        if place is not None and table[place].nunique() > 1:
            titles[place] = place.capitalize()
            table = table.assign(**{place: shown(place, table[place].fillna(""))})
            labels[place] = pd.Index(sorted(set(table[place]), key=natural_order))
        data = _listing_columns(table, labels, decimals, is_shown)
        data["name"] = shown(unit, table[unit])
        return Listing(unit, titles, counts, shown_rows, for_script(data), on_what)

    made = []
    section = str(roster.options.section)
    if record.structure.has_scores:
        tables = {rated: fit.teacher_effects, **fit.group_effects}
        tables.pop(section, None)
        made = [make_listing(unit, table, count_decimals(fit)) for unit, table in tables.items()]
    if event := roster.options.event:
        tables = {**fit.group_outcome_effects, rated: fit.event_effects}
        tables.pop(section, None)
        decimals, on_what = events.count_decimals(record), events.ON_WHAT[event]
        for unit, table in tables.items():
            made.append(make_listing(unit, events.for_display(table), decimals, on_what))
    return made


def _count_verdicts(table: pd.DataFrame, is_shown: Bool[np.ndarray, " rows"]) -> dict[str, int]:
    """Count all effects, the suppressed ones, and the others by their side of the average."""
    below, unclear, above = np.bincount(_verdicts(table)[is_shown] + 1, minlength=3).tolist()
    counts = {"all": len(table), "suppressed": int((~is_shown).sum())}
    return counts | {"above": above, "unclear": unclear, "below": below}


def _listing_columns(
    table: pd.DataFrame, labels: dict[str, pd.Index], decimals: int, is_shown: np.ndarray
) -> Json:
    """Return a listing's columns as lists. A key such as the year is a position in its labels."""
    columns = estimate_columns(table, decimals, is_shown)
    columns["std_error"] = suppress(_round(table["std_error"], decimals), is_shown)
    columns["students"] = suppress(table["n_scored"].to_numpy(), is_shown)
    data: Json = {"decimals": decimals, "labels": {}}
    for key, all_labels in labels.items():
        used = all_labels[all_labels.isin(table[key])]
        data["labels"][key] = list(map(str, used))
        columns[key] = used.get_indexer(table[key])
    return data | {name: values.tolist() for name, values in columns.items()}


def variance_shares(fit: Results) -> pd.DataFrame:
    """Return the shares of each test's variance, with the rows' labels as single texts."""
    table = share_table(fit.record)
    return table.set_axis(pd.Index(spelt(table.index), name=" and ".join(table.index.names)))
