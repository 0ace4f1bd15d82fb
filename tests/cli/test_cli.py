"""The command, in this process. Nearly every fit is of one shape, so that one is compiled."""

import dataclasses
import inspect
import io
import json
import shutil
import signal
import sys

import jax
import pandas as pd
import pytest

import jaxvam
from jaxvam.api import pipeline
from jaxvam.cli import cluster, main
from jaxvam.cli.arguments import options_from, parse
from jaxvam.storage.checkpoints import Checkpoint

MODEL = ["--persistence", "CP", "--solver", "dense"]
FILES = {"summary.json", "ratings.csv", "teacher_effects.csv", "fixed_effects.csv", "fit.jaxvam"}
FILES |= {"ratings_last_year.csv", "settings.toml"}


@pytest.fixture(autouse=True)
def own_cache(tmp_path_factory, monkeypatch):
    monkeypatch.setenv("JAXVAM_CACHE_DIR", str(tmp_path_factory.getbasetemp() / "cache"))


@pytest.fixture(scope="module")
def data():
    """The demo's own data, with a covariate."""
    data = jaxvam.simulate("CP").data
    return data.assign(x=data["student"] % 5 - 2)


@pytest.fixture
def scores(data, tmp_path):
    data.to_csv(tmp_path / "scores.csv", index=False)
    return tmp_path / "scores.csv"


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


def run(*words):
    return main([str(word) for word in words])


def fit(scores, out, *more):
    return run("fit", scores, *MODEL, "--out", out, "--no-report", *more)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def summary(out):
    return json.loads((out / "summary.json").read_text(), parse_constant=pytest.fail)


def test_fit_writes_what_the_library_finds(scores, out, capsys):
    assert fit(scores, out) == 0
    expected, found = jaxvam.fit(scores, persistence="CP", solver="dense"), summary(out)
    printed = capsys.readouterr()
    assert expected.summary() in printed.out and not printed.err
    assert set(contents(out)) == set(found["files"]) == FILES
    for name in ("loglik", "converged", "n_iter", "n_obs", "solver", "aic", "warnings"):
        assert found[name] == getattr(expected, name)
    assert (found["n_students"], found["n_teachers"]) == (1500, 180)
    total = found["seconds"].pop("total")
    assert list(found["seconds"]) == ["import", "reading", "compilation", "iterations", "writing"]
    assert min(found["seconds"].values()) >= 0 and sum(found["seconds"].values()) <= total + 0.01
    teachers = pd.read_csv(out / "teacher_effects.csv")
    pd.testing.assert_frame_equal(teachers, expected.teacher_effects, check_dtype=False)
    fixed = pd.read_csv(out / "fixed_effects.csv", index_col="term")
    pd.testing.assert_frame_equal(fixed, expected.fixed_effects)
    assert jaxvam.load(out / "fit.jaxvam").loglik == expected.loglik
    assert jax.config.jax_compilation_cache_dir is None


def test_every_keyword_of_fit_has_a_flag_with_its_default():
    args = parse(["fit", "scores.csv"])
    asked = vars(args).copy()
    for options in options_from(args):
        asked |= dataclasses.asdict(options)
    for name, parameter in list(inspect.signature(jaxvam.fit).parameters.items())[1:]:
        assert name in args and (asked[name] or None) == (parameter.default or None)


@pytest.mark.parametrize(
    ("words", "missing"),
    [("fit", "FILE"), ("changes old", "NEW"), ("report saved", "--out"), ("appeal a", "--teacher")],
)
def test_what_is_required_is_named(words, missing, capsys):
    assert run(*words.split()) == 2
    assert f"{missing} is required" in capsys.readouterr().err


def test_a_good_run_removes_only_our_stale_files(scores, out, capsys):
    assert run("fit", scores, *MODEL, "--out", out, "--standard-errors") == 0
    assert set(contents(out)) == FILES | {"variance_parameters.csv", "report.html"}
    assert (pd.read_csv(out / "variance_parameters.csv")["std_error"] > 0).all()
    assert "Variance parameters" in capsys.readouterr().out
    assert "Variance parameters" in jaxvam.load(out / "fit.jaxvam").summary(standard_errors=True)
    for name in ("my_effects.csv", "forecast.csv"):
        (out / name).write_text("mine")
    assert fit(scores, out) == 0
    assert set(contents(out)) == FILES | {"my_effects.csv", "forecast.csv"}


def test_groups_and_slopes_get_their_files(data, scores, out):
    data.rename(columns={"school": "../a:b", "y": "math"}).to_csv(scores, index=False)
    more = ("--slope", "x", "--score", "math", "--intervals", "plug-in")
    assert fit(scores, out, "--group", "../a:b:ZP", *more) == 0
    assert set(contents(out)) == FILES | {"a_b_effects.csv", "teacher_slopes.csv"}
    assert pd.read_csv(out / "a_b_effects.csv")["../a:b"].nunique() == 20
    assert len(pd.read_csv(out / "teacher_slopes.csv")) == 180


def test_not_converged_writes_warns_once_and_can_go_on(scores, out, capsys):
    assert fit(scores, out, "--max-iter", 1) == 3
    assert "".join(capsys.readouterr()).count("did not converge") == 1
    assert summary(out)["converged"] is False and len(summary(out)["warnings"]) == 1
    assert fit(scores, out, "--start", out / "fit.jaxvam") == 0


def full_disk(*given, **more):
    raise OSError(28, "No space left on device")


def test_a_failed_run_leaves_the_earlier_results(scores, out, monkeypatch, capsys):
    assert fit(scores, out, "--max-iter", 1) == 3
    before = contents(out)
    capsys.readouterr()
    monkeypatch.setattr(jaxvam.Fit, "save", full_disk)
    assert fit(scores, out) == 2
    printed = capsys.readouterr()
    assert "No space left" in printed.err and "converged after" in printed.out
    assert fit(scores, out, "--score", "absent") == 2
    assert contents(out) == before


@pytest.mark.parametrize(
    ("method", "error", "status", "kept"),
    [
        ("report", OSError(28, "No space left on device"), 2, {"variance_parameters.csv"}),
        ("variance_parameters", MemoryError(), 1, {"report.html"}),
        ("variance_parameters", KeyboardInterrupt(), 130, set()),
    ],
)
def test_what_comes_after_the_fit_cannot_cost_it(
    scores, out, monkeypatch, capsys, method, error, status, kept
):
    def fail(self, *given, **more):
        assert set(contents(out)) >= FILES  # so a kill would not cost them either
        raise error

    out.mkdir()
    for stale in ("report.html", "variance_parameters.csv"):
        (out / stale).write_text("of another fit")
    earlier = {"format": "jaxvam summary", "files": list(contents(out))}
    (out / "summary.json").write_text(json.dumps(earlier))
    monkeypatch.setattr(jaxvam.Fit, "report", lambda self, path: path.write_text("new"))
    monkeypatch.setattr(jaxvam.Fit, method, fail)
    assert run("fit", scores, *MODEL, "--out", out, "--standard-errors") == status
    assert set(contents(out)) == set(summary(out)["files"]) == FILES | kept
    assert jaxvam.load(out / "fit.jaxvam").converged
    assert "converged after" in capsys.readouterr().out


class Full(io.StringIO):
    write = full_disk


@pytest.mark.parametrize("stream", [Full(), None], ids=["full", "closed"])
@pytest.mark.parametrize("command", ["fit", "demo", "compare"])
def test_streams_that_cannot_be_written_cost_nothing(scores, out, monkeypatch, command, stream):
    words = {
        "fit": ["fit", scores, *MODEL, "--no-report"],
        "demo": ["demo", *MODEL, "--no-report"],
        "compare": ["compare", scores, *MODEL, "--persistence", "ZP"],
    }[command]
    monkeypatch.setattr(sys, "stdout", stream)
    monkeypatch.setattr(sys, "stderr", stream)
    assert run(*words, "--out", out) == 0
    assert set(contents(out)) >= ({"comparison.csv"} if command == "compare" else FILES)
    monkeypatch.setattr(sys, "stderr", errors := io.StringIO())
    assert run(*words) == 2
    assert "Cannot write to standard output" in errors.getvalue()
    assert ("Correlations of" if command == "compare" else "Fixed effects") in errors.getvalue()


def test_an_unusable_out_is_refused_before_fitting(scores, out, monkeypatch, capsys):
    monkeypatch.setattr(pipeline, "fit_roster", lambda *given: pytest.fail("it was fitted"))
    (out / "summary.json").mkdir(parents=True)
    inside = shutil.copy(scores, out / "teacher_effects.csv")
    for file, folder, message in [
        (scores, scores, "it is a file"),
        (scores, scores / "below", "Cannot write"),
        (scores, "", "is empty"),
        (scores, out, "is a folder"),
        (inside, out, "would overwrite"),
    ]:
        assert fit(file, folder) == 2
        assert message in capsys.readouterr().err
    assert inside.read_bytes() == scores.read_bytes()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--max-it", "5"], "unrecognized arguments"),
        (["--persistence", "XP"], "invalid choice"),
        (["--max-iter", "0"], "max_iter= is --max-iter"),
        (["--min-students", "-1"], "--min-students"),
        (["--group", "school"], "school:ZP"),
        (["--group", "school:ZP", "--group", "school:CP"], "twice"),
        (["--score", "math"], "'math'"),
        (["--start", "absent.jaxvam"], "Cannot read absent.jaxvam"),
        (["--coordinator", "127.0.0.1:7350"], "all three"),
        (["--coordinator", "node", "--num-processes", "2", "--process-id", "0"], "port"),
        (
            ["--coordinator", "127.0.0.1:7350", "--num-processes", "2", "--process-id", "2"],
            "from 0",
        ),
    ],
)
def test_bad_input(scores, out, capsys, words, message):
    assert fit(scores, out, *words) == 2
    printed = capsys.readouterr()
    assert message in printed.err and not printed.out and not out.exists()


def test_ctrl_c_says_how_to_resume(scores, out, tmp_path, monkeypatch, capsys):
    write, resumable = Checkpoint.write, ("--checkpoint", tmp_path / "state")

    def interrupted(self, climbs):
        write(self, climbs)
        try:
            signal.getsignal(signal.SIGINT)(signal.SIGINT, None)
        except KeyboardInterrupt:
            raise RuntimeError("as a callback reports it") from None

    original = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with monkeypatch.context() as patch:
            patch.setattr(Checkpoint, "write", interrupted)
            assert fit(scores, out, *resumable) == 130
    finally:
        signal.signal(signal.SIGINT, original)
    assert "same command again" in capsys.readouterr().err and not out.exists()
    assert fit(scores, out, *resumable) == 0


def test_check(scores, capsys):
    assert run("check", scores, *MODEL) == 0
    printed = capsys.readouterr().out
    assert "1,500 students" in printed and "dense solver" in printed


def test_compare(scores, out, capsys):
    assert run("compare", scores, *MODEL, "--out", out) == 2
    assert run("compare", scores, *MODEL, "--persistence", "ZP", "--out", out) == 0
    assert "Correlations of current-year" in capsys.readouterr().out
    table = pd.read_csv(out / "comparison.csv", index_col="model")
    assert table.loc["CP", "aic"] < table.loc["ZP", "aic"]
    assert list(pd.read_csv(out / "comparison_correlations.csv")) == ["model", "CP", "ZP"]
    assert "p_value" in pd.read_csv(out / "comparison_tests.csv")


@pytest.mark.exhaustive
def test_compare_by_bootstrap(scores, out):
    assert (
        run("compare", scores, *MODEL, "--persistence", "VP", "--bootstrap", 9, "--out", out) == 0
    )
    (test,) = pd.read_csv(out / "comparison_tests.csv").itertuples()
    assert test.n_bootstrap == 9 and round(10 * test.bootstrap_p_value, 9) in range(1, 11)


def test_demo_leaves_data_that_fit_takes(out, capsys):
    assert run("demo", *MODEL, "--out", out, "--no-report") == 0
    assert "The data is simulated" in capsys.readouterr().out
    loglik = summary(out)["loglik"]
    assert fit(out / "demo_scores.csv", out) == 0
    assert summary(out)["loglik"] == pytest.approx(loglik)
    assert (out / "demo_scores.csv").exists()


def test_version(capsys):
    assert run("--version") == 0
    assert capsys.readouterr().out == f"jaxvam {jaxvam.__version__}\n"


@pytest.fixture
def joined(monkeypatch):
    """The calls of a mock `jax.distributed.initialize`; the real one would use the network."""
    calls = []
    monkeypatch.setattr(jax.distributed, "initialize", lambda **given: calls.append(given))
    return calls


def test_an_explicit_coordinator_binds_to_its_address_and_detects_nothing(scores, out, joined):
    address = "127.0.0.1:7350"
    timeouts = {"initialization_timeout": 40, "heartbeat_timeout_seconds": 30}
    assert fit(scores, out, "--coordinator", address, "--num-processes", 1, "--process-id", 0) == 0
    assert joined == [
        {
            "coordinator_address": address,
            "coordinator_bind_address": address,
            "num_processes": 1,
            "process_id": 0,
            "local_device_ids": None,
            "cluster_detection_method": "deactivate",
            **timeouts,
        }
    ]
    assert set(contents(out)) == FILES
    assert fit(scores, scores, "--distributed") == 2
    assert joined[1:] == [timeouts]


@pytest.mark.parametrize(
    ("host", "environment", "cards"),
    [
        ("localhost", {}, [1]),
        ("localhost", {"CUDA_VISIBLE_DEVICES": "3"}, None),
        ("localhost", {"JAX_LOCAL_DEVICE_IDS": "2,3"}, None),
        ("node1", {}, None),
    ],
)
def test_processes_on_one_machine_take_a_gpu_each(host, environment, cards, monkeypatch):
    monkeypatch.setattr("os.environ", environment)
    args = parse(f"fit f --coordinator {host}:7350 --num-processes 2 --process-id 1".split())
    assert cluster.joining_arguments(args)["local_device_ids"] == cards


def test_no_cluster_to_be_found(scores, out, monkeypatch, capsys):
    def initialize(**timeouts):
        raise ValueError("coordinator_address should be defined.")

    monkeypatch.setattr(jax.distributed, "initialize", initialize)
    assert fit(scores, out, "--distributed") == 2
    assert "--coordinator HOST:PORT" in capsys.readouterr().err
