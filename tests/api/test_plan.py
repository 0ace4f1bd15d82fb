"""The plan follows from the data's size and the options, and from nothing on the machine."""

import dataclasses
import json
import re

import pandas as pd
import pytest
from support import plug_in_fit, quiet_fit

import jaxvam
from jaxvam.api.preparation import foresee
from jaxvam.cli import main
from jaxvam.engine import choose, planning
from jaxvam.families.reading import read_roster
from jaxvam.options.fitting import ModelOptions, RunOptions
from jaxvam.options.reading import ReadOptions

pytest.importorskip("sksparse")


@pytest.fixture(scope="module")
def data():
    """Effects enough for CHOLMOD, and a variance of the last year's that is uncertain."""
    weak = {1: [[0.1, 0.05], [0.05, 0.05]], 2: [[0.002]]}
    return jaxvam.simulate(n_students=1200, n_years=2, class_size=8, teacher_cov=weak).data


def test_the_extra_changes_the_solver_alone(data, monkeypatch):
    with_extra = quiet_fit(data)
    monkeypatch.setattr(choose, "has_cholmod", lambda: False)
    plain = quiet_fit(data)
    assert (with_extra.solver, plain.solver) == ("cholmod", "dense")
    assert with_extra.plan == plain.plan and with_extra.intervals == plain.intervals == "integrated"
    pd.testing.assert_frame_equal(with_extra.teacher_effects, plain.teacher_effects, atol=1e-5)
    pd.testing.assert_frame_equal(
        with_extra.variance_parameters(), plain.variance_parameters(), atol=1e-5
    )


def test_a_slow_machine_has_the_same_plan_and_is_still_exact(data, monkeypatch):
    usual = plug_in_fit(data)
    monkeypatch.setattr(choose, "FLOPS_PER_SECOND", {"cpu": 1.0})
    monkeypatch.setattr(choose, "EXACT_IS_WORTH", 0.0)
    slow = plug_in_fit(data)
    assert slow.plan == usual.plan and slow.plan.is_exact and slow.solver != "cg"
    assert slow.loglik == pytest.approx(usual.loglik, abs=1e-6)


def test_the_plan_is_what_the_fit_does(data, monkeypatch):
    for limit in ("INTERVAL_BUDGET", "OBSERVED_ERRORS", "EXPLORED"):
        monkeypatch.setattr(planning, limit, 0)
    fit = quiet_fit(data, n_starts=2)
    assert (fit.plan.intervals, fit.intervals) == ("plug-in", "plug-in")
    assert {fit.plan.information, *fit.variance_parameters()["information"]} == {"average"}
    assert (fit.plan.n_starts, fit.plan.extra_starts) == (2, 0)
    assert "may be too narrow" in fit.summary()
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.plan.intervals = "integrated"


def test_more_data_gets_fewer_draws_and_more_time():
    plans, times = [], []
    for n_students in (100, 3000, 8000, 60_000):
        data = jaxvam.simulate("ZP", n_students=n_students, class_size=100, grades=[3, 4]).data
        roster = read_roster(data, None, ReadOptions(grade="grade"))
        plan, words = foresee(roster, ModelOptions("ZP"), RunOptions())
        plans.append(plan)
        times.append(int(re.search(r"to (\d+) seconds", words)[1]))
    assert [plan.draws for plan in plans] == [32, 32, 8, 0] and plans[-1].intervals == "plug-in"
    assert times == sorted(times) and times[0] < times[-1]


def test_a_loaded_fit_follows_its_stored_plan(data, tmp_path, monkeypatch):
    fit = plug_in_fit(data)
    fit.save(tmp_path / "fit")
    monkeypatch.setattr(planning, "OBSERVED_ERRORS", 0)
    loaded = jaxvam.load(tmp_path / "fit")
    assert loaded.plan == fit.plan
    assert set(loaded.variance_parameters()["information"]) == {"observed"}


def test_the_command_shows_and_writes_it(data, tmp_path, capsys):
    data.to_csv(path := tmp_path / "scores.csv", index=False)
    assert main(["check", str(path)]) == 0
    shown = capsys.readouterr().out.partition("\nPlan\n")[2]
    assert re.search(r"roughly \d+ to \d+ seconds", " ".join(shown.split()))
    assert "points if a variance is uncertain" in shown and "observed information" in shown
    assert main(["check", str(path), "--solver", "cg", "--probes", "12"]) == 0
    shown = capsys.readouterr().out.partition("\nPlan\n")[2]
    assert "12 an E-step" in shown and "average information" in shown
    flags = ["--intervals", "plug-in", "--no-report", "--no-cache", "--out", str(tmp_path / "out")]
    assert main(["fit", str(path), *flags]) == 0
    written = json.loads((tmp_path / "out" / "summary.json").read_text())["plan"]
    assert written == dataclasses.asdict(plug_in_fit(data).plan)
