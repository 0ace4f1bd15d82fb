"""How often the test of VP within GP rejects at 5% when VP is true, on 25 teachers a year.

With 19 draws, a bootstrap p-value of 0.05 means that none reached the statistic. Districts are
appended to a file, and those already there are not run again.
"""

import argparse
import json
import warnings
from pathlib import Path

import pandas as pd
from common import machine, show
from intervals import first_district

import jaxvam

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", type=Path, help="a file to append to, and to summarise")
    parser.add_argument("--districts", type=int, default=600)
    parser.add_argument("--draws", type=int, default=19)
    asked = parser.parse_args()
    warnings.simplefilter("ignore", jaxvam.FitWarning)
    print(machine())
    first = first_district("VP", 1, 25, 0.2)
    asked.results.touch()
    for seed in range(len(asked.results.read_text().splitlines()), asked.districts):
        data = first.redraw(seed + 1).data
        fits = [jaxvam.fit(data, persistence=name, intervals="plug-in") for name in ("VP", "GP")]
        tests = jaxvam.compare(*fits, bootstrap=asked.draws, seed=seed).tests
        with asked.results.open("a") as file:
            print(json.dumps(tests.iloc[0].to_dict(), default=float), file=file)
    rows = pd.read_json(asked.results, lines=True)
    rejected = 100 * (rows[["p_value", "bootstrap_p_value"]] <= 0.05 + 1e-9)
    show(f"Rejected, in % of {len(rows)}", rejected.agg(["mean", "sem"]).reset_index())
    print("Draws lost:", (asked.draws - rows["n_bootstrap"]).sum())
