"""The parts of the command that need no fit."""

import json
import os
import subprocess
import sys
import warnings
from argparse import Namespace
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

from jaxvam import DataError, FitWarning
from jaxvam.cli import _set_environment, cache, console, fitting, outputs
from jaxvam.cli.clock import Clock, covered
from jaxvam.cli.folder import OutFolder
from jaxvam.storage import spreadsheets

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs owners and modes")


@pytest.mark.parametrize(
    ("words", "status", "absent"),
    [
        (["--help"], 0, {"jax", "pandas", "numpy"}),
        (["fit", "--help"], 0, {"jax", "pandas", "numpy"}),
        (["fit", "bad.csv", "--tol", "0"], 2, {"jax", "pandas", "numpy"}),
        (["fit", "bad.csv", "--out", "out", "--formula", "y ~ np.log(year)"], 2, {"jax"}),
    ],
)
def test_help_and_refusals_load_little(tmp_path, words, status, absent):
    (tmp_path / "bad.csv").write_text("student,year,teacher,y\n1,1,A,4O1\n2,1,A,3\n")
    command = [sys.executable, "-X", "importtime", "-m", "jaxvam", *words]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert done.returncode == status and "Traceback" not in done.stderr
    assert "jaxvam.cli" in loaded and not loaded & absent


def test_ctrl_c_ends_the_process_without_tearing_python_down():
    script = """
import atexit, signal, sys
from jaxvam import cli
from jaxvam.cli import fitting
atexit.register(print, "torn down")
signal.signal(signal.SIGINT, signal.default_int_handler)
fitting.demo = lambda *given: signal.raise_signal(signal.SIGINT)
sys.exit(cli.main())
"""
    done = subprocess.run([sys.executable, "-c", script, "demo"], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (130, "", "jaxvam: interrupted.\n")


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
@pytest.mark.parametrize("redirection", [">/dev/full", ">&-", ">/dev/full 2>&1", ">&- 2>&-"])
def test_a_real_stream_that_cannot_be_written(tmp_path, redirection):
    script = """
import os, sys
from jaxvam import cli
from jaxvam.cli import fitting
def demo(*given):
    with open("result", "w") as result:
        cli.console.say("summary", is_only_copy=False)
        cli.console.warn("a warning")
        result.write(str(result.fileno() > 2))
    return 0
fitting.demo = demo
sys.exit(cli.main())
"""
    command = ["sh", "-c", f'"$0" -c "$1" demo {redirection}', sys.executable, script]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0 and (tmp_path / "result").read_text() == "True"
    assert "Traceback" not in done.stderr
    assert ("Cannot write to standard output" in done.stderr) == ("2>" not in redirection)


def test_text_is_never_a_formula_and_comes_back(tmp_path):
    names = ["=1+1", "+1", "-1", "@A", "\tx", "\rx", "'t Hart", "Muñoz 李", 'a;=1,"b"', "007"]
    table = pd.DataFrame({"=id": names, "kind": pd.Categorical(names), "n": -1.5})
    table["mixed"] = pd.Series([-1, "-x"] * 5, dtype=object)
    spreadsheets.write_csv(table, tmp_path / "t.csv")
    raw = (tmp_path / "t.csv").read_bytes()
    assert raw.startswith(b'\xef\xbb\xbf"\'=id","kind","n","mixed"\n"\'=1+1","\'=1+1",-1.5,"-1"\n')
    back = pd.read_csv(tmp_path / "t.csv")
    for column in ("'=id", "kind"):
        assert not back[column].str.startswith(tuple("=+-@\t\r")).any()
        assert back[column].str.removeprefix("'").tolist() == names
    assert back["mixed"][1] == "'-x" and table["=id"].tolist() == names


def test_numbers_come_back_exactly(tmp_path):
    floats = [0.1 + 0.2, -1e-7, 5e-324, 1e22, 2.0, np.nan, -0.0]
    table = pd.DataFrame({"x": floats, "n": 2**62 + np.arange(7), "far": [np.inf, *floats[1:]]})
    table = table.assign(flag=table["x"] > 0, day=pd.date_range("2020-01-01", periods=7))
    table["some"] = pd.array([1, None] * 3 + [2], "Int64")
    table["grade"] = pd.Categorical([3] * 7)
    spreadsheets.write_csv(table, tmp_path / "t.csv")
    back = pd.read_csv(tmp_path / "t.csv", engine="pyarrow", parse_dates=["day"])
    pd.testing.assert_frame_equal(back.astype(table.dtypes), table, check_exact=True)
    assert '\n,4611686018427387909,,"False","2020-01-06",,3\n' in (tmp_path / "t.csv").read_text()


def test_group_files_are_safe_and_distinct():
    files = outputs.group_files(["school", "School", "fixed", "Teacher", "../..", "x" * 300])
    stems = [name.removesuffix("_effects.csv") for name in files.values()]
    assert stems == ["school", "School_2", "fixed_2", "Teacher_2", "group", "x" * 50]


def test_json_is_strict():
    value = {"a": np.array([1.0, np.nan]), "b": (np.inf, np.int64(2), None, np.True_)}
    assert json.dumps(outputs.strict(value)) == '{"a": [1.0, null], "b": [null, 2, null, true]}'


def test_only_our_own_names_count_as_stale(tmp_path):
    listed = ["report.html", "school_effects.csv", "../school_effects.csv", "notes.txt"]
    for text, expected in [
        (json.dumps({"format": "jaxvam summary", "files": listed}), listed[:2]),
        (json.dumps({"files": listed}), []),
        ("[", []),
    ]:
        (tmp_path / "summary.json").write_text(text)
        assert outputs.earlier_files(tmp_path) == expected


@pytest.mark.parametrize("failing", range(5))
def test_a_failed_move_is_undone(tmp_path, monkeypatch, failing):
    for name in ("a", "b", "stale"):
        (tmp_path / name).write_text("old")
    replace, moves = Path.replace, iter(range(100))

    def flaky(self, target):
        if next(moves) == failing:
            raise PermissionError(13, "Access is denied", str(self))
        return replace(self, target)

    monkeypatch.setattr(Path, "replace", flaky)
    folder = OutFolder(str(tmp_path), ["a", "b"], outdated=["stale"])
    refused = pytest.raises(DataError, match="another program")
    with refused, folder, folder.staging() as stage:
        for name in folder.names:
            (stage / name).write_text("new")
    (kept,) = tmp_path.glob("new-results-*")
    left = {path.name: path.read_text() for path in tmp_path.iterdir() if path != kept}
    assert left == {"a": "old", "b": "old", "stale": "old"}
    assert [path.read_text() for path in kept.iterdir()] == ["new", "new"]


def test_nested_compilations_count_once():
    assert covered([(1, 2), (0, 4), (3, 5), (7, 8)]) == 6
    clock = Clock()
    with fitting._loading_jax(Namespace(no_cache=True), clock):
        jax.jit(lambda x: jax.jit(lambda y: y * 3)(x) + 1)(np.float32(1))
    clock.charge("iterations")
    assert clock.seconds()["compilation"] > 0 <= clock.seconds()["iterations"]


def test_warnings_show_once_and_plainly(capsys):
    with console.plain_warnings():
        warnings.simplefilter("always", RuntimeWarning)
        for category in (RuntimeWarning, RuntimeWarning, FitWarning):
            warnings.warn(category.__name__, category, stacklevel=1)
    assert capsys.readouterr().err == "jaxvam: warning: RuntimeWarning\n"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXVAM_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


def compile_something(wanted=True):
    with cache.compilation_cache(wanted):
        jax.jit(lambda x: x + 2)(np.float32(1))


@posix
def test_the_cache_is_private_and_is_used(folder):
    compile_something(wanted=False)
    assert not folder.exists()
    compile_something()
    assert folder.stat().st_mode & 0o777 == 0o700 and any(folder.iterdir())


@posix
@pytest.mark.parametrize("fault", ["others can write", "another user", "Not a directory"])
def test_an_unsafe_cache_is_not_used(folder, monkeypatch, capsys, fault):
    folder.mkdir(0o700)
    if fault == "others can write":
        folder.chmod(0o770)
    elif fault == "another user":
        monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    else:
        monkeypatch.setenv("JAXVAM_CACHE_DIR", f"{__file__}/cache")
    compile_something()
    cause = fault if fault == "Not a directory" else "another user can write"
    assert cause in capsys.readouterr().err and not any(folder.iterdir())


@pytest.mark.parametrize("setting", ["jax_compilation_cache_dir", "jax_enable_compilation_cache"])
def test_the_users_own_cache_settings_stand(folder, tmp_path, setting):
    value = str(tmp_path / "theirs") if setting.endswith("dir") else False
    before = getattr(jax.config, setting)
    jax.config.update(setting, value)
    try:
        with cache.compilation_cache(True):
            assert getattr(jax.config, setting) == value and not folder.exists()
    finally:
        jax.config.update(setting, before)


@posix
def test_where_the_cache_goes(tmp_path, monkeypatch):
    monkeypatch.delenv("JAXVAM_CACHE_DIR", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    compile_something()
    assert any((tmp_path / "jaxvam").iterdir())
    monkeypatch.setenv("XDG_CACHE_HOME", "relative")
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    compile_something()
    assert list((tmp_path / "home").rglob("jaxvam"))


@pytest.mark.parametrize(("cores", "threads"), [({0}, "2"), ({0, 1, 2}, None)])
def test_one_core_gets_a_second_thread_for_cholmods_callbacks(monkeypatch, cores, threads):
    monkeypatch.setattr("os.environ", environment := {})
    monkeypatch.setattr("os.sched_getaffinity", lambda process: cores, raising=False)
    _set_environment(Namespace())
    assert environment.get("PJRT_NPROC") == threads
