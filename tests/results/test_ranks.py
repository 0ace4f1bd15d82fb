"""Joint draws of the ratings, and ranks."""

import numpy as np
import pandas as pd
import pytest
from support import quiet_fit, quiet_plug_in_fit

import jaxvam

N_DRAWS = 4000
NOISE = 4.5 / np.sqrt(N_DRAWS)  # for the worst of many means of draws, in their deviations


@pytest.fixture(scope="module")
def district():
    return jaxvam.simulate("CP", n_students=300, n_years=2, class_size=12, shared=0.2, missing=0)


@pytest.fixture(scope="module")
def fit(district):
    return quiet_plug_in_fit(district.data, links=district.links, persistence="CP")


def dense_posterior(district, fit):
    """Return the teachers' means and covariance, from Henderson's equations for CP."""
    scores = district.data.sort_values(["student", "year"])
    links = scores[["student", "year"]].merge(district.links, on="student", suffixes=("", "_had"))
    z = links.query("year_had <= year").pivot_table("weight", ["student", "year"], "teacher", "sum")
    design = np.column_stack([z.fillna(0), pd.get_dummies(scores["year"])]).astype(float)
    weighted = design.T @ np.kron(np.eye(len(scores) // 2), np.linalg.inv(fit.residual_cov))
    years = district.links.groupby("teacher")["year"].first()[z.columns]
    prior = [1 / fit.teacher_cov[year].iloc[0, 0] for year in years] + [0, 0]
    covariance = np.linalg.inv(weighted @ design + np.diag(prior))[:-2]
    means = pd.Series(covariance @ weighted @ scores["y"], z.columns)
    return means, pd.DataFrame(covariance[:, :-2], z.columns, z.columns)


@pytest.mark.parametrize("solver", ["dense", "cholmod", "cg"])
def test_draws_have_the_joint_posterior(district, solver, tmp_path):
    fit = quiet_plug_in_fit(district.data, links=district.links, persistence="CP", solver=solver)
    fit.save(tmp_path / "fit")
    draws = jaxvam.load(tmp_path / "fit").draws(N_DRAWS).dropna()
    means, covariance = dense_posterior(district, fit)
    root = np.linalg.cholesky(covariance.loc[draws.index, draws.index])
    white = np.linalg.solve(root, draws.sub(means[draws.index], axis=0))
    assert abs(white.mean(1)).max() < NOISE
    # The extreme eigenvalues show a wrong direction, such as the one that β's error has.
    edge = np.sqrt(len(white) / N_DRAWS) + 0.02
    assert abs(np.linalg.eigvalsh(np.cov(white)) ** 0.5 - 1).max() < edge


def test_draws_are_seeded_and_have_the_rows_of_the_ratings(fit):
    draws, ratings = fit.draws(3, min_students=15), fit.ratings(min_students=15)
    assert draws.index.tolist() == ratings["teacher"].tolist() and list(draws) == [0, 1, 2]
    assert draws[0].isna().tolist() == ratings["estimate"].isna().tolist()
    assert 0 < draws[0].count() < fit.draws(1)[0].count()
    assert draws.equals(fit.draws(3, min_students=15))
    assert not draws.equals(fit.draws(3, seed=1, min_students=15))


def test_draws_agree_with_integrated_ratings_in_points():
    data = jaxvam.simulate("VP", n_students=120, grades=[3, 4], lasting=0.5, error=0.3).data
    fit = quiet_fit(data.assign(y=30 * data["y"], csem=30 * data["csem"]))
    assert fit.intervals == "integrated"
    for asked in ({"weights": {"last": 3, "last-1": 1}}, {"by": ["school", "year"]}):
        ratings = fit.ratings(**asked).dropna(subset="estimate")
        draws = fit.draws(N_DRAWS, **asked).dropna().to_numpy()
        mean, deviation, lower = (
            ratings[[name]].to_numpy() for name in ("integrated_mean", "integrated_sd", "lower")
        )
        assert abs(((draws - mean) / deviation).mean(1)).max() < NOISE
        np.testing.assert_allclose(draws.std(1), deviation[:, 0], rtol=NOISE)
        np.testing.assert_allclose((draws < lower).mean(1), 0.025, atol=0.16 * NOISE)


def test_rankings_agree_with_draws_of_the_dense_posterior(district, fit):
    table = fit.rankings(share=0.2, n=N_DRAWS).set_index("teacher")
    assert list(table) == ["rank", "lower", "upper", "p_bottom", "p_top", "reason"]
    ratings = fit.ratings().set_index("teacher")
    assert table["reason"].equals(ratings["reason"])
    assert table.drop(columns="reason")[ratings["estimate"].isna()].isna().all(axis=None)
    table = table.dropna()
    means, covariance = dense_posterior(district, fit)
    means, covariance = means[table.index], covariance.loc[table.index, table.index]
    assert table["rank"].tolist() == means.rank(ascending=False).tolist()
    draws = np.random.default_rng(0).multivariate_normal(means, covariance, 50_000)
    ranks = pd.DataFrame(draws).rank(axis=1, ascending=False)
    fifth = round(len(table) / 5)
    np.testing.assert_allclose(table["p_top"], (ranks <= fifth).mean(), atol=NOISE / 2)
    bottom = (ranks > len(table) - fifth).mean()
    np.testing.assert_allclose(table["p_bottom"], bottom, atol=NOISE / 2)
    limits = table[["lower", "upper"]].to_numpy(float).T
    np.testing.assert_allclose(limits, ranks.quantile([0.025, 0.975]), atol=1)


def test_teachers_who_do_not_differ_may_have_any_rank():
    scores = pd.DataFrame({"student": range(200), "year": 1})
    scores = scores.assign(teacher=scores["student"] // 10, y=scores["student"] % 10)
    table = quiet_plug_in_fit(scores, persistence="ZP").rankings()
    assert (table["lower"] == 1).all() and (table["upper"] == 20).all()
    np.testing.assert_allclose(table["p_bottom"], 0.05, atol=0.025)


def test_there_are_no_ranks_where_there_are_no_levels():
    fit = quiet_plug_in_fit(jaxvam.simulate(n_students=600, n_years=2, intake=0.8).data)
    with pytest.warns(jaxvam.FitWarning) as caught:
        table = fit.rankings()
    assert "unlike-classes" in [warning.message.code for warning in caught]
    assert table["rank"].isna().all() and table["reason"].str.contains("begin alike").any()


@pytest.mark.parametrize(
    ("asked", "code"),
    [
        ({"by": "nobody"}, "not-in-fit"),
        ({"years": 1999}, "not-in-fit"),
        ({"by": ["teacher", "teacher"]}, "bad-option"),
        ({"min_students": -1}, "bad-option"),
        ({"seed": -1}, "bad-option"),
        ({"n": 0}, "bad-option"),
    ],
)
def test_bad_requests_are_refused(fit, asked, code):
    for method in (fit.draws, fit.rankings):
        with pytest.raises(jaxvam.DataError) as refused:
            method(**{"n": 100} | asked)
        assert refused.value.code == code


@pytest.mark.parametrize("share", [0, 5, "5%", np.nan])
def test_a_share_lies_between_0_and_1(fit, share):
    with pytest.raises(jaxvam.DataError, match="between 0 and 1"):
        fit.rankings(share=share)


def test_a_fit_that_may_not_rate_does_not_rank(district):
    fit = quiet_plug_in_fit(district.data, links=district.links, persistence="CP", max_iter=1)
    for method in (fit.ratings, fit.rankings, lambda: fit.draws(1)):
        with pytest.raises(jaxvam.DataError) as refused:
            method()
        assert refused.value.code == "out-of-steps"
