"""The whole command on STAR, GP, in turns with an earlier release of jaxvam."""

import argparse
import compileall
import sys
import tempfile
from pathlib import Path

import pandas as pd
from common import HERE, machine, measure, run_fit, show, star_file


def compare(baseline: Path, rounds: int, folder: Path) -> pd.DataFrame:
    data, rows = star_file(folder), []
    sources = {"baseline": baseline.resolve(), "this": HERE.parent}
    for source in sources.values():  # as an install would
        compileall.compile_dir(source / "jaxvam", quiet=1)
    for n in range(rounds + 1):  # the first round only warms up
        for name in list(sources)[:: 1 if n % 2 else -1]:
            # PYTHONSAFEPATH keeps the working folder, which may be a clone, off the path.
            path = {"PYTHONPATH": str(sources[name]), "PYTHONSAFEPATH": "1"}
            run, summary = run_fit(data, ["--no-cache"], folder / "out", **path)
            bare, _ = run_fit(data, ["--no-cache", "--no-report"], folder / "bare", **path)
            again = measure([sys.executable, HERE / "second_fit.py", data, "GP"], **path)
            times = {"whole": run.seconds, "no report": bare.seconds}
            times["second fit"] = float(again.output.split()[-1])
            rows += [{"round": n, "code": name} | times | summary["seconds"]] * bool(n)
    return pd.DataFrame(rows).set_index(["code", "round"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("baseline", type=Path, help="a checkout of the earlier release")
    parser.add_argument("--rounds", type=int, default=15)
    options = parser.parse_args()
    print(machine())
    with tempfile.TemporaryDirectory() as name:
        times = compare(options.baseline, options.rounds, Path(name))
    ratios = (times.loc["this"] / times.loc["baseline"]).median().rename("median ratio")
    medians = pd.concat([times.groupby("code").median(), ratios.to_frame().T])
    show("Median seconds", medians.reset_index(names=""))
