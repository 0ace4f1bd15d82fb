"""Unshrunk effects and their corrected variance, against dense least squares and the truth."""

import numpy as np
import pandas as pd
import pytest
from skewed_classes import skewed_classes
from support import quiet_plug_in_fit

import jaxvam

LAGGED = {"persistence": "ZP", "prior": 1}


def least_squares(scores, links, covariates):
    """Return the dense design, the map from scores to centred effects, and the classes' sizes."""
    shares = links.pivot_table("weight", "student", "teacher", "sum", 0.0)
    shares = shares.reindex(scores["student"], fill_value=0.0).to_numpy()
    design = np.column_stack([shares, covariates, np.ones(len(shares))])
    sizes = shares.sum(0) / shares.sum()
    to_effects = np.linalg.pinv(design, 1e-10)[: len(sizes)]
    return design, to_effects - sizes @ to_effects, sizes


@pytest.fixture(scope="module")
def skewed():
    scores, links, _ = skewed_classes(0)
    return scores, links, quiet_plug_in_fit(scores, links=links, **LAGGED)


def test_the_lagged_model_agrees_with_least_squares_on_dummies(skewed):
    scores, links, fit = skewed
    first, second = (scores[scores["year"] == year] for year in (1, 2))
    _, to_effects, _ = least_squares(second, links, first["y"])
    table = fit.unshrunk()
    assert list(table) == ["teacher", "year", "estimate", "std_error"]
    assert table["teacher"].tolist() == sorted(set(links["teacher"]))
    np.testing.assert_allclose(table["estimate"], to_effects @ second["y"], atol=1e-7)
    variances = fit.residual_cov.iloc[-1, -1] * np.square(to_effects).sum(1)
    np.testing.assert_allclose(table["std_error"], np.sqrt(variances), rtol=1e-5)


def test_the_correction_is_that_of_leaving_out_each_score(skewed):
    scores, links, fit = skewed
    first, second = (scores[scores["year"] == year] for year in (1, 2))
    design, to_effects, sizes = least_squares(second, links, first["y"])
    intercept, slope = fit.fixed_effects["estimate"]
    y = second["y"].to_numpy() - intercept - slope * first["y"].to_numpy()
    design = design[:, :-1]  # the shares add up to the constant
    gram, totals = design.T @ design, design.T @ y
    left_out = [
        score - row @ np.linalg.solve(gram - np.outer(row, row), totals - row * score)
        for row, score in zip(design, y, strict=True)
    ]
    uncorrected = sizes @ (to_effects @ y) ** 2
    corrected = uncorrected - sizes @ to_effects**2 @ (y * left_out)
    (row,) = fit.corrected_variance().to_dict("records")
    assert row == pytest.approx(
        {
            "year": 2,
            "variance": corrected,
            "std_dev": np.sqrt(corrected),
            "uncorrected": uncorrected,
            "n_classes": len(sizes),
        },
        rel=1e-4,
    )


@pytest.mark.exhaustive
def test_the_corrected_variance_is_unbiased_for_skewed_effects():
    ratios = []
    for seed in range(60):
        scores, links, true = skewed_classes(seed)
        table = quiet_plug_in_fit(scores, links=links, **LAGGED).corrected_variance()
        ratios.append(table[["variance", "uncorrected"]].iloc[0] / true)
    means, errors = pd.DataFrame(ratios).agg(["mean", "sem"]).to_numpy()
    assert abs(means[0] - 1) < 3 * errors[0] < 0.1 and means[1] > 1.5


def one_year():
    """Return a year with a covariate, a class of one, a part-year student and an untaught one."""
    scores, links, _ = skewed_classes(1)
    first, second = (scores[scores["year"] == year] for year in (1, 2))
    links.loc[links["student"] == 1, "teacher"] = 500
    links.loc[links["student"] == 2, "weight"] = 0.5
    return second.assign(x=first["y"].to_numpy()), links[links["student"] != 3]


def test_one_year_agrees_with_least_squares_on_dummies():
    scores, links = one_year()
    fit = quiet_plug_in_fit(scores, "y ~ x", links=links, persistence="ZP")
    _, to_effects, _ = least_squares(scores, links, scores["x"])
    table = fit.unshrunk()
    np.testing.assert_allclose(table["estimate"], to_effects @ scores["y"], atol=1e-6)
    variances = fit.residual_cov.iloc[0, 0] * np.square(to_effects).sum(1)
    np.testing.assert_allclose(table["std_error"], np.sqrt(variances), rtol=1e-4)
    assert fit.corrected_variance().notna().all(axis=None)


def test_teachers_with_the_same_students_have_no_estimate():
    scores, links = one_year()
    alone = quiet_plug_in_fit(scores, "y ~ x", links=links, persistence="ZP").unshrunk()
    halves = links[links["teacher"] == 7].assign(weight=lambda rows: rows["weight"] / 2)
    links = pd.concat([links[links["teacher"] != 7], halves, halves.assign(teacher=600)])
    fit = quiet_plug_in_fit(scores, "y ~ x", links=links, persistence="ZP")
    table = fit.unshrunk().set_index("teacher")
    assert table.index[table["estimate"].isna()].tolist() == [7, 600]
    assert np.ptp((table["estimate"] - alone.set_index("teacher")["estimate"]).dropna()) < 1e-5
    assert fit.corrected_variance()["n_classes"].item() == len(table) - 2


def test_a_covariate_of_the_class_keeps_the_fits_slope():
    scores, _ = one_year()
    scores = scores.assign(teacher=scores["student"] // 10, z=scores["student"] // 10 % 7)
    fit = quiet_plug_in_fit(scores, "y ~ x + z", persistence="ZP")
    within = scores[["x", "y"]] - scores.groupby("teacher")[["x", "y"]].transform("mean")
    slope = within["x"] @ within["y"] / (within["x"] @ within["x"])
    left = scores["y"] - slope * scores["x"] - fit.fixed_effects["estimate"]["z"] * scores["z"]
    expected = left.groupby(scores["teacher"]).mean() - left.mean()
    np.testing.assert_allclose(fit.unshrunk()["estimate"], expected, atol=1e-7)


def test_a_joint_model_has_the_right_errors_and_variance():
    """The class's mean, less what its students' first year foretells, is the estimate."""
    drawn = jaxvam.simulate("ZP", n_students=8000, n_years=2, class_size=8, missing=0)
    fit = quiet_plug_in_fit(drawn.data, persistence="ZP")
    residuals = drawn.data.assign(left=fit.residuals["conditional"]).set_index("student")
    first, second = (residuals[residuals["year"] == year] for year in (1, 2))
    slope = fit.residual_cov.iloc[0, 1] / fit.residual_cov.iloc[0, 0]
    gains = second["y"] - slope * first["left"]
    table = fit.unshrunk().set_index("teacher")
    expected = gains.groupby(second["teacher"]).mean() - gains.mean()
    np.testing.assert_allclose(table["estimate"], expected[table.index], atol=1e-7)

    true = drawn.teacher_effects.query("year == effect_year == 2").set_index("teacher")["effect"]
    misses = (table["estimate"] - true + true.mean()) / table["std_error"]
    assert misses.std() == pytest.approx(1, abs=3 / np.sqrt(2 * len(true)))
    assert fit.corrected_variance()["variance"].item() == pytest.approx(true.var(), rel=0.1)


def test_the_ratings_model_is_in_points_with_any_solver_and_when_loaded(tmp_path):
    drawn = jaxvam.simulate("VP", n_students=400, grades=[3, 4], lasting=0.5, error=0.3, shared=0.1)
    fit = quiet_plug_in_fit(drawn.data, links=drawn.links)
    table = fit.unshrunk()
    shrunk = table.merge(fit.teacher_effects, on=["teacher", "year", "grade"])
    assert len(shrunk) == len(table) == fit.ratings(by=["teacher", "year"])["estimate"].count()
    assert (shrunk["std_error_x"] > 0).all()
    assert shrunk["estimate_x"].corr(shrunk["estimate_y"]) > 0.9

    in_points = drawn.data.assign(y=50 * drawn.data["y"] + 400, csem=50 * drawn.data["csem"])
    quiet_plug_in_fit(in_points, links=drawn.links, solver="cg").save(tmp_path / "fit")
    loaded = jaxvam.load(tmp_path / "fit")
    figures = ["estimate", "std_error"]
    np.testing.assert_allclose(loaded.unshrunk()[figures] / 50, table[figures], atol=0.01)
    variances = loaded.corrected_variance()["variance"] / 50**2
    np.testing.assert_allclose(variances, fit.corrected_variance()["variance"], rtol=0.03)
