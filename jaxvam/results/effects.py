"""Which predicted effect each link has, and the tables of teachers' and groups' effects.

A *current* effect acts on the scores of the year in which the class was taught, and a *later* one
on those of a later year. An effect's *number* is its position in `inference.effects.Effects`.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from scipy import sparse

from jaxvam.data.keys import numbered, positions
from jaxvam.data.rows import Memberships
from jaxvam.families.shared_parts import places_of_classes
from jaxvam.inference.findings import Sums
from jaxvam.model.labels import plain_number
from jaxvam.model.term_layout import Effect
from jaxvam.model.units import TermUnits
from jaxvam.results.contrasts import (
    EFFECT_SIZE,
    INTEGRATED,
    INTERVAL,
    Columns,
    effect_columns,
    ratio_to_error,
)
from jaxvam.results.labels import axis_codes, axis_labels, labelled
from jaxvam.results.pooling import count_distinct, row_of_each, weight_matrix
from jaxvam.results.ratings.keys import groupings, place_keys
from jaxvam.results.record import FitRecord, ModelRecord
from jaxvam.results.words import as_shown
from jaxvam.roster.roster import TEACHER

# Columns that no user sees: the effect's number, and the points that an effect of 1 is worth.
NUMBER, POINTS = "_effect", "_points"


class EffectLinks(NamedTuple):
    """One kind of effect, such as that of grade 4's teachers in reading, and the links to it."""

    term_units: TermUnits
    effect: Effect
    kind: int  # its position in `Effects.kinds`
    numbers: Int[np.ndarray, " units"]  # of this effect, for each of the term's units
    links: Memberships
    unit: Int[np.ndarray, " links"]  # among the term's

    def first_links(
        self, is_chosen: Bool[np.ndarray, " links"] | slice = slice(None)
    ) -> tuple[Int[np.ndarray, " n"], Int[np.ndarray, " n"]]:
        """Return the units that the chosen links are to, and the earliest such link of each."""
        n_links = len(self.links)
        when = self.links.year * (self.links.stage.max() + 1) + self.links.stage
        rank = when * np.int64(n_links) + np.arange(n_links)
        earliest = np.full(len(self.numbers), rank.max() + 1)
        np.minimum.at(earliest, self.unit[is_chosen], rank[is_chosen])
        units = np.flatnonzero(earliest <= rank.max())
        return units, earliest[units] % n_links

    def count_students(
        self, is_chosen: Bool[np.ndarray, " links"] | slice = slice(None)
    ) -> Int[np.ndarray, " units"]:
        """Return each unit's number of students among the chosen links."""
        unit = self.unit[is_chosen]
        if self.term_units.term.stage is None:  # a student may meet a recurring unit twice
            return count_distinct(self.links.student[is_chosen], unit, len(self.numbers))
        return np.bincount(unit, minlength=len(self.numbers))


def effects_of(record: ModelRecord, component: str) -> Iterator[EffectLinks]:
    """Yield each kind of effect on scores that a grouping, or the part "lasting", has."""
    for term_units in record.units.by_term(component):
        term = term_units.term
        links = record.units.model.links[term.grouping]
        linked, unit = term_units.find(links)
        for subject in term.subjects:
            is_in_subject = links.subject[linked] == subject
            subject_links = links.take(linked[is_in_subject])
            for effect in (effect for effect in term.effects if effect.subject == subject):
                kind = record.effects.kind_of(term, effect)
                numbers = record.effects.number(np.r_[term_units.span], kind)
                yield EffectLinks(
                    term_units, effect, kind, numbers, subject_links, unit[is_in_subject]
                )


def current_effects_of(record: FitRecord, component: str) -> Iterator[EffectLinks]:
    return (linked for linked in effects_of(record, component) if is_current(linked.effect))


def is_current(effect: Effect) -> bool:
    """Tell whether the effect is neither a later one nor a slope."""
    return effect.lag == 0 and effect.slope is None


def current_numbers(
    record: FitRecord, component: str, links: Memberships, slope: int | None = None
) -> Int[np.ndarray, " links"]:
    """Return the number of each link's current effect, or of its `slope`; -1 if it has none."""
    numbers = np.full(len(links), -1, np.int32)
    for term_units in record.units.by_term(component):
        linked, unit = term_units.find(links)
        for effect in term_units.term.effects:
            if effect.lag == 0 and effect.slope == slope:
                kind = record.effects.kind_of(term_units.term, effect)
                is_in_subject = links.subject[linked] == effect.subject
                units = term_units.span.start + unit[is_in_subject]
                numbers[linked[is_in_subject]] = record.effects.number(units, kind)
    return numbers


def part_numbers(record: FitRecord, part: str) -> Int[np.ndarray, "subjects members_and_none"]:
    """Return the number of each member's effect in the lasting part or a shared one, or -1."""
    grouping = part if part in record.shared_members else TEACHER
    n_members = len(record.units.model.links[grouping].names)
    numbers = np.full((record.roster.tests.n_subjects, n_members + 1), -1)
    for term_units in record.units.by_term(part):
        for effect in filter(is_current, term_units.term.effects):
            kind = record.effects.kind_of(term_units.term, effect)
            units = np.r_[term_units.span]
            numbers[effect.subject, term_units.keys] = record.effects.number(units, kind)
    return numbers


def current_weights(record: FitRecord, component: str, links: Memberships) -> sparse.csr_array:
    """Return a matrix of links by effects, of what each link adds to the score of its own year.

    That is, at a share of 1, the current effect plus each slope times the student's covariate.
    """
    rows = np.arange(len(links))
    shape = (len(links), len(record.effects))
    weights = weight_matrix(1.0, rows, current_numbers(record, component, links), shape)
    for slope, covariate in enumerate(links.slopes.T):
        numbers = current_numbers(record, component, links, slope)
        weights += weight_matrix(covariate, rows, numbers, shape)
    return weights


def link_keys(links: Memberships, chosen: Int[np.ndarray, " n"]) -> Columns:
    """Return the codes of the chosen links' member, year, grade and subject."""
    keys = {"member": links.member} | axis_codes(links)
    return {name: codes[chosen] for name, codes in keys.items()}


def _figures(
    record: ModelRecord,
    linked: EffectLinks,
    units: Int[np.ndarray, " n"],
    link: Int[np.ndarray, " n"],
) -> Columns:
    """Return the figures of these units' effects, each in the points of its `link`'s test.

    A model that is not fitted has only the effects' numbers and their points.
    """
    numbers = linked.numbers[units]
    points = record.roster.latest_deviations[linked.effect.subject, linked.links.stage[link]]
    if not isinstance(record, FitRecord):
        return {NUMBER: numbers, POINTS: points}
    (summed,) = record.posterior.of(Sums(record.posterior.chosen(numbers)))
    columns = effect_columns(record.roster.tests, summed, points)
    prior_variance = record.effects.prior_variances(record.estimates.theta, numbers)
    with np.errstate(invalid="ignore", divide="ignore"):
        columns["reliability"] = np.nan_to_num(1 - summed.variance / prior_variance).clip(0)
    return columns | {"index": ratio_to_error(columns), NUMBER: numbers, POINTS: points}


def _later_by(times: Float[np.ndarray, " times"], lag: float) -> Int[np.ndarray, " times"]:
    """Return for each time the position of the time that is `lag` later, or -1."""
    is_later = np.isclose(times - times[:, None], lag, rtol=0, atol=1e-8)
    return np.where(is_later.any(1), is_later.argmax(1), -1)


def _effect_rows(record: ModelRecord, linked: EffectLinks) -> Columns:
    """Return a row for each unit whose effect of this kind acts on some year of the data.

    An effect that serves several later years, as under rGP, is listed at the first of them.
    """
    tests, records, links = record.roster.tests, record.units.records, linked.links
    term, effect = linked.term_units.term, linked.effect
    lags = [effect.lag] if term.stage is None else [same.lag for same in term.stands_for(effect)]
    effect_year = np.full(len(links), -1)
    effect_stage = np.zeros_like(links.stage)
    years_since = np.zeros(len(links), np.array([plain_number(lag) for lag in lags]).dtype)
    for lag in reversed(lags):
        year = _later_by(tests.times, lag)[links.year]
        stage = _later_by(tests.stage_times, lag)[links.stage]
        exists = (year >= 0) & (stage >= 0)
        effect_year[exists] = year[exists]
        effect_stage[exists] = stage[exists]
        years_since[exists] = lag
    acts = effect_year >= 0
    is_scored = acts & records.has_score(records.of(links), effect.subject, effect_stage)
    units, first = linked.first_links(acts)
    figures = _figures(record, linked, units, first)
    columns = {
        **link_keys(links, first),
        "effect_year": effect_year[first],
        **{name: figures.pop(name) for name in INTERVAL if name in figures},
        "n_students": linked.count_students()[units],
        "n_scored": linked.count_students(is_scored)[units],
        **figures,
        "years_since": years_since[first],
    }
    if term.grouping == TEACHER:
        columns["baseline"] = record.baseline.contains(links.take(first))
    return columns


def labelled_table(
    record: ModelRecord, grouping: str, parts: list[Columns], sort_by: list[str]
) -> pd.DataFrame:
    """Stack parts that have the codes of `link_keys`, sort them, and put labels for the codes."""
    roster = record.roster
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    order = np.lexsort([columns[name] for name in reversed(sort_by)])
    labels = axis_labels(roster.tests) | {
        "member": roster.modelled_links[grouping].names,
        "effect_year": roster.tests.years,
        "covariate": pd.Index(roster.options.slopes),
    }
    places = {role: groupings(roster)[key].names for role, key in place_keys(roster).items()}
    table = {}
    # The columns that only some fits have come last, so that no other column moves.
    for name in sorted(columns, key=lambda name: name in (*INTEGRATED, EFFECT_SIZE, *places)):
        if name in places:
            table[name] = labelled(places[name], columns[name][order])
        elif name in labels:
            table[grouping if name == "member" else name] = labels[name][columns[name][order]]
        elif name not in ("grade", "subject"):
            table[name] = columns[name][order]
    return pd.DataFrame(table)


def _with_places(record: ModelRecord, parts: list[Columns]) -> Columns:
    """Stack the rows of teachers' effects, and add the school and the district of each class."""
    roster, links = record.roster, record.roster.teachers
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    shape = (len(links.names), len(roster.tests.years), len(roster.tests.stages))
    for role, key in place_keys(roster).items():
        classes, link_class = numbered(
            np.ravel_multi_index((links.member, links.year, links.stage), shape)
        )
        place = places_of_classes(roster, groupings(roster)[key], record.model.recurring)
        row_class = np.ravel_multi_index(
            [columns[name] for name in ("member", "year", "grade")], shape
        )
        columns[role] = place[row_of_each(link_class)][positions(classes, row_class)]
    return columns


def addressed_effects(record: ModelRecord, grouping: str) -> pd.DataFrame:
    """Return the table of a grouping's effects, with the hidden columns `NUMBER` and `POINTS`."""
    kinds = effects_of(record, grouping)
    parts = [_effect_rows(record, linked) for linked in kinds if linked.effect.slope is None]
    if grouping == TEACHER:
        parts = [_with_places(record, parts)]
    sort_by = ["year", "grade", "member", "subject", "effect_year"]
    return labelled_table(record, grouping, parts, sort_by)


def effect_table(record: FitRecord, grouping: str) -> pd.DataFrame:
    table = addressed_effects(record, grouping).drop(columns=[NUMBER, POINTS])
    return as_shown(record.roster, table)


def keys_by_draw(rows: pd.DataFrame, draws: pd.Index) -> pd.DataFrame:
    """Return the key columns of `addressed_effects`, repeated for each draw in turn."""
    keys = rows[[*rows.columns[: rows.columns.get_loc("estimate")], "years_since"]]
    return keys.iloc[np.tile(np.arange(len(rows)), len(draws))].set_axis(draws.repeat(len(rows)))


def slope_table(record: FitRecord) -> pd.DataFrame:
    """Return a row for each teacher's random slope on each covariate of `slopes=`."""
    parts = []
    for linked in effects_of(record, TEACHER):
        if linked.effect.slope is not None:
            units, first = linked.first_links()
            keys = link_keys(linked.links, first)
            keys["covariate"] = np.full(len(units), linked.effect.slope)
            parts.append(keys | _figures(record, linked, units, first))
    when = [] if record.model.recurring else ["year", "grade"]
    table = labelled_table(record, TEACHER, parts, [*when, "covariate", "member", "subject"])
    if record.model.recurring:
        table[[name for name in ("year", "grade") if name in table]] = None
    return as_shown(record.roster, table.drop(columns=[NUMBER, POINTS]))
