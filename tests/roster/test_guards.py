"""Guards for the user who does not know `grade=`, `subject=` or IDs of several columns.

Columns have names in other languages here, since only their contents may count.
"""

import numpy as np
import pytest

import jaxvam

SEEDS = range(4)


def with_background(data, seed):
    """Columns that look a little like grades or schools, and are neither."""
    rng, student = np.random.default_rng(seed), data["student"]

    def own(*arguments, **options):
        return rng.choice(*arguments, size=student.max() + 1, **options)[student]

    return data.assign(
        age=7 + data["year"] + own(3, p=[0.46, 0.46, 0.08]),
        stufe=2 + data["year"] - own(2, p=[0.96, 0.04]) * (data["year"] > 1),
        sex=own(["f", "m"]),
        language=own(6),
        band=np.digitize(data["y"].fillna(0) - data["year"] / 2, [-1, 0, 1]),
        period=rng.integers(1, 6, len(data)),
        experience=data["teacher"].str[-1].astype(int),
    )


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("class_size", [20, 120])
def test_none_fires_on_a_clean_file(class_size, seed, read):
    data = jaxvam.simulate(n_students=1440, class_size=class_size, seed=seed).data
    data = with_background(data, seed)
    assert read(data).warnings == []
    assert (
        read(data[["student", "year", "y"]], data.drop(columns="y").assign(weight=1)).warnings == []
    )


@pytest.mark.parametrize("spelling", ["{}", "0{}", "Grade {}", "{}. Klasse"])
def test_several_cohorts_are_noticed(spelling, read):
    data = jaxvam.simulate(n_students=100, grades=[3, 4]).data
    data["Stufe"] = data.pop("grade").map(spelling.format)
    (warning,) = read(data).warnings
    assert "Column 'Stufe'" in warning and "grade='Stufe'" in warning
    assert read(data, grade="Stufe").warnings == []
    assert read(data, formula="y ~ 0 + C(year):C(Stufe)").warnings == []


def test_cohorts_are_noticed_in_mixed_classes_and_on_one_occasion(read):
    data = jaxvam.simulate(n_students=100, grades=[3, 4, 5]).data.rename(columns={"grade": "g"})
    mixed = data.assign(teacher=data["teacher"].str[-1])
    assert "grade='g'" in read(mixed).warnings[0]
    once = data[data["year"] == 1]
    assert "grade='g'" in read(once.assign(g=once["g"].map("{}th".format))).warnings[0]


def test_cohorts_are_noticed_wherever_the_grade_stands(read):
    data = jaxvam.simulate(n_students=100, grades=[3, 4]).data
    (warning,) = read(data).warnings
    assert read(data, where={"grade": [3, 4]}).warnings == [warning]
    assert read(data, teacher=["grade", "teacher"]).warnings == [warning]
    links = data[["student", "year", "grade", "teacher"]].assign(weight=1)
    (warning,) = read(data[["student", "year", "y"]], links).warnings
    assert "grade='grade'" in warning and "in the scores" in warning


def test_years_of_enrolment_are_not_taken_for_grades(read):
    data = jaxvam.simulate(n_students=300).data
    data = data.assign(since=data["year"] + data["student"] % 3, stufe=data["year"] + 2)
    assert read(data).warnings == []


def test_two_scores_that_a_column_tells_apart(read, refusal):
    data = jaxvam.simulate(n_students=100, subjects=["Mathe", "Lesen"]).data
    data = with_background(data, 0).rename(columns={"subject": "Fach"})
    message = refusal(data)
    assert "subject='Fach'" in message and "mean" not in message
    assert any("subject='Fach'" in note for note in read(data, duplicates="mean").notes)
    again = data.assign(y=data["y"] + 1, Termin="Herbst")
    message = refusal(again.merge(data.assign(Termin="Sommer"), how="outer"), subject="Fach")
    assert "where={'Termin': 'Herbst'}" in message and "subject=" not in message


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("mobility", [0.1, 1.0])
def test_class_numbers_that_every_school_reuses(mobility, seed, read):
    data = jaxvam.simulate("ZP", n_students=450, mobility=mobility, seed=seed).data
    data = (
        with_background(data, seed).drop(columns="experience").rename(columns={"school": "Schule"})
    )
    data["teacher"] = data["teacher"].str[-2:].astype(int) % 3
    (warning,) = read(data).warnings
    assert "teacher=['Schule', 'teacher']" in warning
    links = data[["student", "year", "teacher"]]
    assert read(data.drop(columns="teacher"), links).warnings == [warning]
    with_school = links.assign(Schule=data["Schule"], weight=1)
    assert read(data.drop(columns=["teacher", "Schule"]), with_school).warnings == [warning]
    if mobility < 1:  # or else no student is seen twice
        assert read(data, student=["Schule", "student"]).warnings == [warning]
    assert read(data, teacher=["Schule", "teacher"]).warnings == []
