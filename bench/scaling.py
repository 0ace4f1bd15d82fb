"""Time and memory of the whole command, by size and solver, with no compilation cache.

Districts are fitted with GP, and states with VP. The predicted memory is that of `jaxvam check`.
"""

import argparse
import re
import sys
import tempfile
from pathlib import Path

from common import coverage, district_file, machine, measure, run_fit, show, star_file, state_files
from peers import WORK, time_baseline

SOLVERS = ["dense", "cholmod", "cg"]
DISTRICTS = {"1": (1, 1), "10": (10, 1), "100": (100, 20)}  # the scale, and how many districts
STATES = {"state-40k": 40_000, "state-400k": 400_000}  # students a grade
SIZES = ["star", *DISTRICTS, *STATES]


def predicted_gb(data: Path, flags: list[str]) -> float:
    said = measure([sys.executable, "-m", "jaxvam", "check", data, *flags]).output
    return float(re.findall(r"about\s+([\d.]+)\s+GB", said)[0])


def timed(size: str, solver: str, folder: Path) -> dict:
    flags, truth, out = [], None, folder / f"fit-{size}-{solver}"
    if size in STATES:
        data, flags, truth = state_files(folder, STATES[size])
        flags += ["--persistence", "VP"]
    else:
        data = star_file(folder) if size == "star" else district_file(folder, *DISTRICTS[size])
    flags += ["--solver", solver]
    run, summary = run_fit(data, [*flags, "--no-cache"], out)
    if not summary:
        raise SystemExit(run.output)
    row = {"data": size, **{key: summary[key] for key in ("n_obs", "solver", "n_iter")}}
    row |= {"seconds": run.seconds, "GB": run.peak_gb, "predicted GB": predicted_gb(data, flags)}
    row |= {"warnings": len(summary["warnings"]), "coverage": truth and coverage(truth, out)}
    print(row, summary["seconds"], summary["monte_carlo_error"], flush=True)
    return row


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", nargs="*", choices=SIZES, default=SIZES)
    parser.add_argument("--keep", type=Path, help="a folder to keep the data and the fits in")
    parser.add_argument(
        "--baseline", type=Path, metavar="CHECKOUT", help="an earlier jaxvam, to run on scale 100"
    )
    options = parser.parse_args()
    print(machine())
    with tempfile.TemporaryDirectory() as name:
        folder, rows = options.keep or Path(name), []
        folder.mkdir(exist_ok=True)
        for size in options.sizes:
            solvers = SOLVERS if size in ("star", "1") else ["auto"]
            rows += [timed(size, solver, folder) for solver in solvers]
            if size == "100" and options.baseline:
                work = WORK["scale-100-GP"]
                found = time_baseline(options.baseline, work.data(folder), work, folder)
                rows.append({"data": "100, baseline"} | {k: found[k] for k in ("seconds", "GB")})
                print(rows[-1], flush=True)
    show("The whole command", rows)
