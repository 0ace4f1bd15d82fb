"""How often an estimate's 95% interval covers the truth, in simulated districts."""

import argparse
import warnings

import numpy as np
import pandas as pd
from common import show

import jaxvam


def true_parameter(truth: object, row: tuple) -> float:
    if row.component == "residual":
        return truth.residual_cov.loc[row.row, row.column]
    covariance = truth.teacher_cov[row.year]
    scale = covariance.iloc[0, 0] if row.component == "persistence" else 1.0
    return covariance.loc[row.row, row.column] / scale


def one_district(truth: object, persistence: str) -> tuple[dict[str, float], jaxvam.Fit]:
    fit = jaxvam.fit(truth.data, persistence=persistence, intervals="plug-in")
    fixed = fit.fixed_effects.join(truth.fixed_effects)
    effects = fit.teacher_effects.merge(
        truth.teacher_effects, on=["teacher", "year", "effect_year"]
    )
    parameters = fit.variance_parameters("observed")
    parameters["effect"] = [true_parameter(truth, row) for row in parameters.itertuples()]
    is_teacher, is_variance = (
        parameters["component"] == "teacher",
        parameters["row"] == parameters["column"],
    )
    kinds = {
        "β": fixed,
        "α": parameters[parameters["component"] == "persistence"],
        "teacher variances": parameters[is_teacher & is_variance],
        "teacher covariances": parameters[is_teacher & ~is_variance],
        "R": parameters[parameters["component"] == "residual"],
        "current effects": effects[effects["year"] == effects["effect_year"]],
        "later effects": effects[effects["year"] != effects["effect_year"]],
    }
    # An interval that does not exist counts as a miss.
    covered = {
        kind: table["effect"].between(table["lower"], table["upper"]).mean()
        for kind, table in kinds.items()
        if len(table)
    }
    return covered, fit


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--districts", type=int, default=500)
    parser.add_argument("--students", type=int, default=2500)
    options = parser.parse_args()
    warnings.simplefilter("ignore", jaxvam.FitWarning)
    for persistence in ("VP", "GP"):
        roster = jaxvam.simulate(persistence, n_students=options.students, seed=0)
        rates, n_singular, n_converged = [], 0, 0
        for seed in range(1, options.districts + 1):
            covered, fit = one_district(roster.redraw(seed), persistence)
            rates.append(covered)
            n_singular, n_converged = n_singular + fit.singular, n_converged + fit.converged
        table = 100 * pd.DataFrame(rates)
        summary = {"coverage %": table.mean(), "its error": table.std() / np.sqrt(len(table))}
        title = (
            f"{persistence}: {len(table)} districts, {n_converged} converged, {n_singular} singular"
        )
        show(title, pd.DataFrame(summary).reset_index(names="interval for"))


if __name__ == "__main__":
    main()
