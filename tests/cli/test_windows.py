"""The command under Windows' rules, each of which is imitated here."""

import json
import os
from pathlib import Path

import pytest

import jaxvam
from jaxvam.api import pipeline
from jaxvam.cli import main
from jaxvam.cli.folder import OutFolder

MODEL = ["--persistence", "CP", "--solver", "dense", "--intervals", "plug-in", "--no-cache"]
FIT = ["fit", "scores.csv", *MODEL, "--no-report", "--out", "out"]


@pytest.fixture(autouse=True)
def in_a_folder_with_scores(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    jaxvam.simulate("CP", n_students=300).data.to_csv("scores.csv", index=False)


@pytest.fixture
def open_in_excel(monkeypatch):
    """A set of paths that, as on Windows, can be read but not moved, replaced or removed."""
    held = set()

    def guarded(operation):
        def refusing(*paths, **options):
            if held.intersection(map(Path, paths)):
                raise PermissionError(13, "It is being used by another process", str(paths[0]))
            return operation(*paths, **options)

        return refusing

    for name in ("rename", "replace", "unlink"):
        monkeypatch.setattr(os, name, guarded(getattr(os, name)))
    return held


def files_in(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir() if path.is_file()}


def test_results_are_not_staged_in_a_private_folder(monkeypatch):
    """On Windows, mode 0o700 gives a folder rights that its files keep when they leave it."""
    modes = []
    mkdir = os.mkdir

    def recording(path, mode=0o777):
        modes.append(mode)
        mkdir(path, mode)

    monkeypatch.setattr(os, "mkdir", recording)
    with OutFolder("out", ["report.html"], []) as folder, folder.staging() as stage:
        (stage / "report.html").write_text("for colleagues")
    assert set(modes) == {0o777}
    assert files_in("out") == {"report.html": b"for colleagues"}


@pytest.mark.parametrize("name", ["ratings.csv", "variance_parameters.csv"])
def test_an_open_result_is_named_before_the_fit(name, open_in_excel, monkeypatch, capsys):
    """The second is one that the new run would only remove."""
    assert main([*FIT, "--standard-errors"]) == 0
    before = files_in("out")
    open_in_excel.add(Path("out", name))
    monkeypatch.setattr(pipeline, "fit_roster", lambda *given: pytest.fail("it was fitted"))
    assert main(FIT) == 2
    complaint = capsys.readouterr().err
    assert name in complaint and "Close it" in complaint and "room" not in complaint
    assert files_in("out") == before


def test_a_result_opened_during_the_fit_costs_neither_run(open_in_excel, monkeypatch, capsys):
    assert main([*FIT, "--max-iter", "1", "--accept", "out-of-steps"]) == 3
    before = files_in("out")
    fit_roster = pipeline.fit_roster

    def opening(*given):
        open_in_excel.add(Path("out/ratings.csv"))
        return fit_roster(*given)

    monkeypatch.setattr(pipeline, "fit_roster", opening)
    assert main(FIT) == 2
    (kept,) = (path for path in Path("out").iterdir() if path.is_dir())
    complaint = capsys.readouterr().err
    assert "ratings.csv" in complaint and str(kept) in complaint
    assert files_in("out") == before
    listed = json.loads((kept / "summary.json").read_text())["files"]
    assert set(listed) == set(files_in(kept)) > {"teacher_effects.csv", "settings.toml"}
    assert jaxvam.load(kept / "fit.jaxvam").converged
    assert main(["ratings", str(kept)]) == 0


def test_results_that_cannot_be_moved_in_late_are_kept(open_in_excel):
    """After sampling, a run replaces tables that it wrote an hour before."""
    refused = pytest.raises(jaxvam.DataError, match="table.csv")
    with refused, OutFolder("out", ["table.csv", "settings.toml"], []) as folder:
        with folder.staging() as stage:
            (stage / "table.csv").write_text("first")
            (stage / "settings.toml").write_text("once")
        open_in_excel.add(Path("out/table.csv"))
        with folder.staging() as stage:
            (stage / "table.csv").write_text("second")
    (kept,) = Path("out").glob("new-results-*")
    assert files_in("out") == {"table.csv": b"first", "settings.toml": b"once"}
    assert files_in(kept) == {"table.csv": b"second"}


def test_an_open_table_of_a_saved_fit_is_named(open_in_excel, capsys):
    ratings = ["ratings", "out", "--out", "table.csv"]
    assert main(FIT) == main(ratings) == 0
    open_in_excel.add(Path("table.csv"))
    assert main(ratings) == 2
    complaint = capsys.readouterr().err
    assert "table.csv" in complaint and "Close it" in complaint


@pytest.mark.parametrize(
    "flags", ["--distributed", "--coordinator 127.0.0.1:7350 --num-processes 2 --process-id 0"]
)
def test_several_processes_are_refused_without_fork(flags, monkeypatch, capsys):
    monkeypatch.delattr(os, "fork", raising=False)
    monkeypatch.setattr("jax.distributed.initialize", lambda **given: pytest.fail("it joined"))
    assert main([*FIT, *flags.split()]) == 2
    assert "WSL" in capsys.readouterr().err


@pytest.mark.parametrize("line", [r'links = "C:\Users\ann\a.csv"', r'links = "C:\data\a.csv"'])
def test_backslashes_in_double_quotes_are_explained(line, capsys):
    Path("rules.toml").write_text(line)
    assert main([*FIT, "--settings", "rules.toml"]) == 2
    assert "backslash" in capsys.readouterr().err


def test_backslashes_in_single_quotes_are_kept(capsys):
    Path("rules.toml").write_text(r"links = 'C:\temp\new.csv'")
    assert main([*FIT, "--settings", "rules.toml"]) == 2
    assert repr(r"C:\temp\new.csv") in capsys.readouterr().err
