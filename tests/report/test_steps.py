"""The steps from the students' mean score to a rating: that they add up, and are what they say."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import assert_close

import jaxvam
from jaxvam.cli import main
from jaxvam.results.steps import ADJUSTMENTS, PARTS_OF_EXPECTED

FIXTURES = Path(__file__).parent.parent / "fixtures"
KEYS = ["teacher", "year", "grade", "subject"]
LINE = r'<tr class="(\w+)" data-step="(\w+)">.*?<td>(.*?)</td>'
pytestmark = pytest.mark.filterwarnings("ignore::jaxvam.FitWarning")


def assert_adds_up(steps):
    assert_close(steps[list(PARTS_OF_EXPECTED)].sum(axis=1), steps["expected"], 1e-12)
    assert_close(steps["score"] - steps["expected"], steps["difference"], 1e-12)
    assert_close(steps[["difference", *ADJUSTMENTS]].sum(axis=1), steps["estimate"], 1e-9)


@pytest.mark.parametrize(
    "options", [{}, {"years": "last"}, {"weights": "last=3,last-1=1,math=0,reading=1"}]
)
def test_the_steps_lead_from_the_listed_students_to_the_published_rating(options, teachers_fit):
    steps = teachers_fit.steps(**options)
    assert_adds_up(steps)
    pooled, classes = steps[steps["year"].isna()], steps.dropna(subset="year")
    ratings = teachers_fit.ratings(**options).dropna(subset="estimate")
    assert pooled["teacher"].tolist() == ratings["teacher"].tolist()
    assert_close(pooled["estimate"], ratings["estimate"], 1e-9)
    counted = teachers_fit.students(years=options.get("years")).query("counted")
    means = counted.groupby(KEYS)[["score", "expected"]].mean()
    assert_close(classes[["score", "expected"]], means, 1e-9)
    weighted = (classes["weight"] * classes["score"]).groupby(classes["teacher"]).sum()
    assert_close(pooled["score"], weighted[weighted > 0], 1e-9)


def test_each_step_of_the_ratings_model_is_what_its_name_says(teachers_fit):
    steps = teachers_fit.steps().dropna(subset="year")
    size = steps["estimate"].std()
    # This step is what the others leave, so a fault in any of them would show in it.
    has_no_later = (steps["year"] == 2023) & steps["teacher"].isin(["T-new", "T-few"])
    has_no_later |= steps["grade"] == 5
    assert steps["later_scores"][has_no_later].abs().max() < 1e-6 * size
    assert steps["later_scores"][~has_no_later].std() > 0.01 * size
    has_one_year = steps.groupby("teacher")["year"].transform("nunique") == 1
    assert ((steps["other_years"].abs() < 1e-9) == has_one_year).all() and has_one_year.any()
    assert ((steps["section"] != 0) == (steps["grade"] == 5)).all()
    assert steps.groupby("subject")["ceiling"].max().gt(1e-6).tolist() == [True, False]
    assert ((steps["rescaling"].abs() < 1e-6) == (steps["year"] == 2023)).all()
    own = steps[["difference", "ceiling", "rescaling", "weighting"]].sum(axis=1)
    pull = -steps["pull_to_average"] / own
    assert pull.between(0, 1).all() and pull.idxmax() in steps.index[steps["n_students"] < 10]
    by_school = steps.merge(teachers_fit.ratings("teacher")[["teacher", "school"]])
    borrowed = by_school.groupby("school")["school_part"].mean()
    assert borrowed.corr(teachers_fit.ratings("school").set_index("school")["estimate"]) > 0.8


def test_schools_have_steps_too(schools_fit):
    steps = schools_fit.steps("7")
    assert_adds_up(steps)
    rating = schools_fit.ratings().set_index("school").loc["7", "estimate"]
    assert steps["estimate"].iloc[-1] == pytest.approx(rating) and "teacher" not in steps


@pytest.mark.parametrize(
    ("name", "used"),
    [
        ("v1-paper", {"later_scores"}),
        ("v1-extended", {"later_scores", "groups", "student_mix", "same_year"}),
        ("v2-district", {"later_scores", "same_year"}),
        ("v5-lagged", {"same_year", "other_years"}),
    ],
)
def test_named_models_leave_no_remainder(name, used):
    steps = jaxvam.load(FIXTURES / f"fit-{name}.jaxvam").steps()
    assert_adds_up(steps)
    steps = steps.dropna(subset="year")
    sizes = steps[[*PARTS_OF_EXPECTED[1:], *ADJUSTMENTS]].abs().max()
    assert set(sizes.index[sizes > 1e-6]) == used | {"weighting", "pull_to_average"}
    assert steps.loc[steps["year"] == steps["year"].max(), "later_scores"].abs().max() < 1e-6


def test_shared_students_are_a_step(shared_fit):
    steps = shared_fit.steps()
    assert_adds_up(steps)
    is_shared = steps["teacher"].isin(["T4", "T5"]) & (steps["year"] != 2022)
    assert ((steps["shared_students"].abs() > 1e-9) == is_shared).all()
    assert steps["later_scores"].abs().max() < 1e-6  # the model has nothing that lasts


def test_the_command_writes_the_steps(teachers_fit, tmp_path):
    teachers_fit.save(saved := tmp_path / "fit.jaxvam")
    out = tmp_path / "steps.csv"
    assert main(["steps", str(saved), "--teacher", "T2", "--out", str(out)]) == 0
    assert np.allclose(pd.read_csv(out)["estimate"], teachers_fit.steps("T2")["estimate"])
    assert teachers_fit.steps("T21").empty  # who has no score


@pytest.mark.parametrize("model", ["teachers_fit", "schools_fit", "shared_fit"])
def test_the_steps_on_every_private_page_add_up(model, request, tmp_path):
    fit = request.getfixturevalue(model)
    rated = fit.ratings().columns[0]
    fit.report(tmp_path, each=rated, students=True)
    ratings = fit.ratings(min_students=10).set_index(rated)["estimate"]
    n_sums = 0
    for whose, rating in ratings.items():
        page = (tmp_path / f"{rated}-{whose}.html").read_text("utf-8").replace("−", "-")
        tables = (re.findall(LINE, table) for table in page.split("</table>"))
        sums = list(filter(None, tables))
        assert bool(sums) != np.isnan(rating)
        for lines in sums:
            of = {name: float(figure) for _, name, figure in lines}
            unit = 10.0 ** -len(lines[0][2].partition(".")[2])
            adjusted = sum(of[name] for kind, name, _ in lines if kind == "adjustment")
            assert of["score"] - of["expected"] == pytest.approx(of["difference"], abs=1.01 * unit)
            assert of["difference"] + adjusted == pytest.approx(of["estimate"], abs=3.01 * unit)
            assert lines is not sums[0] or of["estimate"] == pytest.approx(rating, abs=unit / 2)
        n_sums += len(sums)
    assert n_sums > 2 * ratings.count() > 0
    assert (tmp_path / f"{rated}-{whose}.html").stat().st_mode & 0o077 == 0
