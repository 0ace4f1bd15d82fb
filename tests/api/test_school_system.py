"""Fits of courses, sections, terms and schools without teachers."""

import numpy as np
import pandas as pd
import pytest
from school_system import figures, judged, one_variance_cases, school_system

import jaxvam
from jaxvam.api.functions import read_input
from jaxvam.api.preparation import foresee
from jaxvam.families.choice import settle
from jaxvam.options.request import read_options

# The log-likelihood, the variance of a year's classes and the slope on mathematics, as
# bench/systems.py --lme4 prints them from lme4 1.1-31.
LME4 = {
    "science": (-7612.474644, 63.300225, 0.360762),
    "sections": (-7470.793526, 73.641998, 0.805542),
    "schools": (-7389.281142, 9.173065, 0.815073),
    "terms": (-4989.109286, 122.090096, 0.770804),
}


@pytest.fixture(scope="module")
def cases():
    return one_variance_cases()


@pytest.mark.parametrize("case", LME4)
def test_it_equals_lme4(case, cases):
    data, keywords = cases[case]
    fit = jaxvam.fit(data, intervals="plug-in", **keywords)
    loglik, variance, slope = LME4[case]
    assert fit.loglik == pytest.approx(loglik, abs=1e-4)
    assert next(iter(fit.teacher_cov.values())).size == 1
    own_variance = fit.variance_parameters("average")["estimate"].iloc[0]
    assert own_variance == pytest.approx(variance, rel=1e-3)
    slopes = fit.fixed_effects["estimate"].filter(like="prior(")
    assert slopes.iloc[0] == pytest.approx(slope, abs=1e-5)


@pytest.fixture(scope="module")
def courses():
    """A fit of algebra and geometry, the truth of those, and next year's scores, which it lacks."""
    scores, truth = school_system(per_grade=768, years=5, grades=range(7, 11))
    last = scores["year"].max()
    fit = jaxvam.fit(scores[scores["year"] < last], rate=["algebra", "geometry"])
    is_rated = truth["subject"].isin(["algebra", "geometry"])
    is_rated &= truth["year"].between(truth["year"].min() + 1, last - 1)
    return fit, truth[is_rated], scores[scores["year"] == last]


def test_a_courses_teachers_are_not_rewarded_for_its_early_takers(courses):
    fit, truth, _ = courses
    assert fit.warnings == []
    rows = judged(fit.ratings(), truth, ["teacher"])
    shown = figures(rows)
    assert shown["rated"] == 1 and abs(shown["bias"]) < 0.25 and shown["covered"] >= 0.85
    # Middle schools have algebra's early takers, who score a deviation above the others.
    is_early = rows["teacher"].str.startswith("M")
    assert abs(rows["miss"][is_early].mean() - rows["miss"][~is_early].mean()) < 0.3


def test_a_saved_fit_projects_each_student_on_their_own_path(courses, tmp_path):
    fit, _, next_year = courses
    fit.save(tmp_path / "fit.jaxvam")
    loaded = jaxvam.load(tmp_path / "fit.jaxvam")
    pd.testing.assert_frame_equal(loaded.ratings(), fit.ratings())
    projected = loaded.project()
    taken = next_year[next_year["subject"].isin(["algebra", "geometry"])].dropna(subset="y")
    both = taken.merge(projected, on=["student", "grade", "subject"])
    assert len(both) > 0.95 * len(taken)
    missed = (both["y"] - both["estimate"]) / both["std_error"]
    assert np.sqrt(np.mean(missed**2)) == pytest.approx(1, abs=0.1)
    # All of a test's students share the change in its few teachers, so that is taken off.
    pairs = both[["estimate", "y"]]
    pairs = pairs - pairs.groupby([both["subject"], both["grade"]]).transform("mean")
    assert np.polyfit(pairs["estimate"], pairs["y"], 1)[0] == pytest.approx(1, abs=0.07)
    # Nobody is projected in a course that they have just taken.
    of_grade_9 = projected[projected["grade"] == 9]
    assert of_grade_9["student"].duplicated().mean() < 0.03


def test_with_terms_every_class_is_rated_and_the_summer_is_not_held_against_it(tmp_path):
    scores, truth = school_system(per_grade=576, years=2, grades=range(3), terms=True)
    fit = jaxvam.fit(scores[scores["subject"] == "math"], intervals="plug-in")
    by = ["teacher", "year"]
    shown = figures(judged(fit.ratings(by=by), truth[truth["subject"] == "math"], by))
    assert shown["rated"] == 1 and abs(shown["bias"]) < 0.15 and shown["covered"] >= 0.9
    fit.save(tmp_path / "fit.jaxvam")
    loaded = jaxvam.load(tmp_path / "fit.jaxvam")
    pd.testing.assert_frame_equal(loaded.students(), fit.students())
    assert loaded.project()["estimate"].notna().all()


def test_without_teachers_schools_are_covered_and_their_students_projected():
    scores, truth = school_system(per_grade=1920, years=5, grades=range(3, 6), seed=1)
    scores = scores[scores["subject"] == "math"].drop(columns=["teacher", "district"])
    fit = jaxvam.fit(scores[scores["year"] < 2025], intervals="plug-in")
    truth = truth.query("subject == 'math' and grade > 3 and 2021 < year < 2025")
    ratings = fit.ratings()
    shown = figures(judged(ratings, truth, ["school"]))
    assert shown["rated"] == 1 and shown["covered"] >= 0.85 and fit.warnings == []
    # A good school's students are expected to gain from it again.
    both = scores[scores["year"] == 2025].merge(fit.project(), on=["student", "grade"])
    missed = (both["y"] - both["estimate"]).groupby(both["school"]).mean()
    assert (
        abs(np.polyfit(ratings.set_index("school")["estimate"][missed.index], missed, 1)[0]) < 0.4
    )


def test_a_course_with_few_teachers_is_never_given_plug_in_intervals(monkeypatch):
    monkeypatch.setattr("jaxvam.engine.planning.INTERVAL_BUDGET", 0)
    scores = school_system(per_grade=768, years=3, grades=range(6, 10))[0]

    def planned_intervals(**keywords):
        options = read_options(keywords)
        roster, model = settle(read_input(scores, None, options), options.model, options.run)
        return foresee(roster, model, options.run)[0].intervals

    assert planned_intervals(rate="math") == "plug-in"
    assert planned_intervals(rate=["math", "geometry"]) == "where needed"
