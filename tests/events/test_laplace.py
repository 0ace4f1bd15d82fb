"""Models with events against the naive approximation, the reference studies and each other."""

import json
import runpy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from naive_events import NaiveEvents, random_district
from support import assert_close, case, named_parameters, quiet_fit

import jaxvam
from jaxvam.engine.derivatives import score_changes
from jaxvam.engine.engine import Engine
from jaxvam.search.geometry.chart import chart_at
from jaxvam.search.geometry.scales import Scales

DISTRICT = {"subject": "subject", "grade": "grade"}
KEYS = ["teacher", "year", "grade"]
OUTCOME = {"outcome": "passed", "outcome_formula": "x"}
EVERY_COMPONENT = {"groups": {"school": "ZP"}, "slopes": "x", "baseline": "intake"}


@pytest.mark.parametrize(
    ("options", "years", "solver"),
    [
        case(OUTCOME | {"persistence": "VP"}, (2019, 2020), "cholmod"),
        case({"missing": "both", "persistence": "GP"}, (2019, 2020), "dense"),
        case(OUTCOME | {"persistence": "VP"} | EVERY_COMPONENT, (2019, 2020), "dense"),
        case(
            {"missing": "both", "persistence": "CP"} | EVERY_COMPONENT,
            (2019, 2020),
            "dense",
            usual=False,
        ),
        case(OUTCOME | {"persistence": "GP"}, (2019, 2020, 2021), "dense", usual=False),
        case(OUTCOME | {"persistence": "ZP"}, (2019, 2020), "dense", usual=False),
        case({"missing": "student", "persistence": "CP"}, (2019, 2020), "cholmod", usual=False),
        case({"missing": "teacher", "persistence": "VP"}, (2019, 2020, 2021), "dense", usual=False),
    ],
    ids=lambda each: (
        "-".join(each.get(key, key) if key in ("missing", "persistence") else key for key in each)
        if isinstance(each, dict)
        else None
    ),
)
def test_likelihood_score_and_effects(options, years, solver, monkeypatch):
    """One step from the start, where no variance has vanished and no score is zero."""
    monkeypatch.setattr("jaxvam.engine.engine.SLACK", 0.0)
    data, links = random_district(1, years)
    fit = quiet_fit(data, links=links, **DISTRICT, **options, solver=solver, max_iter=2)
    naive = NaiveEvents(data, links, fit._record.roster.options.event, **options)
    record, rng = fit._record, np.random.default_rng(0)
    theta, beta = record.estimates.theta, fit.fixed_effects["estimate"]
    loglik, effects = naive.laplace(named_parameters(fit), beta)
    assert fit.loglik == pytest.approx(loglik, abs=2e-4)

    table, side = fit.event_effects, (None, naive.event)
    classes = {unit[1:]: unit for unit in naive.units if unit.part != "school"}
    right = np.array([effects[*classes[key], side] for key in table[KEYS].itertuples(index=False)])
    assert len(table) == len(classes)
    assert_close(table["estimate"], right[:, 0], 1e-4)
    known = replace(
        record, estimates=replace(record.estimates, beta_cov=0 * record.estimates.beta_cov)
    )
    assert_close(jaxvam.Fit(known).event_effects["std_error"], right[:, 1], 1e-4)

    # β is at its maximum, so that its move has no part in the slope.
    move, beta_move = 1e-3 * rng.normal(size=len(theta)), 1e-3 * rng.normal(size=len(beta))
    up, down = (
        naive.laplace(named_parameters(fit, theta + sign * move), beta + sign * beta_move)[0]
        for sign in (1, -1)
    )
    score = record.engine.evaluate(theta)[0].score
    assert abs((up - down) / 2 - score @ move) < 1e-3 * np.linalg.norm(score * move)


@pytest.fixture(scope="module")
def drawn():
    return jaxvam.simulate("VP", n_students=750, grades=[3, 4], outcome=0.4, shared=0.1, seed=2)


@pytest.mark.parametrize(
    ("options", "solver"),
    [
        case({"score": None, "outcome": "passed"}, "cholmod"),
        case({"persistence": "VP", "outcome": "passed"}, "dense", usual=False),
        case({"persistence": "VP", "missing": "both"}, "cholmod", usual=False),
    ],
    ids=["alone", "outcome", "attendance"],
)
def test_the_information_is_the_scores_derivative(options, solver, drawn):
    truth = (
        jaxvam.simulate("VP", n_students=750, grades=[3, 4], absence=True)
        if "missing" in options
        else drawn
    )
    fit = jaxvam.fit(truth.data, links=truth.links, grade="grade", solver=solver, **options)
    engine, theta = fit._record.engine, fit._record.estimates.theta
    directions = chart_at(theta, Scales(engine.design)).directions
    changes, beta_change = score_changes(engine, theta, directions)
    mixture = np.random.default_rng(0).normal(size=len(directions))
    up, down = (engine.evaluate(theta + sign * 5e-3 * mixture @ directions)[0] for sign in (1, -1))
    assert_close(mixture @ changes, (up.score - down.score) / 1e-2, 1e-3)
    moved = np.asarray(up.posterior.beta) - np.asarray(down.posterior.beta)
    assert_close(mixture @ beta_change, moved / 1e-2, 1e-2)
    errors = [fit.variance_parameters(kind)["std_error"] for kind in ("observed", "average")]
    assert fit.is_maximum and (errors[1] / errors[0]).between(0.85, 1.15).all()


@pytest.mark.parametrize(
    ("name", "options"), [("outcome", {"outcome": "passed"}), ("attendance", {"missing": "both"})]
)
def test_reference_studies(name, options, reference_dir):
    entry = json.loads((reference_dir / f"reference/study/{name}.json").read_text())
    study = runpy.run_path(reference_dir / "tools/make_study.py")["study"]
    fit = jaxvam.fit(study(**entry["study"])[0], **DISTRICT, persistence="VP", **options)
    assert fit.loglik == pytest.approx(entry["loglik"], abs=0.01) and fit.warnings == []
    ours = pd.concat([fit.teacher_effects, getattr(fit, f"{name}_effects").assign(subject=name)])
    expected = pd.read_csv(reference_dir / f"reference/study/{name}_effects.csv")
    both = expected.merge(ours, on=[*KEYS, "subject"], suffixes=("", "_ours"))
    assert len(both) == len(expected) == len(ours)
    assert ((both["estimate_ours"] - both["estimate"]).abs() / both["std_error"]).max() < 0.03
    assert (both["std_error_ours"] / both["std_error"]).between(0.99, 1.25).all()


def test_a_probit_alone_equals_glmmtmb():
    """glmmTMB 1.1.5, by bench/r/probit.R."""
    data = jaxvam.simulate("ZP", n_students=1000, outcome=0.3, seed=1).data
    fit = jaxvam.fit(data, score=None, outcome="passed")
    assert fit.loglik == pytest.approx(-631.39893, abs=1e-3) and fit.warnings == []


@pytest.mark.parametrize(
    "options", [case({"outcome": "passed"}), case({"missing": "both"}, usual=False)], ids=list
)
@pytest.mark.slow
def test_cg_agrees_with_an_exact_solver(options, monkeypatch):
    """In blocks as small as a state's are beside its size."""
    data = jaxvam.simulate("VP", n_students=900, grades=[3, 4], outcome=0.4, absence=True).data
    exact = jaxvam.fit(data, grade="grade", persistence="VP", **options)
    monkeypatch.setattr("jaxvam.solvers.cg.blocks.block_capacity", lambda _: 16)
    cg = jaxvam.fit(data, grade="grade", persistence="VP", solver="cg", **options)
    assert cg.warnings == []
    assert 0 < abs(cg.loglik - exact.loglik) < 4 * cg.loglik_error
    for table in (lambda fit: fit.event_effects, lambda fit: fit.ratings().dropna()):
        right, found = table(exact), table(cg)
        assert (abs(found["estimate"] - right["estimate"]) / right["std_error"]).max() < 0.1
        assert (abs(found["std_error"] / right["std_error"] - 1)).max() < 0.05


@pytest.mark.exhaustive
def test_the_quadrature_grows_until_it_suffices(monkeypatch):
    data = jaxvam.simulate("VP", n_students=750, grades=[3, 4], absence=True).data
    monkeypatch.setattr("jaxvam.engine.planning.SPARE_NODES", 0.0)
    fit = jaxvam.fit(data, grade="grade", persistence="ZP", missing="both")
    engine, theta = fit._record.engine, fit._record.estimates.theta
    coarse, fine = (
        Engine(engine.design, engine.options, replace(fit.plan, nodes=n)).evaluate(theta)[0].loglik
        for n in (5, 80)
    )
    assert fit.plan.nodes > 5 and abs(fit.loglik - fine) < 1e-3 < abs(coarse - fine)
