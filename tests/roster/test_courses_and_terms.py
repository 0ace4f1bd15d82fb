"""How courses, paths, sections, terms and data without teachers are read. Nothing is fitted."""

import numpy as np
import pandas as pd
import pytest
from school_system import school_system

from jaxvam.api.functions import read_input
from jaxvam.errors import DataError
from jaxvam.families.building import build_model
from jaxvam.families.choice import settle
from jaxvam.forecast.coming_rows import coming_rows
from jaxvam.model.design import least_squares
from jaxvam.model.units import build_units
from jaxvam.options.request import read_options


def read(data, links=None, **keywords):
    return read_input(data, links, read_options(keywords))


def model_of(data, **keywords):
    options = read_options(keywords)
    return build_model(*settle(read(data, **keywords), options.model, options.run))


def note(roster, beginning):
    (text,) = [text for text in roster.notes if text.startswith(beginning)]
    return text


def counted(roster):
    """Return the subjects and grades in which some score counts."""
    tests = roster.tests
    measures = np.argwhere(tests.count(roster.scores).sum(2))
    return {(tests.subjects[subject], tests.grades[stage]) for subject, stage in measures}


def assert_same_regression(first, second):
    np.testing.assert_array_equal(first.scores.y, second.scores.y)
    np.testing.assert_array_equal(first.scores.stage, second.scores.stage)
    np.testing.assert_allclose(first.fixed.x[:], second.fixed.x[:], atol=1e-9)


@pytest.fixture(scope="module")
def scores():
    return school_system(per_grade=384, years=4)[0]


@pytest.fixture(scope="module")
def roster(scores):
    return read(scores)


@pytest.fixture(scope="module")
def seasons():
    return school_system(per_grade=96, years=2, grades=range(3), terms=True)[0]


def test_each_test_rests_on_the_earlier_ones_that_its_students_took(roster, scores):
    assert roster.warnings == []
    tested = set(map(tuple, scores[["subject", "grade"]].drop_duplicates().to_numpy()))
    assert counted(roster) == tested - {("math", 3), ("reading", 3)}
    assert "Grade 9: algebra 8, " in note(roster, "Scores in geometry")
    assert "science 5" in note(roster, "Scores in science").partition("Grade 8")[2]
    of_act = note(roster, "Scores in act")
    assert all(name in of_act for name in ("geometry 9", "geometry 10", "reading 8"))
    assert "math grade 3, reading grade 3" in note(roster, "There are no ratings")


def test_early_and_late_takers_have_their_own_means_and_slopes(roster):
    of_act = [name for name in roster.fixed.names if name.startswith("C(subject)[act]")]
    paths = {name.split(":")[2] for name in of_act if ":path[" in name}
    assert len(paths) >= 2 and all("geometry" in path or "algebra" in path for path in paths)
    assert sum(name.endswith("]") and ":path[" in name for name in of_act) == len(paths) - 1


def test_next_years_rows_get_the_mean_and_the_slopes_of_their_path(scores):
    # The early takers have no test in grade 10, and are listed there without a score.
    early = scores[(scores["subject"] == "geometry") & (scores["grade"] == 9)]
    listed = early[early["year"] == 2023].assign(year=2024, grade=10, y=np.nan)
    roster = read(pd.concat([scores, listed]))
    new = coming_rows(roster, None)
    is_act = roster.tests.subjects[new.subject] == "act"
    expected = new.x[is_act] @ least_squares(roster.fixed.x, roster.scores.y)[1]
    of_geometry = scores[scores["subject"] == "geometry"].groupby("student")["grade"].max()
    is_early = of_geometry.reindex(roster.students[new.student[is_act]]).to_numpy() == 9
    of_act = scores[(scores["subject"] == "act") & (scores["year"] > 2022)]
    was_early = of_act["student"].map(of_geometry).dropna() == 9
    true_gap = of_act["y"].groupby(was_early).mean().diff().iloc[-1] / of_act["y"].std()
    assert expected[is_early].mean() - expected[~is_early].mean() == pytest.approx(
        true_gap, abs=0.2
    )


def test_scores_that_are_missing_by_chance_make_no_path(scores):
    data = scores[scores["grade"] <= 7]
    data = data[np.random.default_rng(0).random(len(data)) > 0.2]
    assert not any(":path[" in name for name in read(data).fixed.names)


def test_two_tests_that_no_student_took_together_make_two_paths(scores):
    data = scores[(scores["grade"] <= 5) & (scores["subject"] != "science")]
    is_renamed = (data["subject"] == "reading") & (data["student"] % 2 == 0)
    names = read(data.assign(subject=data["subject"].mask(is_renamed, "lectura"))).fixed.names
    of_math = [name for name in names if name.startswith("C(subject)[math]:C(grade)[4]:path")]
    assert sum("prior(lectura" in name for name in of_math) == 1
    assert sum("prior(reading" in name for name in of_math) == 1


def test_no_grades_scale_changes_what_is_fitted(roster, scores):
    stretch = 1 + scores["grade"] / 4
    rescaled = scores.assign(y=scores["y"] * stretch + 100, csem=scores["csem"] * stretch)
    np.testing.assert_allclose(read(rescaled).fixed.x[:], roster.fixed.x[:], atol=1e-7)


def test_a_course_takes_the_fading_classes_of_the_subject_that_predicts_it(scores):
    model = model_of(scores)
    earlier, subjects = model.earlier["teacher"], model.tests.subjects
    sources = pd.Series(subjects[earlier.links.subject]).groupby(subjects[earlier.row_subject])
    commonest = sources.agg(lambda names: names.mode()[0])
    assert commonest[["math", "algebra", "geometry"]].tolist() == ["math", "math", "algebra"]


@pytest.mark.parametrize("form", [{"algebra": ["Reading"]}, ["algebra=reading"]])
def test_predictors_overrule_the_choice_and_rate_leaves_a_subject_to_predict(scores, form):
    roster = read(scores, predictors=form, rate=["algebra", "science"])
    assert {subject for subject, _ in counted(roster)} == {"algebra", "science"}
    of_algebra = note(roster, "Scores in algebra")
    assert "reading 7" in of_algebra and "math" not in of_algebra
    assert "math 4" in note(roster, "Scores in science")


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"rate": "algbra"}, "rate= names 'algbra', which is no subject"),
        ({"predictors": {"algebra": ["maths"]}}, "predictors= names 'maths'"),
        ({"predictors": ["algebra"]}, "is not valid"),
        ({"rate": "math", "persistence": "VP"}, "rate= needs a model that sets"),
    ],
)
def test_a_wrong_choice_of_subjects_is_refused(scores, keywords, cause):
    with pytest.raises(DataError, match=cause):
        read(scores, **keywords)


def test_late_takers_need_no_test_in_the_year_before(scores):
    data = scores[scores["subject"].isin(["math", "algebra"]) & (scores["grade"] >= 6)].copy()
    is_late = (data["grade"] == 9) & (data["student"] % 3 == 0)
    data.loc[is_late, ["grade", "year"]] += 1
    roster = read(data[data["year"] <= scores["year"].max()])
    assert roster.warnings == [] and ("algebra", 10) in counted(roster)


def test_a_course_of_students_with_like_scores_is_no_mix_up_of_ids():
    data = school_system(per_grade=3840, years=3, grades=range(7, 9))[0]
    data = data[data["subject"].isin(["math", "reading"])]
    before = data[data["grade"] == 7].groupby("student")["y"].mean()
    is_picked = data["student"].map(before).between(*before.quantile([0.4, 0.6]))
    course = data[is_picked & (data["grade"] == 8) & (data["subject"] == "math")]
    assert read(pd.concat([data, course.assign(subject="support")])).warnings == []


def test_eoct_stands_for_the_grade_that_the_students_other_rows_give(scores):
    # Each of these students has a row of grade 8 or below.
    data = scores[scores["year"] - scores["grade"] >= scores["year"].min() - 8]
    is_course = data["subject"].isin(["algebra", "geometry", "act"])
    roster = read(data.assign(grade=data["grade"].astype(str).mask(is_course, "EOCT")))
    assert_same_regression(roster, read(data))
    assert roster.tests.grades.tolist() == list(range(3, 12)) and roster.warnings == []


def test_a_file_of_courses_alone_is_rated_without_any_grade(scores):
    roster = read(scores[scores["subject"].isin(["algebra", "geometry"])].assign(grade="EOCT"))
    assert counted(roster) == {("geometry", 10)}
    assert "usual grade stands in" in " ".join(roster.notes)


def test_a_test_that_cannot_be_rated_is_left_out_with_its_reason(scores):
    few = scores[(scores["subject"] == "act") & (scores["student"] % 100 == 0)]
    alone = scores[scores["subject"] == "science"].assign(subject="art", teacher="the only one")
    roster = read(pd.concat([scores, few.assign(subject="latin"), alone]))
    assert {"latin", "art"}.isdisjoint(subject for subject, _ in counted(roster))
    text = " ".join(roster.notes)
    assert "latin grade 11: most scores had too few others" in text
    assert "art grade 5, art grade 8: most scores had no other class" in text


def test_sections_are_within_teachers_and_only_where_they_divide_classes(roster, scores):
    sections = roster.sections
    assert roster.tests.grades[sections.stage].min() == 6
    of_link = pd.DataFrame({"name": sections.names[sections.member], "year": sections.year})
    assert of_link["name"].str.fullmatch(r".+/[123]").all()
    assert of_link.assign(stage=sections.stage).value_counts().max() < 40
    elementary = read(scores[scores["grade"] <= 5])
    assert elementary.sections is None and elementary.groups == {}


@pytest.mark.parametrize(
    ("dropped", "keywords", "rated"),
    [
        (["teacher"], {}, "school"),
        ([], {"teacher": None}, "school"),
        ([], {"teacher": "school"}, "school"),
        (["teacher", "school"], {}, "district"),
    ],
)
def test_without_teachers_the_schools_are_rated(scores, dropped, keywords, rated):
    roster = read(scores.drop(columns=dropped), **keywords)
    assert roster.options.rated == rated and roster.sections is None
    assert set(roster.teachers.names) == set(scores[rated])


def test_a_teacher_column_that_is_named_must_exist(scores):
    with pytest.raises(DataError, match="no column 'staff'"):
        read(scores, teacher="staff")


def test_a_year_may_be_shared_between_schools(scores):
    data = scores[scores["grade"] <= 5].drop(columns="teacher").assign(days=1.0)
    movers = data[(data["school"] == "E0") & (data["student"] % 5 == 0)]
    data.loc[movers.index, "days"] = 0.25
    data = pd.concat([data, movers.assign(school="E1", days=0.75)])
    for keywords, shares in (({"weight": "days"}, {0.25, 0.75, 1}), ({}, {0.5, 1})):
        roster = read(data, **keywords)
        assert set(roster.teachers.share) == shares and roster.warnings == []


def test_many_districts_share_a_part_and_a_school_has_one_for_each_grade():
    data = school_system(per_grade=1536, years=3, grades=range(3, 6))[0]
    names = [component.name for component in model_of(data.drop(columns="teacher")).components]
    assert names == ["teacher", "grade part", "district part"]
    few = model_of(data[data["district"] < 3])
    assert [component.name for component in few.components] == ["teacher", "school part"]


def test_a_schools_first_grade_is_not_taken_for_its_next_one(scores):
    data = scores[(scores["grade"] <= 4) & (scores["subject"] == "math")].drop(columns="teacher")
    yearly = build_units(model_of(data)).keys[0]
    assert len(yearly) == 2 * 3 * data["school"].nunique()  # three years of grade 3, and of grade 4


def test_growth_runs_from_the_first_term_to_the_last_and_the_winter_is_not_used(seasons):
    roster = read(seasons)
    assert roster.warnings == [] and (roster.tests.count(roster.scores) > 80).all()
    assert "Grade 0: the start of math 0" in note(roster, "Scores in math")
    spring = seasons[seasons["term"] == "spring"]["y"].dropna()
    assert sorted(roster.tests.as_given(roster.observations)) == sorted(spring)
    other_winter = seasons["y"].mask(seasons["term"] == "winter", 7 * seasons["student"] % 500)
    assert_same_regression(read(seasons.assign(y=other_winter)), roster)
    assert sum(roster.origin.accounting.values()) == len(seasons)


@pytest.mark.parametrize("form", ["{Term} {first}-{last}", "{Term} {calendar}", "{last2} {code}"])
def test_a_terms_label_may_hold_its_year(seasons, form):
    def label(term, year):
        return form.format(
            Term=term.title(),
            first=year - 1,
            last=year,
            last2=f"{year - 2001}-{year - 2000}",
            calendar=year - (term == "fall"),
            code={"fall": "BOY", "winter": "MOY", "spring": "EOY"}[term],
        )

    labels = list(map(label, seasons["term"], seasons["year"]))
    data = seasons.drop(columns=["term", "year"]).assign(TermName=labels)
    roster = read(data, term="TermName", year="TermName")
    assert roster.tests.years.tolist() == ["2020-2021", "2021-2022"]
    assert_same_regression(roster, read(seasons))


def test_terms_share_a_year_among_their_teachers_and_the_summer_is_nobodys(seasons):
    data = seasons.assign(term=seasons["term"].map({"fall": 1, "winter": 2, "spring": 3}), part=0.5)
    data.loc[(data["student"] % 4 == 0) & (data["term"] == 1), "teacher"] = "at first"
    shares = read(data, term="term").teachers.share
    np.testing.assert_allclose(np.unique(shares.round(9)), [1 / 3, 2 / 3, 1])
    np.testing.assert_allclose(read(data, term="term", weight="part").teachers.share, shares / 2)
    summer = seasons[seasons["term"] == "fall"].assign(term="summer", teacher="summer school")
    roster = read(pd.concat([seasons, summer]))
    assert "summer school" not in roster.teachers.names
    assert_same_regression(roster, read(seasons))


def test_a_year_that_is_still_running_is_not_rated(seasons):
    roster = read(seasons[(seasons["year"] == 2021) | (seasons["term"] != "spring")])
    assert set(roster.tests.years[roster.scores.year]) == {2021}


def test_a_course_that_ends_in_either_semester_has_no_start(roster, scores):
    in_fall = (scores["subject"] == "geometry") & (scores["student"] % 2 == 0)
    with_terms = read(scores.assign(term=np.where(in_fall, "Fall", "Spring")))
    assert with_terms.starts is None
    assert_same_regression(with_terms, roster)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda d: d.assign(year=d["year"] - (d["term"] == "fall")), "seem to be the calendar's"),
        (lambda d: d[d["term"] == "fall"], "no scores from the end of a school year"),
        (lambda d: d.assign(term=d["term"].str[:3] + "x"), "order of the terms"),
    ],
)
def test_terms_that_would_be_misread_are_refused(change, cause):
    data = school_system(per_grade=96, years=4, grades=range(5), terms=True)[0]
    with pytest.raises(DataError, match=cause):
        read(change(data), term="term")
