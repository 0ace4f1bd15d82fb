"""Brings the header and the arrays of a fit that an earlier release saved to today's format.

Every case of an old format of fits is here, and the rest of the package knows only the newest.
Some things were added between two numbered formats, so each step asks what the file lacks.
"""

import re

import numpy as np
from scipy import sparse

from jaxvam.annotations import Json
from jaxvam.data.fixed_columns import FixedColumns
from jaxvam.errors import DataError
from jaxvam.roster.formula.derived import with_derived_columns
from jaxvam.roster.formula.encoding import blank_encoding
from jaxvam.storage.rosters import LAYOUT

WITHHELD = (
    "A message about the input is left out here, since it may quote a student’s data. "
    "The fit’s summary has it."
)
# What a fit had, if it was saved before these were added.
EARLIER_HEADER: Json = {"plan": None, "integrated": None, "summed": {}}
EARLIER_MODEL = {"baseline": "teacher", "lasting": False, "school_part": False}
EARLIER_RUN = {"intervals": "plug-in"}
EARLIER_ROSTER: Json = {
    **dict.fromkeys(["subjects", "grades", "schools", "unused", "events"]),
    "traits": {},
    "latest": [],
}

Arrays = dict[str, np.ndarray]


def upgrade_fit(header: Json, arrays: Arrays) -> tuple[Json, Arrays]:
    """Return a saved fit's header and arrays as today's release would have written them."""
    about_input = header["roster"]["warnings"]
    header = EARLIER_HEADER | header
    header["model"] = EARLIER_MODEL | header["model"]
    header["run"] = EARLIER_RUN | header["run"]
    header["warnings"] = [_coded(text, text in about_input) for text in header["warnings"]]
    header["roster"] = upgrade_roster(header["roster"])
    if "roster/x" in arrays:
        arrays = _from_layout_1(arrays)
    if "roster/lagged.columns" in arrays and not header["roster"]["encoding"]["leading"]:
        header["roster"]["encoding"] |= _one_path(arrays["roster/lagged.columns"])
    if "roster/events.is_yes" in arrays:  # from before an outcome could be a number
        arrays = arrays | {"roster/events.value": arrays["roster/events.is_yes"]}
    return header, _with_sparse_x(arrays)


def _one_path(columns: np.ndarray) -> Json:
    """Return the encoding of a lagged fit from before paths, in which each subject led itself."""
    n_gaps, n_subjects, n_priors = columns.shape
    latest_own = np.arange(n_subjects) * (n_priors // n_subjects)
    return {"leading": [latest_own.tolist()] * n_gaps, "path_means": [[-1] * n_subjects] * n_gaps}


def upgrade_roster(parts: Json) -> Json:
    """Return the JSON of a saved fit's roster as today's release would have written it."""
    if parts["layout"] > LAYOUT:
        raise DataError(
            "This roster was saved by a later jaxvam. Upgrade jaxvam to open it.",
            code="later-format",
        )
    parts = EARLIER_ROSTER | parts
    for kind in ("notes", "warnings"):
        parts[kind] = [_coded(text, is_about_input=True) for text in parts[kind]]
    had_links = any("Teachers come from the links" in str(note["parts"]) for note in parts["notes"])
    parts.setdefault("has_link_table", had_links)
    # The default of weight= was stored as "weight". At first, only links could have shares.
    options = parts["options"]
    if not parts.get("names_weight", had_links and options["weight"] != "weight"):
        parts["options"] = options | {"weight": None}
    parts["encoding"] = _upgrade_encoding(parts["encoding"], parts["formula"])
    return parts


def _upgrade_encoding(stored: Json, formula: str) -> Json:
    """Return the encoding with all of today's keys. The formula is only read, and never run."""
    encoding = blank_encoding() | stored
    # What stands in for a missing prior() or class_mean() was at first not kept.
    if encoding.pop("is_derived", False) and "derived" not in stored:
        encoding["derived"] = dict.fromkeys(with_derived_columns(formula)[1])
    if "is_score_computed" not in stored and encoding["products"] is None and encoding["responses"]:
        left = formula.partition("~")[0].strip()
        after_score = re.sub(rf"^`?{re.escape(encoding['responses'][0])}`?\s*", "", left)
        # Version 0.1, which did not yet test for row-bound terms, took y - x for y alone.
        took_score_alone = "row_bound" not in stored and after_score.startswith("-")
        encoding["is_score_computed"] = bool(after_score) and not took_score_alone
    return encoding


def _coded(message: Json | str, is_about_input: bool) -> Json:
    """Turn a plain text of before format 5 into a message. One about the input is all private."""
    if not isinstance(message, str):
        return message
    return {"code": "", "parts": [[message, WITHHELD] if is_about_input else message]}


def _from_layout_1(arrays: Arrays) -> Arrays:
    """Add what a roster's first layout lacked: subjects, stages, and X as cells and the rest."""
    x = FixedColumns.from_dense(arrays["roster/x"])
    added = {
        "roster/x.cell": x.cell,
        "roster/x.places": x.places,
        "roster/x.rest": x.rest.toarray(),
        "roster/stage_times": arrays["roster/times"],
    }
    for name, year in arrays.items():
        if name.startswith("roster/") and name.endswith(("/year", ".year")):
            prefix = name.removesuffix("year")
            added |= {f"{prefix}stage": year, f"{prefix}subject": np.zeros_like(year)}
    return arrays | added


def _with_sparse_x(arrays: Arrays) -> Arrays:
    """Make `FixedColumns.rest` sparse, where an earlier release stored it as a dense array."""
    added: Arrays = {}
    for name in arrays.keys() & {"roster/x.rest", "roster/events.x.rest"}:
        rest = sparse.csr_array(arrays[name])
        added |= {f"{name}.{part}": getattr(rest, part) for part in ("data", "indices", "indptr")}
        added[f"{name}.shape"] = np.array(rest.shape)
    return arrays | added
