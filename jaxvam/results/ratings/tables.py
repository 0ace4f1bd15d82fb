"""Ratings and forecasts as tables. docs/ratings.md defines them."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxvam.annotations import Label
from jaxvam.errors import DataError, Message
from jaxvam.inference.findings import Summed, Sums
from jaxvam.results.contrasts import INTEGRATED, INTERVAL, integrated_columns, interval
from jaxvam.results.effects import NUMBER, addressed_effects
from jaxvam.results.ratings.lasting import forecasts, left_out
from jaxvam.results.ratings.scales import pooling_warnings
from jaxvam.results.ratings.weights import Pools, Scored, labels_of, pool, scored_links
from jaxvam.results.record import Record
from jaxvam.solvers.cg.accuracy import WORST_STD_ERROR

LEVEL_CUTS = (-2, -1, 1, 2)  # of the index; a tie takes the higher level
COLUMNS = (*INTERVAL, *INTEGRATED, "index", "level", "n_students", "fte", "n_years")
NO_PAST = (
    "most of the students have no earlier score, so their growth cannot be told from where they "
    "began"
)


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
    scored: Scored


def _listed(argument: str, value: object) -> list:
    values = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    if not values:
        raise DataError(
            f"{argument}= is empty. Name one or more, or leave {argument}= out.", code="bad-option"
        )
    return values


def _keys(record: Record, by: str | Sequence[str]) -> list[str]:
    keys = _listed("by", by)
    for position, key in enumerate(keys):
        labels_of(record.roster, str(key))
        if key in keys[:position] or key in COLUMNS:
            raise DataError(
                f"by= would give the table two columns {key!r}. Name each once, or rename the "
                "grouping.",
                code="bad-option",
            )
    return keys


def _table(
    record: Record, codes: dict[str, np.ndarray], summed: Summed, pools: Pools | None
) -> Rated:
    columns = {}
    for key, each in codes.items():
        labels = labels_of(record.roster, key)
        columns[key] = (
            labels[each]
            if each.min(initial=0) >= 0
            else labels.astype(object)[each].where(each >= 0)
        )
    is_rated = np.ones(len(summed.estimate), bool) if pools is None else pools.counts["fte"] > 0
    blank = np.where(is_rated, 0.0, np.nan)
    columns |= interval(summed.estimate + blank, np.sqrt(summed.variance) + blank)
    warnings = []
    if pools is not None:
        with np.errstate(invalid="ignore", divide="ignore"):
            index = np.nan_to_num(summed.estimate / np.sqrt(summed.variance))
        level = 1 + np.digitize(index, LEVEL_CUTS)
        level = level if is_rated.all() else pd.arrays.IntegerArray(level, ~is_rated)
        columns |= {"index": index + blank, "level": level} | pools.counts
        warnings = pooling_warnings(record.roster, pools.tests)
    if summed.error > WORST_STD_ERROR:
        warnings.append(
            Message(
                "monte-carlo-error",
                "The CG solver's Monte Carlo error is large for ratings: a standard error may be "
                f"off by {summed.error:.0%}. Use solver='cholmod' or solver='dense'.",
            )
        )
    columns |= {name: each + blank for name, each in integrated_columns(summed.integrated).items()}
    if pools is not None:
        columns.setdefault("reason", np.where(is_rated, "", NO_PAST))
    return Rated(pd.DataFrame(columns), codes, warnings)


def ratings(
    record: Record,
    by: str | Sequence[str],
    years: Label | Sequence[Label],
    subjects: Label | Sequence[Label],
) -> Rated:
    keys, scored = _keys(record, by), scored_links(record)
    for role, wanted in {"year": years, "subject": subjects}.items():
        if wanted is not None:
            if role == "subject" and record.roster.subjects is None:
                raise DataError(
                    "The fit has no subjects. Leave out subjects=, or fit with subject=.",
                    code="not-in-fit",
                )
            codes = [record.find(role, label) for label in _listed(f"{role}s", wanted)]
            scored = scored.take(np.isin(getattr(scored, role), codes))
            if not len(scored.weight):
                raise DataError(
                    f"No teacher has a scored student in {role}s={wanted!r}. Name others.",
                    code="not-in-fit",
                )
    pools = pool(record, scored, keys)
    known = record.summed.get(",".join(keys)) if years is None and subjects is None else None
    summed = known or record.posterior.of(Sums(pools.weights))[0]
    return _table(record, pools.codes, summed, pools)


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
    figures = {"estimate": found.estimate[number], "std_error": np.sqrt(found.variance[number])}
    return keys.assign(**figures).reset_index(drop=True)


def forecast(record: Record) -> Rated:
    _require_lasting(record, "A forecast")
    codes, sums = forecasts(record)
    summed = record.summed.get("forecast") or record.posterior.of(sums)[0]
    return _table(record, codes, summed, None)


def standard(record: Record) -> Standard:
    """They are worked out together, and their figures are kept, in a saved fit too."""
    roster, scored = record.roster, scored_links(record)
    subject = ["subject"] * (roster.subjects is not None)
    every: list[list[str]] = [
        [],
        subject + ["grade"] * (roster.grades is not None),
        [*subject, "year"],
    ]
    names = [",".join(["teacher", *keys]) for keys in every]
    pools = {name: pool(record, scored, name.split(",")) for name in dict.fromkeys(names)}
    wanted = {name: (each.codes, Sums(each.weights)) for name, each in pools.items()}
    if record.model.lasting:
        wanted["forecast"] = forecasts(record)
        left_out(record)  # which the report's checks need
    if missing := [name for name in wanted if name not in record.summed]:
        found = record.posterior.of(*(wanted[name][1] for name in missing))
        record.summed.update(zip(missing, found, strict=True))
    tables = {
        name: _table(record, codes, record.summed[name], pools.get(name))
        for name, (codes, _) in wanted.items()
    }
    overall, by_grade, by_year = (tables[name] for name in names)
    return Standard(overall, by_grade, by_year, tables.get("forecast"), scored)
