"""What the models that districts use cost, as ratios of whole commands with no cache."""

import argparse
import re
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import HERE, apart, from_checkout, machine, measure, run_fit, show, state_files
from generators import elementary

DISTRICT = ["--subject", "subject", "--grade", "grade", "--no-cache"]
RATINGS = "--school school --error csem"
PLAIN = "--persistence ZP --prior 1"
LAGGED = "--persistence ZP --prior 2 --error csem"
LASTING = "--persistence VP --lasting"
MODELS = [PLAIN, LAGGED, RATINGS, LASTING]
LME4_EFFECTS = {PLAIN: "class", RATINGS: "school teacher class"}


def write_study(path: Path, per_grade: int, subjects: list[str]) -> None:
    data = elementary(per_grade, error=0.35).data
    data[data["subject"].isin(subjects)].round(3).to_csv(path, index=False)


def against_plain(per_grade: int, rounds: int, folder: Path) -> list[dict]:
    """Time each model in turn on one study, over the plain lagged model."""
    apart(write_study, path := folder / "study.csv", per_grade, ["math", "reading"])
    runs = [
        [run_fit(path, DISTRICT + flags.split(), folder / "out")[0] for flags in MODELS]
        for _ in range(rounds)
    ]
    seconds = np.array([[run.seconds for run in own] for own in runs])
    found = {"seconds": np.median(seconds, 0), "ratio": np.median(seconds / seconds[:, :1], 0)}
    table = pd.DataFrame({"a grade": per_grade, "flags": MODELS, **found})
    return table.assign(GB=[run.peak_gb for run in runs[0]]).to_dict("records")


def by_size(per_grade: int, model: str, folder: Path, checkout: Path) -> dict:
    """Time one model on a state, beside what `jaxvam check` predicts."""
    data, flags, _ = state_files(folder, per_grade, 0.35 if "--error" in model else 0.0)
    flags += model.split()
    code = from_checkout(checkout)
    run, summary = run_fit(data, [*flags, "--no-cache"], folder / "out", **code)
    said = measure([sys.executable, "-m", "jaxvam", "check", data, *flags], **code).output
    predicted = re.search(r"about (\S+ GB).*roughly (.*?s)\b", " ".join(said.split()))
    row = {"flags": model, "a grade": per_grade, "seconds": run.seconds, "GB": run.peak_gb}
    row |= {"check": ", ".join(predicted.groups())}
    row |= {key: summary[key] for key in ("n_iter", "intervals", "solver")}
    print(row, summary["seconds"], summary["warnings"], flush=True)
    return row


def against_lme4(per_grade: int, rounds: int, folder: Path) -> list[dict]:
    """Time the plain lagged model and the ratings model in turns with lme4, on one subject."""
    apart(write_study, path := folder / "study.csv", per_grade, ["math"])
    rows = []
    for flags, effects in list(LME4_EFFECTS.items()) * rounds:
        peer = measure(["Rscript", HERE / "r/lagged.R", path, effects])
        if peer.status:
            sys.exit(f"lme4 failed:\n{peer.output}")
        run, summary = run_fit(path, DISTRICT + flags.split(), folder / "out")
        row = {"flags": flags, "a grade": per_grade, "lme4": peer.seconds, "jaxvam": run.seconds}
        row["ratio"] = peer.seconds / run.seconds
        if flags == PLAIN:
            row["loglik less lme4's"] = summary["loglik"] - float(peer.output.split()[-1])
        rows.append(row | summary["seconds"])
    return pd.DataFrame(rows).groupby("flags", as_index=False).median().to_dict("records")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=("models", "sizes", "lme4"))
    parser.add_argument("--rounds", type=int, default=3, help="of the models, or against lme4")
    parser.add_argument("--per-grade", type=int, nargs="+", default=[3000, 66_000])
    parser.add_argument("--flags", nargs="+", default=[RATINGS, LAGGED, LASTING], help="for sizes")
    parser.add_argument("--checkout", type=Path, default=HERE.parent, help="of jaxvam, for sizes")
    asked = parser.parse_args()
    print(machine())
    with tempfile.TemporaryDirectory() as name:
        here, sizes = Path(name), asked.per_grade
        if asked.what == "sizes":
            rows = [by_size(n, flags, here, asked.checkout) for flags in asked.flags for n in sizes]
        else:
            compare = against_plain if asked.what == "models" else against_lme4
            rows = [row for n in sizes for row in compare(n, asked.rounds, here)]
    show("Whole commands", rows)
