"""A Roster as JSON and plain arrays, for saved fits. `storage.migrations` reads earlier layouts.

The JSON has the roster's text, and its labels as `storage.labels` writes them. Each table's arrays
have the names of its columns, after a prefix:

    ""            the scores that count
    "lagged."     all observations, if only some count; and `Roster.prior_errors`
    "teachers."   the teachers' links, whose member is called "unit", and whose share "weight"
    "group0."...  the links of the JSON's `groups`, in order
    "schools."    the links of `school=`, and "districts." those of `district=`
    "starts."     with terms, the scores of each year's first test
    "events."     an outcome or attendance, whose terms are in the JSON's `events`
    "unused."     the rows that gave no score, whose labels are in the JSON's `unused`

"trait0"... and "latest0"... are in the order of the JSON's `traits` and `latest`.
"""

import dataclasses
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from scipy import sparse

from jaxvam.annotations import Json
from jaxvam.data.covariate_errors import CovariateErrors
from jaxvam.data.fixed_columns import FixedColumns, compact
from jaxvam.data.rows import Events, Memberships, Observations
from jaxvam.data.tests import Tests, TestScales
from jaxvam.options.reading import ReadOptions
from jaxvam.roster.roster import TEACHER, FixedEffects, Origin, Roster, Trait
from jaxvam.storage.labels import index_from_json, index_to_json, label_from_json, label_to_json
from jaxvam.storage.messages import messages_from_json, messages_to_json

LAYOUT = 3
SPARSE = ("data", "indices", "indptr")
STORED_NAMES = {"member": "unit", "share": "weight"}

Arrays = dict[str, np.ndarray]
Stored = TypeVar("Stored", Observations, Memberships, Events, CovariateErrors)


def roster_to_parts(roster: Roster) -> tuple[Json, Arrays]:
    """Return the roster's JSON and its arrays."""
    tests, fixed, origin = roster.tests, roster.fixed, roster.origin
    labels = {
        "students": roster.students,
        "years": tests.years,
        "subjects": tests.subjects,
        "grades": tests.grades,
        "rows": origin.rows,
        "teachers": roster.teachers.names,
        "schools": None if roster.schools is None else roster.schools.names,
        "districts": None if roster.districts is None else roster.districts.names,
    }
    unused_labels, unused_arrays = _unused_to_parts(origin.unused)
    parts: Json = {
        "layout": LAYOUT,
        **{name: None if index is None else index_to_json(index) for name, index in labels.items()},
        "groups": [[name, index_to_json(links.names)] for name, links in roster.groups.items()],
        "fixed_names": fixed.names,
        "formula": fixed.formula,
        "encoding": fixed.encoding,
        # A list keeps the order of the slopes even if the JSON's keys are sorted.
        "slopes": list(fixed.encoding.get("slope_means", ())),
        "latest": list(fixed.latest),
        "source": origin.name,
        "digest": origin.digest,
        "accounting": list(map(list, origin.accounting.items())),
        "has_link_table": origin.has_link_table,
        "unused": unused_labels,
        "options": _options_to_json(roster.options),
        "names_weight": roster.options.weight is not None,
        "traits": {name: trait.levels for name, trait in roster.traits.items()},
        "events": None if roster.events is None else roster.events.names,
        "notes": messages_to_json(roster.notes),
        "warnings": messages_to_json(roster.warnings),
    }
    arrays = {"times": tests.times, "stage_times": tests.stage_times, "row_score": origin.row_score}
    arrays |= _to_arrays("", roster.scores) | _x_to_arrays("x.", fixed.x) | unused_arrays
    arrays |= _to_arrays("teachers.", roster.teachers) | _to_arrays("schools.", roster.schools)
    arrays |= _to_arrays("districts.", roster.districts) | _to_arrays("starts.", roster.starts)
    for n, links in enumerate(roster.groups.values()):
        arrays |= _to_arrays(f"group{n}.", links)
    if roster.counted is not None:
        arrays |= _to_arrays("lagged.", roster.observations)
        arrays |= _to_arrays("lagged.", roster.prior_errors)
    if roster.events is not None:
        arrays |= _to_arrays("events.", roster.events) | _x_to_arrays("events.x.", roster.events.x)
    if tests.scales is not None:
        arrays["test_scales"] = np.stack(tests.scales)
    arrays |= {f"latest{n}": values for n, values in enumerate(fixed.latest.values())}
    arrays |= {f"trait{n}": trait.values for n, trait in enumerate(roster.traits.values())}
    return parts, {name: _narrowed(array) for name, array in arrays.items()}


def roster_from_parts(parts: Json, arrays: Arrays) -> Roster:
    """Return the roster, marked as not trusted, so that its formula is never evaluated unasked."""
    arrays = {n: a.astype(np.int64) if a.dtype.kind == "i" else a for n, a in arrays.items()}

    def labels(name: str) -> pd.Index | None:
        return parts[name] and index_from_json(parts[name])

    def links(prefix: str, names: Json) -> Memberships:
        return _from_arrays(Memberships, prefix, arrays, names=index_from_json(names))

    options = _options_from_json(parts["options"])
    memberships = {TEACHER: links("teachers.", parts["teachers"])}
    for n, (column, names) in enumerate(parts["groups"]):
        memberships[column] = links(f"group{n}.", names)
    for role, column in options.places.items():
        if column not in memberships:
            memberships[column] = links(f"{role}s.", parts[f"{role}s"])
    scales = TestScales(*arrays["test_scales"]) if "test_scales" in arrays else None
    times = arrays["times"], arrays["stage_times"]
    encoding = parts["encoding"]
    if means := encoding.get("slope_means"):
        encoding = encoding | {"slope_means": {name: means[name] for name in parts["slopes"]}}
    latest = {name: arrays[f"latest{n}"] for n, name in enumerate(parts["latest"])}
    x = _x_from_arrays("x.", arrays)
    roster = Roster(
        students=labels("students"),
        tests=Tests(labels("subjects"), labels("grades"), labels("years"), *times, scales),
        observations=_from_arrays(Observations, "", arrays),
        memberships=memberships,
        fixed=FixedEffects(
            x, parts["fixed_names"], parts["formula"], encoding, latest, is_trusted=False
        ),
        origin=Origin(
            name=parts["source"],
            digest=parts["digest"],
            rows=labels("rows"),
            row_score=arrays["row_score"],
            accounting=dict(parts["accounting"]),
            unused=_unused_from_parts(parts["unused"], arrays),
            has_link_table=parts["has_link_table"],
        ),
        options=options,
        traits={
            name: Trait(arrays[f"trait{n}"], tuple(levels))
            for n, (name, levels) in enumerate(parts["traits"].items())
        },
        notes=messages_from_json(parts["notes"]),
        warnings=messages_from_json(parts["warnings"]),
    )
    if parts["events"]:
        x = _x_from_arrays("events.x.", arrays)
        events = _from_arrays(Events, "events.", arrays, x=x, names=parts["events"])
        roster = dataclasses.replace(roster, events=events)
    if "lagged.y" not in arrays:
        return roster
    return dataclasses.replace(
        roster,
        counted=roster.observations,
        observations=_from_arrays(Observations, "lagged.", arrays),
        starts=_from_arrays(Observations, "starts.", arrays) if "starts.y" in arrays else None,
        prior_errors=_from_arrays(CovariateErrors, "lagged.", arrays),
    )


def _to_arrays(prefix: str, table: Stored | None) -> Arrays:
    columns = {} if table is None else vars(table)
    return {
        prefix + STORED_NAMES.get(name, name): column
        for name, column in columns.items()
        if isinstance(column, np.ndarray)
    }


def _from_arrays(kind: type[Stored], prefix: str, arrays: Arrays, **others: Any) -> Stored:
    stored = {f.name: prefix + STORED_NAMES.get(f.name, f.name) for f in dataclasses.fields(kind)}
    columns: Json = {name: arrays[key] for name, key in stored.items() if key in arrays}
    return kind(**columns | others)


def _x_to_arrays(prefix: str, x: FixedColumns) -> Arrays:
    arrays = {"cell": x.cell, "places": x.places, "rest.shape": np.array(x.rest.shape)}
    arrays |= {f"rest.{name}": getattr(x.rest, name) for name in SPARSE}
    return {prefix + name: array for name, array in arrays.items()}


def _x_from_arrays(prefix: str, arrays: Arrays) -> FixedColumns:
    entries = tuple(arrays[f"{prefix}rest.{name}"] for name in SPARSE)
    rest = sparse.csr_array(entries, tuple(arrays[f"{prefix}rest.shape"].tolist()))
    rest.check_format()
    return FixedColumns(arrays[f"{prefix}cell"], compact(rest), arrays[f"{prefix}places"])


def _narrowed(array: np.ndarray) -> np.ndarray:
    """Return codes in the smallest type that holds them."""
    if array.dtype.kind != "i":
        return array
    return array.astype(np.min_scalar_type(-1 - int(array.max(initial=0))))


def _options_to_json(options: ReadOptions) -> Json:
    """Return the options, with each mapping as pairs, since JSON's keys can only be text."""
    return {
        name: label_to_json(tuple(value.items()) if isinstance(value, dict) else value)
        for name, value in dataclasses.asdict(options).items()
    }


def _options_from_json(stored: Json) -> ReadOptions:
    options: Json = {name: label_from_json(value) for name, value in stored.items()}
    for name in ("where", "predictors"):
        options[name] = options.get(name) and dict(options[name])
    if np.ndim(options.get("reliability", 0)) == 2:
        options["reliability"] = dict(options["reliability"])
    return ReadOptions(**options)


def _unused_to_parts(unused: pd.DataFrame | None) -> tuple[list | None, Arrays]:
    """Return the name of each column with its categories, if it has any, and the columns."""
    if unused is None:
        return None, {}
    columns, arrays = [], {}
    for name, column in unused.items():
        is_coded = column.dtype == "category"
        columns.append([name, column.cat.categories.tolist() if is_coded else None])
        arrays[f"unused.{name}"] = (column.cat.codes if is_coded else column).to_numpy()
    return columns, arrays


def _unused_from_parts(columns: list | None, arrays: Arrays) -> pd.DataFrame | None:
    if not columns:
        return None
    unused = {}
    for name, categories in columns:
        unused[name] = arrays[f"unused.{name}"]
        if categories is not None:
            unused[name] = pd.Categorical.from_codes(unused[name], pd.Index(categories, object))
    return pd.DataFrame(unused)
