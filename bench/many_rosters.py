"""Fifty small rosters of like size in one process, against one roster fitted fifty times."""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from common import machine, show

import jaxvam

N_FITS, N_WARMING = 50, 5


def seconds(rosters: list[pd.DataFrame], options: dict) -> float:
    began = time.perf_counter()
    for data in rosters:
        _ = jaxvam.fit(data, **options).teacher_effects
    return time.perf_counter() - began


def compare(n_students: int, options: dict, seed: int) -> dict:
    """Sizes differ by up to 15% either way. The two take turns, since a machine's speed drifts."""
    rng = np.random.default_rng(seed)
    sizes = (n_students * rng.uniform(0.85, 1.15, N_WARMING + N_FITS)).astype(int).tolist()
    rosters = [jaxvam.simulate(n_students=n, seed=int(rng.integers(2**31))).data for n in sizes]
    seconds(rosters[:N_WARMING], options)
    turns = [
        (seconds([data], options), seconds(rosters[:1], options)) for data in rosters[N_WARMING:]
    ]
    many, one = np.sum(turns, axis=0)
    row = {"students": n_students, **options, "different, s": many, "the same, s": one}
    return row | {"ratio": many / one}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--students", type=int, nargs="+", default=[400, 1500, 5000])
    parser.add_argument("--models", nargs="+", default=["GP", "VP"])
    parser.add_argument("--intervals", default="plug-in")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    print(machine())
    warnings.simplefilter("ignore", jaxvam.FitWarning)
    rows = [
        compare(n, {"persistence": model, "intervals": args.intervals}, args.seed)
        for model in args.models
        for n in args.students
    ]
    show(f"{N_FITS} fits", rows)
