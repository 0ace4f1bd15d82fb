"""A state's rules: the weights of a composite's years and subjects, and the unit of `min_effect`.

A *composite* is a rating that pools several years or subjects. A student's *growth* is the score,
less the one that was expected with an average teacher.
"""

import contextlib
import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxvam.data.keys import distinct, numbered
from jaxvam.data.rows import Sittings
from jaxvam.errors import DataError
from jaxvam.options.rating import LAST, WEIGHTED_AXES, RatingOptions, Weight
from jaxvam.results.labels import axis_codes, axis_labels, find_code
from jaxvam.results.pooling import group_means, row_of_each
from jaxvam.results.record import FitRecord
from jaxvam.results.scores import expected_scores
from jaxvam.roster.roster import Roster
from jaxvam.tables.table import listing

RECENT_YEAR = re.compile(rf"{LAST}(?:\s*-\s*(\d+))?")  # "last", "last-1" and so on

AxisWeights = dict[str, Float[np.ndarray, " labels"]]  # by "year" or "subject", for each code
ByLink = Float[np.ndarray, " links"]


@dataclass(frozen=True)
class Rules:
    """What `weights=` and `min_effect=` come to, in one fit."""

    weights: AxisWeights = field(default_factory=dict)
    growth_deviations: Float[np.ndarray, "subjects stages"] | None = None

    def weights_within(self, by: Sequence[str]) -> AxisWeights:
        """Return the weights of the axes that a table pools, as against those it has rows for."""
        return {axis: values for axis, values in self.weights.items() if axis not in by}


def read_rules(
    record: FitRecord,
    options: RatingOptions,
    counted: Sittings,
    is_chosen: Bool[np.ndarray, " links"],
) -> Rules:
    """Return the options' rules, given the links that count and which of them are selected."""
    weights = axis_weights(record.roster, options.weights or (), counted.take(is_chosen))
    if options.min_effect is None:
        return Rules(weights)
    return Rules(weights, _growth_deviations(record, counted))


def _growth_deviations(record: FitRecord, links: Sittings) -> Float[np.ndarray, "subjects stages"]:
    """Return the root mean square of the rated students' growth, over all years."""
    roster = record.roster
    shape = roster.tests.shape[:2]
    score = distinct(roster.scores_of(links))
    growth = (roster.scores.y - expected_scores(record))[score]
    measure = roster.scores.subject[score] * shape[1] + roster.scores.stage[score]
    return np.sqrt(group_means(growth**2, measure, None, shape[0] * shape[1])).reshape(shape)


def axis_weights(roster: Roster, given: Sequence[Weight], links: Sittings) -> AxisWeights:
    """Return a weight for each code of the axes that are named. A year that is not named has 0."""
    labels = axis_labels(roster.tests)
    rated = {axis: distinct(axis_codes(links)[axis]) for axis in WEIGHTED_AXES}
    named: AxisWeights = {}
    for weight in given:
        axis, code = _find(roster, weight, rated["year"])
        values = named.setdefault(axis, np.full(len(labels[axis]), np.nan))
        if code is None:
            continue
        if not np.isnan(values[code]):
            raise _refusal(f"gives the {axis} {labels[axis][code]} two weights. Give one")
        values[code] = weight.value
    for axis, values in named.items():
        # Old years may drop out, but last year's settings must not drop a new year or subject.
        needed = rated[axis][-1:] if axis == "year" else rated[axis]
        if len(lacking := needed[np.isnan(values[needed])]):
            raise _refusal(
                f"has none for the {axis} {listing(labels[axis][lacking])}. Give one, which may be "
                f"0; or leave that {axis} out with {axis}s="
            )
        if len(needed) and not np.nansum(values[rated[axis]]):
            raise _refusal(f"gives 0 to every {axis} that is rated. Give one of them more")
    return {axis: np.nan_to_num(named[axis]) for axis in WEIGHTED_AXES if axis in named}


def _find(
    roster: Roster, weight: Weight, years: Int[np.ndarray, " rated"]
) -> tuple[str, int | None]:
    """Return the axis and the code that a weight is for. A year before the data has no code."""
    found = []
    for axis in [weight.axis] if weight.axis else WEIGHTED_AXES:
        with contextlib.suppress(DataError):
            found.append((axis, find_code(roster.tests, axis, weight.label)))
    if len(found) == 1:
        return found[0]
    if found:
        raise _refusal(
            f"names {weight.label!r}, which is both a year and a subject. Write "
            f"'year:{weight.label}' or 'subject:{weight.label}'"
        )
    if weight.axis != "subject" and (recent := RECENT_YEAR.fullmatch(weight.label)):
        back = int(recent[1] or 0)
        return "year", int(years[-1 - back]) if back < len(years) else None
    labels = axis_labels(roster.tests)
    known = [label for axis in WEIGHTED_AXES for label in labels.get(axis, [])]
    raise DataError(
        f"weights= names {weight.label!r}, which is no {weight.axis or 'year or subject'} of the "
        f"fit. Use any of {listing([LAST, f'{LAST}-1', *known], 30)}.",
        code="not-in-fit",
    )


def is_of_subject(roster: Roster, weight: Weight) -> bool:
    return _find(roster, weight, np.zeros(0, int))[0] == "subject"


def _refusal(fault_and_remedy: str) -> DataError:
    return DataError(f"weights= {fault_and_remedy}.", code="bad-option")


def reweighted(
    links: Sittings, size: ByLink, rating: Int[np.ndarray, " links"], weights: AxisWeights
) -> ByLink:
    """Return the links' weights in their composites. Those of a rating keep their total.

    A rating is divided among the years that it has by their weights, each year among its subjects
    by theirs, and what is left among the links by their `size`, which is 0 if they do not count.
    """
    of_links = {axis: values[axis_codes(links)[axis]] for axis, values in weights.items()}
    kept = np.flatnonzero(np.all([size > 0, *(values > 0 for values in of_links.values())], axis=0))
    cell = rating[kept].astype(np.int64)
    part = np.bincount(cell, size[kept])[cell]
    for axis, values in of_links.items():
        inner = numbered(cell * len(weights[axis]) + axis_codes(links)[axis][kept])[1]
        example = row_of_each(inner)
        part = part * values[kept] / np.bincount(cell[example], values[kept][example])[cell]
        cell = inner
    result = np.zeros(len(links))
    result[kept] = part * size[kept] / np.bincount(cell, size[kept])[cell]
    return result
