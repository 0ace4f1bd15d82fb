"""The report's tables, as plain values for the templates and the page's script."""

import json
from typing import NamedTuple

import numpy as np
import orjson
import pandas as pd
from jaxtyping import Bool, Num
from markupsafe import Markup

from jaxvam.annotations import Json
from jaxvam.results.record import Record
from jaxvam.results.results import Results
from jaxvam.results.summary import number, spelt
from jaxvam.results.variances import share_table


class Listing(NamedTuple):
    """The current-year effects of the teachers, or of one grouping."""

    unit: str
    keys: dict[str, str]  # year, grade and subject, as far as the fit has them, with their titles
    counts: dict[str, int]  # of all, suppressed, above, below and unclear
    data: Markup  # JSON, a list for each column; null where suppressed


def count_decimals(fit: Results) -> int:
    deviation = np.sqrt(np.diag(fit.residual_cov)).max()
    return int(np.clip(np.ceil(2.5 - np.log10(deviation)), 0, 100))


def cells(values: Num[np.ndarray, " rows"], shown: Bool[np.ndarray, " rows"]) -> list:
    found = values.astype(object)
    found[~(shown & np.isfinite(values))] = None
    return found.tolist()


def for_script(data: Json) -> Markup:
    try:
        text = orjson.dumps(data, option=orjson.OPT_SORT_KEYS).decode()
    except orjson.JSONEncodeError:  # a name may hold bytes that are not text
        text = json.dumps(data, separators=(",", ":"), sort_keys=True)
    # Inside a script element, only "<" can end the data early.
    return Markup(text.replace("<", "\\u003c"))


def listings(fit: Results, min_students: int) -> list[Listing]:
    covariances = {"teacher": fit.teacher_cov, **fit.group_cov}
    decimals = count_decimals(fit)
    return [
        _listing(fit.record, table, unit, None in covariances[unit], min_students, decimals)
        for unit, table in {"teacher": fit.teacher_effects, **fit.group_effects}.items()
    ]


def _listing(
    record: Record,
    effects: pd.DataFrame,
    unit: str,
    recurring: bool,
    min_students: int,
    decimals: int,
) -> Listing:
    # Rows stay in order of year and ID: in order of effect, a suppressed row's place would tell.
    roster, current = record.roster, effects[effects["years_since"] == 0]
    table = current if unit != "teacher" or record.rates_baseline else current[~current["baseline"]]
    shown = (table["n_scored"] >= min_students).to_numpy()
    verdict = (table["lower"] > 0).to_numpy(int) - (table["upper"] < 0).to_numpy(int)

    keys = {key: key.capitalize() for key in ("year", "grade", "subject") if key in table}
    keys |= {key: f"First {key}" for key in keys if recurring and key != "subject"}
    labels = {key: getattr(roster, f"{key}s") for key in keys}
    labels = {key: known[known.isin(table[key])] for key, known in labels.items()}
    data = {
        "decimals": decimals,
        "labels": {key: [str(label) for label in known] for key, known in labels.items()},
        "name": [str(name) for name in table[unit].tolist()],
        **{key: known.get_indexer(table[key]).tolist() for key, known in labels.items()},
        "students": cells(table["n_scored"].to_numpy(), shown),
        "verdict": cells(verdict, shown),
    }
    for name in ("estimate", "std_error", "lower", "upper"):
        data[name] = cells(table[name].to_numpy().round(decimals) + 0.0, shown)
    counts = {"all": len(table), "suppressed": int((~shown).sum())}
    counts["no_past"] = len(current) - len(table)
    for name, sign in (("above", 1), ("unclear", 0), ("below", -1)):
        counts[name] = int((verdict[shown] == sign).sum())
    return Listing(unit, keys, counts, for_script(data))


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
