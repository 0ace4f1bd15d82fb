"""How earlier scores and measurement errors are read, and what is refused."""

import numpy as np
import pandas as pd
import pytest
from support import plug_in_fit, quiet_plug_in_fit

import jaxvam
from jaxvam.families.reading import read_roster
from jaxvam.options.reading import ReadOptions

DISTRICT = {"subject": "subject", "grade": "grade"}


@pytest.fixture(scope="module")
def data():
    return jaxvam.simulate(
        "VP", n_students=200, years=range(2018, 2022), grades=[3, 4, 5],
        subjects=["math", "reading"], error=0.3, slopes="x",
    ).data  # fmt: skip


def columns(data, **options):
    """X, in the rows of the scores that count."""
    roster = read_roster(data, None, ReadOptions(**DISTRICT, **options))
    counts = roster.origin.row_score >= 0
    x = pd.DataFrame(
        roster.fixed.x[:][roster.origin.row_score[counts]],
        roster.origin.rows[counts],
        roster.fixed.names,
    )
    return data.loc[x.index], x


def earlier(rows, data, subject, back):
    scores = data[data["subject"] == subject].set_index(["student", "year"])["y"]
    return scores.reindex(zip(rows["student"], rows["year"] - back, strict=True)).to_numpy()


def test_a_year_without_tests_is_bridged_with_slopes_of_its_own(data):
    untested = data.assign(y=data["y"].mask(data["year"] == 2019))
    rows, x = columns(untested, prior=1, needs_prior="all")
    assert set(zip(rows["year"], rows["grade"], strict=True)) == {(2020, 5), (2021, 4), (2021, 5)}
    for year, back, tag in ((2020, 2, "C(year)[2020]:"), (2021, 1, "")):
        own = rows.query(f"year == {year} and grade == 5 and subject == 'math'")
        found = x[f"C(subject)[math]:C(grade)[5]:{tag}prior(reading, 1)"]
        np.testing.assert_array_equal(found[own.index], earlier(own, data, "reading", back))
        assert not found.drop(own.index).any()


@pytest.mark.parametrize("lost", [["math", "reading"], ["reading"]])
def test_a_stray_score_makes_no_tested_year(lost, data):
    is_lost = (data["year"] == 2019) & data["subject"].isin(lost)
    stray = data.index == data[is_lost & (data["grade"] == 3)].dropna().index[0]
    (rows, x), (more, _) = (
        columns(data.assign(y=data["y"].mask(gone)), prior=1)
        for gone in (is_lost, is_lost & ~stray)
    )
    own = rows.query("year == 2020 and grade == 5 and subject == 'reading'")
    assert len(own) > 150 and more.index.equals(rows.index)
    found = x["C(subject)[reading]:C(grade)[5]:C(year)[2020]:prior(reading, 1)"]
    np.testing.assert_array_equal(found[own.index], earlier(own, data, "reading", 2))


def test_a_repeaters_earlier_score_counts(data):
    first = (
        data.dropna()
        .query("grade == 4 and year == 2019")
        .groupby("student")
        .filter(lambda rows: len(rows) == 2)
        .head(2)
    )
    again = first.assign(year=2020, y=0.25)
    rest = data[(data["student"] != first["student"].iloc[0]) | (data["year"] < 2020)]
    rows, x = columns(pd.concat([rest, again], ignore_index=True), prior=1)
    found = x[(rows["y"] == 0.25) & (rows["subject"] == "math")]
    assert found["C(subject)[math]:C(grade)[4]:prior(math, 1)"].item() == first["y"].iloc[0]


def test_prior_and_class_mean_in_a_formula(data):
    formula = "y ~ C(grade) + I(prior('math') ** 2) + class_mean(x) + class_mean(prior('reading'))"
    whole = (
        data.dropna().groupby("student").filter(lambda rows: len(rows) == 2 * rows.year.nunique())
    )
    rows, x = columns(whole, formula=formula, prior=1, needs_prior="all")
    np.testing.assert_allclose(
        x.filter(like="** 2").iloc[:, 0], earlier(rows, data, "math", 1) ** 2
    )
    means = whole.groupby(["teacher", "year", "subject"])["x"].transform("mean")
    np.testing.assert_allclose(x["class_mean(x)"], means[rows.index])
    before = rows.assign(before=earlier(rows, data, "reading", 1))
    means = before.groupby(["teacher", "year", "subject"])["before"].transform("mean")
    np.testing.assert_allclose(x["class_mean(prior(reading, 1))"], means)


def test_a_spline_of_an_earlier_score_needs_no_preparation(data):
    bent = data.assign(y=data["y"] + 0.3 * np.nan_to_num(earlier(data, data, "math", 1)) ** 2)
    cells = "y ~ 0 + C(subject):C(grade):C(year)"
    fits = [
        plug_in_fit(bent, formula, prior=1, persistence="ZP", **DISTRICT)
        for formula in (cells, f"{cells} + bs(prior('math'), df=4)")
    ]
    assert fits[1].loglik > fits[0].loglik + 50 and fits[1].warnings == []


def test_a_users_own_lagged_column_is_noticed(data):
    own = data.query("subject == 'math'")
    own = own.assign(last=100 + 15 * earlier(own, data, "math", 1)).dropna(subset="last")
    model = {"grade": "grade", "persistence": "ZP", "max_iter": 50}
    with pytest.warns(jaxvam.FitWarning, match="'last'.*prior=1") as caught:
        plug_in_fit(own, "y ~ C(grade) + last + x", **model)
    assert [each.message.code for each in caught] == ["own-lag"]
    assert plug_in_fit(own, "y ~ C(grade) + last + x", residual="diagonal", **model).warnings == []
    assert plug_in_fit(own, "y ~ C(grade) + x", **model).warnings == []


def test_errors_that_leave_less_than_nothing_are_warned_of():
    def fitted(seed, stated):
        """The true scores of two subjects are as one, so R is singular."""
        same = np.kron(np.ones((2, 2)), [[0.8, 0.6], [0.6, 0.8]])
        data = jaxvam.simulate(
            "ZP", n_students=2000, n_years=2, grades=[3, 4], subjects=["math", "reading"],
            residual_cov=same, error=0.4, seed=seed,
        ).data  # fmt: skip
        data["csem"] = stated * 0.4
        return plug_in_fit(data, error="csem", persistence="ZP", **DISTRICT)

    assert [fitted(seed, 1).warnings for seed in range(3)] == [[]] * 3
    with pytest.warns(jaxvam.FitWarning, match="math grade . and reading grade .") as caught:
        fitted(0, 1.5)
    assert [each.message.code for each in caught] == ["large-errors"]


def spoilt(value):
    return lambda data: data.assign(csem=data["csem"].mask(data.index == data["y"].idxmax(), value))


@pytest.mark.parametrize(
    ("change", "options", "code", "words"),
    [
        (spoilt(-0.1), {"error": "csem"}, "bad-error", "is missing or negative on"),
        (lambda d: d.assign(csem=np.nan), {"error": "csem"}, "bad-error", "is missing or"),
        (lambda d: d.eval("csem = 9 * csem"), {"error": "csem"}, "bad-error", "not variances"),
        (None, {"prior": 1, "reliability": 0.2}, "bad-error", "overstate"),
        (None, {"error": "csem", "formula": "exp(y) ~ 1"}, "bad-error", "changes that scale"),
        (None, {"error": "sem"}, "missing-column", "'sem'"),
        (None, {"error": "csem", "reliability": 0.9}, "bad-option", "Give one of them"),
        *((None, {"reliability": r}, "bad-option", "above 0") for r in (0, 1.2, "high", True)),
        (None, {"reliability": {"math": 0.9}}, "bad-option", "one for each of"),
        (None, {"prior": 0}, "bad-option", "prior"),
        (None, {"prior": 1, "needs_prior": "most"}, "bad-option", "needs_prior"),
        (lambda d: d.query("year == 2020"), {"prior": 1}, "no-earlier-scores", "two years"),
        (lambda d: d.assign(student=d.index), {"prior": 1}, "years-not-joined", "one ID"),
        (None, {"prior": 1, "persistence": "GP"}, "unsuitable-model", "Use 'ZP'"),
        (None, {"prior": 1, "groups": {"school": "CP"}}, "unsuitable-model", "Use 'ZP'"),
        (None, {"prior": 1, "residual": "ar1"}, "unsuitable-model", "'diagonal'"),
        (
            None,
            {"formula": "y ~ prior('math')", "persistence": "ZP"},
            "bad-formula",
            "Give prior=1",
        ),
        (None, {"prior": 1, "formula": "y ~ prior('art')"}, "bad-formula", "no subject"),
        (None, {"prior": 1, "formula": "y ~ class_mean(school)"}, "bad-formula", "needs numbers"),
        (
            None, {"prior": 1, "error": "csem", "formula": "y ~ I(prior() ** 2)"},
            "unsuitable-model", "straight slopes",
        ),
    ],
)  # fmt: skip
def test_refusals(change, options, code, words, data):
    with pytest.raises(jaxvam.DataError, match=words) as caught:
        quiet_plug_in_fit(change(data) if change else data, **DISTRICT, **options)
    assert caught.value.code == code
