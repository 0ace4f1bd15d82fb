"""Brings the header and the arrays of a fit that an earlier release saved to today's format.

Every case of an old format of fits is here, and the rest of the package knows only the newest.
Some things were added between two numbered formats, so each step asks what the file lacks.
"""

import numpy as np
from scipy import sparse

from jaxvam.annotations import Json
from jaxvam.data.fixed_columns import FixedColumns
from jaxvam.errors import DataError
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
    return header, _with_sparse_x(arrays)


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
    return parts


def _coded(message: Json | str, is_about_input: bool) -> Json:
    """Before format 5 a message was plain text, so one about the input is private as a whole."""
    if not isinstance(message, str):
        return message
    return {"code": "", "parts": [[message, WITHHELD] if is_about_input else message]}


def _from_layout_1(arrays: Arrays) -> Arrays:
    """The first layout of a roster had no subjects or grades, and X was one dense array."""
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
    """The columns of X beside its indicators were at first one dense array."""
    added: Arrays = {}
    for name in arrays.keys() & {"roster/x.rest", "roster/events.x.rest"}:
        rest = sparse.csr_array(arrays[name])
        added |= {f"{name}.{part}": getattr(rest, part) for part in ("data", "indices", "indptr")}
        added[f"{name}.shape"] = np.array(rest.shape)
    return arrays | added
