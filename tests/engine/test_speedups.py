"""What makes a run quick must take effect, and change no result. Nothing here is timed."""

import json
import os
import subprocess
import sys

import jax
import pytest
import threadpoolctl
from support import assert_close, plug_in_fit, quiet_plug_in_fit

import jaxvam
from jaxvam.em.chunks import LARGEST_CHUNK
from jaxvam.engine import compilation
from jaxvam.engine.engine import Engine
from jaxvam.engine.memory import share_of_memory_maps
from jaxvam.engine.threads import blas_threads
from jaxvam.options.fitting import RunOptions
from jaxvam.search.geometry.chart import chart_at
from jaxvam.search.geometry.scales import Scales

MODEL = {"persistence": "ZP", "solver": "cholmod"}


@pytest.fixture(scope="module")
def data():
    return jaxvam.simulate("ZP", n_students=210, n_years=2, class_size=14, seed=5).data


@pytest.fixture(scope="module")
def fit(data):
    return jaxvam.fit(data, **MODEL)


@pytest.mark.parametrize("options", [{"solver": "cholmod"}, {"solver": "cg", "method": "em"}])
def test_what_is_compiled_ahead_is_not_compiled_again(data, options):
    compiled = []

    def listen(event, seconds, fun_name="", **_):
        if event.endswith("backend_compile_duration"):
            compiled.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        quiet_plug_in_fit(data[data["student"] > 7], persistence="ZP", max_iter=3, **options)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert compiled.count("jit(e_step)") == compiled.count("jit(average_information)") == 1


@pytest.mark.parametrize(
    ("options", "is_only_fit", "effort"),
    [
        ({}, True, "least"),
        ({}, False, "quick"),
        ({"method": "em"}, True, "quick"),
        ({"n_starts": 10_000}, True, "quick"),
    ],
)
def test_only_a_brief_lone_fit_skips_the_optimiser(fit, options, is_only_fit, effort):
    run = RunOptions(solver="cholmod", **options)
    assert Engine(fit._record.engine.design, run, is_only_fit=is_only_fit).effort == effort


def test_chunks_of_students_add_up_to_the_whole(fit, monkeypatch):
    whole, theta = fit._record.engine, 1.1 * fit._record.estimates.theta
    monkeypatch.setitem(LARGEST_CHUNK, "cpu", 64)
    chunked = Engine(whole.design, whole.options)
    assert (len(whole.problem.chunks.pattern), len(chunked.problem.chunks.pattern)) == (1, 4)
    directions = chart_at(theta, Scales(whole.design)).directions

    def results(engine):
        point, workspace = engine.evaluate(theta)
        average = engine.average_information(point, workspace, directions)
        return point.score, average.matrix, average.beta_change, average.overlap

    for actual, expected in zip(results(chunked), results(whole), strict=True):
        assert_close(actual, expected, 1e-10)


def test_blas_threads_nest_and_are_given_back(fit):
    pools = threadpoolctl.ThreadpoolController().select(user_api="blas")

    def counts():
        return {pool["num_threads"] for pool in pools.info()}

    with pools.limit(limits=2):
        with blas_threads():
            with blas_threads(several=True):
                assert counts() == {2}
            assert counts() == {1}
        assert counts() == {2}


def test_a_saved_fit_is_read_and_reported_without_jax(fit, tmp_path):
    fit.save(tmp_path / "fit")
    program = "import sys, jaxvam; jaxvam.load('fit').report('r'); assert 'jax' not in sys.modules"
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True)


def test_the_commands_lesser_effort_gives_the_librarys_result(data, fit, tmp_path):
    data.to_csv(tmp_path / "scores.csv", index=False)
    words = ["fit", "scores.csv", "--persistence", "ZP", "--out", "out", "--no-cache"]
    users_own = dict(os.environ)
    for name in ("JAX_DISABLE_MOST_OPTIMIZATIONS", "XLA_FLAGS"):
        users_own.pop(name, None)
    done = subprocess.run(
        [sys.executable, "-m", "jaxvam", *words],
        cwd=tmp_path, env=users_own, capture_output=True, text=True,
    )  # fmt: skip
    assert (done.returncode, done.stderr) == (0, "")
    assert "</html>" in (tmp_path / "out" / "report.html").read_text("utf-8")
    found = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert found["loglik"] == pytest.approx(fit.loglik, abs=1e-8)


def test_a_run_from_the_cache_repeats_the_first(data, tmp_path):
    """Some versions of JAX cache the programs that call CHOLMOD, which must find its factor."""
    data.to_csv(tmp_path / "scores.csv", index=False)
    words = "fit scores.csv --persistence ZP --solver cholmod --no-report --out"
    for out in ("first", "second"):
        subprocess.run(
            [sys.executable, "-m", "jaxvam", *words.split(), out], cwd=tmp_path, check=True,
            env=os.environ | {"JAXVAM_CACHE_DIR": str(tmp_path / "cache")}, capture_output=True,
        )  # fmt: skip
    first, second = (tmp_path / out / "teacher_effects.csv" for out in ("first", "second"))
    assert first.read_bytes() == second.read_bytes()


@pytest.mark.skipif(sys.platform != "linux", reason="the limit is Linux's")
@pytest.mark.exhaustive
def test_compiled_programs_are_dropped_before_memory_maps_run_out(monkeypatch):
    def share_after_a_fit(persistence):
        plug_in_fit(jaxvam.simulate(n_students=611).data, persistence=persistence)
        return share_of_memory_maps()

    crowded = max(map(share_after_a_fit, ("GP", "rGP", "VP")))
    monkeypatch.setattr(compilation, "MOST_MAPS", crowded / 2)
    assert share_after_a_fit("ZP") < crowded
