"""Two real processes on loopback. One is given a fault, and both must end."""

import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import pytest
from support import assert_close, case

import jaxvam

pytestmark = pytest.mark.slow

DEADLINE = 240  # seconds after which processes count as hung, however busy the machine
PRELUDE = """
import ctypes, pathlib, signal, sys, time
from jaxvam.cli import cluster, fitting, main
cluster.HEARTBEAT_SECONDS = 6
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it

def before(owner, name, step):
    original = getattr(owner, name)
    setattr(owner, name, lambda *given, **more: (step(*given), original(*given, **more))[1])

def rest_in_mid_fit():
    from jaxvam.storage.checkpoints import Checkpoint
    def rest(checkpoint, climbs):
        if len(climbs[0].history) == 3:
            while not pathlib.Path("state").exists():
                time.sleep(0.05)
            pathlib.Path("ready").touch()
            for _ in range(6000):
                time.sleep(0.1)
    before(Checkpoint, "write", rest)
"""
SLOW_READ = "before(fitting, 'read_input', lambda *given: time.sleep(3))"


class Ended(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture(scope="module")
def scores(tmp_path_factory):
    path = tmp_path_factory.mktemp("cluster") / "scores.csv"
    jaxvam.simulate("CP", n_students=700, class_size=14, seed=3).data.to_csv(path, index=False)
    return path


@pytest.fixture(scope="module")
def alone(scores):
    return jaxvam.fit(scores, persistence="CP", solver="cg")


@pytest.fixture
def launch(scores, tmp_path):
    """Gives a function that starts two programs, runs `meanwhile`, and waits for their end."""
    shutil.copy(scores, tmp_path)
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    environment |= {"JAXVAM_CACHE_DIR": str(tmp_path / "cache")}

    def launch(programs, words=((), ()), meanwhile=lambda children: None):
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            address = f"127.0.0.1:{probe.getsockname()[1]}"
        children = []
        try:
            for n, program in enumerate(programs):
                command = [sys.executable, "-c", program, "fit", "scores.csv", "--coordinator"]
                command += [address, "--num-processes", "2", "--process-id", str(n), *words[n]]
                with open(tmp_path / f"out{n}", "w") as out, open(tmp_path / f"err{n}", "w") as err:
                    streams = {"stdout": out, "stderr": err}
                    children.append(
                        subprocess.Popen(command, cwd=tmp_path, env=environment, **streams)
                    )
            meanwhile(children)
            statuses = [child.wait(DEADLINE) for child in children]
        finally:
            for child in children:
                child.kill()
        return [
            Ended(status, *((tmp_path / f"{name}{n}").read_text() for name in ("out", "err")))
            for n, status in enumerate(statuses)
        ]

    return launch


@pytest.fixture
def command(launch):
    def command(*shared, code=("", ""), own=((), ()), **more):
        programs = [f"{PRELUDE}\n{each}\nsys.exit(main())" for each in code]
        words = [["--persistence", "CP", "--no-report", *shared, *each] for each in own]
        ended = launch(programs, words, **more)
        assert not any("Traceback" in each.err for each in ended), ended
        return ended

    return command


def only(process, value, other):
    return (value, other) if process == 0 else (other, value)


def statuses(ended):
    return [each.status for each in ended]


def signalling(folder, victim, number):
    def meanwhile(children):
        while not (folder / "ready").exists() and all(c.poll() is None for c in children):
            time.sleep(0.05)
        children[victim].send_signal(number)

    return meanwhile


@pytest.mark.exhaustive
def test_a_fit_survives_a_death_a_warm_cache_and_another_path(command, alone, tmp_path):
    flags = ("--solver", "cg", "--checkpoint", "state", "--standard-errors")
    ended = command(
        *flags, code=("", "rest_in_mid_fit()"), meanwhile=signalling(tmp_path, 1, signal.SIGKILL)
    )
    assert statuses(ended) == [1, -signal.SIGKILL]
    assert "jaxvam: error: Lost contact" in ended[0].err and "resume" in ended[0].err

    shutil.copytree(Path(jaxvam.__file__).parent, tmp_path / "elsewhere" / "jaxvam")
    moved = "import jaxvam; jaxvam.__path__[:] = [str(pathlib.Path('elsewhere/jaxvam').resolve())]"
    ended = command(*flags, code=("", moved), own=[("--out", "0"), ("--out", "1", "--progress")])
    assert statuses(ended) == [0, 0] and not (tmp_path / "1").exists()
    assert "Fixed effects" in ended[0].out and "Fixed effects" not in ended[1].out
    assert not ended[0].err and not ended[1].err
    together = jaxvam.load(tmp_path / "0" / "fit.jaxvam")
    assert together.n_iter == alone.n_iter
    assert together.loglik == pytest.approx(alone.loglik, abs=1e-6)
    columns = ["estimate", "std_error"]
    assert_close(together.teacher_effects[columns], alone.teacher_effects[columns], 1e-6)
    assert_close(
        together.variance_parameters()[columns], alone.variance_parameters()[columns], 1e-6
    )


@pytest.mark.parametrize(
    ("victim", "number", "solver", "expected", "message"),
    [
        case(0, signal.SIGKILL, "dense", [-signal.SIGKILL, 1], "Lost contact"),
        case(1, signal.SIGINT, "dense", [1, 130], "Lost contact"),
        case(0, signal.SIGKILL, "cg", [-signal.SIGKILL, 1], "Lost contact", usual=False),
        case(1, signal.SIGKILL, "dense", [1, -signal.SIGKILL], "Lost contact", usual=False),
        case(1, signal.SIGTERM, "cg", [1, -signal.SIGTERM], "Lost contact", usual=False),
        case(0, signal.SIGINT, "cg", [130, 1], "Lost contact", usual=False),
    ],
)
def test_a_signal_ends_all(command, tmp_path, victim, number, solver, expected, message):
    ended = command(
        "--solver", solver, "--checkpoint", "state", code=only(victim, "rest_in_mid_fit()", ""),
        meanwhile=signalling(tmp_path, victim, number),
    )  # fmt: skip
    assert statuses(ended) == expected
    assert f"jaxvam: error: {message}" in ended[1 - victim].err


@pytest.mark.parametrize(
    ("process", "words", "others_code", "message"),
    [
        case(0, ["--score", "math"], SLOW_READ, "'math'"),
        case(0, ["--out", "scores.csv"], "", "it is a file", usual=False),
        case(1, ["--tol", "0"], "", "tol=0", usual=False),
        case(0, ["--checkpoint", "absent/state"], "", "Cannot write", usual=False),
    ],
    ids=["file", "out", "option", "mid-fit"],
)
def test_a_refusal_ends_all(command, process, words, others_code, message):
    ended = command(
        "--solver", "cg", own=only(process, words, []), code=only(process, "", others_code)
    )
    assert statuses(ended) == [2, 2] and "error: " in ended[process].err
    told = ended[1 - process].err
    assert f"jaxvam: error: Process {process} refused its input" in told and message in told


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        case(["--num-processes", "3"], 2, "in --num-processes", usual=False),
        case(["--standard-errors"], 2, "in --standard-errors", usual=False),
        case(["--process-id", "2"], 1, "did not join", usual=False),
        case(["--max-it", "5"], 1, "did not join"),
    ],
)
def test_flags_that_do_not_match(command, words, status, message):
    ended = command("--join-seconds", "10", own=([], words))
    assert statuses(ended) == [status, 2] and message in ended[0].err


def test_a_process_that_runs_out_of_memory_inside_a_shared_program_ends_all(command):
    exhausted = """
from jaxvam.engine import peers
meet = peers.meet
def meet_and_fail(topic, value=None):
    values = meet(topic, value)
    if topic.endswith("on the cpu"):
        raise MemoryError
    return values
peers.meet = meet_and_fail
"""
    ended = command("--solver", "cg", code=("", exhausted))
    assert statuses(ended) == [1, 1]
    assert "Lost contact" in ended[0].err and "out of memory" in ended[1].err


def test_a_slow_and_poor_process_is_waited_for_and_sets_the_solver(command, tmp_path):
    poor = """
from jaxvam.engine import choose
choose.has_cholmod, choose.available_memory = lambda: False, lambda device: 1e9
# It holds the GIL, for longer than a first collective would wait.
before(fitting, "read_input", lambda *given: ctypes.PyDLL(None).sleep(45))
"""
    costly = """
from jaxvam.engine import choose, planning
from jaxvam.solvers.base import Cost
planning.EXACT = 0
choose.SMALL_ENOUGH_FOR_DENSE, choose.dense_cost = 0, lambda *given: Cost(0.0, 1.1e9)
"""
    ended = command(
        "--out", "out", "--max-iter", "1", "--accept", "out-of-steps", code=(costly, costly + poor)
    )
    assert statuses(ended) == [3, 3]
    assert json.loads((tmp_path / "out" / "summary.json").read_text())["solver"] == "cg"


def test_the_library_refuses_together_and_goes_on(launch, scores, tmp_path):
    data = pd.read_csv(scores)
    data.assign(y=data["y"].where(data.index != 5, 9.0)).to_csv(tmp_path / "other.csv", index=False)
    with pytest.warns(jaxvam.FitWarning):
        jaxvam.fit(scores, persistence="CP", solver="cg", max_iter=1, checkpoint=tmp_path / "state")
    program = """
import sys, jax, jaxvam
address, process = sys.argv[4], int(sys.argv[8])
jax.distributed.initialize(
    address, 2, process, coordinator_bind_address=address, cluster_detection_method="deactivate"
)
same = {"data": "scores.csv", "persistence": "CP", "solver": "cg", "checkpoint": "state"}
for own in [{"score": "math"}, {"data": "other.csv"}, {"seed": 1}, {"checkpoint": "unshared"}]:
    try:
        jaxvam.fit(**same | (own if process else {}))
    except jaxvam.DataError as error:
        print("refused:", str(error).replace("\\n", " "))
if process == 0:  # the call stacks differ
    fit = jaxvam.fit(**same)
    print("converged:", fit.converged)
    fit.variance_parameters()
else:
    jaxvam.fit(**same)
    try:
        jaxvam.fit(**same)
    except jaxvam.DataError:
        pass
"""
    ended = launch([program] * 2)
    assert statuses(ended) == [1, 0] and "converged: True" in ended[0].out
    assert "out of step: process 1 is at the start" in ended[0].err
    for each in ended:
        refusals = [line for line in each.out.splitlines() if line.startswith("refused:")]
        for line, cause in zip(
            refusals, ["'math'", "in data.", "in seed.", "in checkpoint."], strict=True
        ):
            assert cause in line


@pytest.mark.exhaustive
def test_one_process_alone_can_report_on_a_shared_fit(launch, tmp_path):
    data = jaxvam.simulate("CP", n_students=1500, class_size=10, recurring=True).data
    data.to_csv(tmp_path / "recurring.csv", index=False)
    model = {"persistence": "CP", "lasting": True, "intervals": "integrated"}
    program = f"""
import sys, jax, jaxvam
address, process = sys.argv[4], int(sys.argv[8])
jax.distributed.initialize(
    address, 2, process, coordinator_bind_address=address, cluster_detection_method="deactivate"
)
fit = jaxvam.fit("recurring.csv", solver="cg", **{model})
if process == 0:
    fit.report("report.html")
    fit.ratings().to_csv("ratings.csv")
"""
    assert statuses(launch([program] * 2)) == [0, 0]
    found, right = pd.read_csv(tmp_path / "ratings.csv"), jaxvam.fit(data, **model).ratings()
    for name, limit in {"estimate": 0.1, "std_error": 0.05, "lower": 0.3}.items():
        assert (abs(found[name] - right[name]) < limit * right["std_error"]).all()
