"""Fills the templates in `assets/` and writes them out, each as one file that needs no network."""

import base64
import datetime
import hashlib
from functools import cache
from pathlib import Path

import jinja2
from markupsafe import Markup

from jaxvam.annotations import Json, PathLike
from jaxvam.report.request import Request
from jaxvam.results.summary import number
from jaxvam.storage.container import replacing

ASSETS = Path(__file__).parent / "assets"
TEMPLATES = jinja2.Environment(
    loader=jinja2.FileSystemLoader(ASSETS),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
TEMPLATES.filters["number"] = number
TEMPLATES.filters["upper_first"] = lambda text: text[:1].upper() + text[1:]


def write_page(
    path: PathLike, template: str, scripts: tuple[str, ...], request: Request, values: Json
) -> None:
    """Fill a template with the values, and write it with the styles and these scripts inside it.

    The page's security policy lets it run nothing else, so a user's text can never act as code.
    """
    style, style_hash = _read_assets("page.css", "people.css")
    script, script_hash = _read_assets(*scripts)
    page = TEMPLATES.get_template(template).render(
        values,
        title=request.title or "Value-added report",
        date=datetime.date.today().isoformat(),
        audience=request.audience,
        min_students=request.options.min_students,
        style=style,
        script=script,
        policy=f"default-src 'none'; img-src data:; style-src {style_hash}; "
        f"script-src {script_hash}; base-uri 'none'; form-action 'none'",
    )
    with replacing(path, is_private=request.students) as scratch:
        # The name of the input file, which the page shows, may hold bytes that are not text.
        scratch.write_text(page, "utf-8", errors="replace", newline="\n")


@cache
def _read_assets(*names: str) -> tuple[Markup, str]:
    """Return the joined text of some assets, and the hash by which a security policy admits it."""
    text = "".join((ASSETS / name).read_text("utf-8") for name in names)
    digest = base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()
    return Markup(text), f"'sha256-{digest}'"
