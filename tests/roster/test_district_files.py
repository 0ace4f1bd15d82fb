"""Reading a district's export: grades, subjects, `where=`, IDs in parts, and the links' columns."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxvam
from jaxvam.forecast.new_rows import read_new_rows
from jaxvam.options.reading import ReadOptions
from jaxvam.roster.describe import describe
from jaxvam.storage.rosters import roster_from_parts, roster_to_parts

BOTH = {"subject": "subject", "grade": "grade"}


@pytest.fixture
def district():
    """Five cohorts of 20, in grades 3 to 5 over the years 1 to 3."""
    shape = {"n_students": 20, "class_size": 5, "classes_per_school": 2, "missing": 0}
    return jaxvam.simulate(grades=[3, 4, 5], subjects=["math", "reading"], **shape).data


@pytest.fixture
def taught(district):
    return district[["student", "year", "subject", "teacher"]].assign(weight=1.0)


def links_of(roster, student):
    links = roster.teachers.take(roster.students[roster.teachers.student] == student)
    columns = (
        roster.tests.years[links.year],
        roster.tests.subjects[links.subject],
        roster.tests.grades[links.stage],
    )
    return list(zip(*columns, strict=True))


@pytest.mark.parametrize(
    ("labels", "numbers"),
    [
        (["03", "04", "05"], [3, 4, 5]),
        (["3rd", "4th", "5th"], [3, 4, 5]),
        (["Grade 9", "Grade 10", "Grade 11"], [9, 10, 11]),
        (["PK", "K", "1"], [-1, 0, 1]),
        (["Pre-K", "KG", "01"], [-1, 0, 1]),
        (["Kindergarten", "First Grade", "second"], [0, 1, 2]),
        (["Klasse 8", "Klasse 9", "Klasse 10"], [8, 9, 10]),
        ([-1.0, 0.0, 1.0], [-1, 0, 1]),
    ],
)
def test_grades_as_districts_type_them(labels, numbers, district, read):
    plain = read(district, **BOTH)
    roster = read(district.assign(grade=np.array(labels)[district["grade"] - 3])[::-1], **BOTH)
    assert (roster.tests.grades.tolist(), roster.tests.stage_times.tolist()) == (labels, numbers)
    assert np.array_equal(roster.scores.stage, plain.scores.stage) and roster.warnings == []


def test_spellings_of_one_grade_are_one_grade(district, read, content):
    styles = np.array(["{}", "0{}", "{}th", "Grade {}", "grade_{}"])[district.index % 5]
    mixed = [style.format(grade) for style, grade in zip(styles, district["grade"], strict=True)]
    assert content(read(district.assign(grade=mixed), **BOTH)) == content(read(district, **BOTH))


@pytest.mark.parametrize("label", ["UG", "99", "4A", "3.5", "-9"])
def test_a_grade_that_cannot_be_ordered(label, district, read, refusal):
    district["grade"] = [label, *district["grade"][1:].astype(str)]
    message = refusal(district, **BOTH)
    assert f"{label!r} on row 0" in message and "where={'grade': ['3', '4', '5']}" in message
    assert (
        len(read(district, where={"grade": [3, "04", "5th"]}, **BOTH).scores.y) == len(district) - 1
    )


def test_ordered_categories_are_grades_in_any_words(district, read):
    names = ["lower", "middle", "upper"]
    grades = pd.Categorical.from_codes(district["grade"] - 3, names, ordered=True)
    assert read(district.assign(grade=grades), **BOTH).tests.grades.tolist() == names


@pytest.mark.parametrize("names", [[3, 4, 99], ["3", "4", "UG"], [-9, 3, 4], ["3", "UG", "6"]])
def test_ordering_the_categories_lets_no_code_pass(names, district, refusal):
    grades = pd.Categorical.from_codes(district["grade"] - 3, names, ordered=True)
    assert "cannot be ordered" in refusal(district.assign(grade=grades), **BOTH)


@pytest.mark.parametrize("names", [["PK3", "PK4", "K"], ["K3", "K4", "KG"]])
def test_an_age_before_kindergarten_is_no_grade(names, district, read, refusal):
    grades = pd.Categorical.from_codes(district["grade"] - 3, names, ordered=True)
    assert repr(names[0]) in refusal(district.assign(grade=np.asarray(grades)), **BOTH)
    assert read(district.assign(grade=grades), **BOTH).tests.grades.tolist() == names


def test_a_score_needs_a_grade_and_a_subject(district, refusal):
    for column in ("grade", "subject"):
        blank = district.assign(**{column: district[column].mask(district.index == 7)})
        assert f"{column!r} is blank or NA on row 7" in refusal(blank, **BOTH)
    assert "different subjects" in refusal(district.assign(subject=district.index), **BOTH)


def test_repeaters_are_counted_and_terms_are_noticed(district, read):
    district.loc[(district["student"] == 41) & (district["year"] == 3), "grade"] = 4
    roster = read(district, **BOTH)
    assert any(note.startswith("For 1 student, a repeated") for note in roster.notes)
    assert roster.warnings == []
    (warning,) = read(district.assign(grade=district["student"] % 3 + 3), **BOTH).warnings
    assert "does not rise by one a year" in warning


def test_a_link_takes_its_grade_from_the_students_rows(district, taught, read):
    own = district["student"] == 41  # in grades 3, 4 and 5
    absent = own & (
        (district["year"] == 1) | (district["year"] == 2) & (district["subject"] == "math")
    )
    earlier = taught[own].head(1).assign(year=0)
    roster = read(district[~absent], pd.concat([taught, earlier]), **BOTH)
    expected = [(year, s, year + 2) for year in (1, 2, 3) for s in ("math", "reading")]
    assert links_of(roster, 41) == [(0, "math", 2), *expected]
    assert roster.tests.grades.tolist() == [2, 3, 4, 5] and roster.warnings == []


def test_links_without_a_subject_count_for_each(district, taught, read, content):
    shared = taught.drop(columns="subject").drop_duplicates()
    assert content(read(district, shared, **BOTH)) == content(read(district, **BOTH))


def test_subjects_that_only_one_table_has(district, taught, read, refusal):
    lacking, untaught = read(district, taught.replace({"reading": "ELA"}), **BOTH).warnings[::-1]
    assert "'ELA', which the data lacks" in lacking and "subject 'reading'" in untaught
    assert "none in common" in refusal(district, taught.assign(subject="art"), **BOTH)
    art = read(pd.concat([district, district[:5].assign(subject="art", y=np.nan)]), **BOTH)
    assert art.tests.subjects.tolist() == ["math", "reading"] and "'art' has no scores" in " ".join(
        art.notes
    )


def test_where_is_the_same_as_leaving_the_rows_out(district, taught, read, content):
    district["valid"] = np.where(
        (district.index % 7 == 0) | (district["student"] == 3), "no", "yes"
    )
    kept = district[(district["valid"] == "yes") & (district["subject"] == "math")]
    links = taught[(taught["subject"] == "math") & taught["student"].isin(kept["student"])]
    roster = read(district, taught, where={"valid": "yes", "subject": ["math"]}, grade="grade")
    assert content(roster) == content(read(kept, links, grade="grade")) and roster.warnings == []
    assert roster.origin.rows.equals(district.index)
    assert np.array_equal(np.flatnonzero(roster.origin.row_score >= 0), kept.index)
    assert roster.origin.accounting["left out by where="] == len(district) - len(kept)


def test_where_compares_values_as_files_spell_them(district, read, refusal, tmp_path):
    district["flag"] = np.array(["007", "7", "", "True"])[district["student"] % 4]
    district.to_csv(path := tmp_path / "scores.csv", index=False)
    sizes = district["flag"].value_counts()
    for value, spellings in [(7, ["7"]), ("007", ["007"]), (None, [""]), ("7,true", ["7", "True"])]:
        assert len(read(path, where={"flag": value}, **BOTH).scores.y) == sizes[spellings].sum()
    message = refusal(path, where={"subject": ["math", "maths"]}, **BOTH)
    assert "'maths'" in message and "has 'math', 'reading'" in message
    assert "no column 'term'" in refusal(path, where={"term": 1}, **BOTH)
    assert "No row" in refusal(path, where={"student": 1, "flag": "007"}, **BOTH)
    for bad in ("grade == 3", {"grade": []}, {"grade": lambda grade: True}):
        assert "where=" in refusal(path, where=bad)


def test_where_warns_of_values_that_differ_only_in_case(district, read):
    district["case"] = np.array(["VALID", "Valid", "void"])[district["student"] % 3]
    (warning,) = read(district, where={"case": "VALID"}, **BOTH).warnings
    assert "'Valid'" in warning and "void" not in warning
    assert read(district, where={"case": ["VALID", "Valid"]}, **BOTH).warnings == []


def test_standardize(district, read):
    district["y"] = (district["y"] * district["grade"]).round()  # with ties
    tests = district.groupby(["subject", "grade", "year"])["y"]
    z = tests.transform(lambda y: stats.zscore(y, ddof=1))
    nce = tests.transform(
        lambda y: 50 + 21.063 * stats.norm.ppf((stats.rankdata(y) - 0.5) / len(y))
    )
    for scale, expected in (("z", z), ("nce", nce)):
        roster = read(district, standardize=scale, **BOTH)
        np.testing.assert_allclose(roster.scores.y[roster.origin.row_score], expected, atol=1e-12)
    alone = read(pd.concat([district, district[:1].assign(year=0)]), standardize="z", **BOTH)
    assert (
        alone.scores.y[alone.origin.row_score[-1]] == 0
        and "1 score at the mean" in alone.warnings[0]
    )


def test_an_id_of_several_columns(district, taught, read):
    district["room"] = taught["room"] = district["teacher"].str[-1].astype(int) % 2
    expected = read(
        district.assign(teacher=district["school"] + "/" + district["room"].astype(str)), **BOTH
    )
    for roster in (
        read(district, teacher=["school", "room"], **BOTH),
        read(district, teacher="school,room", **BOTH),
        read(district.drop(columns="room"), taught, teacher=["school", "room"], **BOTH),
    ):
        assert roster.teachers.names.tolist() == ["S1/0", "S1/1", "S2/0", "S2/1"]
        assert np.array_equal(roster.teachers.member, expected.teachers.member)
    parts = district.assign(a=np.tile(["x/y", "x"], 180), b=np.tile(["z", "y/z"], 180))
    assert len(read(parts, teacher=["a", "b"], **BOTH).teachers.names) == 2
    district.loc[0, "school"] = None
    assert "blank on 1 row" in read(district, teacher=["school", "room"], **BOTH).warnings[0]
    pupils = district.assign(tens=district["student"] // 10, ones=district["student"] % 10)
    assert len(read(pupils, student=["tens", "ones"], **BOTH).students) == 100


def test_covariates_and_groupings_of_the_links(district, taught, read):
    taught = taught.assign(years=np.arange(len(taught)) % 7, kind="a", building=district["school"])
    taught.loc[0, "weight"] = 0.25
    second = taught[:1].assign(teacher="other", weight=0.75, years=4, kind="b", building="S9")
    options = {"formula": "y ~ 0 + years + kind", "groups": ["building"], "slopes": ["years"]}
    roster = read(district, pd.concat([taught, second]), **options, **BOTH)
    x = pd.DataFrame(roster.fixed.x[roster.origin.row_score], columns=roster.fixed.names)
    assert x["years"].tolist() == [3, *taught["years"][1:]]
    assert x.filter(like="b]").iloc[:, 0].tolist() == [1] + [0] * (len(x) - 1)
    assert "several values for 1 student-year" in roster.warnings[0]
    building = roster.groups["building"]
    assert (
        building.share[:3].tolist() == [0.25, 0.75, 1]
        and building.names[building.member[1]] == "S9"
    )
    new = read_new_rows(roster, district[:4], taught[:4], roster.options)
    assert new.x[:, roster.fixed.names.index("years")].tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize(
    "formula", ["0 + C(year):C(grade)", "C(year) * C(grade)", "C(year) * C(grade) + center(x)"]
)
def test_empty_cells_are_dropped_and_not_predicted(formula, district, read):
    district["x"] = np.sin(district.index)
    is_empty = (district["year"] == 1) & (district["grade"] == 3)
    roster = read(district[~is_empty], formula=formula, **BOTH)
    assert roster.fixed.x.shape[1] == np.linalg.matrix_rank(roster.fixed.x) == 8 + ("x" in formula)
    assert "Dropped 1 fixed-effect column" in " ".join(roster.notes) and roster.warnings == []
    new = read_new_rows(roster, district, None, roster.options)
    assert (
        np.array_equal(np.isnan(new.x).all(axis=1), is_empty) and "no prediction" in new.warnings[0]
    )
    np.testing.assert_allclose(new.x[~is_empty], roster.fixed.x[roster.origin.row_score])


def test_true_collinearity_is_not_taken_for_an_empty_cell(district, refusal):
    district["twice"] = 2 * district["grade"]
    assert "collinear" in refusal(district, formula="0 + C(year):C(grade) + twice", **BOTH)


def test_one_occasion_needs_no_year(district, taught, read, refusal, content):
    once, links = (table[table["year"] == 1] for table in (district, taught))
    expected = content(read(once, **BOTH))
    assert content(read(once.drop(columns="year"), **BOTH)) == expected
    assert content(read(once.assign(year=once.index), year=None, **BOTH)) == expected
    assert content(read(once.drop(columns="year"), links.assign(year=2024), **BOTH)) == expected
    assert content(read(once, links.drop(columns="year"), **BOTH)) == expected
    assert "has the years 1, 2, 3" in refusal(once.drop(columns="year"), taught, **BOTH)
    for rule in ("error", "mean"):
        renamed = district.rename(columns={"year": "Jahr"})
        assert "no column 'year'" in refusal(renamed, duplicates=rule, **BOTH)
    assert "no column 'Jahr'" in refusal(once, year="Jahr", **BOTH)


def test_a_district_is_described_and_stored(district, read, content):
    roster = read(district, where={"school": ["S1", "S2"]}, teacher=["school", "teacher"], **BOTH)
    text = describe(roster)
    assert text.count("\n  reading ") == text.count("\n  math ") == 2 * 9
    parts, arrays = roster_to_parts(roster)
    restored = roster_from_parts(json.loads(json.dumps(parts)), arrays)
    assert content(restored) == content(roster) and restored.options == roster.options
    assert restored.tests.grades.equals(roster.tests.grades)
    assert restored.tests.subjects.equals(roster.tests.subjects)


@pytest.mark.parametrize(
    "options",
    [{"subject": "year"}, {"grade": 3}, {"teacher": []}, {"standardize": "rank"}],
    ids=str,
)
def test_bad_options_are_named(options):
    with pytest.raises(jaxvam.DataError, match=f"{next(iter(options))}="):
        ReadOptions(**options)
