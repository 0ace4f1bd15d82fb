"""What `solve` costs under `grad` and `vmap`, and how well its gradient predicts appeals."""

import argparse
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pandas as pd
from common import machine, show
from intervals import first_district

import jaxvam

N_APPEALS = 5  # teachers, each of whose students is left out in turn


def first_and_later(function: Callable[[], Any], repeats: int = 3) -> tuple[float, float]:
    """Return the seconds of a first call, which compiles, and the least of some more."""
    seconds = []
    for _ in range(1 + repeats):
        began = time.perf_counter()
        jax.block_until_ready(function())
        seconds.append(time.perf_counter() - began)
    return seconds[0], min(seconds[1:])


def influence(name: str, data: pd.DataFrame, **options: Any) -> dict:
    """Time one rating and its gradient in the weights, and set that beside `Fit.appeal`."""
    problem = jaxvam.prepare(data, **options)
    fit = jaxvam.fit(data, intervals="plug-in", **options)
    effects = problem.effects
    student = problem.scores["student"].to_numpy()

    def rating(weights: jax.Array, pooling: np.ndarray, problem: jaxvam.Problem) -> jax.Array:
        return jaxvam.solve(problem, weights=weights).effects @ pooling

    def pooling_of(teacher: str) -> np.ndarray:
        counts = effects["n_scored"] * (effects["teacher"] == teacher) * ~effects["baseline"]
        return (counts / counts.sum()).to_numpy()

    value, gradient = jax.jit(rating), jax.jit(jax.grad(rating))
    rated = fit.ratings().dropna(subset="estimate")["teacher"].sample(N_APPEALS, random_state=0)
    arguments = (problem.weights, pooling_of(rated.iloc[0]), problem)
    first, solving = first_and_later(lambda: value(*arguments))
    first_gradient, both = first_and_later(lambda: gradient(*arguments))
    pairs = []
    for teacher in rated:
        by_score = -np.asarray(gradient(problem.weights, pooling_of(teacher), problem))
        predicted = pd.Series(by_score).groupby(student).sum()
        for who in fit.students(teacher).query("counted")["student"].unique()[:25]:
            pairs.append((predicted[who], np.diff(fit.appeal(teacher, who)["estimate"]).item()))
    predicted, found = np.transpose(pairs)
    return {
        "model": name,
        "scores": len(student),
        "first solve": first,
        "solve": solving,
        "first grad": first_gradient,
        "grad / solve": both / solving,
        "correlation with appeals": np.corrcoef(predicted, found)[0, 1],
        "slope": np.polyfit(predicted, found, 1)[0],
    }


def batch(model: str, n: int) -> dict:
    """Time `vmap` of `solve`, and `refit`, on a roster of 25 teachers a year."""
    data = first_district(model, 1, 25, 0.2).data
    fit = jaxvam.fit(data, persistence=model, intervals="plug-in")
    scores = fit.simulate(n)
    row = {"model": model}
    row["first refit"], row["refit"] = first_and_later(lambda: fit.refit(scores), 1)
    if hasattr(jaxvam, "solve"):  # so that an earlier checkout's refit can be timed too
        problem = jaxvam.prepare(data, persistence=model, start=fit)
        columns = scores.loc[problem.scores.index].to_numpy().T
        each = jax.jit(jax.vmap(jaxvam.solve, (None, 0)))
        row["first vmap"], row["vmap"] = first_and_later(lambda: each(problem, columns), 1)
        row["converged"] = int(each(problem, columns).converged.sum())
    return row


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=("grad", "vmap"))
    parser.add_argument("--outcomes", type=int, default=1000)
    asked = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jaxvam.FitWarning)
    print(machine())
    if asked.part == "vmap":
        show("Seconds", [batch(model, asked.outcomes) for model in ("GP", "VP")])
    else:
        cohort = jaxvam.simulate("GP", n_students=2500).data
        options = {"grades": [3, 4, 5], "subjects": ["math", "reading"], "lasting": 0.5}
        district = jaxvam.simulate("VP", n_students=500, error=0.3, **options).data
        rows = [
            influence("GP, dense", cohort, persistence="GP", solver="dense"),
            influence("GP, cg", cohort, persistence="GP", solver="cg"),
            influence("ratings, dense", district, solver="dense"),
            influence("ratings, cg", district, solver="cg"),
        ]
        show("Seconds", rows)
