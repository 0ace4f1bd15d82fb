"""A fit as HTML: one page to hand over, and a table for notebooks."""

import base64
import hashlib
from functools import cache
from pathlib import Path

import jinja2
import numpy as np
from markupsafe import Markup

from jaxvam.annotations import Label, PathLike
from jaxvam.report import people, privacy, tables
from jaxvam.results import summary
from jaxvam.results.evidence import validation
from jaxvam.results.remarks import remarks
from jaxvam.results.results import Results
from jaxvam.storage.container import replacing

HERE = Path(__file__).parent / "assets"
LAGGED_IN_WORDS = (
    "each score is set against what is expected of a student with the same earlier scores (the "
    "lagged model)"
)
EARLIER_RELEASE = (
    "This fit is from an earlier release, which also rated classes whose students have no earlier "
    "score. Such a rating measures where the students began, and not their growth. Fit again "
    "before you use the ratings."
)


@cache
def _templates() -> jinja2.Environment:
    return jinja2.Environment(
        loader=jinja2.FileSystemLoader(HERE), autoescape=True, undefined=jinja2.StrictUndefined,
        trim_blocks=True, lstrip_blocks=True,
    )  # fmt: skip


def _inline(*names: str) -> tuple[Markup, str]:
    """Our own files, and the hash by which the page's security policy admits them alone."""
    text = "".join((HERE / name).read_text("utf-8") for name in names)
    digest = base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()
    return Markup(text), f"'sha256-{digest}'"


def write_report(
    fit: Results, path: PathLike, min_students: int, school: Label, teacher: Label
) -> None:
    record, audience = fit.record, people.find_audience(fit, school, teacher)
    is_whole = audience.kind == "district"
    style, style_hash = _inline("page.css", "people.css")
    script, script_hash = _inline("shared.js", "plot.js", "people.js", *["table.js"] * is_whole)
    warnings = (privacy.public_warnings if is_whole else privacy.impersonal_warnings)(record)
    if record.plan is None and np.ptp(record.roster.year) and record.baseline.stages.any():
        warnings.append(EARLIER_RELEASE)
    of_ratings = fit.standard_ratings.overall.warnings
    # A page for one reader is given nothing of the others, so that no template can show it.
    page = _templates().get_template("page.html" if is_whole else "personal.html").render(
        converged=fit.converged,
        is_integrated=fit.intervals == "integrated",
        is_lasting=record.model.lasting,
        modelled=list(record.model.groups),
        audience=audience.kind,
        whose=audience.name,
        school_word=people.school_word(record.roster),
        has_schools=bool(audience.staff),
        min_students=min_students,
        style=style,
        script=script,
        policy=f"default-src 'none'; img-src data:; style-src {style_hash}; "
        f"script-src {script_hash}; base-uri 'none'; form-action 'none'",
        model_in_words=LAGGED_IN_WORDS if record.roster.lagged else record.persistence.in_words,
        warnings=warnings + [each.text for each in of_ratings if each.text not in warnings],
        people=tables.for_script(people.people_data(fit, audience, min_students)),
        **(_of_the_district(fit, min_students) if is_whole else {}),
    )  # fmt: skip
    with replacing(path) as scratch:
        # A file's name may hold bytes that are not text.
        scratch.write_text(page, "utf-8", errors="replace", newline="\n")


def _of_the_district(fit: Results, min_students: int) -> dict[str, object]:
    from jaxvam.report import figures  # loads matplotlib

    roster = fit.record.roster
    fixed_effects = fit.fixed_effects[privacy.shared_widely(roster, min_students)]
    return {
        "fit": fit,
        "roster": roster,
        "overview": people.overview(fit, min_students),
        "options": privacy.public_options(fit.options),
        "versions": fit.record.versions,
        "headline": summary.headline(fit),
        "lasting_shares": summary.lasting_shares(fit),
        "drift": summary.drift_in_words(fit),
        "checks": [
            (each, validation.question(each), validation.in_words(each)) for each in fit.checks()
        ],
        "notes": [*remarks(fit), *privacy.public_notes(roster)],
        "shares": tables.share_rows(fit),
        "fixed_effects": tables.fixed_effect_rows(fixed_effects),
        "n_hidden_terms": len(fit.fixed_effects) - len(fixed_effects),
        "listings": tables.listings(fit, min_students),
        "figures": figures.draw(fit, min_students),
    }


def notebook_html(fit: Results) -> str:
    return _templates().get_template("notebook.html").render(
        fit=fit,
        headline=summary.headline(fit),
        fixed_effects=tables.fixed_effect_rows(fit.fixed_effects),
        shares=tables.share_rows(fit),
    )  # fmt: skip
