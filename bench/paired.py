"""The whole command for GP, on STAR or a district, in turns with an earlier release of jaxvam."""

import argparse
import sys
import tempfile
from pathlib import Path

import pandas as pd
from common import HERE, district_file, from_checkout, machine, measure, run_fit, show, star_file


def compare(baseline: Path, rounds: int, scale: float | None, folder: Path) -> pd.DataFrame:
    data, rows = district_file(folder, scale) if scale else star_file(folder), []
    sources = {"baseline": from_checkout(baseline), "this": from_checkout(HERE.parent)}
    for n in range(bool(scale), rounds + 1):  # round 0 only warms up
        for name in list(sources)[:: 1 if n % 2 else -1]:
            path = sources[name]
            run, summary = run_fit(data, ["--no-cache"], folder / "out", **path)
            times = {"whole": run.seconds}
            if not scale:
                bare, _ = run_fit(data, ["--no-cache", "--no-report"], folder / "bare", **path)
                again = measure([sys.executable, HERE / "second_fit.py", data, "GP"], **path)
                times |= {"no report": bare.seconds, "second fit": float(again.output.split()[-1])}
            rows += [{"round": n, "code": name} | times | summary["seconds"]] * bool(n)
    return pd.DataFrame(rows).set_index(["code", "round"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("baseline", type=Path, help="a checkout of the earlier release")
    parser.add_argument("--rounds", type=int, default=15)
    parser.add_argument("--scale", type=float, help="a district of this scale, in place of STAR")
    options = parser.parse_args()
    print(machine())
    with tempfile.TemporaryDirectory() as name:
        times = compare(options.baseline, options.rounds, options.scale, Path(name))
    ratios = (times.loc["this"] / times.loc["baseline"]).median().rename("median ratio")
    medians = pd.concat([times.groupby("code").median(), ratios.to_frame().T])
    show("Median seconds", medians.reset_index(names=""))
