"""Tables of the predicted effects of teachers and groups."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int
from scipy import sparse

from jaxvam.data.keys import distinct
from jaxvam.data.rows import Memberships
from jaxvam.inference.findings import Sums
from jaxvam.model.blocks import lag_between
from jaxvam.model.labels import plain_number
from jaxvam.model.term_layout import Effect
from jaxvam.model.units import Members
from jaxvam.results.contrasts import INTEGRATED, INTERVAL, integrated_columns, interval
from jaxvam.results.record import Record

Columns = dict[str, np.ndarray]

EFFECT_SIZE = "effect_size"  # the ratings model's estimate, in deviations of the scores
# Columns that no user sees: the row's place among `Effects`, and the points that 1 is worth there.
NUMBER, POINTS = "_effect", "_points"


class Taught(NamedTuple):
    """One effect of a term's units, with their links in its subject."""

    members: Members
    effect: Effect
    kind: int  # see `Effects`
    links: Memberships
    unit: Int[np.ndarray, " links"]  # among the term's


def effects_of(record: Record, component: str) -> Iterator[Taught]:
    """Of a grouping, or "lasting"."""
    for members in record.units.members(component):
        links = record.units.model.links[members.term.grouping]
        linked, unit = members.find(links)
        for subject in members.term.subjects:
            own = links.subject[linked] == subject
            in_subject = links.take(linked[own])
            for effect in (each for each in members.term.effects if each.subject == subject):
                kind = record.effects.kind_of(members.term, effect)
                yield Taught(members, effect, kind, in_subject, unit[own])


def current_effects_of(record: Record, component: str) -> Iterator[Taught]:
    every = effects_of(record, component)
    return (each for each in every if each.effect == Effect(each.effect.subject, 0.0))


def current_numbers(
    record: Record, component: str, links: Memberships, n_slopes: int = 0
) -> Int[np.ndarray, "links effect_and_slopes"]:
    """Each link's current effect among `Effects`, and then its slopes; -1 where there is none."""
    found = np.full((len(links.member), 1 + n_slopes), -1, np.int32)
    for members in record.units.members(component):
        linked, unit = members.find(links)
        for effect in members.term.effects:
            column = 0 if effect.slope is None else 1 + effect.slope
            if not effect.lag and column <= n_slopes:
                own, kind = (
                    links.subject[linked] == effect.subject,
                    record.effects.kind_of(members.term, effect),
                )
                found[linked[own], column] = record.effects.number(
                    members.span.start + unit[own], kind
                )
    return found


def current_weights(record: Record, component: str, links: Memberships) -> sparse.csr_array:
    """Links by `Effects`: what a whole share gives that student's score of the same year."""
    numbers = current_numbers(record, component, links, links.slopes.shape[1])
    values, is_known = np.column_stack([np.ones(len(numbers)), links.slopes]), numbers >= 0
    entries = (values[is_known], (np.nonzero(is_known)[0], numbers[is_known]))
    return sparse.csr_array(entries, (len(numbers), len(record.effects)))


def _predicted(record: Record, taught: Taught, units: np.ndarray, first: np.ndarray) -> Columns:
    """Return the figures of these units' effects. `first` has a link of each."""
    effects = record.effects
    numbers = effects.number(taught.members.span.start + units, taught.kind)
    (found,) = record.posterior.of(Sums(record.posterior.chosen(numbers)))
    estimate, variance = found.estimate, found.variance
    with np.errstate(invalid="ignore", divide="ignore"):
        left = variance / effects.prior_variances(record.estimates.theta, numbers)
        extras = {
            "reliability": np.nan_to_num(1 - left).clip(0),
            "index": np.nan_to_num(estimate / np.sqrt(variance)),
        }
    points = record.roster.latest_deviations[taught.effect.subject, taught.links.stage[first]]
    found = found.times(points)
    if record.roster.is_for_ratings:
        extras[EFFECT_SIZE] = estimate
    extras |= integrated_columns(found.integrated)
    figures = interval(found.estimate, np.sqrt(found.variance))
    return figures | extras | {NUMBER: numbers, POINTS: points}


def _count_students(taught: Taught, chosen: np.ndarray | slice) -> Int[np.ndarray, " units"]:
    unit, n_units = taught.unit[chosen], len(taught.members.keys)
    if taught.members.term.stage is None:  # a student may meet a recurring unit twice
        unit = distinct(taught.links.student[chosen] * n_units + unit) % n_units
    return np.bincount(unit, minlength=n_units)


def first_links(taught: Taught, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The units that the chosen links name, and the link of each one's first year and stage."""
    links, n = taught.links, len(taught.unit)
    order = (links.year * (links.stage.max() + 1) + links.stage) * np.int64(n) + np.arange(n)
    first = np.full(len(taught.members.keys), order.max() + 1)
    np.minimum.at(first, taught.unit[chosen], order[chosen])
    units = np.flatnonzero(first <= order.max())
    return units, first[units] % n


def _after(times: np.ndarray, lag: float) -> Int[np.ndarray, " times"]:
    """For each time, the one that is `lag` later, or -1."""
    every, later = tuple(times.tolist()), np.full(len(times), -1)
    for first, second in itertools.combinations_with_replacement(range(len(times)), 2):
        if lag_between(every, first, second) == lag:
            later[first] = second
    return later


def _effect_rows(record: Record, taught: Taught) -> Columns:
    """An effect stands at the first year of the data that it acts on."""
    roster, records, links, effect = (
        record.roster,
        record.units.records,
        taught.links,
        taught.effect,
    )
    term, lags = taught.members.term, [taught.effect.lag]
    if term.stage is not None:
        lags = [target.lag for target in term.stands_for(effect)]
    year, stage, since = (
        np.full(len(links.member), -1),
        np.zeros_like(links.stage),
        np.zeros(len(links.member)),
    )
    for lag in reversed(lags):
        later = (
            _after(roster.tests.times, lag)[links.year],
            _after(roster.tests.stage_times, lag)[links.stage],
        )
        exists = (later[0] >= 0) & (later[1] >= 0)
        year[exists], stage[exists], since[exists] = later[0][exists], later[1][exists], lag
    scored = (year >= 0) & records.has_score(records.of(links), effect.subject, stage)
    units, first = first_links(taught, year >= 0)
    predicted = _predicted(record, taught, units, first)
    return {
        **link_keys(links, first),
        "effect_year": year[first],
        **{name: predicted.pop(name) for name in INTERVAL},
        "n_students": _count_students(taught, slice(None))[units],
        "n_scored": _count_students(taught, scored)[units],
        **predicted,
        "years_since": since[first].astype(np.array([plain_number(lag) for lag in lags]).dtype),
        **(
            {"baseline": record.baseline.contains(links.take(first))}
            if term.grouping == "teacher"
            else {}
        ),
    }


def link_keys(links: Memberships, chosen: np.ndarray) -> Columns:
    keys = {
        "unit": links.member,
        "year": links.year,
        "grade": links.stage,
        "subject": links.subject,
    }
    return {name: codes[chosen] for name, codes in keys.items()}


def labelled(record: Record, grouping: str, parts: list[Columns], order: list[str]) -> pd.DataFrame:
    roster = record.roster
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    rows = np.lexsort([columns[name] for name in reversed(order)])
    labels = {
        "unit": roster.links[grouping].names,
        "year": roster.tests.years,
        "grade": roster.tests.grades,
        "subject": roster.tests.subjects,
        "effect_year": roster.tests.years,
        "covariate": pd.Index(roster.options.slopes),
    }
    table = {}
    for name, values in columns.items():
        if (known := labels.get(name, False)) is not None:
            table[grouping if name == "unit" else name] = (
                values[rows] if known is False else known[values[rows]]
            )
    # These come last, so that no other column moves.
    last = [name for name in (*INTEGRATED, EFFECT_SIZE) if name in table]
    return pd.DataFrame(table)[[name for name in table if name not in last] + last]


def effect_table(record: Record, grouping: str) -> pd.DataFrame:
    return addressed_effects(record, grouping).drop(columns=[NUMBER, POINTS])


def addressed_effects(record: Record, grouping: str) -> pd.DataFrame:
    """A row for each unit, subject that it taught, and effect."""
    parts = [
        _effect_rows(record, taught)
        for taught in effects_of(record, grouping)
        if taught.effect.slope is None
    ]
    return labelled(record, grouping, parts, ["year", "grade", "unit", "subject", "effect_year"])


def keys_by_draw(rows: pd.DataFrame, draws: pd.Index) -> pd.DataFrame:
    """The labels of `addressed_effects`, for each draw in turn."""
    keys = rows[[*rows.columns[: rows.columns.get_loc(INTERVAL[0])], "years_since"]]
    return keys.iloc[np.tile(np.arange(len(rows)), len(draws))].set_axis(draws.repeat(len(rows)))


def slope_table(record: Record) -> pd.DataFrame | None:
    if not record.roster.options.slopes:
        return None
    parts = []
    for taught in effects_of(record, "teacher"):
        if taught.effect.slope is not None:
            units, first = first_links(taught, np.ones(len(taught.unit), bool))
            keys = link_keys(taught.links, first) | {
                "covariate": np.full(len(units), taught.effect.slope)
            }
            parts.append(keys | _predicted(record, taught, units, first))
    order = ["year", "grade"] * (not record.model.recurring) + ["covariate", "unit", "subject"]
    table = labelled(record, "teacher", parts, order).drop(columns=[NUMBER, POINTS])
    if record.model.recurring:
        table[[name for name in ("year", "grade") if name in table]] = None
    return table
