"""What the benchmarks share: their data, and a measured run of one command."""

import compileall
import functools
import json
import multiprocessing
import os
import platform
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import generators
import pandas as pd
import psutil

HERE = Path(__file__).parent


@dataclass(frozen=True)
class Run:
    seconds: float
    cpu_seconds: float
    peak_gb: float
    output: str
    status: int
    timed_out: bool


def measure(
    command: list, limit: float | None = None, most_memory: int | None = None, **environment: str
) -> Run:
    """Wall time and peak memory of a child process, which is stopped after `limit` seconds."""
    with tempfile.TemporaryFile("w+") as output:
        began = time.perf_counter()
        child = subprocess.Popen(
            command, stdout=output, stderr=subprocess.STDOUT, env=os.environ | environment
        )
        if most_memory and hasattr(psutil, "RLIMIT_AS"):  # so that it fails, and not the machine
            psutil.Process(child.pid).rlimit(psutil.RLIMIT_AS, (most_memory, most_memory))
        timer = threading.Timer(limit or 1e6, os.kill, (child.pid, signal.SIGKILL))
        timer.start()
        try:
            _, status, usage = os.wait4(child.pid, 0)
        finally:
            timer.cancel()
        seconds = time.perf_counter() - began
        child.returncode = os.waitstatus_to_exitcode(status)
        output.seek(0)
        peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
        timed_out = limit is not None and seconds >= limit and child.returncode != 0
        cpu = usage.ru_utime + usage.ru_stime
        return Run(seconds, cpu, peak, output.read(), child.returncode, timed_out)


def run_fit(
    data: Path, flags: list[str], out: Path, python: str = sys.executable, **environment: str
) -> tuple[Run, dict]:
    """The whole command, and its summary.json; that is empty if the fit was refused."""
    compile_sources(HERE.parent)
    run = measure([python, "-m", "jaxvam", "fit", data, "--out", out, *flags], **environment)
    if run.status == 2:
        return run, {}
    if run.status != 0:
        raise SystemExit(f"jaxvam ended with status {run.status}:\n{run.output}")
    return run, json.loads((out / "summary.json").read_text())


@functools.cache
def compile_sources(checkout: Path) -> None:
    """As an install would. Where Python may write no bytecode, every run would pay for it."""
    compileall.compile_dir(checkout / "jaxvam", quiet=1)


def from_checkout(checkout: Path) -> dict[str, str]:
    """The environment in which `run_fit` runs that checkout of jaxvam."""
    compile_sources(checkout)
    # PYTHONSAFEPATH keeps the working folder, which may be a clone, off the path.
    return {"PYTHONPATH": str(checkout.resolve()), "PYTHONSAFEPATH": "1"}


def state_files(folder: Path, per_grade: int, error: float = 0.0) -> tuple[Path, list[str], Path]:
    """The scores, the flags that read them, and the true effects."""
    own = folder / f"state-{per_grade}-{error}"
    if not (own / "truth.csv").exists():
        apart(_write_state, own, per_grade, error)
    flags = ["--links", str(own / "links.csv"), "--subject", "subject", "--grade", "grade"]
    return own / "scores.csv", flags, own / "truth.csv"


def coverage(truth: Path, out: Path) -> float:
    """Of a state's true current effects, by the intervals that the command wrote."""
    found = pd.read_csv(out / "teacher_effects.csv").query("years_since == 0")
    both = pd.read_csv(truth).merge(found, on=["teacher", "year", "subject"])
    return both["effect"].between(both["lower"], both["upper"]).mean()


def star_file(folder: Path) -> Path:
    import jaxvam

    path = folder / "star.csv"
    if not path.exists():
        jaxvam.datasets.star().to_csv(path, index=False)
    return path


def district_file(folder: Path, scale: float = 1, districts: int = 1) -> Path:
    path = folder / f"district-{scale:g}-{districts}.csv"
    if not path.exists():
        apart(_write_district, path, scale, districts)
    return path


def apart(write: Callable, *arguments: object) -> None:
    """In a process of its own, since a child's peak memory starts from its parent's."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        pool.submit(write, *arguments).result()


def _write_district(path: Path, scale: float, districts: int) -> None:
    data = generators.district(scale, districts).data
    data.drop(columns="school").round(4).to_csv(path, index=False)


def _write_state(folder: Path, per_grade: int, error: float) -> None:
    state = generators.state(per_grade, error=error)
    folder.mkdir(exist_ok=True)
    state.data.drop(columns="teacher").round(3).to_csv(folder / "scores.csv", index=False)
    state.links.to_csv(folder / "links.csv", index=False)
    truth = state.teacher_effects[["teacher", "year", "subject", "effect"]]
    truth.to_csv(folder / "truth.csv", index=False)


def machine() -> str:
    import jax

    memory = psutil.virtual_memory().total / 2**30
    return (
        f"{os.cpu_count()} cores ({platform.machine()}), {memory:.0f} GiB, Python "
        f"{platform.python_version()}, JAX {jax.__version__}"
    )


def show(title: str, rows: list[dict] | pd.DataFrame) -> None:
    table = pd.DataFrame(rows).to_string(index=False, na_rep="", float_format="{:.4g}".format)
    print(f"\n{title}\n{table}", flush=True)
