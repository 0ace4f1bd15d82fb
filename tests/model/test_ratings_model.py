"""The ratings model against V = ZGZ' + R in full, built from the tables by pandas alone."""

import functools

import numpy as np
import pandas as pd
import pytest
from support import assert_close, case, named_parameters, quiet_plug_in_fit

import jaxvam

SUBJECTS, RELIABILITY, CONTEXT_DEVIATION = ["math", "reading"], 0.9, 0.15
TEST, CLASS = ["subject", "grade", "year"], ["teacher", "year", "subject"]
CELL = ["student", "year", "subject"]


@functools.cache
def district(untested_year):
    """Students move, share teachers and miss tests, and schools truly differ."""
    drawn = jaxvam.simulate(
        "VP",
        n_students=144,
        n_years=4,
        grades=[3, 4, 5],
        subjects=SUBJECTS,
        class_size=12,
        missing=0.08,
        shared=0.2,
        tracking=0.5,
        lasting=0.5,
        seed=2,
    )
    data = drawn.data.drop(columns="teacher")
    of_school = data["school"].str[1:].astype(int) % 3 * (0.15 + 0.05 * (data["subject"] == "math"))
    y = (data["y"] + of_school * (data["grade"] - 2)).mask(data["year"] == untested_year)
    return data.assign(y=400 + 40 * y), drawn.links


@functools.cache
def fitted(solver="dense", untested_year=None, **options):
    data, links = district(untested_year)
    options = {"prior": 1, "needs_prior": "all", "reliability": RELIABILITY, "tol": 1e-12} | options
    return quiet_plug_in_fit(data, links=links, solver=solver, **options)


def same(column):
    return np.equal.outer(column.to_numpy(), column.to_numpy())


def class_means(scores, links, column, keys):
    """Average a column over each class, by shares, and those means over a student's classes."""
    both = scores.reset_index().merge(links)
    weight = both["weight"] * both[column].notna()
    by_class = [both[key] for key in keys]
    totals = (weight * both[column]).groupby(by_class).transform("sum")
    mean = totals / weight.groupby(by_class).transform("sum")
    weight = both["weight"] * mean.notna()
    return (weight * mean).groupby(both["index"]).sum() / weight.groupby(both["index"]).sum()


class Dense:
    def __init__(self, fit, untested_year):
        self.untested_year = untested_year
        data, links = district(untested_year)
        scores = data.dropna(subset="y").copy()
        by_test = scores.groupby(TEST)["y"]
        scores["points"] = by_test.transform("std")
        scores["z"] = (scores["y"] - by_test.transform("mean")) / scores["points"]
        scores["last"] = scores["year"] - 1 - (scores["year"] - 1 == untested_year)
        known = scores.set_index(CELL)
        for subject in SUBJECTS:
            earlier = known.reindex(
                zip(scores["student"], scores["last"], [subject] * len(scores), strict=True)
            )
            scores[subject] = earlier["z"].to_numpy()
        # The context is the mean earlier score, in their own subject, of the scores that count.
        in_own_subject = scores["math"].where(scores["subject"] == "math", scores["reading"])
        scores["before"] = in_own_subject.where(scores[SUBJECTS].notna().all(axis=1))
        scores["of class"] = class_means(scores, links, "before", CLASS)
        of_school = scores.groupby([*TEST, "school"])["of class"].transform("mean")
        scores["within"] = scores["of class"] - of_school
        scores["teacher context"] = class_means(scores, links, "within", ["teacher", "subject"])
        scores["class context"] = scores["within"] - scores["teacher context"]
        self.rows = rows = scores.dropna(subset=SUBJECTS)

        columns = pd.get_dummies(rows.groupby(TEST).ngroup(), dtype=float)
        self.slope_places, self.context_places = np.zeros((len(rows), 2), int), []
        spans = rows["year"] - rows["last"]
        for places in rows.groupby(["subject", "grade", spans]).indices.values():
            self.slope_places[places] = columns.shape[1] + np.arange(2)
            self.context_places += [columns.shape[1] + 2, columns.shape[1] + 3]
            for name in [*SUBJECTS, "teacher context", "class context"]:
                columns[columns.shape[1]] = rows[name] * np.isin(np.arange(len(rows)), places)
        self.w = columns.to_numpy()
        self.residual = (fit.residuals["marginal"][rows.index] / rows["points"]).to_numpy()
        self.beta = np.linalg.lstsq(self.w, rows["z"] - self.residual)[0]

        taught = links.merge(data)
        seats = taught.groupby([*CLASS, "grade", "school"], as_index=False)["weight"].sum()
        self.classes = seats.sort_values("weight").drop_duplicates(CLASS, keep="last")
        self.classes = self.classes.drop(columns="weight").reset_index(drop=True)
        numbered = links.merge(self.classes.reset_index(names="column"))
        both = rows[[*CELL, "last"]].assign(row=np.arange(len(rows)))
        both = both.merge(numbered, on=["student", "subject"], suffixes=("", " taught"))
        when = both["year taught"]
        is_between = (both["last"] < when) & (when < both["year"])
        self.shares = np.zeros((3, len(rows), len(self.classes)))
        for shares, chosen in zip(
            self.shares, (when == both["year"], when == both["last"], is_between), strict=True
        ):
            shares[both["row"][chosen], both["column"][chosen]] = both["weight"][chosen]

    def matrices(self, parameters):
        """Z, G and V."""
        classes, rows = self.classes, self.rows

        def part(pattern, table, stage):
            def entry(first, second, stage):
                first, second = sorted([first, second])
                return parameters.get(pattern.format(second, first, stage), 0.0)

            subjects = table["subject"].to_numpy()
            return np.vectorize(functools.cache(entry))(subjects[:, None], subjects, stage)

        # A class of a grade that is not rated has the variance of its students' next tested grade.
        next_tested = 4 + (classes["year"] + 1 == self.untested_year)
        grade = classes["grade"].mask(classes["grade"] == 3, next_tested).to_numpy()
        own = part("teacher[{2}]({0} {2}, {1} {2})", classes, grade) * same(classes["year"])
        g = (own + part("lasting({0} 0, {1} 0)", classes, 0)) * same(classes["teacher"])
        g += part("school part({0} 0, {1} 0)", classes, 0) * same(classes["school"])
        alpha = parameters["fading"]
        z = np.tensordot([1, alpha, 1 + alpha], self.shares, 1)
        slopes = self.beta[self.slope_places]
        r = part("residual({0} {2}, {1} {2})", rows, rows["grade"].to_numpy())
        r += (1 - RELIABILITY) * slopes @ slopes.T
        return z, g, r * same(rows["student"]) * same(rows["year"]) + z @ g @ z.T

    def loglik(self, parameters):
        v = self.matrices(parameters)[2]
        squares = self.residual @ np.linalg.solve(v, self.residual)
        return -(np.linalg.slogdet(2 * np.pi * v)[1] + squares) / 2


@pytest.mark.parametrize(
    ("solver", "untested_year"),
    [case("dense", None), case("cholmod", 3), case("cholmod", None, usual=False)],
)
def test_it_is_the_maximum_of_the_dense_likelihood(solver, untested_year):
    fit = fitted(solver, untested_year)
    dense, parameters = Dense(fit, untested_year), named_parameters(fit)
    assert fit.converged and fit.n_obs == len(dense.rows)
    assert -0.95 < fit.fading < -0.05 and min(fit.school_share) > 0.05
    assert_close(dense.w @ dense.beta, dense.rows["z"] - dense.residual, 1e-9)
    assert fit.loglik == pytest.approx(dense.loglik(parameters), abs=1e-6)
    for family in ("fading", "school part", "lasting", "teacher[5]", "residual"):
        for factor in (0.97, 1.03):
            moved = {k: v * factor if k.startswith(family) else v for k, v in parameters.items()}
            assert dense.loglik(moved) < fit.loglik + 1e-7, family

    z, g, v = dense.matrices(parameters)
    inverse, w = np.linalg.inv(v), dense.w
    classes = dense.classes.assign(mean=g @ z.T @ inverse @ dense.residual)
    effects = fit.teacher_effects.merge(classes.reset_index(names="place"))
    assert len(effects) == len(fit.teacher_effects)
    assert_close(effects["effect_size"], effects["mean"], 1e-6)

    # The slopes solve the corrected equations, with a normal prior on those of context.
    together = inverse * same(dense.rows["student"]) * same(dense.rows["year"])
    places = np.eye(w.shape[1])[dense.slope_places]
    added = (1 - RELIABILITY) * np.einsum("ij,ikf,jkg->fg", together, places, places, optimize=True)
    prior = np.diag(np.isin(np.arange(w.shape[1]), dense.context_places) / CONTEXT_DEVIATION**2)
    gram = w.T @ inverse @ w - added + prior
    solved = np.linalg.solve(gram, w.T @ inverse @ dense.rows["z"])
    beta_cov = np.linalg.inv(gram)
    assert np.abs((solved - dense.beta) / np.sqrt(np.diag(beta_cov))).max() < 0.01

    gain = g @ z.T @ inverse
    variance = np.diag(g - gain @ z @ g + gain @ w @ beta_cov @ w.T @ gain.T)[effects["place"]]
    in_deviations = effects["std_error"] * effects["effect_size"] / effects["estimate"]
    np.testing.assert_allclose(in_deviations, np.sqrt(variance), rtol=0.02)


@pytest.mark.parametrize(
    "options", [case({"solver": "cg", "probes": 256}), case({"method": "em"}, usual=False)]
)
def test_cg_and_plain_em_reach_the_same_ratings(options):
    exact, other = fitted(), fitted(tol=1e-7, **options)
    assert other.converged
    for by in ("teacher", "school"):
        ours, theirs = other.ratings(by), exact.ratings(by)
        assert ((ours["estimate"] - theirs["estimate"]).abs() / theirs["std_error"]).max() < 0.15
        np.testing.assert_allclose(ours["std_error"], theirs["std_error"], rtol=0.1)
