"""An outcome that is a number: its likelihood, units, words and refusals; and groups beside it."""

import json
import re
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from naive import named
from naive_events import NaiveEvents, random_district
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal
from support import assert_close, case, named_parameters, quiet_fit

import jaxvam
from jaxvam.cli import main
from jaxvam.roster.describe import describe

FIXTURES = Path(__file__).parent.parent / "fixtures"

ALONE = {"grade": "grade", "outcome": "earnings", "score": None}
WITH_SCORES = {"grade": "grade", "outcome": "earnings", "persistence": "ZP"}
SCHOOLS = {"groups": {"school": "ZP"}}


def dense_normal(naive, p, beta):
    """The log-density of all scores and outcomes as one normal vector, and the effects given it."""
    naive.prepare(p)
    r = naive.residual(p)
    b = np.array([p.get(named("outcome slope", side), 0.0) for side in naive.measures])
    own = b @ r @ b + p["student(outcome, outcome)"]
    joint = np.block([[r, (r @ b)[:, None]], [r @ b, own]])
    left, z, blocks = [], [], []
    for (student, cohort), rows in naive.data.groupby(["student", "cohort"]):
        is_own = (naive.links["student"] == student) & (naive.links["cohort"] == cohort)
        rows, links = list(rows.itertuples()), list(naive.links[is_own].itertuples())
        seen = []
        for row in (row for row in rows if not np.isnan(row.y)):
            name = f"C(subject)[{row.subject}]:C(grade)[{row.grade}]:C(year)[{row.year}]"
            left.append(row.y - beta[name])
            z.append(naive.of_score(p, links, row))
            seen.append(naive.measures.index((row.subject, row.grade)))
        for _, mean, carried in naive.events(beta, rows, links):
            left.append(rows[0].passed - mean)
            z.append(carried)
            seen.append(len(r))
        blocks.append(joint[np.ix_(seen, seen)])
    z = np.array(z)
    covariance = block_diag(*blocks) + z @ z.T
    with_effects = naive.root @ z.T
    gain = np.linalg.solve(covariance, with_effects.T).T
    errors = np.sqrt(np.diag(naive.root @ naive.root.T - gain @ with_effects.T))
    effects = dict(zip(naive.columns, zip(gain @ left, errors, strict=True), strict=True))
    return multivariate_normal.logpdf(left, cov=covariance), effects


@pytest.mark.parametrize(
    ("options", "years", "solver"),
    [
        case({"persistence": "VP", **SCHOOLS}, (2019, 2020), "dense"),
        case({"persistence": "GP"}, (2019, 2020, 2021), "cholmod", usual=False),
        case({"persistence": "CP", "slopes": "x"}, (2019, 2020), "dense", usual=False),
    ],
    ids=["VP-schools", "GP", "CP-slopes"],
)
def test_the_likelihood_is_that_of_one_normal_vector(options, years, solver):
    """One step from the start, where no variance has vanished and no score is zero."""
    data, links = random_district(1, years)
    noise = np.random.default_rng(0).normal(size=data["student"].max() + 1)
    data["passed"] = 20 + 3 * data["passed"] + 2 * noise[data["student"]]
    roles = {"subject": "subject", "grade": "grade", "outcome": "passed", "outcome_formula": "x"}
    fit = quiet_fit(data, links=links, **roles, **options, solver=solver, max_iter=2)
    naive = NaiveEvents(data, links, "outcome", **options)
    record = fit.record
    theta, beta = record.estimates.theta, fit.fixed_effects["estimate"]
    loglik, effects = dense_normal(naive, named_parameters(fit), beta)
    assert fit.loglik == pytest.approx(loglik, abs=1e-8)

    beta_known = replace(record.estimates, beta_cov=0 * record.estimates.beta_cov)
    known = jaxvam.Fit(replace(record, estimates=beta_known))
    for part, table in {"teacher": known.outcome_effects, **known.group_outcome_effects}.items():
        units = table[[part, "year", "grade"]].itertuples(index=False)
        right = np.array([effects[part, *unit, (None, "outcome")] for unit in units])
        assert len(table) == sum(unit.part == part for unit in naive.units)
        assert_close(table[["estimate", "std_error"]], right, 1e-7)

    # β is at its maximum, so that its move has no part in the slope.
    rng = np.random.default_rng(0)
    move, beta_move = 1e-5 * rng.normal(size=len(theta)), 1e-5 * rng.normal(size=len(beta))
    up, down = (
        dense_normal(naive, named_parameters(fit, theta + sign * move), beta + sign * beta_move)[0]
        for sign in (1, -1)
    )
    score = record.engine.evaluate(theta)[0].score
    assert (up - down) / 2 == pytest.approx(score @ move, rel=1e-5)


@pytest.fixture(scope="module")
def drawn():
    return jaxvam.simulate("ZP", n_students=750, n_years=2, grades=[3, 4], outcome=0.3)


@pytest.fixture(scope="module")
def data(drawn):
    """Skewed earnings in dollars, on which a teacher has 10,000 times the simulated effect."""
    data = drawn.data
    effect = data["teacher"].map(drawn.outcome_effects.set_index("teacher")["effect"])
    ability = (data["y"] - data.groupby("teacher")["y"].transform("mean")).fillna(0)
    by_student = effect.groupby(data["student"]).sum()
    by_student += 0.5 * ability.groupby(data["student"]).mean()
    by_student += 3 + np.random.default_rng(0).lognormal(0, 0.6, len(by_student))
    return data.assign(earnings=data["student"].map(1e4 * by_student).round())


@pytest.fixture(scope="module")
def alone(data):
    return jaxvam.fit(data, **ALONE)


@pytest.fixture(scope="module")
def joint(data):
    return jaxvam.fit(data, **WITH_SCORES, **SCHOOLS)


@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R")
def test_an_outcome_alone_equals_lme4(data, tmp_path):
    """Students with a teacher in each grade are a crossed model."""
    both = data[data.groupby("student")["teacher"].transform("count") == 2]
    wide = both.pivot(index=["student", "earnings"], columns="grade", values="teacher")
    wide.add_prefix("t").to_csv(tmp_path / "wide.csv")
    script = """if (!requireNamespace("lme4")) quit()
    rows <- read.csv("wide.csv")
    m <- lme4::lmer(earnings ~ 1 + (1 | t3) + (1 | t4), rows, REML = FALSE)
    v <- lme4::VarCorr(m)
    figures <- c(logLik(m), v$t3, v$t4, sigma(m)^2, lme4::fixef(m), sqrt(vcov(m)[1]))
    cat(format(c(figures, lme4::ranef(m)$t4[[1]]), digits = 12))"""
    run = subprocess.run(["Rscript", "-e", script], cwd=tmp_path, capture_output=True, check=True)
    if not run.stdout:
        pytest.skip("needs lme4")
    theirs = np.array(run.stdout.split(), float)
    fit = jaxvam.fit(both, **ALONE)
    assert fit.loglik == pytest.approx(theirs[0], abs=1e-3)
    np.testing.assert_allclose(fit.variance_parameters()["estimate"], theirs[1:4], rtol=1e-2)
    np.testing.assert_allclose(
        fit.fixed_effects.iloc[0][["estimate", "std_error"]], theirs[4:6], rtol=1e-2
    )
    assert_close(fit.outcome_effects.query("grade == 4")["estimate"], theirs[6:], 1e-2)


def test_effects_follow_the_truth_in_dollars(drawn, alone, joint):
    for fit in (alone, joint):
        assert fit.converged and fit.warnings == [] and "points" not in fit.outcome_effects
        both = fit.outcome_effects.merge(drawn.outcome_effects)
        misses = (both["estimate"] - 1e4 * both["effect"]) / both["std_error"]
        assert len(both) == 120 and misses.std() == pytest.approx(1, abs=0.2)
        assert both["std_error"].mean() < 0.7 * 1e4 * both["effect"].std()
    errors = [alone.variance_parameters(kind)["std_error"] for kind in ("observed", "average")]
    assert (errors[1] / errors[0]).between(0.9, 1.1).all()


@pytest.mark.parametrize(("name", "options"), [("alone", ALONE), ("joint", WITH_SCORES | SCHOOLS)])
def test_the_units_do_not_matter(name, options, data, request):
    dollars = request.getfixturevalue(name)
    small = jaxvam.fit(data.assign(earnings=1e-7 * data["earnings"] - 1), **options)
    n_outcomes = data["student"].nunique()
    assert small.loglik + n_outcomes * np.log(1e-7) == pytest.approx(dollars.loglik, abs=1e-3)
    figures = ["estimate", "std_error"]
    assert_close(1e7 * small.outcome_effects[figures], dollars.outcome_effects[figures], 1e-2)
    assert small.warnings == [] and re.search(r"grade 4 +0\.000\d\d", small.summary())


def test_cg_agrees_with_an_exact_solver(data, alone):
    cg = jaxvam.fit(data, **ALONE, solver="cg")
    assert cg.warnings == [] and abs(cg.loglik - alone.loglik) < 4 * cg.loglik_error + 1e-3
    found, right = cg.outcome_effects, alone.outcome_effects
    assert (abs(found["estimate"] - right["estimate"]) / right["std_error"]).max() < 0.1


@pytest.mark.parametrize("name", ["alone", "joint"])
def test_a_saved_fit_speaks_of_dollars(name, request, tmp_path):
    fit = request.getfixturevalue(name)
    fit.save(tmp_path / "fit")
    again = jaxvam.load(tmp_path / "fit")
    assert again.summary() == fit.summary()
    pd.testing.assert_frame_equal(again.outcome_effects, fit.outcome_effects)
    again.report(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    for text in (fit.summary(), re.sub(r"base64,[^\"]*", "", page)):
        assert "in the units of" in text
        assert not re.search(r"(?i)probit|percentage points|in points|a yes|laplace", text)
    assert ("Table of school effects on the outcome" in page) == (name == "joint")

    group = "school" if name == "joint" else None
    ax = jaxvam.plots.caterpillar(fit, on="outcome", group=group, ax=Figure().subplots())
    table = fit.group_outcome_effects.get("school", fit.outcome_effects)
    np.testing.assert_allclose(ax.lines[3].get_ydata(), table["estimate"].sort_values())
    assert ax.get_ylabel() == "Effect on earnings"


def test_a_stored_fit_opens():
    """Never regenerate it."""
    fit = jaxvam.load(FIXTURES / "fit-v6-number.jaxvam")
    assert fit.loglik == pytest.approx(-2535.5856, abs=1e-4)
    assert fit.outcome_effects["estimate"].std() == pytest.approx(1043.99, abs=1e-2)


def test_the_command_writes_the_schools_effects(data, joint, tmp_path):
    data.to_csv(tmp_path / "rows.csv", index=False)
    flags = "--grade grade --outcome earnings --persistence ZP --group school:ZP --no-report"
    out = tmp_path / "out"
    assert (
        main(["fit", str(tmp_path / "rows.csv"), *flags.split(), "--no-cache", f"--out={out}"]) == 0
    )
    files = json.loads((out / "summary.json").read_text())["files"]
    assert sorted(files) == sorted(path.name for path in out.iterdir())
    for name, table in (
        ("outcome_effects.csv", joint.outcome_effects),
        ("school_outcome_effects.csv", joint.group_outcome_effects["school"]),
    ):
        pd.testing.assert_frame_equal(pd.read_csv(out / name), table, check_dtype=False, atol=1)


def by_student(data, values, chances=None):
    """Give each student one of the values."""
    drawn = np.random.default_rng(0).choice(values, data["student"].max() + 1, p=chances)
    return data.assign(earnings=drawn[data["student"]])


@pytest.mark.parametrize(
    "values",
    [
        [1, 2], [0, 100], [-1, 1], [0, 1, 9], [0, 1, -99], [1, 2, 9], [1, 2, 7, 8, 9, -1],
        [0, 100, 999], ["Yes", "No", "9"], [0, 1] * 60 + list(range(11, 20)),
    ],
    ids=lambda values: str(values[:6]),
)  # fmt: skip
def test_a_yes_or_no_in_disguise_is_refused(values, data, refusal):
    assert "must be a yes or a no" in refusal(by_student(data, values), **ALONE)


def test_numbers_that_are_refused(data, refusal):
    assert "has different values for" in refusal(data.assign(earnings=data["y"]), **ALONE)
    for constant in (21, 0.1 * (data["year"] - data["grade"]) + 7):
        rows = data.assign(earnings=constant)
        assert "the same throughout" in refusal(rows, accept="odd-outcome", **ALONE)
    copied = data.assign(pay=data["earnings"] / 3)
    assert "give the outcomes exactly" in refusal(copied, **ALONE, outcome_formula="pay")
    for word in ("refused", "No"):
        text = data["earnings"].astype(str).mask(data["student"] == 7, word)
        assert f"numbers, but has '{word}'" in refusal(data.assign(earnings=text), **ALONE)
    assert "No two students" in refusal(data.assign(teacher=data["student"]), **ALONE)
    assert "too extreme" in refusal(data.assign(earnings=1e-60 * data["earnings"]), **ALONE)


LONG_TAIL = np.random.default_rng(0).lognormal(10, 1.5, 500).round().tolist()
ACT = np.random.default_rng(0).normal(21, 4, 500).round().tolist()


@pytest.mark.parametrize(
    ("values", "is_odd"),
    [
        (ACT, False), ([*LONG_TAIL, *[0] * 200, 1], False), ([1, 2, 3, 4, 5], False),
        ([0, 0, 0, 0, 1, 1, 2, 3], False), ([-2, -1, 0, 1, 2], False), ([6, 7, 8, 9], False),
        ([0, 0.25, 0.5, 1], False), ([12, 14, 16, 18], False),
        ([*ACT, 99], True), ([*ACT, -9], True), ([*LONG_TAIL, -99], True), ([0, 1, 2], True),
    ],
    ids=lambda each: str(each[-4:]) if isinstance(each, list) else None,
)  # fmt: skip
def test_only_what_looks_like_a_code_is_refused(values, is_odd, data, read, refusal):
    if is_odd:
        assert "accept='odd-outcome'" in refusal(by_student(data, values), **ALONE)
    roster = read(by_student(data, values), accept=["odd-outcome"] * is_odd, **ALONE)
    assert [warning.code for warning in roster.warnings] == ["odd-outcome"] * is_odd
    assert "outcomes are numbers" in " ".join(describe(roster).split())


@pytest.mark.parametrize("cause", ["copy", "class"])
def test_a_number_without_noise_ends_and_says_why(cause):
    data = jaxvam.simulate("ZP", n_students=600, n_years=1, missing=0).data
    later, score, words = {
        "copy": (100 + 15 * data["y"], "y", "a copy or an average of them"),
        "class": (data.groupby("teacher")["y"].transform("mean"), None, "an average of a class"),
    }[cause]
    with pytest.warns(jaxvam.FitWarning, match=words):
        fit = jaxvam.fit(data.assign(later=later), outcome="later", score=score)
    assert not fit.converged and fit.n_iter < 100


def test_schools_may_be_named_and_modelled_without_scores(data):
    with pytest.warns(jaxvam.FitWarning, match="school= has no effect"):
        fit = jaxvam.fit(data, **ALONE, **SCHOOLS, school="school")
    assert set(fit.group_effects["school"]["school"]) == set(data["school"])
