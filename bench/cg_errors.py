"""CG against an exact solver, over seeds: its true errors beside those that it states."""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from common import district_file, machine, show

import jaxvam

SCHOOLS = {"persistence": "VP", "groups": {"school": "ZP"}}


def large_classes(n_schools: int, mobility: float) -> pd.DataFrame:
    """Three classes of 100 in each school and year, so that a school is nearly its teachers."""
    rng, n, years, kept = np.random.default_rng(0), 300 * n_schools, [], 0.0
    school, ability = np.arange(n) % n_schools, rng.normal(0, 0.7, n)
    for year in range(4):
        school = np.where(rng.random(n) < mobility, rng.integers(n_schools, size=n), school)
        teacher = 3 * school + rng.integers(3, size=n)
        effect = rng.normal(0, 0.4, 3 * n_schools)[teacher]
        y = ability + kept + effect + rng.normal(0, 0.4, n_schools)[school] + rng.normal(0, 0.4, n)
        kept += 0.5 * effect
        columns = {"student": range(n), "year": year, "teacher": 10 * teacher + year}
        years.append(pd.DataFrame(columns | {"school": school, "y": y}))
    return pd.concat(years)


WORK = {
    "100-schools": lambda _: (large_classes(100, 0.03), SCHOOLS),
    "star": lambda _: (jaxvam.datasets.star(), {}),
    "scale-1": lambda folder: (district_file(folder), {}),
    "scale-10": lambda folder: (district_file(folder, 10, 20), {}),
}


def errors(fit: jaxvam.Fit, exact: jaxvam.Fit) -> dict:
    """Of every teacher's and group's effect. One whose variance has vanished has no yardstick."""
    ours, right = (pd.concat([f.teacher_effects, *f.group_effects.values()]) for f in (fit, exact))
    least = 0.01 * exact.residuals["conditional"].std()
    yardstick = right["std_error"].where(right["std_error"] > least)
    return {
        "effect": ((ours["estimate"] - right["estimate"]).abs() / yardstick).max(),
        "stated effect": fit.monte_carlo_error.get("worst_effect"),
        "std_error": (ours["std_error"] / yardstick - 1).abs().max(),
        "stated std_error": fit.monte_carlo_error.get("worst_std_error"),
        "difference": fit.loglik - exact.loglik,
        "loglik": abs(fit.loglik - exact.loglik) / fit.loglik_error,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--work", nargs="+", choices=WORK, default=list(WORK))
    parser.add_argument("--seeds", type=int, default=10)
    options = parser.parse_args()
    print(machine())
    for name in options.work:
        with tempfile.TemporaryDirectory() as folder:
            data, model = WORK[name](Path(folder))
            exact, rows = jaxvam.fit(data, **model, intervals="plug-in", solver="cholmod"), []
            for seed in range(options.seeds):
                began = time.process_time()
                fit = jaxvam.fit(data, **model, intervals="plug-in", solver="cg", seed=seed)
                run = {"seconds": time.process_time() - began, "warnings": len(fit.warnings)}
                rows.append({"seed": seed} | errors(fit, exact) | run)
        show(f"{name}: {exact.n_obs:,} scores", rows)
