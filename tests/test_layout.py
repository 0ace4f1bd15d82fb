"""The package's shape. import-linter checks which way its folders' imports point."""

import ast
import graphlib
import re
from pathlib import Path

import grimp

import jaxvam
from jaxvam.options.fitting import PERSISTENCES, RESIDUALS

PACKAGE = Path(jaxvam.__file__).parent
SOURCES = {path.relative_to(PACKAGE).as_posix(): path.read_text() for path in PACKAGE.rglob("*.py")}


def test_no_modules_import_each_other_in_a_circle():
    """Not even for an annotation."""
    graph = grimp.build_graph("jaxvam", cache_dir=None)
    imports = {name: graph.find_modules_directly_imported_by(name) for name in graph.modules}
    order = list(graphlib.TopologicalSorter(imports).static_order())  # raises on a circle
    assert order.index("jaxvam.model.design") < order.index("jaxvam.api.pipeline")


def test_nothing_tests_a_models_name():
    def names_in(node):
        texts = (each.value for each in ast.walk(node) if isinstance(each, ast.Constant))
        return {*PERSISTENCES, *RESIDUALS}.intersection(texts)

    found = [
        (name, node.lineno)
        for name, text in SOURCES.items()
        for node in ast.walk(ast.parse(text))
        if isinstance(node, ast.Compare | ast.Dict | ast.Match) and names_in(node)
        if not name.startswith(("model/persistence/", "model/residual/"))
    ]
    assert len(SOURCES) > 100 and found == []


def test_nothing_below_the_front_imports_it():
    """Not even for an annotation, which import-linter lets pass."""
    graph = grimp.build_graph("jaxvam", cache_dir=None)
    users = graph.find_modules_that_directly_import("jaxvam.api.fit")
    assert {name.rpartition(".")[0] for name in users} == {"", "jaxvam.api", "jaxvam.cli"}


def test_no_private_part_of_jax_or_pandas_is_used():
    private = re.compile(r"\._src\b|_fmtlist|_format_version|_set_encoding|runtime_executable")
    assert [name for name, text in SOURCES.items() if private.search(text)] == []


def test_nothing_that_fits_a_model_knows_its_family_or_its_groupings():
    """Prose may give teachers as an example. import-linter keeps these folders from a roster."""
    known = re.compile(r"teacher|school|grade|lagged|roster|rating", re.IGNORECASE)
    fitting = ("model/", "solvers/", "em/", "engine/", "search/", "inference/")

    def words_of(node):
        if isinstance(node, ast.Constant) and isinstance(node.value, str):
            return [] if " " in node.value else [node.value]
        return [getattr(node, field, None) or "" for field in ("id", "attr", "arg", "name")]

    uses = {
        (name, word)
        for name, text in SOURCES.items()
        if name.startswith(fitting)
        for node in ast.walk(ast.parse(text))
        for word in words_of(node)
        if known.search(word)
    }
    assert uses == {("model/persistence/faded.py", "ratings")}  # the name that users know it by
