"""The report's tables, as plain values for the templates and the page's script."""

import json
from typing import NamedTuple

import numpy as np
import orjson
import pandas as pd
from jaxtyping import Bool, Float, Num
from markupsafe import Markup

from jaxvam.annotations import Json
from jaxvam.results import events
from jaxvam.results.ratings.keys import place_key
from jaxvam.results.record import Record
from jaxvam.results.results import Results
from jaxvam.results.summary import number, spelt
from jaxvam.results.variances import share_table
from jaxvam.roster.names import Names


class Listing(NamedTuple):
    """The current-year effects of the teachers, or of one grouping."""

    unit: str
    keys: dict[str, str]  # year, grade and subject, as far as the fit has them, with their titles
    counts: dict[str, int]  # of all, suppressed, above, below and unclear
    data: Markup  # JSON, a list for each column; null where suppressed
    on_what: str = ""  # of the effects on events


def count_decimals(fit: Results) -> int:
    timetable, points = fit.record.structure.timetable, fit.record.roster.latest_deviations
    deviation = np.max(
        np.sqrt(np.diag(fit.residual_cov)) * points[timetable.subjects, timetable.stages]
    )
    return int(np.clip(np.ceil(2.5 - np.log10(deviation)), 0, 100))


def rounded(values: Float[np.ndarray, " rows"], decimals: int, is_limit: bool) -> np.ndarray:
    """A limit keeps its side of zero, by as many decimals as that takes."""
    found = values.round(decimals) + 0.0
    if is_limit:
        lost = np.flatnonzero((found == 0) & (values != 0))
        found[lost] = [float(f"{value:.0e}") for value in values[lost]]
    return found


def cells(values: Num[np.ndarray, " rows"], shown: Bool[np.ndarray, " rows"]) -> np.ndarray:
    found = values.astype(object)
    found[~(shown & np.isfinite(values))] = None
    return found


def for_script(data: Json) -> Markup:
    try:
        text = orjson.dumps(data, option=orjson.OPT_SORT_KEYS).decode()
    except orjson.JSONEncodeError:  # a name may hold bytes that are not text
        text = json.dumps(data, separators=(",", ":"), sort_keys=True)
    # Inside a script element, only "<" can end the data early.
    return Markup(text.replace("<", "\\u003c"))


def listings(fit: Results, min_students: int, names: Names, with_rows: bool) -> list[Listing]:
    record, units = fit.record, {"teacher": "teacher", "school": place_key(fit.record.roster)}
    shown = {
        units[kind]: dict(zip(map(str, ids), names.shown(kind), strict=True))
        for kind, ids in names.ids.items()
        if names.names[kind].any()
    }

    def listed(unit: str, table: pd.DataFrame, decimals: int) -> Listing:
        recurs = unit == "teacher" and record.model.recurring
        own = shown.get(unit, {}) if with_rows else None
        return _listing(record, table, unit, recurs, min_students, decimals, own)

    found = []
    if record.structure.has_scores:
        tables = {"teacher": fit.teacher_effects, **fit.group_effects}
        found = [listed(unit, table, count_decimals(fit)) for unit, table in tables.items()]
    if event := record.roster.options.event:
        own = listed("teacher", events.in_points(fit.event_effects), 1)
        found.append(own._replace(on_what=events.ON_WHAT[event]))
    return found


def _listing(
    record: Record,
    effects: pd.DataFrame,
    unit: str,
    recurring: bool,
    min_students: int,
    decimals: int,
    names: dict[str, str] | None,
) -> Listing:
    """Without `names`, it has only the counts."""
    # Rows stay in order of year and ID: in order of effect, a suppressed row's place would tell.
    roster, current = record.roster, effects[effects["years_since"] == 0]
    table = current if unit != "teacher" or record.rates_baseline else current[~current["baseline"]]
    shown = (table["n_scored"] >= min_students).to_numpy()
    verdict = (table["lower"] > 0).to_numpy(int) - (table["upper"] < 0).to_numpy(int)
    counts = {"all": len(table), "suppressed": int((~shown).sum())}
    counts["no_past"] = len(current) - len(table)
    for name, sign in (("above", 1), ("unclear", 0), ("below", -1)):
        counts[name] = int((verdict[shown] == sign).sum())
    if names is None:
        return Listing(unit, {}, counts, Markup())

    keys = {key: key.capitalize() for key in ("year", "grade", "subject") if key in table}
    keys |= {key: f"First {key}" for key in keys if recurring and key != "subject"}
    labels = {key: getattr(roster.tests, f"{key}s") for key in keys}
    labels = {key: known[known.isin(table[key])] for key, known in labels.items()}
    data = {
        "decimals": decimals,
        "labels": {key: [str(label) for label in known] for key, known in labels.items()},
        "name": [names.get(own, own) for own in map(str, table[unit].tolist())],
        **{key: known.get_indexer(table[key]).tolist() for key, known in labels.items()},
        "students": cells(table["n_scored"].to_numpy(), shown).tolist(),
        "verdict": cells(verdict, shown).tolist(),
    }
    for name in ("estimate", "std_error", "lower", "upper"):
        values = rounded(table[name].to_numpy(), decimals, name in ("lower", "upper"))
        data[name] = cells(values, shown).tolist()
    return Listing(unit, keys, counts, for_script(data))


def student_rows(table: pd.DataFrame, decimals: int) -> list[Json]:
    """Those of one teacher, the latest year first."""

    def figure(value: float, sign: str = "") -> str:
        return "" if np.isnan(value) else f"{value:{sign}z.{decimals}f}".replace("-", "−")

    return [
        {
            "student": str(row["student"]),
            "test": ", ".join(
                f"{'grade ' * (key == 'grade')}{row[key]}"
                for key in ("year", "subject", "grade")
                if pd.notna(row.get(key))
            ),
            "figures": [
                f"{row['share']:.0%}", figure(row["score"]), figure(row["expected"]),
                figure(row["score"] - row["expected"], "+"),
            ],
            "reason": row["reason"],
        }
        for row in table.to_dict("records")
    ]  # fmt: skip


def share_rows(fit: Results) -> pd.DataFrame:
    table = share_table(fit.record)
    return table.set_axis(pd.Index(spelt(table.index), name=" and ".join(table.index.names)))


def fixed_effect_rows(table: pd.DataFrame) -> list[list[str]]:
    return [
        [
            str(row.Index),
            number(row.estimate),
            number(row.std_error),
            f"{number(row.lower)} to {number(row.upper)}",
            "<0.0001" if row.p_value < 1e-4 else f"{row.p_value:.4f}",
        ]
        for row in table.itertuples()
    ]
