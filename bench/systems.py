"""Ratings of a whole school system: of its courses, its schools and districts, and with terms.

The system is that of tests/school_system.py. Bias and error are in deviations of classes' effects.
With --lme4, this instead sets four of its simpler models beside lme4; the tests pin what R gives.
"""

import argparse
import subprocess
import sys
import tempfile
from collections import defaultdict
from pathlib import Path

import pandas as pd
from common import HERE, show

import jaxvam

sys.path.insert(0, str(HERE.parent / "tests"))
from school_system import figures, judged, one_variance_cases, school_system  # noqa: E402

LATER_SUBJECTS = ("science", "algebra", "geometry", "act")


def of_teachers(per_grade: int, seed: int) -> dict[str, pd.DataFrame]:
    scores, truth = school_system(per_grade, seed=seed)
    fit = jaxvam.fit(scores)
    truth = truth[(truth["year"] > truth["year"].min()) & (truth["grade"] > 3)]
    rows = {}
    for name, grades in (("math 4-5", [4, 5]), ("math 6-8", [6, 7, 8])):
        chosen = truth[(truth["subject"] == "math") & truth["grade"].isin(grades)]
        rows[name] = judged(fit.ratings(subjects="math", grades=grades), chosen, ["teacher"])
    for subject in LATER_SUBJECTS:
        chosen = truth[truth["subject"] == subject]
        rows[subject] = judged(fit.ratings(subjects=subject), chosen, ["teacher"])
    return rows


def of_places(per_grade: int, seed: int) -> dict[str, pd.DataFrame]:
    scores, truth = school_system(4 * per_grade, grades=range(3, 6), seed=seed, districts=0.06)
    fit = jaxvam.fit(scores.drop(columns="teacher"), rate="math")
    truth = truth.query("year > year.min() and grade > 3 and subject == 'math'")
    return {
        f"{by}s, without teachers": judged(fit.ratings(by=by), truth, [by])
        for by in ("school", "district")
    }


def with_terms(per_grade: int, seed: int) -> dict[str, pd.DataFrame]:
    scores, truth = school_system(per_grade, grades=range(5), seed=seed, terms=True)
    by = ["teacher", "subject", "year"]
    return {"classes, with terms": judged(jaxvam.fit(scores).ratings(by=by), truth, by)}


def beside_lme4() -> list[dict]:
    rows = []
    for case, (data, keywords) in one_variance_cases().items():
        fit = jaxvam.fit(data, intervals="plug-in", **keywords)
        variance = fit.variance_parameters("average")["estimate"].iloc[0]
        slope = fit.fixed_effects["estimate"].filter(like="prior(").iloc[0]
        with tempfile.TemporaryDirectory() as folder:
            data.to_csv(path := Path(folder, "data.csv"), index=False)
            printed = subprocess.check_output(["Rscript", HERE / "r" / "systems.R", case, path])
        ours = {"loglik": fit.loglik, "variance": variance, "slope": slope}
        for (name, value), theirs in zip(ours.items(), printed.decode().split(), strict=True):
            rows.append({"case": case, "quantity": name, "jaxvam": f"{value:.6f}", "R": theirs})
    return rows


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--per-grade", type=int, default=1152)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--lme4", action="store_true")
    arguments = parser.parse_args()
    if arguments.lme4:
        show("Agreement with lme4", beside_lme4())
        sys.exit()
    by_name = defaultdict(list)
    for study in (of_teachers, of_places, with_terms):
        for seed in range(arguments.seeds):
            for name, rows in study(arguments.per_grade, seed).items():
                by_name[name].append(rows)
    table = []
    for name, parts in by_name.items():
        rows = pd.concat(parts)
        shown = {figure: f"{value:.3f}" for figure, value in figures(rows).items()}
        table.append({"ratings": name, "count": len(rows), **shown})
    show("A school system", table)
