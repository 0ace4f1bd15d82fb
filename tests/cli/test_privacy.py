"""Students' data stays in its owner's files, and old results never stay among new ones."""

import dataclasses
import json
import os
import signal
import stat
import subprocess
import sys
from pathlib import Path

import pytest

import jaxvam
from jaxvam.cli import main, outputs
from jaxvam.cli.arguments import parse
from jaxvam.errors import Message, Private
from jaxvam.storage.container import _remove_abandoned, replacing

SAVED = str(Path(__file__).parents[1] / "fixtures" / "fit-v6-ratings.jaxvam")
on_posix = pytest.mark.skipif(os.name != "posix", reason="it needs modes and signals")


@pytest.fixture(scope="module")
def fit():
    return jaxvam.load(SAVED)


@pytest.fixture(autouse=True)
def in_a_folder_with_a_usual_umask(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    before = os.umask(0o022)
    yield
    os.umask(before)


def mode(path):
    return stat.S_IMODE(os.stat(path).st_mode)


@on_posix
def test_only_files_with_students_are_private(fit):
    fit.save("fit.jaxvam")
    assert main(["students", SAVED, "--out", "students.csv"]) == 0
    assert main(["ratings", SAVED, "--out", "ratings.csv"]) == 0
    private = {name for name in os.listdir() if mode(name) == 0o600}
    assert private == {"fit.jaxvam", "students.csv"} and mode("ratings.csv") == 0o644
    with replacing("rows.csv", is_private=True) as scratch:
        assert (mode(scratch), scratch.stat().st_size) == (0o600, 0)


@on_posix
@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("appeal f --teacher 1 --without 77", 0o600),
        ("fit f --student pupil --where Pupil!=77", 0o600),
        ("fit f --where grade<6", 0o644),
    ],
)
def test_settings_that_name_students_are_private(words, expected):
    outputs.write_settings(parse(words.split()), Path("settings.toml"))
    assert mode("settings.toml") == expected


def test_the_summary_quotes_no_student(fit):
    warning = Message("shared-equally", "Some have two", Private(", such as student 987654"), ".")
    options = dataclasses.replace(fit.record.roster.options, where="student!=876543")
    roster = dataclasses.replace(fit.record.roster, options=options)
    quoting = jaxvam.Fit(dataclasses.replace(fit.record, roster=roster, warnings=[warning]))
    outputs.write_summary(quoting, [], {}, Path())
    summary = json.loads(Path("summary.json").read_text())
    assert summary["warnings"] == ["Some have two."]
    assert summary["options"]["where"] == {"student": "withheld"}


@on_posix
def test_the_next_write_removes_what_a_killed_one_left_but_no_live_one():
    code = (
        "import sys; from jaxvam.storage.container import replacing\n"
        "with replacing('students.csv', is_private=True) as scratch:\n"
        "    scratch.write_text('rows'); print(flush=True); sys.stdin.read()"
    )

    def hidden_after_a_write():
        _remove_abandoned.cache_clear()
        with replacing("other.csv"):
            pass
        return [name for name in os.listdir() if name.startswith(".students")]

    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as writer:
        writer.stdout.readline()
        assert len(hidden_after_a_write()) == 1
        writer.send_signal(signal.SIGKILL)
        writer.wait()
    assert hidden_after_a_write() == []


def test_only_a_table_that_is_as_jaxvam_wrote_it_is_replaced(capsys):
    command = ["ratings", SAVED, "--out", "a.csv"]
    assert main(command) == 0
    assert main(["report", SAVED, "--out", "a.html", "--school", str(first_school())]) == 0
    assert main([*command, "--cuts", "-1,1"]) == 0
    assert sorted(os.listdir()) == ["a.csv", "a.html", "a.settings-2.toml", "a.settings.toml"]
    own = {"a.csv": "teacher,estimate\nmine,1\n", "a.html": "<!doctype html>\n<p>mine"}
    for verb, (name, text) in zip(("ratings", "report"), own.items(), strict=True):
        Path(name).write_text(text)
        assert main([verb, SAVED, "--out", name]) == 2
        assert "would overwrite" in capsys.readouterr().err and Path(name).read_text() == text


def first_school():
    return jaxvam.load(SAVED).record.roster.schools.names[0]


def test_a_folder_of_pages_keeps_no_old_page_and_loses_no_other_file(fit):
    def pages():
        return {path.name for path in Path("pages").iterdir()}

    fit.report("pages", each="teacher")
    everyone = pages()
    Path("pages/teacher-notes.html").write_text("<!doctype html>\nmine")
    fit.report("pages", each="teacher", grades=fit.record.roster.tests.grades[-1])
    listed = Path("pages/teacher_pages.csv").read_text("utf-8")
    new = pages() - {"teacher-notes.html", "teacher_pages.csv"}
    assert len(new) == len(pages()) - 2 < len(everyone) - 1
    assert all(name in listed for name in new)

    Path("pages/teacher-copy.html").write_bytes(Path("pages", min(new)).read_bytes())
    before = pages()
    with pytest.raises(jaxvam.DataError, match="does not list.*teacher-copy.html"):
        fit.report("pages", each="teacher")
    assert pages() == before
    Path("pages/index.html").write_text("mine")
    with pytest.raises(jaxvam.DataError, match="overwrite 'index.html'"):
        fit.report("pages", each="school")
