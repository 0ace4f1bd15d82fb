"""The whole command on files of several subjects, grades and cohorts."""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd
from common import machine, run_fit, show

SGP = (
    "--student ID --year YEAR --grade GRADE --subject CONTENT_AREA --score SCALE_SCORE "
    "--teacher INSTRUCTOR_NUMBER --weight INSTRUCTOR_WEIGHT --persistence CP "
    "--across-subjects independent"
)


def timed(name: str, scores: Path, links: Path, flags: str, out: Path) -> dict:
    run, summary = run_fit(scores, ["--links", str(links), *flags.split(), "--no-cache"], out)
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


def simulated(reference: Path, per_grade: int, models: list[str], folder: Path) -> list[dict]:
    tool, rows = reference / "tools" / "make_state.py", []
    subprocess.run([sys.executable, tool, folder, f"--per-grade={per_grade}"], check=True)
    truth = pd.read_csv(folder / "truth.csv")
    for model in models:
        flags = f"--subject subject --grade grade --persistence {model}"
        files = folder / "scores.csv", folder / "links.csv"
        row = timed(f"state {per_grade}", *files, flags, folder / "out")
        found = pd.read_csv(folder / "out" / "teacher_effects.csv").query("years_since == 0")
        both = truth.merge(found, on=["teacher", "year", "subject"])
        rows.append(row | {"coverage": both["effect"].between(both["lower"], both["upper"]).mean()})
    return rows


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--per-grade", type=int, nargs="*", default=[600, 6000])
    parser.add_argument("--models", nargs="+", default=["VP", "GP"])
    options = parser.parse_args()
    if "JAXVAM_REFERENCE" not in os.environ:
        raise SystemExit("Set JAXVAM_REFERENCE to the folder with the data and its generators.")
    reference = Path(os.environ["JAXVAM_REFERENCE"])
    print(machine())
    with tempfile.TemporaryDirectory() as name:
        files = (reference / "data" / f"{stem}.csv.gz" for stem in ("sgp_all", "sgp_all_links"))
        rows = [timed("SGPdata", *files, SGP, Path(name, "sgp"))]
        for per_grade in options.per_grade:
            rows += simulated(reference, per_grade, options.models, Path(name, str(per_grade)))
    show("Whole commands", rows)
