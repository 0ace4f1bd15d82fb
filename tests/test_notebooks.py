"""Each notebook runs from top to bottom, at its reduced size."""

from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


@each_notebook
def test_is_stored_without_outputs(path):
    assert outputs(nbformat.read(path, as_version=4)) == []


@each_notebook
@pytest.mark.slow
def test_runs_and_draws(path, tmp_path, monkeypatch):
    monkeypatch.setenv("JAXVAM_QUICK", "1")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, as_version=4)
    client = NotebookClient(notebook, timeout=600, resources={"metadata": {"path": str(tmp_path)}})
    shown = outputs(client.execute())
    assert any("image/png" in output.get("data", {}) for output in shown)
    assert [output.text for output in shown if "FitWarning" in output.get("text", "")] == []
