"""Slopes from within teachers, against least squares on dummies and against known truth."""

import numpy as np
import pandas as pd
import pytest
from support import assert_close, plug_in_fit, quiet_plug_in_fit

import jaxvam

FORMULA = "y ~ 0 + C(year) + x + size + degree"


def sorted_classes(seed, n_teachers=40, size=15):
    """Three years in which better teachers get students with a higher x. Its true slope is 0.5."""
    rng = np.random.default_rng(seed)
    teacher = np.tile(np.repeat(np.arange(n_teachers), size), 3)
    year = np.repeat([1, 2, 3], n_teachers * size)
    klass = teacher + n_teachers * (year - 1)
    skill = rng.normal(0, 0.4, n_teachers)[teacher]
    data = pd.DataFrame({"student": np.arange(len(year)), "year": year, "teacher": teacher})
    data["x"] = 2 * skill + 0.5 * rng.normal(size=len(data))
    data["size"] = rng.normal(size=3 * n_teachers)[klass]
    data["degree"] = rng.normal(size=n_teachers)[teacher]
    noise = rng.normal(0, 0.2, 3 * n_teachers)[klass] + rng.normal(size=len(data))
    return data.assign(y=0.5 * data["x"] + 0.3 * data["degree"] + skill + noise)


def within(data, **options):
    options |= {"persistence": "ZP", "residual": "diagonal", "within_teachers": True}
    return plug_in_fit(data, FORMULA, **options)


def test_the_slopes_are_those_of_least_squares_on_dummies(tmp_path):
    data = sorted_classes(0).assign(trials=lambda rows: 1 + rows["student"] % 3)
    fit = within(data, precision="trials")
    x = np.hstack(
        [data[["x", "size"]], *(pd.get_dummies(data[key]) for key in ("teacher", "year"))]
    )
    root = np.sqrt(data["trials"].to_numpy())
    expected = np.linalg.lstsq(x * root[:, None], data["y"] * root)[0][:2]
    assert_close(fit.fixed_effects["estimate"][["x", "size"]], expected, 1e-6)
    assert fit.converged and "taken from within teachers" in fit.summary()
    fit.save(tmp_path / "fit")
    refits = jaxvam.load(tmp_path / "fit").refit((data["y"] + data["x"]).rename("y"))
    assert refits.fixed_effects["estimate"]["y", "x"] == (pytest.approx(expected[0] + 1))


@pytest.mark.exhaustive
def test_they_are_unbiased_where_the_usual_ones_are_not_and_their_errors_are_right():
    fits = [within(sorted_classes(seed)).fixed_effects for seed in range(60)]
    for term, truth in (("x", 0.5), ("size", 0.0)):
        z = np.array([(fit["estimate"][term] - truth) / fit["std_error"][term] for fit in fits])
        assert abs(z.mean()) < 0.35 and 0.75 < z.std() < 1.25
    assert np.mean([fit["estimate"]["degree"] for fit in fits]) == pytest.approx(0.3, abs=0.03)
    usual = plug_in_fit(sorted_classes(0), FORMULA, persistence="ZP", residual="diagonal")
    assert usual.fixed_effects["estimate"]["x"] > 0.7


def test_they_are_corrected_for_error_in_the_earlier_scores():
    data = jaxvam.simulate("CP", n_years=2, n_students=1500, missing=0).data.assign(csem=0.4)
    fit = quiet_plug_in_fit(data, persistence="ZP", prior=1, error="csem", within_teachers=True)
    scores = data.pivot(index="student", columns="year", values="y")
    teacher = data.query("year == 2").set_index("student")["teacher"]
    before, after = (scores - scores.groupby(teacher).transform("mean")).to_numpy().T
    of_errors = (len(scores) - teacher.nunique()) * 0.4**2
    expected = before @ after / (before @ before - of_errors)
    assert fit.fixed_effects["estimate"].iloc[-1] == pytest.approx(expected, rel=1e-3)
    assert expected > 1.2 * before @ after / (before @ before)


def test_the_ratings_model_takes_them():
    data = jaxvam.simulate("CP", grades=[3, 4], n_years=3, n_students=600, lasting=0.5).data
    usual, pinned = (quiet_plug_in_fit(data, within_teachers=flag) for flag in (False, True))
    assert pinned.converged and " within" in pinned.label
    assert 0.95 < usual.ratings()["estimate"].corr(pinned.ratings()["estimate"]) < 1


def test_without_covariates_it_changes_nothing_and_says_so():
    data = sorted_classes(1)
    options = {"persistence": "ZP", "residual": "diagonal"}
    with pytest.warns(jaxvam.FitWarning, match="within_teachers= has no effect"):
        fit = plug_in_fit(data, within_teachers=True, **options)
    assert fit.loglik == pytest.approx(plug_in_fit(data, **options).loglik, abs=1e-4)
