"""Refits against a warm loop of plug-in fits, on a roster of 25 teachers a year."""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from common import machine, show
from intervals import first_district

import jaxvam


def one_model(model: str, n_refits: int, n_single: int) -> dict:
    data = first_district(model, 1, 25, 0.2).data
    options = {"persistence": model, "intervals": "plug-in"}
    fit = jaxvam.fit(data, **options)
    scores = fit.simulate(n_refits)
    jaxvam.fit(data.assign(y=scores[0]), **options)
    began = time.perf_counter()
    refits = fit.refit(scores)
    middle = time.perf_counter()
    single = [jaxvam.fit(data.assign(y=scores[n]), **options).loglik for n in range(n_single)]
    each, loop = (middle - began) / n_refits, (time.perf_counter() - middle) / n_single
    gain = refits.loglik[:n_single] - single
    return {
        "model": model,
        "refit ms, with compilation": 1000 * each,
        "fit ms": 1000 * loop,
        "ratio": loop / each,
        "failed": len(refits.failures),
        "most below": -gain.min(),
        "most above": gain.max(),
        "over 0.01 apart": int(np.sum(gain.abs() > 0.01)),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--refits", type=int, default=1000)
    parser.add_argument("--single", type=int, default=1000, help="how many the loop fits")
    parser.add_argument("--models", nargs="*", default=("GP", "VP"))
    asked = parser.parse_args()
    warnings.simplefilter("ignore", jaxvam.FitWarning)
    print(machine())
    show("Refits", pd.DataFrame([one_model(m, asked.refits, asked.single) for m in asked.models]))
