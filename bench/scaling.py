"""Time and memory of the whole command, by size and solver, for GP with no compilation cache."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from common import district_file, machine, run_fit, show, star_file
from peers import is_installed, time_peer

import jaxvam
from jaxvam.results.comparison import current_effects

# Scale, districts, and the solvers that are worth waiting for there.
SIZES = {
    "1": (1, 1, ["dense", "cholmod", "cg"]),
    "10": (10, 1, ["auto"]),
    "100": (100, 20, ["auto"]),
}


def against_exact(name: str, approximate: jaxvam.Fit, exact: jaxvam.Fit) -> dict:
    ours, right = current_effects(approximate), current_effects(exact)
    errors = (ours["std_error"] / right["std_error"] - 1).abs()
    return {
        "data": name,
        "worst effect, in SE": (
            (ours["estimate"] - right["estimate"]).abs() / right["std_error"]
        ).max(),
        "median SE, %": 100 * errors.median(),
        "worst SE, %": 100 * errors.max(),
        "loglik gap": approximate.loglik - exact.loglik,
        "stated error": approximate.loglik_error,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", nargs="*", choices=SIZES, default=list(SIZES))
    parser.add_argument("--keep", type=Path, help="a folder to keep the data and the fits in")
    options = parser.parse_args()
    print(machine())
    with tempfile.TemporaryDirectory() as name:
        folder, rows, accuracy = options.keep or Path(name), [], []
        folder.mkdir(exist_ok=True)
        work = {"STAR": (star_file(folder), ["dense", "cholmod", "cg"])}
        for size in options.sizes:
            scale, districts, solvers = SIZES[size]
            work[f"scale {size}"] = (district_file(folder, scale, districts), solvers)
        for label, (data, solvers) in work.items():
            fits = {}
            for solver in solvers:
                out = folder / f"{data.stem}-{solver}"
                run, summary = run_fit(data, ["--solver", solver, "--no-cache"], out)
                if not summary:
                    print(f"{label}, {solver}: {run.output.strip()}")
                    continue
                fits[solver] = out / "fit.jaxvam"
                row = {"data": label, "scores": summary["n_obs"], "solver": summary["solver"]}
                rows.append(
                    row | {"E-steps": summary["n_iter"], "seconds": run.seconds, "GB": run.peak_gb}
                )
                print(rows[-1], summary["seconds"], flush=True)
            if label == "scale 100" and fits:
                print(jaxvam.load(fits["auto"]).summary(), flush=True)
            if {"cg", "dense"} <= set(fits):
                accuracy.append(
                    against_exact(label, jaxvam.load(fits["cg"]), jaxvam.load(fits["dense"]))
                )
        if is_installed("lme4"):
            seconds = time_peer("lme4", star_file(folder), "GP", 600, np.nan)["seconds"]
            rows.append({"data": "STAR", "solver": "lme4", "seconds": seconds})
    show("The whole command", rows)
    show("CG against an exact solver, current-year effects", accuracy)


if __name__ == "__main__":
    main()
