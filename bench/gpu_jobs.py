"""The jobs of scripts/gpu-check. Each runs on one device, in a process of its own.

A job leaves its figures and its results in a JSON file, for the check to record and compare.
"""

import argparse
import contextlib
import json
import resource
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest import mock

import generators
import jax
import numpy as np
import pandas as pd
import pyarrow
import pyarrow.csv
from common import machine

import jaxvam
from jaxvam import cli
from jaxvam.cli.clock import COMPILE_EVENTS, covered
from jaxvam.engine.devices import find_devices
from jaxvam.engine.engine import Engine

PAPERS_STUDENTS = 5650  # in the first year of `generators.district` at scale 1


@dataclass(frozen=True)
class Outcome:
    """What a job computed. `estimates` has the columns estimate and std_error."""

    solver: str
    n_scores: int
    converged: bool
    logliks: list[float]
    estimates: pd.DataFrame


class Meter:
    """Measures where a job's time goes, and notes the programs that it runs and their devices."""

    def __init__(self) -> None:
        self.platforms: set[str] = set()
        self.programs: set[str] = set()
        self.seconds: dict[str, float] = {}
        self.running: list[tuple[float, float]] = []

    def waiting_for(self, program: Callable, *arguments: Any, **options: Any) -> Any:
        """Run a program, and count the time until its results are ready as the device's."""
        start = time.time()
        results = jax.block_until_ready(program(*arguments, **options))
        self.running.append((start, time.time()))
        return results

    @contextlib.contextmanager
    def measuring(self) -> Iterator[None]:
        """The device's time is what the host spends waiting for programs, transfers included."""
        compiling: list[tuple[float, float]] = []
        run_each = Engine.run_each

        def listen(event: str, start_time: float, end_time: float, **details: object) -> None:
            if event in COMPILE_EVENTS:
                compiling.append((start_time, end_time))

        def timed(engine: Engine, program: Callable, *arguments: Any, **options: Any) -> list:
            self.platforms.add(engine.devices[0].platform)
            self.programs.add(program.__name__)
            return self.waiting_for(run_each, engine, program, *arguments, **options)

        jax.monitoring.register_event_time_span_listener(listen)
        began = time.time()
        with mock.patch.object(Engine, "run_each", timed):
            yield
        total = time.time() - began
        busy = covered(compiling + self.running)
        self.seconds = {
            "total_s": total,
            "compiling_s": covered(compiling),
            "device_s": busy - covered(compiling),
            "host_s": total - busy,
        }


def outcome_of(fit: jaxvam.Fit, estimates: pd.DataFrame) -> Outcome:
    return Outcome(fit.solver, fit.n_obs, fit.converged, [fit.loglik], estimates)


def papers_data(n_students: int) -> pd.DataFrame:
    """Draw one cohort from the paper's GP estimates; a large one is spread over districts."""
    scale = n_students / PAPERS_STUDENTS
    return generators.district(scale, districts=max(1, round(scale / 5))).data


def fit_papers_model(data: pd.DataFrame, solver: str, device: str) -> jaxvam.Fit:
    return jaxvam.fit(data, persistence="GP", solver=solver, device=device, intervals="plug-in")


def gp(args: argparse.Namespace, meter: Meter) -> Outcome:
    """Fit the paper's GP model to `size` students, by the solver in the job's name."""
    data = papers_data(args.size)
    with meter.measuring():
        fit = fit_papers_model(data, args.job.removeprefix("gp-"), args.device)
        return outcome_of(fit, fit.teacher_effects)


def standard_errors(args: argparse.Namespace, meter: Meter) -> Outcome:
    """Differentiate through the E-step, for the errors of GP's variance parameters."""
    fit = fit_papers_model(papers_data(args.size), "dense", args.device)
    with meter.measuring():
        return outcome_of(fit, fit.variance_parameters("observed"))


def refits(args: argparse.Namespace, meter: Meter) -> Outcome:
    """Refit VP, in batches, to `size` simulated sets of scores on one small roster."""
    data = jaxvam.simulate("VP", n_students=600).data
    fit = jaxvam.fit(
        data, persistence="VP", solver="dense", device=args.device, intervals="plug-in"
    )
    scores = fit.simulate(args.size)
    with meter.measuring():
        refitted = fit.refit(scores)
    if "search_each" not in meter.programs:
        raise SystemExit("The refits were not batched, so this job checks the wrong thing.")
    converged = bool(refitted.converged.all())
    logliks = refitted.loglik.tolist()
    return Outcome(fit.solver, fit.n_obs, converged, logliks, refitted.teacher_effects)


def solve(args: argparse.Namespace, meter: Meter) -> Outcome:
    """Take `grad` through `vmap` of `solve`, for `size` sets of scores, by the job's solver.

    The estimates are each set's effects and one effect's gradients, in units of their deviations.
    """
    solver = args.job.removeprefix("solve-")
    data = jaxvam.simulate("GP", n_students=600).data
    problem = jaxvam.prepare(data, persistence="GP", solver=solver, device=args.device)
    noise = np.random.default_rng(0).normal(0, 0.3, (args.size, len(problem.scores)))

    def last_effect(y: jax.Array, weights: jax.Array, problem: jaxvam.Problem) -> tuple:
        solution = jaxvam.solve(problem, y, weights)
        return solution.effects[-1], solution

    each = jax.jit(jax.vmap(jax.grad(last_effect, (0, 1), has_aux=True), (0, None, None)))
    with jax.enable_x64(True), meter.measuring():
        gradients, solutions = meter.waiting_for(each, problem.y + noise, problem.weights, problem)
    meter.platforms.update(device.platform for device in solutions.loglik.devices())
    tables = [
        pd.DataFrame({"estimate": values.ravel(), "std_error": values.std()})
        for values in map(np.asarray, (solutions.effects, *gradients))
    ]
    converged = bool(np.all(solutions.converged))
    logliks = np.asarray(solutions.loglik).tolist()
    return Outcome(solver, len(problem.scores), converged, logliks, pd.concat(tables))


def ratings(args: argparse.Namespace, meter: Meter) -> Outcome:
    """Run the README's whole command on the file that `write_scores` left."""
    out = args.folder / f"results-{args.device}"
    sys.argv = ["jaxvam", "fit", str(args.folder / "scores.csv")]
    sys.argv += ["--out", str(out), "--device", args.device, "--solver", args.solver]
    sys.argv += ["--no-cache", "--progress"]
    with meter.measuring():
        status = cli.main()
    if status != 0:
        raise SystemExit(f"The command ended with status {status}.")
    summary = json.loads((out / "summary.json").read_text())
    figures = (summary["solver"], summary["n_obs"], summary["converged"], [summary["loglik"]])
    return Outcome(*figures, pd.read_csv(out / "ratings.csv"))


def write_scores(args: argparse.Namespace) -> None:
    """Write a state of `size` students a grade. pandas would take minutes over a whole one."""
    data = generators.state(args.size, error=0.3).data.round(3)
    table = pyarrow.Table.from_pandas(data, preserve_index=False)
    pyarrow.csv.write_csv(table, args.folder / "scores.csv")


JOBS = {
    "gp-dense": gp,
    "gp-cg": gp,
    "ratings": ratings,
    "standard-errors": standard_errors,
    "refits": refits,
    "solve-dense": solve,
    "solve-cg": solve,
}


def run_job(args: argparse.Namespace) -> dict:
    meter = Meter()
    outcome = JOBS[args.job](args, meter)
    cards = [device for device in jax.local_devices() if device.platform != "cpu"]
    host_peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024  # Linux counts in KiB
    figures = {
        "ran_on": sorted(meter.platforms),
        "solver": outcome.solver,
        "scores": outcome.n_scores,
        "converged": outcome.converged,
        "first_loglik": outcome.logliks[0],
        **meter.seconds,
        "card_peak_gb": sum(card.memory_stats()["peak_bytes_in_use"] for card in cards) / 1e9,
        "host_peak_gb": host_peak / 1e9,
    }
    results = outcome.estimates[["estimate", "std_error"]].to_dict("list")
    return {"figures": figures, "results": results | {"loglik": outcome.logliks}}


def describe_machine(device: str) -> dict:
    kinds = [found.device_kind for found in find_devices(device)]
    return {"machine": machine(), "devices": kinds}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", choices=[*JOBS, "machine", "write-scores"])
    parser.add_argument("folder", type=Path, help="where the job leaves answer.json")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--size", type=int)
    parser.add_argument("--solver", default="auto", help="for the ratings")
    args = parser.parse_args()
    if args.job == "machine":
        answer = describe_machine(args.device)
    elif args.job == "write-scores":
        write_scores(args)
        answer = {}
    else:
        answer = run_job(args)
    (args.folder / "answer.json").write_text(json.dumps(answer))


if __name__ == "__main__":
    main()
