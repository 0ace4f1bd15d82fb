"""`validate`, the warning of a tilt, and the tables for papers."""

import copy
import pickle

import matplotlib
import numpy as np
import pandas as pd
import pytest
from markdown_it import MarkdownIt
from support import assert_close, plug_in_fit, quiet_plug_in_fit

import jaxvam
from jaxvam.cli import main
from jaxvam.results.evidence.findings import Finding
from jaxvam.results.scores import surprises

CHECKS = [
    "tracking",
    "tilt",
    "test_tilt",
    "school_tilt",
    "stability",
    "forecast",
    "switchers",
    "placebo",
]
MODEL = {"grade": "grade", "school": "school", "prior": 1, "lasting": True}
AWKWARD = "<b>poor_$1</b>"
TEST = ["grade", "year"]


@pytest.fixture(scope="module")
def data():
    covariance = 0.75 * 0.93 ** abs(np.subtract.outer(*[np.arange(3)] * 2)) + 0.08 * np.eye(3)
    data = jaxvam.simulate(
        "VP", n_students=6000, n_years=6, grades=[3, 4, 5], lasting=0.6, tracking=0.8, error=0.5,
        residual_cov=covariance, teacher_cov={3 + g: 0.06 * np.outer(a, a) for g, a in
        enumerate([[1, 0.5, 0.4], [1, 0.5], [1]])},
    ).data  # fmt: skip
    rng = np.random.default_rng(0)
    return data.assign(
        poor=np.where(
            data["y"].fillna(0) - 0.5 * (data["grade"] - 3) < rng.normal(size=len(data)),
            "yes",
            "no",
        ),
        house=rng.choice([*"abc"], len(data)),
        **{AWKWARD: rng.normal(size=len(data))},
    )


@pytest.fixture(scope="module")
def fair(data):
    return jaxvam.fit(data, error="csem", compare_by=[AWKWARD], **MODEL)


@pytest.fixture(scope="module")
def tilted(data):
    with pytest.warns(jaxvam.FitWarning, match="tilted.*higher.*leave out persistence=") as caught:
        fit = jaxvam.fit(data, persistence="ZP", **MODEL)
    assert [each.message.code for each in caught] == ["tilt"]
    return fit


@pytest.fixture(scope="module")
def rows(data):
    """The scores that count, with the earlier one in its test's deviations."""
    scores = data.dropna(subset="y")
    tests = scores.groupby(TEST)["y"]
    z = (scores["y"] - tests.transform("mean")) / tests.transform("std", ddof=0)
    earlier = scores[["student"]].assign(year=scores["year"] + 1, before=z)
    return scores.reset_index().merge(earlier).set_index("index")


def weighted_slope(table, x, y):
    def centred(name):
        sums = (table[name] * table["n"]).groupby([table[key] for key in TEST]).transform("sum")
        return table[name] - sums / table.groupby(TEST)["n"].transform("sum")

    spread = np.average(centred(x) ** 2, weights=table["n"])
    return np.average(centred(x) * centred(y), weights=table["n"]) / spread, spread**0.5


def test_a_fair_fit_passes_and_an_uncorrected_one_is_tilted(fair, tilted):
    found = fair.validate([]).set_index("check")
    assert list(found) == ["estimate", "std_error", "expected", "n", "verdict"]
    assert found.index.tolist() == CHECKS and fair.warnings == []
    verdicts = [
        "classes are tracked",
        *["no large tilt"] * 3,
        "years are alike in part",
        *["as expected"] * 2,
    ]
    assert found["verdict"].tolist()[:7] == verdicts
    assert abs(found["estimate"]["placebo"]) < 3 * found["std_error"]["placebo"]
    assert tilted.validate()["verdict"][1] == "large tilt" and "large tilt" in tilted.summary()


def test_each_figure_is_what_pandas_makes_of_its_definition(tilted, rows):
    found = tilted.validate().set_index("check")["estimate"]
    rows = rows.assign(gain=tilted.residuals["marginal"])
    classes = rows.groupby(["teacher", *TEST], as_index=False).agg(
        n=("y", "size"), before=("before", "mean"), gain=("gain", "mean"), within=("before", "var"),
        school=("school", "first"),
    )  # fmt: skip
    cells = rows.groupby(["school", *TEST])["before"].var().rename("overall").reset_index()
    classes = classes.merge(cells).merge(tilted.teacher_effects)
    share = 1 - (classes["n"] @ classes["within"]) / (classes["n"] @ classes["overall"])
    assert found["tracking"] == pytest.approx(share, abs=1e-5)

    deviation = (
        classes["grade"].map(lambda grade: tilted.teacher_cov[grade].iloc[0, 0]).mean() ** 0.5
    )
    slope, spread = weighted_slope(classes, "before", "estimate")
    assert found["tilt"] == pytest.approx(slope * spread / deviation, abs=1e-5)

    both = classes.drop(columns=["estimate", "std_error"]).merge(tilted.left_out())
    assert found["forecast"] == pytest.approx(weighted_slope(both, "estimate", "gain")[0], abs=1e-6)

    pairs = classes.merge(classes.assign(year=classes["year"] + 1), on=["teacher", "year"])
    assert found["stability"] == pytest.approx(pairs["gain_x"].corr(pairs["gain_y"]), abs=0.02)
    assert pairs["estimate_x"].corr(pairs["estimate_y"]) > found["stability"] + 0.2


def test_a_score_is_expected_from_the_earlier_ones_alone(data):
    few = data[data["school"].isin(data["school"].unique()[:4])]
    fit = quiet_plug_in_fit(few, grade="grade", persistence="VP")
    record, left = fit._record, fit.residuals["conditional"]
    found = pd.Series(
        np.append(surprises(record), np.nan)[record.roster.origin.row_score], few.index
    )
    table = few.assign(left=left, found=found).pivot(index="student", columns="grade")
    whole = table.dropna(subset=[("left", grade) for grade in (3, 4, 5)])
    covariance = fit.residual_cov.to_numpy()
    expected = whole["left"][[3, 4]] @ np.linalg.solve(covariance[:2, :2], covariance[:2, 2])
    assert_close(whole["found"][5], whole["left"][5] - expected, 1e-10)
    assert_close(whole["found"][3], whole["left"][3], 1e-12)


def test_the_switchers_test_catches_effects_that_are_not_the_teachers(data):
    """Each teacher is given a lasting bonus that the school's other classes pay for."""
    rng, cell = np.random.default_rng(1), ["school", *TEST]
    bonus = data["teacher"].map({name: rng.normal(0, 0.6) for name in data["teacher"].unique()})
    bonus -= bonus.groupby([data[key] for key in cell]).transform("mean")
    spoilt = data.assign(y=data["y"] + bonus * (data["grade"] == 5)).query("grade > 3")
    found = quiet_plug_in_fit(spoilt, error="csem", **MODEL).validate().set_index("check")
    assert found["verdict"]["switchers"] == "scores follow too little"


def test_tilts_that_cancel_between_tests_are_found_in_the_worst(data):
    """A narrower scale in one year tilts that year one way, and the next the other."""
    is_narrow = data["year"] == 3
    narrow = data.assign(**{name: data[name] * (1 - 0.18 * is_narrow) for name in ("y", "csem")})
    with pytest.warns(jaxvam.FitWarning, match=r"tilted in grade \d of [34]:"):
        fit = plug_in_fit(narrow, error="csem", persistence="ZP", **MODEL)
    verdicts = fit.validate().set_index("check")["verdict"]
    assert (verdicts["tilt"], verdicts["test_tilt"]) == ("no large tilt", "large tilt")


def test_schools_that_gain_by_their_intake_are_found(data):
    level = data["school"].map({name: n % 5 - 2 for n, name in enumerate(data["school"].unique())})
    favoured = data.assign(y=data["y"] + level * (0.2 + 0.1 * (data["grade"] - 3)))
    found = quiet_plug_in_fit(favoured, persistence="ZP", **MODEL).validate().set_index("check")
    assert found["verdict"]["school_tilt"] == "large tilt"


def test_a_teacher_with_no_other_year_is_left_out_of_the_switchers(data, tilted):
    is_new = data["school"].isin(data["school"].unique()[::2])
    new_ids = data["teacher"] + data["year"].map(str)
    renamed = data.assign(teacher=data["teacher"].mask(is_new, new_ids))
    fits = (tilted, quiet_plug_in_fit(renamed, persistence="ZP", **MODEL))
    every, half = (fit.validate().set_index("check")["n"]["switchers"] for fit in fits)
    assert half == pytest.approx(every / 2, rel=0.1)


def test_tilts_on_columns_of_the_input(fair, data, tmp_path):
    found = fair.validate(["poor", "house"]).set_index("check")
    names = ["tilt: poor", *(f"tilt: house = {level}" for level in "abc")]
    assert found.index.tolist() == CHECKS[:4] + names + CHECKS[4:]
    assert found["estimate"]["tilt: poor"] < -0.1 and abs(found["estimate"][names[1:]]).max() < 0.1
    assert fair.validate()["check"][4] == f"tilt: {AWKWARD}"

    fair.save(tmp_path / "fit")
    for stored in (jaxvam.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fair))):
        pd.testing.assert_frame_equal(stored.validate(AWKWARD), fair.validate())
        with pytest.raises(jaxvam.DataError, match=r"a saved fit.*compare_by=\['poor'\]"):
            stored.validate("poor")
    changed = copy.copy(fair)
    changed._input = (data.assign(y=data["y"] + 1), None)
    for fit, by, words in (
        (changed, "poor", "has changed"),
        (fair, "rich", "no column"),
        (fair, "teacher", "at most 12"),
    ):
        with pytest.raises(jaxvam.DataError, match=words):
            fit.validate(by)


NO_LASTING = dict.fromkeys(CHECKS[5:], "lasting=")


@pytest.mark.parametrize(
    ("years", "options", "reasons"),
    [
        (range(7), {"prior": 1, "persistence": "ZP"}, {"tracking": "school=", **NO_LASTING}),
        (range(7), MODEL, {"tilt": "too little", "forecast": "too little", "placebo": "schools"}),
        (
            [1], {"persistence": "ZP", "school": "school"},
            {**dict.fromkeys(CHECKS[:2], "earlier"), "stability": "successive", **NO_LASTING},
        ),
    ],
)  # fmt: skip
def test_a_check_that_cannot_be_made_keeps_its_row_and_says_why(years, options, reasons, data):
    small = data[(data["school"] == data["school"].iloc[0]) & data["year"].isin(years)]
    found = quiet_plug_in_fit(small, **options | {"grade": "grade"}).validate().set_index("check")
    assert found.index.tolist() == CHECKS
    assert {
        c: found["verdict"][c] for c, why in reasons.items() if why not in found["verdict"][c]
    } == {}
    assert found["estimate"].isna().equals(found["verdict"].str.startswith("not available"))


@pytest.mark.parametrize(
    ("estimate", "error", "verdict"),
    [
        (-0.05, 0.02, "no large tilt"),
        (0.09, 0.11, "too little data for a verdict"),
        (-0.25, 0.08, "some tilt"),
        (0.12, 0.002, "some tilt"),
        (0.28, 0.02, "large tilt"),
        (0.5, np.nan, "too little data for a verdict"),
    ],
)
def test_a_tilt_is_judged_by_its_size_and_its_error(estimate, error, verdict):
    assert Finding("tilt", estimate, error, 500, 100).verdict == verdict


def test_the_papers_model_warns_of_a_tilt_when_it_is_to_rate():
    fit = plug_in_fit(jaxvam.datasets.star(), persistence="VP")
    assert fit.warnings == [] and "large tilt" in fit.summary()
    with pytest.warns(jaxvam.FitWarning, match="tilted.*prior=2"):
        fit.ratings()


def test_the_joint_model_is_tilted_in_thirteen_real_schools(thirteen_schools):
    with pytest.warns(jaxvam.FitWarning, match="tilted.*higher.*prior=2"):
        plug_in_fit(**thirteen_schools[0], persistence="VP", lasting=True, baseline="teacher")


def test_the_command_the_report_and_the_plots(fair, tmp_path, capsys):
    fair.save(saved := str(tmp_path / "fit"))
    assert main(["validate", saved, "--out", str(tmp_path / "checks.csv")]) == 0
    assert "Scores moved by" in capsys.readouterr().out
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "checks.csv"), fair.validate())
    assert main(["validate", saved, "--by", "poor"]) == 2
    assert "--compare-by" in capsys.readouterr().err
    assert main(["validate", saved, "--out", saved]) == 2

    fair.report(tmp_path / "report.html")
    part = (
        (tmp_path / "report.html").read_text("utf-8").split('id="trust"')[1].split("</section>")[0]
    )
    assert part.count("<img") == 9 and "&lt;b&gt;poor_$1" in part and "<b>" not in part
    matplotlib.use("agg")
    for check, estimate in fair.validate().set_index("check")["estimate"].items():
        ax = jaxvam.plots.validation(fair, check, ax=matplotlib.figure.Figure().add_subplot())
        ax.figure.savefig(tmp_path / "plot.png")
        x, y = next(line for line in ax.lines if line.get_label().startswith("Found")).get_data()
        assert check == "tracking" or np.diff(y) / np.diff(x) == pytest.approx(estimate)
    with pytest.raises(jaxvam.DataError, match="no check 'luck'"):
        jaxvam.plots.validation(fair, "luck")


@pytest.fixture(scope="module")
def paper():
    data = jaxvam.simulate("VP", n_students=1000, slopes="x").data.rename(
        columns={"x": "a_b|[%<i>"}
    )
    formula = "y ~ C(year) + `a_b|[%<i>`"
    return [plug_in_fit(data, persistence="CP"), plug_in_fit(data, formula, persistence="VP")]


def test_every_variance_parameter_has_an_interval(paper):
    table = paper[1].variance_parameters()
    assert (table["lower"] < table["estimate"]).all() and (table["estimate"] < table["upper"]).all()
    is_variance = table["row"].eq(table["column"])
    assert table["deviation"].notna().equals(is_variance)
    own, others = table[is_variance], table[~is_variance]
    assert_close(
        own[["deviation", "deviation_lower", "deviation_upper"]] ** 2,
        own[["estimate", "lower", "upper"]],
        1e-12,
    )
    assert_close(
        own["deviation_upper"] - own["deviation"],
        1.96 * own["std_error"] / 2 / own["deviation"],
        1e-4,
    )
    assert_close(others["upper"] - others["lower"], 2 * 1.96 * others["std_error"], 1e-4)


def test_an_integrated_fit_bounds_a_variance_of_zero_too():
    data = jaxvam.simulate("ZP", n_students=150, n_years=2).data
    flat = data.assign(y=data["y"] - 0.9 * data.groupby("teacher")["y"].transform("mean"))
    row = jaxvam.fit(flat, persistence="ZP").variance_parameters().iloc[0]
    assert np.isnan(row["std_error"]) and 0 < row["deviation_lower"] < row["deviation_upper"] < 0.5


def test_simulate_gives_the_effects_behind_its_scores(paper):
    scores, truth = paper[0].simulate(30, seed=2, effects=True)
    pd.testing.assert_frame_equal(scores, paper[0].simulate(30, seed=2))
    found = paper[0].refit(scores).teacher_effects
    pd.testing.assert_frame_equal(truth.drop(columns="effect"), found[truth.columns[:-1]])
    assert 0.92 < truth["effect"].between(found["lower"], found["upper"]).mean() < 0.97


def test_one_table_of_several_models(paper):
    found = jaxvam.compare(*paper)
    table, fit = found.models, paper[1]
    term = next(name for name in fit.fixed_effects.index if "a_b" in name)
    cell = "{estimate:.3f} ({std_error:.3f})".format(**fit.fixed_effects.loc[term])
    assert table.loc[("Coefficients", term)].tolist() == ["", cell]
    assert table.index.unique(0).tolist() == ["Coefficients", "Variances", "Persistence", "Counts"]
    assert table.loc[("Counts", "Log-likelihood"), "VP"] == f"{fit.loglik:.2f}"
    assert any(term in line and line.endswith(cell) for line in found.to_text().splitlines())

    tokens = MarkdownIt().enable("table").parse(found.to_markdown())
    cells = ["".join(part.content for part in t.children) for t in tokens if t.type == "inline"]
    assert cells[cells.index(term) :][:3] == [term, "", cell] and len(cells) % 3 == 1

    latex = found.to_latex()
    assert r"a\_b\textbar{}{[}\%\textless{}i\textgreater{}" in latex
    assert {line.count("&") for line in latex.splitlines()} == {0, 2}
