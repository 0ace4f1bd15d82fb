"""What integrated intervals cost one school: the whole command, in turns with a plug-in one."""

import argparse
import tempfile
from pathlib import Path

import pandas as pd
from common import machine, run_fit, show

import jaxvam

GRADES = {"grades": [3, 4, 5], "subjects": ["math", "reading"]}
SCHOOLS = {
    "4 teachers a year": {"n_students": 88},
    "10 teachers a year": {"n_students": 220},
    "4 a grade, 3 grades, 2 subjects": {"n_students": 88} | GRADES,
}


def one_school(name: str, model: str, rounds: int, folder: Path) -> dict:
    flags, rows = ["--no-cache", "--persistence", model], []
    flags += ["--grade", "grade", "--subject", "subject"] * ("grades" in SCHOOLS[name])
    for seed in range(rounds):
        data = folder / "scores.csv"
        jaxvam.simulate(model, class_size=22, seed=seed, **SCHOOLS[name]).data.to_csv(data)
        runs = [run_fit(data, [*flags, "--intervals", k], folder / k) for k in ("plug-in", "auto")]
        rows.append({summary["intervals"]: run.seconds for run, summary in runs})
    times = pd.DataFrame(rows)
    ratios = times["integrated"] / times["plug-in"]
    found = {"median ratio": ratios.median(), "worst": ratios.max()}
    return {"school": name, "model": model} | times.median().to_dict() | found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3, help="each on other scores")
    rounds = parser.parse_args().rounds
    print(machine())
    with tempfile.TemporaryDirectory() as name:
        rows = [one_school(s, m, rounds, Path(name)) for s in SCHOOLS for m in ("VP", "GP")]
    show("Seconds", rows)
