"""The package's shape. import-linter checks which way its folders' imports point."""

import graphlib
from collections import Counter
from pathlib import Path

import grimp

import jaxvam


def test_no_folder_is_crowded():
    modules = Counter(path.parent for path in Path(jaxvam.__file__).parent.rglob("*.py"))
    assert len(modules) > 10 and max(modules.values()) <= 14, modules.most_common(1)


def test_no_modules_import_each_other_in_a_circle():
    graph = grimp.build_graph("jaxvam", exclude_type_checking_imports=True, cache_dir=None)
    imports = {name: graph.find_modules_directly_imported_by(name) for name in graph.modules}
    order = list(graphlib.TopologicalSorter(imports).static_order())  # raises on a circle
    assert order.index("jaxvam.model.design") < order.index("jaxvam.api.pipeline")
