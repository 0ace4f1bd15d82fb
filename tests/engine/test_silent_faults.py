"""Faults of the machine and the libraries, by injection or in a process of their own."""

import os
import signal
import subprocess
import sys
import threading
from dataclasses import replace

import jax
import numpy as np
import pytest
import threadpoolctl
from support import plug_in_fit, quiet_plug_in_fit

import jaxvam
from jaxvam.cli import main
from jaxvam.cli.folder import OutFolder
from jaxvam.engine import threads
from jaxvam.engine.engine import Engine

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="it needs Linux's limits and signals")
pytestmark = pytest.mark.filterwarnings("error::jaxvam.FitWarning")


@pytest.fixture(scope="module")
def data():
    return jaxvam.simulate("CP", n_students=600, seed=1).data


def in_a_process(script, *words):
    environment = {name: value for name, value in os.environ.items() if name != "PJRT_NPROC"}
    words = [sys.executable, "-c", script, *map(str, words)]
    return subprocess.run(words, capture_output=True, text=True, timeout=200, env=environment)


@pytest.mark.exhaustive
def test_plain_em_from_several_starts_finds_one_maximum(data):
    fit = plug_in_fit(data, method="em", n_starts=4)
    ends = [loglik for loglik, _, _ in fit._record.estimates.starts]
    assert np.ptp(ends) > 0.01 and fit.warnings == []


@pytest.mark.parametrize("solve_error", [50.0, np.nan])
def test_a_miss_counts_only_where_its_point_is_kept(solve_error, data, monkeypatch):
    evaluate, calls = Engine.evaluate, []

    def spoilt(engine, *arguments, **options):
        point, workspace = evaluate(engine, *arguments, **options)
        calls.append(point)
        if is_everywhere or len(calls) == 2:
            engine.note_solve_error(solve_error)
            logliks = point.logliks - 1e6 * (not is_everywhere)
            point = replace(
                point, posterior=point.posterior._replace(solve_error=solve_error), logliks=logliks
            )
        return point, workspace

    monkeypatch.setattr(Engine, "evaluate", spoilt)
    is_everywhere, model = False, {"persistence": "CP", "solver": "cg"}
    fit = plug_in_fit(data, **model)
    assert fit.converged and not fit.history["accepted"].all()
    is_everywhere = True
    fit = quiet_plug_in_fit(data, **model)
    assert not fit.converged and "Conjugate gradients did not converge" in " ".join(fit.warnings)


def test_the_summary_is_the_same_whatever_was_asked(data):
    fit = plug_in_fit(data, persistence="CP")
    before, with_errors = fit.summary(), fit.summary(standard_errors=True)
    fit.variance_parameters("average"), fit.ratings(), fit.validate()
    assert (fit.summary(), fit.summary(standard_errors=True)) == (before, with_errors)
    assert "Variance parameters (observed" in with_errors and "Variance parameters" not in before


def test_overlapping_fits_give_the_blas_its_threads_back():
    def counts():
        return {
            lib["num_threads"]
            for lib in threadpoolctl.threadpool_info()
            if lib["user_api"] == "blas"
        }

    if counts() == {1}:
        pytest.skip("the BLAS has one thread to begin with")
    entered, leave = threading.Event(), threading.Event()

    def other_fit():
        with threads.blas_threads():
            entered.set()
            leave.wait()

    threads._blas_pools.cache_clear()
    before, other = counts(), threading.Thread(target=other_fit)
    with threads.blas_threads():
        other.start()
        entered.wait()
        during = counts()
    leave.set()
    other.join()
    assert (during, counts()) == ({1}, before)


def test_xlas_lack_of_memory_gets_our_advice(data, tmp_path, monkeypatch, capsys):
    def too_large(*arguments):
        return jax.block_until_ready(jax.jit(lambda: jax.numpy.arange(2**44, dtype=float))())

    data.to_csv(tmp_path / "scores.csv", index=False)
    monkeypatch.setattr(Engine, "jitted", lambda *_: too_large)
    monkeypatch.setattr(Engine, "compile_iteration", lambda _: None)
    assert main(["fit", str(tmp_path / "scores.csv"), "--no-cache"]) == 1
    assert "out of memory. Try --solver cg" in capsys.readouterr().err


@on_linux
def test_a_small_address_space_is_refused_before_a_library_aborts():
    script = (
        "import resource, sys; resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31));"
        "from jaxvam.cli import main; sys.exit(main(['demo']))"
    )
    done = in_a_process(script)
    assert done.returncode == 2 and "ulimit -v" in done.stderr


@on_linux
def test_a_callback_with_a_large_argument_does_not_hang_on_one_core():
    pytest.importorskip("sksparse")
    script = """
import os; os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import jaxvam, numpy as np
data = jaxvam.simulate("ZP", n_students=3000).data
record = jaxvam.fit(data, persistence="ZP", solver="cholmod", intervals="plug-in")._record
factor, engine = record.posterior._factor, record.engine
for _ in range(100):
    engine.solve(factor, np.ones(1 + engine.problem.n_units * 500)[1:].reshape(-1, 1, 500))
"""
    assert in_a_process(script).returncode == 0


def test_a_second_run_into_one_folder_is_refused(tmp_path, capsys):
    with OutFolder(str(tmp_path), ["ratings.csv"], ()):
        assert main(["demo", "--out", str(tmp_path)]) == 2
        assert "Another run is writing" in capsys.readouterr().err
    with OutFolder(str(tmp_path), ["ratings.csv"], ()):
        pass
    assert list(tmp_path.iterdir()) == []


@on_linux
@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP", "SIGKILL"])
def test_a_run_that_is_ended_while_writing_leaves_no_students_data(name, tmp_path):
    script = """
import os, signal, sys
from jaxvam.cli.folder import OutFolder
signal.signal(signal.SIGHUP, signal.SIG_DFL)
with OutFolder(sys.argv[1], ["fit.jaxvam"], ()) as folder, folder.staging() as stage:
    (stage / "fit.jaxvam").write_text("scores")
    signal.raise_signal(getattr(signal, sys.argv[2]))
"""
    assert in_a_process(script, tmp_path, name).returncode == -getattr(signal, name)
    assert bool(list(tmp_path.rglob("fit.jaxvam"))) == (name == "SIGKILL")
    with OutFolder(str(tmp_path), ["a"], ()) as folder, folder.staging() as stage:
        (stage / "a").touch()
    assert [path.name for path in tmp_path.iterdir()] == ["a"]
