"""Later outcomes and missing scores: accuracy, cost, and the probit alone against glmmTMB."""

import argparse
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import HERE, machine, measure, run_fit, show
from generators import elementary

import jaxvam
from jaxvam.results.events import spread_table

sys.path.insert(0, str(HERE.parent / "tests"))
from event_study import KINDS, event_study  # noqa: E402

MODEL = {"grade": "grade", "persistence": "VP"}
# What to draw, how to fit it, and the true deviation.
EVENTS = {
    "outcome": ({"outcome": 0.25}, {"outcome": "passed"}, 0.25),
    "attendance": ({"absence": 0.5, "missing": 0}, {"missing": "both"}, 0.5),
}


def study(event: str, per_grade: int, seed: int) -> tuple[pd.DataFrame, object]:
    """Six years of mathematics."""
    drawn = elementary(per_grade, seed, n_years=6, **EVENTS[event][0])
    return drawn.data.query("subject == 'math'").drop(columns="subject"), drawn


def covered(both: pd.DataFrame) -> float:
    return 100 * both["effect"].between(both["lower"], both["upper"]).mean()


def accuracy(event: str, per_grade: int, seed: int) -> dict[str, float]:
    (data, drawn), (_, options, deviation) = study(event, per_grade, seed), EVENTS[event]
    fit, name = jaxvam.fit(data, **MODEL, **options), f"{event}_effects"
    found = {
        "deviation / truth": spread_table(fit._record)["deviation"].mean() / deviation,
        "covered": covered(getattr(fit, name).merge(getattr(drawn, name))),
        "warnings": len(fit.warnings),
    }
    truth = drawn.teacher_effects.query("subject == 'math'")
    for label, own in {
        "with": fit,
        "without": jaxvam.fit(data, **MODEL, intervals="plug-in"),
    }.items():
        both = own.teacher_effects.merge(truth)
        error = np.sqrt(np.mean((both["estimate"] - both["effect"]) ** 2)) / both["effect"].std()
        found |= {f"scores' error, {label}": error, f"covered, {label}": covered(both)}
    return found


def coverage(kind: str, deviation: float, repeats: int) -> dict[str, object]:
    rows = []
    for seed in range(repeats):
        data, options, truth = event_study(kind, deviation, seed)
        row = {}
        for intervals in ("auto", "plug-in"):
            fit = jaxvam.fit(data, persistence="CP", intervals=intervals, **options)
            row[intervals] = covered(fit.event_effects.merge(truth))
            row[f"{intervals}: warnings"] = len(fit.warnings)
        rows.append(row)
    found = pd.DataFrame(rows)
    return {"event": kind, "deviation": deviation, **found.mean(), "±": found["auto"].sem()}


def cost(event: str, per_grade: int, repeats: int, folder: Path) -> dict[str, object]:
    study(event, per_grade, 0)[0].round(3).to_csv(path := folder / "scores.csv", index=False)
    plain = ["--grade", "grade", "--persistence", "VP", "--no-cache"]
    flags = [f"--{name}={value}" for name, value in EVENTS[event][1].items()]
    pairs = [
        [run_fit(path, own, folder / "out") for own in (plain, plain + flags)]
        for _ in range(repeats)
    ]
    seconds = np.array([[run.seconds for run, _ in pair] for pair in pairs])
    run, summary = pairs[-1][1]
    return {
        "event": event, "per grade": per_grade, "solver": summary["solver"],
        "ordinary s": np.median(seconds[:, 0]), "with events s": np.median(seconds[:, 1]),
        "ratio": np.median(seconds[:, 1] / seconds[:, 0]), "GB": run.peak_gb,
    }  # fmt: skip


def against_glmmtmb(folder: Path) -> dict[str, float]:
    """1,002 teachers over three years."""
    data = jaxvam.simulate("ZP", n_students=8350, outcome=0.3, seed=1).data
    data.to_csv(path := folder / "outcomes.csv", index=False)
    peer = measure(["Rscript", HERE / "r/probit.R", path])
    if peer.status:
        sys.exit(f"glmmTMB failed:\n{peer.output}")
    loglik, its_fit = map(float, peer.output.split()[-2:])
    run, summary = run_fit(path, ["--outcome=passed", "--no-score", "--no-cache"], folder / "out")
    seconds = []
    for _ in range(2):
        began = time.perf_counter()
        jaxvam.fit(data, score=None, outcome="passed")
        seconds.append(time.perf_counter() - began)
    return {
        "loglik less glmmTMB's": summary["loglik"] - loglik, "its command s": peer.seconds,
        "ours": run.seconds, "its fit s": its_fit,
        **dict(zip(("our first", "our second"), seconds, strict=True)),
    }  # fmt: skip


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=("accuracy", "coverage", "cost", "glmmTMB"))
    parser.add_argument("--per-grade", type=int, nargs="+", default=[1320])
    parser.add_argument("--repeats", type=int, default=3, help="studies, or pairs of commands")
    asked = parser.parse_args()
    warnings.simplefilter("ignore", jaxvam.FitWarning)  # they are counted
    print(machine())
    cases = [(event, size) for size in asked.per_grade for event in EVENTS]
    with tempfile.TemporaryDirectory() as name:
        if asked.what == "cost":
            show("Whole commands", [cost(*case, asked.repeats, Path(name)) for case in cases])
        elif asked.what == "coverage":
            rows = [coverage(kind, sd, asked.repeats) for kind in KINDS for sd in (0.1, 0.2, 0.4)]
            show("Coverage of the effects on the event", rows)
        elif asked.what == "glmmTMB":
            rows = [against_glmmtmb(Path(name)) for _ in range(asked.repeats)]
            show("A probit alone; only the first row's first fit compiles", rows)
        for case in cases * (asked.what == "accuracy"):
            found = pd.DataFrame(accuracy(*case, seed) for seed in range(asked.repeats))
            show(
                f"{case[0]}, {case[1]:,} a grade",
                found.agg(["mean", "sem"]).T.reset_index(names=""),
            )
