"""One whole iteration by each solver, against LAPACK's limit and against what `auto` picks."""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
from common import district_file, machine, show, star_file
from derivatives import best_seconds
from scipy.linalg import lapack

from jaxvam import DataError
from jaxvam.data.build import read_roster
from jaxvam.data.options import ReadOptions
from jaxvam.em.chart import Scales, chart_at
from jaxvam.em.engine import Engine, survey
from jaxvam.em.local import average_model
from jaxvam.em.start import moment_start
from jaxvam.model.design import Design, build_design, build_units
from jaxvam.options import ModelOptions, RunOptions

LEFT_AFTER_YEAR_ONE = 3090  # effects of GP at scale 1
TOO_SLOW_TO_TRY = 60.0  # predicted seconds an iteration


def lapack_seconds(n: int) -> float:
    matrix = np.asfortranarray(np.eye(n) + np.random.default_rng(0).random((n, n)) / n**2)
    times = []
    for _ in range(3):
        copy, began = matrix.copy(order="F"), time.perf_counter()
        lapack.dpotri(
            lapack.dpotrf(copy, lower=1, overwrite_a=1, clean=0)[0], lower=1, overwrite_c=1
        )
        times.append(time.perf_counter() - began)
    return min(times)


def iteration_seconds(design: Design, solver: str) -> float | None:
    """The E-step, the average information and the Newton step, as the driver takes them."""
    options = RunOptions(solver=solver)
    try:
        if survey(design, options)[1].cost.seconds > TOO_SLOW_TO_TRY:
            return None
    except DataError:
        return None
    engine, scales = Engine(design, options), Scales(design)
    theta = moment_start(design, scales)

    def iterate() -> None:
        nonlocal theta
        point, workspace = engine.evaluate(theta)
        chart = chart_at(theta, scales)
        average = engine.average_information(point, workspace, chart.directions, tolerance=1e-2)
        matrix, overlap = np.asarray(average.matrix), np.asarray(average.overlap)
        step, _ = average_model(chart, point, matrix, overlap, None).step(0.5)
        theta = scales.lifted(theta + step @ chart.directions)

    return best_seconds(iterate)


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    limit = lapack_seconds(LEFT_AFTER_YEAR_ONE)
    print(f"{machine()}\npotrf + potri at {LEFT_AFTER_YEAR_ONE}: {limit:.2f} s")
    with tempfile.TemporaryDirectory() as name:
        folder, rows = Path(name), []
        for path in (star_file(folder), district_file(folder), district_file(folder, 10, 20)):
            roster = read_roster(path, None, ReadOptions())
            design = build_design(roster, build_units(roster, ModelOptions()))
            row = {
                solver: iteration_seconds(design, solver) for solver in ("dense", "cholmod", "cg")
            }
            auto = survey(design, RunOptions())[1].name
            best = min(filter(None, (row["dense"], row["cholmod"])), default=np.nan)
            over = {f"{s} / LAPACK": (row[s] or np.nan) / limit for s in ("dense", "cholmod")}
            rows.append(
                {
                    "data": path.stem,
                    **row,
                    "auto": auto,
                    "auto / best exact": row[auto] / best,
                    **over,
                }
            )
    show("Seconds for one iteration of GP", rows)
