"""Every keyword and flag changes the result, is refused, or draws a warning that it does not."""

import inspect
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from support import quiet_fit

import jaxvam
from jaxvam.cli import main
from jaxvam.cli.arguments import build_parser
from jaxvam.cli.flags import flag_of
from jaxvam.storage.checkpoints import Checkpoint

BASE = {"data": "scores.csv", "persistence": "ZP"}
# A small model needs no probes.
CG = {"data": "large.csv", "persistence": "CP", "solver": "cg", "max_iter": 2}
# For each keyword: a value, and the other arguments with which it counts.
READING = {
    "formula": ("y ~ x", {}),
    "student": ("pupil", {}),
    "teacher": ("school", {}),
    "year": ("wave", {}),
    "score": ("x", {}),
    "weight": ("share", {}),
    "subject": ("subject", {"data": "subjects.csv", "duplicates": "first"}),
    "grade": ("grade", {}),
    "school": ("school", {}),
    "district": ("school", {}),
    "section": ("passed", {}),
    "term": ("season", {"data": "terms.csv", "prior": 1, "duplicates": "first"}),
    "predictors": ({"math": "math"}, {"data": "subjects.csv", "subject": "subject", "prior": 1}),
    "rate": (["math"], {"data": "subjects.csv", "subject": "subject", "prior": 1}),
    "accept": (["missing-code"], {"data": "coded.csv"}),
    "where": ({"year": "1"}, {}),
    "standardize": ("z", {}),
    "links": ("links.csv", {}),
    "prior": (1, {}),
    "needs_prior": ("all", {"data": "large.csv", "prior": 2}),
    "context": ("class", {"data": "large.csv", "prior": 1}),
    "error": ("share", {}),
    "reliability": (0.9, {}),
    "precision": ("share", {}),
    "compare_by": (["x"], {}),
    "outcome": ("passed", {}),
    "outcome_formula": ("x", {"outcome": "passed"}),
    "missing": ("both", {"score": "gappy"}),
    "year_order": (["2", "1"], {}),
    "year_spacing": ([0, 0.5], {"persistence": "decay"}),
    "duplicates": ("last", {"data": "subjects.csv", "duplicates": "first"}),
    "missing_scores": (["0"], {"score": "coded"}),
    "scale_shares": (True, {"links": "links.csv"}),
    "encoding": ("cp1250", {"links": "links.csv"}),
    "decimal": (",", {"score": "income"}),
    "sheet": ("Reading", {"data": "scores.xlsx", "sheet": "Math"}),
}
FITTING = {
    "persistence": ("CP", {}),
    "residual": ("diagonal", {}),
    "across_subjects": ("independent", {"data": "subjects.csv", "subject": "subject"}),
    "groups": ({"school": "ZP"}, {}),
    "recurring": (True, {}),
    "lasting": (True, {"baseline": "teacher"}),
    "school_part": (True, {"data": "large.csv", "prior": 1, "school": "school"}),
    "baseline": ("teacher", {"lasting": True}),
    "slopes": (["x"], {}),
    "within_teachers": (True, {"formula": "y ~ 0 + C(year) + x"}),
    "reml": (True, {}),
    "intervals": ("plug-in", {}),
    "method": ("em", {}),
    "solver": ("dense", CG),
    "tol": (0.5, {"method": "em"}),
    "max_iter": (1, {}),
    "start": ("start.jaxvam", {}),
    "seed": (1, CG),
    "probes": (8, CG),
    "n_starts": (2, {"checkpoint": "state"}),
    "progress": (True, {}),
    "checkpoint": ("state", {}),
    "device": ("gpu", {}),
}
ONE_YEAR = {"where": {"year": "1"}}
IDLE = {
    "probes": (8, {"solver": "dense"}),
    "scale_shares": (True, {}),
    "needs_prior": ("any", {}),
    "context": ("class", {}),
    "baseline": ("teacher", {"prior": 1}),
    "year_order": (["1"], ONE_YEAR),
    "recurring": (True, ONE_YEAR),
    "persistence": ("VP", ONE_YEAR),
    "residual": ("ar1", ONE_YEAR),
    "across_subjects": (
        "independent",
        {"data": "subjects.csv", "subject": "subject", "where": {"subject": "math"}},
    ),
    "encoding": ("cp1250", {"data": "scores.xlsx", "sheet": "Math"}),
    "decimal": (",", {"data": "scores.xlsx", "sheet": "Math"}),
    "sheet": ("Math", {}),
}
IDLE_FLAGS = [
    "fit scores.csv --join-seconds 5",
    "fit scores.csv --no-report",
    "fit scores.csv --title Growth",
    "fit scores.csv --cuts 1",
    "fit scores.csv --min-students 3",
    "fit scores.csv --out out --no-report --min-students 3",
    "fit scores.csv --score y --score x",
]
# tests/cli tries each of these.
NO_KEYWORD = "out standard_errors min_students no_report no_cache distributed coordinator "
NO_KEYWORD += "num_processes process_id join_seconds bootstrap title names cuts settings no_score "
NO_KEYWORD += "weights min_effect"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    pytest.importorskip("python_calamine")
    folder = tmp_path_factory.mktemp("arguments")
    drawn = jaxvam.simulate(
        "CP", n_students=120, n_years=2, class_size=10, subjects=["math", "reading"],
        recurring=True, slopes="x", missing=0,
    ).data  # fmt: skip
    jaxvam.simulate("CP", n_students=1500, class_size=4).data.to_csv(folder / "large.csv")
    drawn["coded"] = drawn["y"].mask(drawn["student"] == 5, 0)
    drawn.to_csv(folder / "subjects.csv", index=False)
    data = drawn[drawn["subject"] == "math"].drop(columns="subject")
    data = data.assign(
        x=np.sin(data.index), pupil=data["student"] + 1, wave=3 - data["year"], share=0.5,
        grade=data["year"] + 2, income=[f"{n % 7 + 1}.{n % 9}00" for n in data["student"]],
    )  # fmt: skip
    data = data.assign(passed=data["student"] % 2, gappy=data["y"].mask(data["x"] > 0.9))
    data.to_csv(folder / "scores.csv", index=False)
    data.assign(y=data["y"].mask(data["student"] == 5, 999)).to_csv(folder / "coded.csv")
    in_fall = data.assign(y=data["x"], season="fall")
    pd.concat([in_fall, data.assign(season="spring")]).to_csv(folder / "terms.csv", index=False)
    links = data[["student", "year"]].assign(teacher="Łoś" + data["teacher"], weight=0.75)
    links = pd.concat([links, links.assign(teacher="Aide" + (data["student"] % 7).astype(str))])
    links.to_csv(folder / "links.csv", index=False, encoding="cp1250")
    with pd.ExcelWriter(folder / "scores.xlsx") as book:
        data.to_excel(book, sheet_name="Math")
        data.assign(y=data["x"]).to_excel(book, sheet_name="Reading")
    quiet_fit(data, persistence="ZP").save(folder / "start.jaxvam")
    return folder


@pytest.fixture(autouse=True)
def inside(folder, monkeypatch):
    monkeypatch.chdir(folder)
    monkeypatch.setenv("JAXVAM_CACHE_DIR", str(folder / "cache"))


class Asked(BaseException):
    """Stops a run where the fit would begin, and holds what it was asked for."""


@pytest.fixture
def asked(monkeypatch):
    def stop(*request):
        raise Asked(*request[:6])

    def asked(call, *arguments, **options):
        with warnings.catch_warnings(action="ignore"), pytest.raises(Asked) as caught:
            call(*arguments, **options)
        return caught.value.args

    for name in ("pipeline.fit_roster", "preparation.foresee"):
        monkeypatch.setattr(f"jaxvam.api.{name}", stop)
    return asked


def no_effect(texts):
    return [text for text in texts if "has no effect" in text]


def test_the_tables_are_complete():
    assert {"data", *READING, *FITTING} == set(inspect.signature(jaxvam.fit).parameters)
    flags = set(map(flag_of, [*READING, *FITTING, *NO_KEYWORD.split(), "file"]))
    for words in ("fit f", "check f", "compare f", "demo"):
        found = vars(build_parser().parse_args(words.split())).keys() - {"command"}
        assert set(map(flag_of, found)) <= flags


@pytest.mark.parametrize("name", READING)
def test_a_keyword_changes_what_is_read(name, asked, content):
    value, others = READING[name]
    without, given = (asked(jaxvam.fit, **BASE | others | own)[0] for own in ({}, {name: value}))
    assert content(given) != content(without) and not no_effect(given.warnings)


@pytest.mark.parametrize("name", FITTING)
def test_a_keyword_changes_the_fit(name, monkeypatch, capsys):
    def outcome(**own):
        written = []
        monkeypatch.setattr(Checkpoint, "write", lambda *given: written.append(given))
        try:
            fit = quiet_fit(**BASE | others | own)
        except jaxvam.DataError as error:
            assert name == "device" and "GPU" in str(error)
            return None
        assert not no_effect(fit.warnings)
        steps, limits = fit.history["trial_loglik"].tolist(), fit.fixed_effects["lower"].tolist()
        return steps, limits, len(written), bool(capsys.readouterr().err)

    value, others = FITTING[name]
    assert outcome() != outcome(**{name: value})


@pytest.mark.parametrize("name", IDLE)
def test_a_keyword_that_cannot_apply_is_warned_of(name, asked, content):
    value, others = IDLE[name]
    without, given = (asked(jaxvam.fit, **BASE | others | own)[0] for own in ({}, {name: value}))
    (warning,) = no_effect(given.warnings)
    assert warning.startswith(f"{name}=") and warning.text == warning
    assert content(given) == content(without) and not no_effect(without.warnings)


def words(options):
    for name, value in options.items():
        if isinstance(value, dict):
            ((key, item),) = value.items()
            value = f"{key}{':' if name == 'groups' else '='}{item}"
        if name != "data":
            yield flag_of(name)
        if value is not True:
            yield ",".join(map(str, value)) if isinstance(value, list) else str(value)


@pytest.mark.parametrize("name", READING | FITTING)
def test_a_flag_asks_for_what_its_keyword_does(name, asked, content):
    value, others = (READING | FITTING)[name]
    options = BASE | others | {name: value}
    roster, *expected = asked(jaxvam.fit, **options)
    commands = [["fit"]]
    commands += [["check"]] * options.keys().isdisjoint(
        {"start", "checkpoint", "progress", "intervals"}
    )
    commands += [["compare"]] * options.keys().isdisjoint(
        {"start", "checkpoint", "intervals", "prior"}
    )
    for command in commands:
        more = ["--persistence", "GP"] * (command == ["compare"])
        read, *found = asked(main, [*command, *words(options), *more])
        if command == ["compare"]:  # it shows no interval
            found[1] = replace(found[1], intervals="auto")
        assert content(read) == content(roster) and found == expected[: len(found)]


@pytest.mark.parametrize("command", IDLE_FLAGS)
def test_a_flag_that_cannot_apply_is_warned_of(command, asked, capsys):
    *others, flag = command.split(" --")
    asked(main, " --".join(others).split())
    assert "has no effect" not in capsys.readouterr().err
    asked(main, command.split())
    (warning,) = no_effect(capsys.readouterr().err.splitlines())
    assert f"warning: --{flag.split()[0]} " in warning


def test_spacing_is_reviewed_without_a_fit(asked, capsys):
    with pytest.warns(jaxvam.FitWarning, match="year_spacing= has no effect"):
        jaxvam.likelihood(**BASE, year_spacing="even")
    asked(main, ["check", "scores.csv", "--persistence", "ZP", "--year-spacing", "even"])
    assert "year_spacing= has no effect" in capsys.readouterr().out


def test_options_repeat_a_fit():
    first = quiet_fit(**BASE, links="links.csv", encoding="cp1250", scale_shares=True)
    again = quiet_fit(BASE["data"], links="links.csv", **first.options)
    assert (again.loglik, again.warnings) == (first.loglik, first.warnings)


def test_predict_reads_a_file_as_it_is_told():
    fit, own = quiet_fit(**BASE, links="links.csv", encoding="cp1250"), {"links": "links.csv"}
    with pytest.warns(jaxvam.FitWarning, match="Shares add up") as caught:
        found = fit.predict("scores.xlsx", sheet="Math", encoding="cp1250", **own)
    assert len(caught) == 1
    assert found["estimate"].tolist() == pytest.approx(pd.read_csv("scores.csv")["y"].tolist())
    with pytest.warns(jaxvam.FitWarning, match="decimal=',' has no effect"):
        fit.predict(pd.read_csv("scores.csv").assign(teacher=None), decimal=",")
