"""The whole command on files of several subjects, grades and cohorts."""

import argparse
import tempfile
from pathlib import Path

from common import coverage, machine, run_fit, show, state_files

SGP = (
    "--student ID --year YEAR --grade GRADE --subject CONTENT_AREA --score SCALE_SCORE "
    "--teacher INSTRUCTOR_NUMBER --weight INSTRUCTOR_WEIGHT --persistence CP "
    "--across-subjects independent"
)


def timed(name: str, scores: Path, flags: list[str], out: Path) -> dict:
    run, summary = run_fit(scores, [*flags, "--no-cache"], out)
    if not summary:
        raise SystemExit(run.output)
    return {
        "data": name,
        "model": summary["options"]["persistence"],
        **{key: summary[key] for key in ("n_obs", "solver", "n_iter", "converged")},
        "loglik": f"{summary['loglik']:.2f}",
        "warnings": len(summary["warnings"]),
        "seconds": run.seconds,
        "GB": run.peak_gb,
    }


def simulated(per_grade: int, model: str, folder: Path) -> dict:
    scores, flags, truth = state_files(folder, per_grade)
    row = timed(f"state {per_grade}", scores, [*flags, "--persistence", model], folder / "out")
    return row | {"coverage": coverage(truth, folder / "out")}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--per-grade", type=int, nargs="*", default=[600, 6000])
    parser.add_argument("--models", nargs="+", default=["VP", "GP"])
    parser.add_argument("--sgp", nargs=2, metavar=("SCORES", "LINKS"), help="SGPdata's long files")
    options = parser.parse_args()
    print(machine())
    with tempfile.TemporaryDirectory() as name:
        rows = []
        if options.sgp:
            scores, links = options.sgp
            rows += [timed("SGPdata", scores, ["--links", links, *SGP.split()], Path(name, "sgp"))]
        rows += [simulated(n, m, Path(name)) for n in options.per_grade for m in options.models]
    show("Whole commands", rows)
