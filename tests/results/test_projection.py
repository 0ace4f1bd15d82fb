"""Next year's scores: `project`, and `predict` for next year's rows."""

import functools

import numpy as np
import pandas as pd
import pytest
from support import assert_close, case, quiet_plug_in_fit

import jaxvam

DISTRICT = {"subject": "subject", "grade": "grade"}
MEANS = "y ~ 0 + C(subject):C(grade):C(year)"
KEYS = ["student", "grade", "subject"]
MODELS = {
    "VP": {"persistence": "VP"},
    "ratings": {},
    "lagged": {"persistence": "ZP", "prior": 2},
    "corrected": {"persistence": "ZP", "prior": 2, "reliability": 0.9, "lasting": True},
    "covariates": {
        "persistence": "ZP",
        "prior": 1,
        "formula": f"{MEANS} + C(grade):poor + class_mean(poor) + bs(prior(), df=4)",
    },
    "joint covariates": {
        "persistence": "CP",
        "formula": f"{MEANS} + C(grade):poor",
        "groups": {"school": "ZP"},
    },
}
pytestmark = pytest.mark.filterwarnings("error::jaxvam.FitWarning")


@functools.cache
def district():
    data = jaxvam.simulate(
        "VP", n_students=2500, years=range(2020, 2025), grades=[3, 4, 5],
        subjects=["math", "reading"], lasting=0.6, intake=0.4, error=0.3, missing=0.05,
    ).data  # fmt: skip
    poor = (data["student"] % 3 == 0).astype(int)
    data = data.assign(poor=poor, y=data["y"] - 0.2 * poor * (data["grade"] - 2))
    return data.query("year < 2024"), data.query("year == 2024")


@functools.cache
def fitted(model):
    return quiet_plug_in_fit(district()[0], **DISTRICT, **MODELS[model])


def coming():
    return district()[1].query("grade > 3").drop(columns="y")


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.exhaustive
def test_the_projected_chances_come_true(model):
    past, held_out = district()
    cuts = past.groupby(["subject", "grade"])["y"].median()
    found = fitted(model).project(cuts)
    assert list(found) == [*KEYS, "estimate", "std_error", "probability", "cut"]
    last = past.query("year == 2023 and grade < 5")
    assert set(found["student"]) == set(last["student"])
    both = found.merge(held_out).dropna(subset=["y", "estimate"])
    miss = (both["y"] >= both["cut"]) - both["probability"]
    assert miss.groupby(pd.qcut(both["probability"], 5)).mean().abs().max() < 0.05
    error = both["y"] - both["estimate"]
    assert (error / both["std_error"]).std() == pytest.approx(1, abs=0.05)
    if "covariates" in model:
        assert abs(error.groupby(both["poor"]).mean().diff().iloc[1]) < 0.06


def test_a_lagged_projection_is_the_slopes_times_the_last_scores():
    fit, past = fitted("lagged"), district()[0]
    wide = (
        past.query("year + 5 - grade == 2024")
        .pivot(index="student", columns=["subject", "year"], values="y")
        .dropna()
    )
    beta, test = fit.fixed_effects["estimate"], "C(subject)[math]:C(grade)[5]:"
    expected = beta[f"{test}C(year)[2023]"] + sum(
        beta[f"{test}prior({subject}, {2024 - year})"] * scores
        for (subject, year), scores in wide.items()
    )
    found = fit.project().query("subject == 'math'").set_index("student")
    assert_close(found["estimate"][wide.index], expected, 1e-9)
    assert found["std_error"][wide.index].max() < found.query("grade == 5")["std_error"].max()


@pytest.mark.parametrize("model", ["VP", "lagged", "ratings"])
def test_predict_takes_next_years_rows(model):
    fit, new = fitted(model), coming().assign(teacher=None)
    found = fit.predict(new)
    assert found.index.equals(new.index) and set(found["year"]) == {2024}
    both = found.merge(fit.project(), on=KEYS)
    assert len(both) == len(new)
    assert_close(both["estimate_x"], both["estimate_y"], 1e-9)
    assert_close(both["score_std_error"], both["std_error_y"], 1e-9)
    with pytest.raises(jaxvam.DataError, match="can predict the next"):
        fit.predict(new.assign(year=2025))


@pytest.mark.parametrize("lasting", [True, case("drift", usual=False)])
def test_next_years_teacher_brings_their_forecast(lasting):
    fit = quiet_plug_in_fit(district()[0], **DISTRICT, prior=1, lasting=lasting, school_part=False)
    new = coming().merge(fit.forecast()[["teacher", "subject", "estimate"]])
    named, average = fit.predict(new), fit.predict(new.assign(teacher=None))
    assert_close(named["estimate"] - average["estimate"], new["estimate"], 1e-9)
    assert (named["score_std_error"] < average["score_std_error"]).mean() > 0.9


def test_next_years_grade_under_this_years_label_is_not_given_the_mean():
    new = coming().assign(year=2023, teacher=None)
    with pytest.warns(jaxvam.FitWarning, match="another grade.*next year's label"):
        assert fitted("VP").predict(new)["estimate"].isna().all()
    with pytest.raises(jaxvam.DataError, match="predict is for next year"):
        fitted("lagged").predict(new)
    with pytest.warns(jaxvam.FitWarning, match="start afresh"):
        fitted("VP").predict(new.assign(year=2024, grade=new["grade"] - 1))


def test_a_score_that_no_cohort_took_beside_the_coming_test_is_passed_over():
    data = jaxvam.simulate("ZP", n_students=400, n_years=3, grades=[3, 4, 5], seed=1).data
    fit = quiet_plug_in_fit(data.query("year < 3"), grade="grade", persistence="ZP")
    assert np.isnan(fit.residual_cov.loc[3, 5])
    both = fit.project().merge(data.query("year == 3 and grade == 5")).dropna()
    assert len(both) > 350 and both["estimate"].corr(both["y"]) > 0.4


def test_predict_applies_the_fits_where():
    data = jaxvam.simulate("ZP", n_students=200).data
    data = data.assign(term="spring", attendance=np.resize([0.95, 0.99, 0.5, 1], len(data)))
    fit = quiet_plug_in_fit(data, persistence="ZP", where=["term=spring", "attendance>=0.9"])
    new = pd.concat([data, data.assign(term="autumn", y=0.0)], ignore_index=True).sample(
        frac=1, random_state=0
    )
    is_kept = new.eval("term == 'spring' and attendance >= 0.9")
    with pytest.warns(jaxvam.FitWarning, match=f"leaves out {np.sum(~is_kept)} of the new rows"):
        found = fit.predict(new)
    assert found["student"].equals(new["student"]) and found["estimate"].notna().equals(is_kept)
    plain = fit.predict(new[is_kept].drop(columns=["term", "attendance"]))
    pd.testing.assert_frame_equal(found[is_kept], plain)


def test_a_saved_fit_projects_but_runs_no_formula_unasked(tmp_path):
    for model in ("joint covariates", "covariates"):
        fitted(model).save(tmp_path / "fit")
        loaded, formula = jaxvam.load(tmp_path / "fit"), None
        if model == "covariates":
            with pytest.raises(jaxvam.DataError, match="formula= again"):
                loaded.project()
            formula = MODELS[model]["formula"]
        found, expected = loaded.project(formula=formula), fitted(model).project()
        pd.testing.assert_frame_equal(found, expected)


def test_cuts_are_by_subject_grade_or_both():
    found = fitted("lagged").project(
        {"math": 0.1, 4: 0.2, ("reading", "5th"): 0.3, ("math", 4): 0.4}
    )
    cuts = found.groupby(["subject", "grade"])["cut"].first().tolist()
    assert cuts == [0.4, 0.1, 0.2, 0.3]
    with pytest.warns(jaxvam.FitWarning, match="no chance"):
        found = fitted("lagged").project({"math": 0.1})
    assert found["probability"].isna().equals(found["subject"] == "reading")


@pytest.mark.parametrize(
    ("cut", "complaint"),
    [
        (450, "beyond all scores"), ("high", "not valid"), ({"maths": 0}, "no subject"),
        ({9: 0}, "no grade"), ({"math": 0, 4: 0.5}, "math grade 4 two"),
    ],
)  # fmt: skip
def test_a_bad_cut_is_refused(cut, complaint):
    with pytest.raises(jaxvam.DataError, match=complaint):
        fitted("lagged").project(cut)


def test_a_new_scale_draws_a_warning_and_one_cohort_a_refusal():
    past = district()[0]
    fit = quiet_plug_in_fit(
        past.assign(y=past["y"] + 10 * (past["year"] == 2023)), **DISTRICT, **MODELS["lagged"]
    )
    with pytest.warns(jaxvam.FitWarning, match="scale has changed"):
        fit.project()
    with pytest.raises(jaxvam.DataError, match="with grade="):
        quiet_plug_in_fit(jaxvam.simulate("ZP", n_students=200).data, persistence="ZP").project()


@pytest.mark.parametrize("model", [case("VP"), case("lagged", usual=False), case("ratings")])
def test_next_years_classes_and_an_old_change_of_scale_change_no_projection(model):
    past, held_out = district()
    data = pd.concat([past, held_out.assign(y=np.nan)])
    data["y"] -= 10 * (data["year"] == 2020)
    fit = quiet_plug_in_fit(data, **DISTRICT, **MODELS[model])
    found, expected = fit.project(), fitted(model).project()
    assert found[KEYS].equals(expected[KEYS])
    assert_close(found["estimate"], expected["estimate"], 0.002)
    assert_close(found["std_error"], expected["std_error"], 0.01)
    both = fit.predict(coming().assign(teacher=None) if model == "ratings" else coming())
    both = both.merge(found, on=KEYS)
    assert_close(both["estimate_x"], both["estimate_y"], 1e-9)
    assert_close(both["score_std_error"], both["std_error_y"], 1e-9)


def test_next_years_students_under_other_ids_draw_a_warning():
    with pytest.warns(jaxvam.FitWarning, match="does not know the students"):
        fitted("VP").predict(
            coming().assign(teacher=None, student="0" + coming()["student"].astype(str))
        )
