"""A fit as HTML: one page to hand over, and a table for notebooks. Neither needs JAX to run."""

from __future__ import annotations

import base64
import hashlib
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

import jinja2
from markupsafe import Markup

from jaxvam.annotations import PathLike
from jaxvam.report import privacy, tables
from jaxvam.results import summary
from jaxvam.results.remarks import remarks
from jaxvam.storage.container import replacing

if TYPE_CHECKING:
    from jaxvam.api.fit import Fit

HERE = Path(__file__).parent
PERSISTENCE_IN_WORDS = {
    "GP": "a teacher has a separate effect on each later year’s scores (generalized persistence)",
    "rGP": "a teacher has one effect in the year taught and another in all later years "
    "(reduced generalized persistence)",
    "VP": "a part of a teacher’s effect, estimated for each pair of years, carries over to later "
    "years (variable persistence)",
    "CP": "a teacher’s effect carries over undiminished to all later years (complete persistence)",
    "ZP": "a teacher’s effect does not carry over to later years (zero persistence)",
    "decay": "a teacher’s effect fades at a constant rate over the later years",
}


@cache
def _templates() -> jinja2.Environment:
    return jinja2.Environment(
        loader=jinja2.FileSystemLoader(HERE), autoescape=True, undefined=jinja2.StrictUndefined,
        trim_blocks=True, lstrip_blocks=True,
    )  # fmt: skip


def _inline(name: str) -> tuple[Markup, str]:
    """One of our own files, and the hash by which the page's security policy admits it alone."""
    text = (HERE / name).read_text("utf-8")
    digest = base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()
    return Markup(text), f"'sha256-{digest}'"


def write_report(fit: Fit, path: PathLike, min_students: int) -> None:
    from jaxvam.report import figures  # loads matplotlib

    record, roster = fit._record, fit._record.roster
    (style, style_hash), (script, script_hash) = _inline("page.css"), _inline("table.js")
    fixed_effects = fit.fixed_effects[privacy.shared_widely(roster, min_students)]
    page = _templates().get_template("page.html").render(
        fit=fit,
        roster=roster,
        options=privacy.public_options(fit.options),
        versions=record.versions,
        min_students=min_students,
        style=style,
        script=script,
        policy=f"default-src 'none'; img-src data:; style-src {style_hash}; "
        f"script-src {script_hash}; base-uri 'none'; form-action 'none'",
        headline=summary.headline(fit),
        model_in_words=PERSISTENCE_IN_WORDS[record.model.persistence],
        warnings=privacy.public_warnings(record),
        notes=[*remarks(fit), *privacy.public_notes(roster)],
        shares=tables.share_rows(fit),
        fixed_effects=tables.fixed_effect_rows(fixed_effects),
        n_hidden_terms=len(fit.fixed_effects) - len(fixed_effects),
        listings=tables.listings(fit, min_students),
        figures=figures.draw(fit, min_students),
    )  # fmt: skip
    with replacing(path) as scratch:
        # A file's name may hold bytes that are not text.
        scratch.write_text(page, "utf-8", errors="replace", newline="\n")


def notebook_html(fit: Fit) -> str:
    return _templates().get_template("notebook.html").render(
        fit=fit,
        headline=summary.headline(fit),
        fixed_effects=tables.fixed_effect_rows(fit.fixed_effects),
        shares=tables.share_rows(fit),
    )  # fmt: skip
