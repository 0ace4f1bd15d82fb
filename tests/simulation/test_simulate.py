import numpy as np
import pandas as pd
import pytest

import jaxvam
from jaxvam import DataError, simulate
from jaxvam.options.fitting import PERSISTENCES, RESIDUALS

YEARS = [2019, 2021, 2022]


def received(sim, persistence, column="teacher", recurring=False):
    """What each row gets from the true effects, by a plain loop over the published tables."""
    is_teacher = column == "teacher"
    effects = sim.teacher_effects if is_teacher else sim.group_effects[column]
    covariances = sim.teacher_cov if is_teacher else sim.group_cov[column]
    by_unit, slopes, totals = {}, {}, []
    for unit, year, later, effect in effects.itertuples(index=False):
        by_unit.setdefault((unit, None if recurring else year), {})[later - year] = effect
    if is_teacher and sim.teacher_slopes is not None:
        slopes = sim.teacher_slopes.set_index("teacher")["effect"]
    for row in sim.data.itertuples():
        past = sim.data[(sim.data["student"] == row.student) & (sim.data["year"] <= row.year)]
        total = 0.0
        for unit, year in zip(past[column], past["year"], strict=True):
            key, lag = None if recurring else year, row.year - year
            own, first_row = by_unit[unit, key], covariances[key].iloc[0]
            slope = slopes[unit] * row.x if len(slopes) else 0.0
            if persistence in ("GP", "rGP", "ar1"):
                total += own[lag if persistence != "rGP" or not lag else max(own)] + slope * (
                    not lag
                )
            else:
                alpha = first_row.loc[lag if recurring else row.year] / first_row.iloc[0]
                total += alpha * (own[0] + slope)
        totals.append(total)
    return np.array(totals)


@pytest.mark.parametrize("recurring", [False, True])
@pytest.mark.parametrize("persistence", PERSISTENCES)
def test_scores_without_noise_are_the_sum_of_the_truth(persistence, recurring):
    sim = simulate(
        persistence, n_students=24, class_size=4, years=YEARS, missing=0, slopes=["x"],
        groups={"school": "VP"}, recurring=recurring, residual_cov=np.zeros((3, 3)),
        means=[5, 7, 6],
    )  # fmt: skip
    expected = np.tile([5, 7, 6], 24) + received(sim, persistence, recurring=recurring)
    np.testing.assert_allclose(sim.data["y"], expected + received(sim, "VP", "school"), atol=1e-12)


def test_effects_and_slopes_have_the_stated_covariance():
    sim = simulate(n_students=40_000, class_size=1, slopes="x")
    first = sim.teacher_effects.query("year == 1")
    wide = first.pivot(index="teacher", columns="effect_year", values="effect")
    wide["x"] = sim.teacher_slopes.set_index("teacher")["effect"]
    np.testing.assert_allclose(wide.cov(), sim.teacher_cov[1], atol=0.004)


@pytest.mark.parametrize("residual", RESIDUALS)
def test_residuals_have_the_stated_covariance(residual):
    none = {year: np.zeros((3 - n, 3 - n)) for n, year in enumerate(YEARS)}
    sim = simulate("GP", residual, n_students=40_000, years=YEARS, teacher_cov=none)
    wide = sim.data.pivot(index="student", columns="year", values="y")
    np.testing.assert_allclose(wide.cov(), sim.residual_cov, atol=0.025)
    np.testing.assert_allclose(wide.mean(), sim.fixed_effects["effect"], atol=0.02)


def test_defaults_have_the_structure_of_their_model():
    def correlations(residual):
        matrix = simulate("CP", residual, years=[0, 2, 3, 4]).residual_cov.to_numpy()
        return matrix / np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))

    ar1, toeplitz, upper = correlations("ar1"), correlations("toeplitz"), np.triu_indices(4, 1)
    np.testing.assert_allclose(ar1[0], ar1[1, 2] ** np.array([0, 2, 3, 4]))
    assert toeplitz[0, 1] == pytest.approx(toeplitz[1, 3])
    assert np.ptp(correlations("compound")[upper]) < 1e-12
    assert not correlations("diagonal")[upper].any()
    assert np.ptp(simulate("CP", "intercept", n_years=4).residual_cov.to_numpy()[upper]) == 0
    ranks = {p: np.linalg.matrix_rank(simulate(p).teacher_cov[1]) for p in PERSISTENCES}
    assert ranks == {"GP": 3, "rGP": 2, "VP": 1, "CP": 1, "ZP": 1, "decay": 1, "ar1": 3}
    decay = simulate("decay", years=YEARS).teacher_cov[2019].to_numpy()[0]
    np.testing.assert_allclose(decay / decay[0], 0.6 ** np.array([0, 2, 3]))


@pytest.mark.parametrize("residual", RESIDUALS)
@pytest.mark.parametrize("n_years", [1, 3, 30])
def test_defaults_are_well_inside_the_parameter_space(residual, n_years):
    sim = simulate("GP", residual, n_students=30, n_years=n_years, slopes=["a", "b"])
    assert np.linalg.eigvalsh(sim.residual_cov)[0] > 0.1
    assert np.linalg.eigvalsh(sim.teacher_cov[1])[0] > 0.03


def test_roster():
    data = simulate(n_students=6000, mobility=0.2, missing=0.1).data
    assert list(data) == ["student", "year", "teacher", "school", "y"]
    teachers = data.groupby("teacher")
    assert (teachers.size() == 25).all()
    assert (teachers[["year", "school"]].nunique() == 1).all(axis=None)
    assert (data.groupby(["year", "school"])["teacher"].nunique() == 3).all()
    schools = data.pivot(index="student", columns="year", values="school")
    assert (schools[1] != schools[2]).mean() == pytest.approx(0.2, abs=0.02)
    assert data["y"].isna().mean() == pytest.approx(0.1, abs=0.01)
    assert data.groupby("year")["y"].var().between(0.8, 1.2).all()
    assert (simulate(mobility=0).data.groupby("student")["school"].nunique() == 1).all()
    assert (simulate(recurring=True).data.groupby("teacher")["year"].nunique() == 3).all()


def test_redraw_keeps_the_roster_and_seeds_repeat():
    sim = simulate(slopes="x", seed=3)
    again = sim.redraw(4)
    pd.testing.assert_frame_equal(again.data.drop(columns="y"), sim.data.drop(columns="y"))
    assert again.data["y"].isna().equals(sim.data["y"].isna())
    assert (again.data["y"] != sim.data["y"]).all()
    assert (again.teacher_effects["effect"] != sim.teacher_effects["effect"]).all()
    pd.testing.assert_frame_equal(again.redraw(3).data, simulate(slopes="x", seed=3).data)


@pytest.mark.parametrize("persistence", PERSISTENCES)
def test_the_truth_can_be_given_back(persistence):
    settings = {"years": [0, 0.5, 2], "n_students": 50, "slopes": "x"}
    sim = simulate(persistence, **settings)
    given = {"teacher_cov": sim.teacher_cov, "residual_cov": sim.residual_cov}
    pd.testing.assert_frame_equal(simulate(persistence, **settings, **given).data, sim.data)


def test_the_truth_is_laid_out_as_a_fit():
    model = {"persistence": "rGP", "recurring": True, "slopes": ["x"], "groups": {"school": "ZP"}}
    sim = simulate(years=YEARS, mobility=0.5, **model)
    fit = jaxvam.fit(sim.data, **model)
    for true, found in [
        (sim.teacher_effects, fit.teacher_effects),
        (sim.teacher_slopes, fit.teacher_slopes),
        (sim.group_effects["school"], fit.group_effects["school"]),
    ]:
        both = true.merge(found)
        assert len(both) == len(true) == len(found)
        assert both["effect"].corr(both["estimate"]) > 0.7
    for true, found in [
        (sim.teacher_cov, fit.teacher_cov),
        (sim.group_cov["school"], fit.group_cov["school"]),
        ({0: sim.residual_cov}, {0: fit.residual_cov}),
    ]:
        assert list(true) == list(found)
        for key in true:
            pd.testing.assert_frame_equal(true[key], found[key], atol=0.1)
    assert sim.fixed_effects.index.equals(fit.fixed_effects.index)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"persistence": "XP"}, "persistence='XP'"),
        ({"residual": "ar2"}, "residual='ar2'"),
        ({"n_students": 0}, "n_students=0"),
        ({"n_years": 10**9}, "limit is 30"),
        ({"class_size": 2.5}, "class_size=2.5"),
        ({"years": [2, 1]}, "increasing"),
        ({"years": "K12"}, "increasing"),
        ({"grades": [4, 3]}, "increasing whole numbers"),
        ({"grades": [3, 4.5]}, "increasing whole numbers"),
        ({"grades": [3, 4], "years": [0, 0.5]}, "a whole number apart"),
        ({"subjects": []}, "subjects= is empty"),
        ({"slopes": ["csem"]}, "column 'csem'.*Rename"),
        ({"mobility": 1.5}, "mobility=1.5"),
        ({"missing": float("nan")}, "missing=nan"),
        ({"groups": {"district": "ZP"}}, "no grouping 'district'"),
        ({"slopes": ["y"]}, "column 'y'"),
        ({"slopes": ["x", "x"]}, "column 'x'"),
        ({"means": [1, 2]}, "Give 3 finite"),
        ({"residual_cov": np.eye(2)}, "3 by 3"),
        ({"residual_cov": -np.eye(3)}, "semidefinite"),
        ({"teacher_cov": {1: np.eye(3)}}, r"keys \[1, 2, 3\]"),
        ({"persistence": "VP", "recurring": True, "teacher_cov": {None: np.eye(3)}}, "'GP'"),
        ({"seed": -1}, "seed=-1"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(DataError, match=message):
        simulate(**arguments)


def test_a_table_of_covariances_is_matched_by_subject():
    layout = {"n_students": 20, "grades": [3, 4]}
    usual = jaxvam.simulate("VP", subjects=["math", "reading"], **layout)
    scale = np.repeat([1.0, 3.0], 2)
    residual, first = (
        t * np.outer(scale, scale) for t in (usual.residual_cov, usual.teacher_cov[3])
    )
    given = {"residual_cov": residual, "teacher_cov": usual.teacher_cov | {3: first}}
    turned = jaxvam.simulate("VP", subjects=["reading", "math"], **layout, **given)
    for found, table in ((turned.residual_cov, residual), (turned.teacher_cov[3], first)):
        np.testing.assert_allclose(found.loc[table.index, table.columns], table)
    with pytest.raises(jaxvam.DataError, match="for the subjects"):
        jaxvam.simulate("VP", subjects=["art", "math"], **layout, **given)


@pytest.mark.parametrize(
    "idle", [{"persistence": "CP"}, {"leaving": 0.1}, {"lasting": 0.5}, {"mobility": 0.3}], ids=str
)
def test_what_needs_a_later_year_is_not_ignored_in_silence(idle):
    with pytest.warns(jaxvam.FitWarning, match=f"{next(iter(idle))}= has no effect"):
        jaxvam.simulate(n_students=200, n_years=1, **idle)
