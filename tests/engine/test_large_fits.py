"""What only a large fit does, tried on a small one against an exact solver."""

import io
import sys
from dataclasses import replace

import pandas as pd
import pytest
from support import assert_close, plug_in_fit

import jaxvam
from jaxvam.api import head_start
from jaxvam.api.head_start import sample_of
from jaxvam.api.preparation import checked_design
from jaxvam.em import counts, information
from jaxvam.engine import planning
from jaxvam.engine.engine import Engine
from jaxvam.families.reading import read_roster
from jaxvam.inference import monte_carlo, replicates
from jaxvam.model.pairs import count_pairs
from jaxvam.options.fitting import ModelOptions, RunOptions
from jaxvam.options.reading import ReadOptions
from jaxvam.search import progress
from jaxvam.search.geometry.chart import chart_at
from jaxvam.search.geometry.scales import Scales
from jaxvam.search.loop import search
from jaxvam.solvers.cg import blocks

MODEL = {"persistence": "VP", "subject": "subject", "grade": "grade"}


@pytest.fixture(scope="module")
def data():
    layout = {"grades": [3, 4, 5], "subjects": ["math", "reading"], "mobility": 0.1}
    return jaxvam.simulate("VP", n_students=3000, **layout).data


@pytest.fixture(scope="module")
def exact(data):
    return plug_in_fit(data, **MODEL, solver="cholmod")


@pytest.fixture(scope="module")
def as_if_large():
    with pytest.MonkeyPatch.context() as patch:
        for module, name, value in [
            (head_start, "LEAST_SCORES", 10_000), (head_start, "ONE_IN", 2),
            (counts, "LINKS_AT_ONCE", 3000),
            (information, "NUMBERS_AT_ONCE", 1), (monte_carlo, "MEASURING_BUDGET", 1000),
            (planning, "FRESH", 0.0), (progress, "BRIEF", 0.0),
        ]:  # fmt: skip
            patch.setattr(module, name, value)
        yield


@pytest.fixture(scope="module")
def shown():
    return io.StringIO()


@pytest.fixture(scope="module")
def fit(data, exact, as_if_large, shown):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "stderr", shown)
        patch.delitem(sys.modules, "ipykernel", raising=False)
        return plug_in_fit(data, **MODEL, solver="cg", probes=8, progress=True)


def test_it_keeps_the_bounds_and_states_its_errors(fit, exact):
    ours, right, stated = fit.teacher_effects, exact.teacher_effects, fit.monte_carlo_error
    assert fit.converged and fit.warnings == []
    assert fit.loglik == pytest.approx(exact.loglik, abs=3 * fit.loglik_error)
    effect = ((ours["estimate"] - right["estimate"]) / right["std_error"]).abs().max()
    std_error = (ours["std_error"] / right["std_error"] - 1).abs().max()
    assert effect < min(0.1, 3 * stated["worst_effect"])
    assert std_error < min(0.05, 3 * stated["worst_std_error"])


def test_it_starts_from_the_sample(fit, exact):
    first, usual = (each.loglik - each.history["loglik"].iloc[0] for each in (fit, exact))
    assert first < usual / 2


def test_batches_change_nothing(fit, exact):
    theta, whole = exact._record.estimates.theta, exact._record.engine
    batched, directions = fit._record.engine, chart_at(theta, Scales(whole.design)).directions

    def results(engine):
        point, workspace = engine.evaluate(theta)
        average = engine.average_information(point, workspace, directions, 1e-7)
        return point.posterior.solved, point.posterior.beta_cov, average.matrix, average.overlap

    for ours, right in zip(results(batched), results(whole), strict=True):
        assert_close(ours, right, 1e-6)


def test_a_teachers_lasting_and_yearly_parts_share_a_block(data, monkeypatch):
    # Classes that move up together tie a teacher to others more than to their own other years.
    classes = pd.factorize(data["student"], sort=True)[0] // 25 % 40
    data = data.assign(teacher=100 * classes + data["grade"])
    monkeypatch.setattr(blocks, "BLOCK_BUDGET", 0)
    monkeypatch.setattr(blocks, "LEAST_CAPACITY", 14)
    roster = read_roster(data, None, ReadOptions(subject="subject", grade="grade"))
    design = checked_design(roster, ModelOptions("VP", lasting=True), RunOptions())
    pairs, parent = count_pairs(design), design.units.lasting_parent

    def n_apart(known):
        packing = blocks.pack_units(pairs, [known], 2)
        assert packing.size <= 14
        return (packing.block != packing.block[parent])[parent >= 0].sum()

    assert n_apart(parent) == 0 < n_apart(parent * 0 - 1)


def test_a_school_shares_a_block_with_all_its_teachers(data, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_BUDGET", 0)
    monkeypatch.setattr(blocks, "LEAST_CAPACITY", 14)
    engine = plug_in_fit(data.query("subject == 'math'"), solver="cg")._record.engine
    units, pairs = engine.design.units, count_pairs(engine.design)
    block = blocks.pack_units(pairs, [units.lasting_parent, pairs.hub], 1).block
    school = units.parts[:, -1]
    assert (school >= 0).any() and (pairs.hub >= 0).all()  # the first grade's teachers too
    assert (block == block[school])[school >= 0].all()
    assert (block == block[pairs.hub]).mean() > 0.95 and len(set(block)) > 20


def test_the_last_step_stands_in_for_an_e_step_only_if_it_is_negligible(fit, monkeypatch):
    engine, scales = fit._record.engine, Scales(fit._record.engine.design)
    optimum, evaluate, calls, found = search(engine, scales).optimum, Engine.evaluate, [], []
    monkeypatch.setattr(Engine, "evaluate", lambda *given: calls.append(1) or evaluate(*given))
    for limit in (1.0, 0.0):
        monkeypatch.setattr(replicates, "NEGLIGIBLE", limit)
        calls.clear()
        draws = replicates.Replicates(engine, scales, optimum, 0)
        draws.extend(2)
        found.append(draws.displacement().effects.max())
        assert (len(calls) == 1) == bool(limit)
    assert 1 / 3 < found[0] / found[1] < 3


def test_every_stage_shows(fit, shown, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "stderr", shown)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    fit.save(tmp_path / "fit")
    fit.report(tmp_path / "report")
    tasks = ["reading", "laying out", "pairing", "compiling", "fitting", "checking the maximum"]
    assert [t for t in [*tasks, "saving", "ratings", "report"] if t not in shown.getvalue()] == []


def test_a_sample_without_some_grade_is_passed_over(fit, monkeypatch):
    record, design = fit._record, fit._record.engine.design

    def lacking(roster, y, one_in):
        whole = sample_of(roster, y, 1)
        scores, links = (rows.take(rows.stage < 2) for rows in (whole.scores, whole.teachers))
        fixed = replace(whole.fixed, x=whole.fixed.x.from_entries(len(scores), []))
        return replace(whole, observations=scores, fixed=fixed, memberships={"teacher": links})

    monkeypatch.setattr(head_start, "sample_of", lacking)
    with head_start.head_start(
        record.roster, record.model, record.run, design, Scales(design), True
    ) as start:
        assert start() is None
