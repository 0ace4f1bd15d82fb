"""MkDocs' hooks. They keep the pages as plain files that read well without the site."""

import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

import jaxvam

ROOT = Path(__file__).parent.parent


def on_files(files: Files, config: MkDocsConfig) -> Files:
    names = [name for name in jaxvam.__all__ if not name.startswith("_")]
    names.insert(names.index("Fit") + 1, "results.attributes.FitAttributes")
    names.insert(names.index("Fit") + 1, "api.rating_methods.RatingMethods")
    pages = {
        "index.md": (ROOT / "README.md").read_text("utf-8").replace("](docs/", "]("),
        "CHANGELOG.md": (ROOT / "CHANGELOG.md").read_text("utf-8").replace("](docs/", "]("),
        "docstrings.md": "# Docstrings\n\n" + "\n".join(f"::: jaxvam.{name}" for name in names),
    }
    for name, text in pages.items():
        files.append(File.generated(config, name, content=text))
    for path in (ROOT / "CITATION.cff", *ROOT.glob("notebooks/*.ipynb")):
        name = path.relative_to(ROOT).as_posix()
        files.append(File.generated(config, name, abs_src_path=str(path)))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    """Browsers draw MathML themselves, so an equation needs no script and no network."""

    def equation(found: re.Match) -> str:
        return f'<div class="equation">{convert(found[1], display="block")}</div>'

    markdown = markdown.replace("](../notebooks/", "](notebooks/")
    return re.sub(r"^```math\n(.*?)\n```", equation, markdown, flags=re.DOTALL | re.MULTILINE)
