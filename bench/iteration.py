"""One whole iteration by each solver, against LAPACK's limit and against what `auto` picks."""

import argparse
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from common import district_file, machine, show, star_file
from scipy.linalg import lapack

from jaxvam import DataError
from jaxvam.engine.engine import Engine
from jaxvam.engine.survey import survey
from jaxvam.engine.threads import blas_threads
from jaxvam.families.building import build_model
from jaxvam.families.reading import read_roster
from jaxvam.model.design import Design, build_design
from jaxvam.model.units import build_units
from jaxvam.options.fitting import ModelOptions, RunOptions
from jaxvam.options.reading import ReadOptions
from jaxvam.search import newton
from jaxvam.search.geometry.scales import Scales
from jaxvam.search.objective import evaluation_of, objective_of
from jaxvam.search.starts import moment_start

LEFT_AFTER_YEAR_ONE = 3090  # effects of GP at scale 1
TOO_SLOW_TO_TRY = 60.0  # predicted seconds an iteration

Timed = Callable[[], float]  # does some work, and gives its seconds


def lapack_inverse(n: int) -> Timed:
    matrix = np.asfortranarray(np.eye(n) + np.random.default_rng(0).random((n, n)) / n**2)

    def invert() -> float:
        copy, began = matrix.copy(order="F"), time.perf_counter()
        root = lapack.dpotrf(copy, lower=1, overwrite_a=1, clean=0)[0]
        lapack.dpotri(root, lower=1, overwrite_c=1)
        return time.perf_counter() - began

    return invert


def iteration(design: Design, solver: str) -> Timed | None:
    """The E-step, the average information and the Newton step, as the driver takes them."""
    options = RunOptions(solver=solver)
    try:
        if survey(design, options).choice.cost.seconds > TOO_SLOW_TO_TRY:
            return None
    except DataError:
        return None
    engine, scales = Engine(design, options), Scales(design)
    objective = objective_of(engine, scales)
    theta = moment_start(design, scales)

    @blas_threads()
    def iterate() -> float:
        nonlocal theta
        began = time.perf_counter()
        point, workspace = engine.evaluate(theta)
        model = newton.init(objective, evaluation_of(point), workspace).model
        theta = scales.lifted(model.chart.moved(model.maximise(0.5).step))
        return time.perf_counter() - began

    return iterate


def compare(path: Path, rounds: int) -> dict:
    """Medians. LAPACK and the solvers take turns, since a machine's speed drifts."""
    roster = read_roster(path, None, ReadOptions())
    design = build_design(build_units(build_model(roster, ModelOptions())))
    work = {solver: iteration(design, solver) for solver in ("dense", "cholmod", "cg")}
    work = {name: run for name, run in work.items() if run}
    work["LAPACK"] = lapack_inverse(LEFT_AFTER_YEAR_ONE)
    times = pd.DataFrame([{name: run() for name, run in work.items()} for _ in range(rounds + 1)])
    times = times[1:]  # the first round compiles
    exact = [solver for solver in ("dense", "cholmod") if solver in work]
    auto = survey(design, RunOptions()).choice.name
    return {
        "data": path.stem,
        **times.median(),
        "auto": auto,
        "auto / best exact": times[auto].median() / times[exact].median().min(),
        **{f"{solver} / LAPACK": (times[solver] / times["LAPACK"]).median() for solver in exact},
    }


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    print(machine())
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        rows = [
            compare(star_file(folder), 5),
            compare(district_file(folder), 7),
            compare(district_file(folder, 10, 20), 3),
        ]
    show("Seconds for one iteration of GP", rows)
