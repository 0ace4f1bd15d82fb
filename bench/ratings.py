"""Ratings, the lasting share and forecasts against the truth, on simulated states."""

import argparse
import time

import numpy as np
import pandas as pd
from common import machine, show
from generators import state

import jaxvam

MODEL = {"subject": "subject", "grade": "grade", "persistence": "VP", "lasting": True}
MODEL["baseline"] = "teacher"  # the states' classes are drawn at random


def covered(table: pd.DataFrame) -> float:
    return 100 * table["effect"].between(table["lower"], table["upper"]).mean()


def true_ratings(scores: pd.DataFrame, links: pd.DataFrame, truth: pd.DataFrame) -> pd.DataFrame:
    scored = links.merge(scores.dropna(subset="y")[["student", "year", "subject"]]).merge(truth)
    sums = scored.eval("effect = effect * weight").groupby("teacher")[["effect", "weight"]].sum()
    return (sums["effect"] / sums["weight"]).rename("effect").reset_index()


def one_state(scores: pd.DataFrame, links: pd.DataFrame, truth: pd.DataFrame, solver: str) -> dict:
    began = time.perf_counter()
    fit = jaxvam.fit(scores, links=links, solver=solver, **MODEL)
    fitted = time.perf_counter()
    ratings = fit.ratings()
    seconds = {"fit s": fitted - began, "ratings s": time.perf_counter() - fitted}
    last = scores["year"].max()
    earlier = [table[table["year"] < last] for table in (scores, links)]
    forecast = jaxvam.fit(earlier[0], links=earlier[1], solver=solver, **MODEL).forecast()
    ahead = forecast.merge(truth[truth["year"] == last])
    return {
        "solver": fit.solver,
        "teachers": len(ratings),
        "ratings covered": covered(ratings.merge(true_ratings(scores, links, truth))),
        "effects covered": covered(fit.teacher_effects.merge(truth)),
        **{f"share, {subject}": share for subject, share in fit.lasting_share.items()},
        "slope": np.polyfit(ahead["estimate"], ahead["effect"], 1)[0],
        "forecasts covered": covered(ahead),
        "warnings": len(fit.warnings),
    } | seconds


def cg_against_exact(scores: pd.DataFrame, links: pd.DataFrame) -> list[dict]:
    exact, cg = (jaxvam.fit(scores, links=links, solver=s, **MODEL) for s in ("cholmod", "cg"))
    rows = []
    for by in ("teacher", ["teacher", "year"], ["subject", "grade", "year"], None):
        right, found = (fit.ratings(by) if by else fit.forecast() for fit in (exact, cg))
        off = (found[["estimate", "std_error"]] - right[["estimate", "std_error"]]).abs()
        worst = off.div(right["std_error"], axis=0).max().add_prefix("worst ")
        rows.append({"by": by or "forecast", "rows": len(right), **worst})
    return rows


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--per-grade", type=int, default=6000)
    parser.add_argument("--seeds", type=int, nargs="+", default=range(5))
    parser.add_argument("--solver", default="auto")
    parser.add_argument("--cg", action="store_true", help="compare CG with CHOLMOD instead")
    asked = parser.parse_args()
    print(machine())
    rows = []
    for seed in asked.seeds:
        drawn = state(asked.per_grade, seed)
        truth = drawn.teacher_effects[["teacher", "year", "subject", "effect"]]
        tables = (drawn.data.drop(columns="teacher"), drawn.links, truth)
        found = cg_against_exact(*tables[:2]) if asked.cg else [one_state(*tables, asked.solver)]
        rows += [{"seed": seed} | row for row in found]
        print(*found, sep="\n", flush=True)
    show("CG's errors, in standard errors" if asked.cg else "Coverage in %", rows)
