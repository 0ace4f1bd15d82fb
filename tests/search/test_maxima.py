"""Rosters whose likelihood has several peaks, or none. The reference maxima are from the README
of the reference data's folder faults/."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import case, plug_in_fit, quiet_plug_in_fit

import jaxvam
from jaxvam.engine import planning
from jaxvam.search import loop, restarts
from jaxvam.search.optimise import Stepper
from jaxvam.search.restarts import Restarts

FIXTURES = Path(__file__).parents[1] / "fixtures"

SLOPES = {"persistence": "VP", "slopes": "x", "formula": "y ~ 0 + C(year) + x"}


@pytest.fixture
def folder(reference_dir):
    return reference_dir / "faults" / "search"


@pytest.mark.parametrize(
    ("name", "options", "loglik"),
    [
        ("decay_tracked", {"persistence": "decay"}, -1093.9604),
        ("decay_school", {"persistence": "decay"}, -277.8697),
        ("slopes", SLOPES, -323.3935),
        ("rgp_scales", {"persistence": "rGP"}, -383.6456),
        ("three_teachers", {"persistence": "GP"}, -224.2552),
    ],
)
def test_a_default_fit_reaches_the_highest_maximum(folder, name, options, loglik):
    fit = quiet_plug_in_fit(folder / f"{name}.csv", **options)
    assert fit.converged and fit.warnings == []
    assert fit.loglik == pytest.approx(loglik, abs=0.005)


def test_r_need_be_positive_only_on_the_patterns_that_occur(folder):
    with pytest.warns(jaxvam.FitWarning, match=r"does not identify correlation\(4\)"):
        fit = plug_in_fit(folder / "toeplitz_cohorts.csv", persistence="decay", residual="toeplitz")
    assert fit.converged and len(fit.warnings) == 1
    assert fit.loglik == pytest.approx(-2206.8669, abs=0.005)


def test_few_teachers_leave_their_variances_with_errors(folder):
    table = plug_in_fit(folder / "three_teachers.csv").variance_parameters("average")
    assert np.isfinite(table.loc["teacher[1](1, 1)", "std_error"])


def test_an_alpha_that_runs_off_is_named_within_tens_of_steps(folder):
    with pytest.warns(jaxvam.FitWarning, match=r"cannot bound persistence\[2\]"):
        fit = plug_in_fit(folder / "slopes_slow.csv", **SLOPES)
    assert fit.converged and fit.loglik >= -342.60 and fit.n_iter < 50


@pytest.mark.parametrize("seed", [case(0), case(1, usual=False), case(2, usual=False)])
def test_the_seed_does_not_decide_the_maximum(folder, seed):
    fit = quiet_plug_in_fit(folder / "slopes.csv", **SLOPES, seed=seed + 1)
    assert fit.loglik == pytest.approx(-323.3935, abs=0.005)


def test_a_search_that_runs_out_of_restarts_says_so(folder, monkeypatch):
    monkeypatch.setattr(planning, "EXTRA_STARTS", 1)
    with pytest.warns(jaxvam.FitWarning, match="a higher one may have been missed"):
        plug_in_fit(folder / "slopes.csv", **SLOPES)


def test_many_teachers_need_no_restarts(monkeypatch):
    followed = []
    monkeypatch.setattr(Restarts, "_try_each", lambda *arguments, **_: followed.append(arguments))
    for n_students, has_restarts in ((150, True), (1500, False)):
        followed.clear()
        data = jaxvam.simulate("VP", n_students=n_students, class_size=10).data
        quiet_plug_in_fit(data, persistence="VP")
        assert bool(followed) == has_restarts


def test_a_large_fit_only_glances_at_the_nested_models(folder, monkeypatch):
    monkeypatch.setattr(planning, "EXPLORED", 0)
    tracked = plug_in_fit(folder / "decay_tracked.csv", persistence="decay")
    assert tracked.loglik == pytest.approx(-1093.9604, abs=0.005)
    assert "The search added starts" in " ".join(tracked.summary().split())
    glances = []

    class Restart(Stepper):
        def __init__(self, *arguments):
            super().__init__(*arguments)
            glances.append(self.point.loglik)

        def step(self, **options):
            pytest.fail("a restart took a step")

    monkeypatch.setattr(restarts, "Stepper", Restart)
    mixed = jaxvam.simulate("decay", n_students=4000, n_years=4).data
    assert plug_in_fit(mixed, persistence="decay").converged and glances


@pytest.mark.filterwarnings("ignore:overflow")
def test_one_bad_start_does_not_end_the_others(monkeypatch):
    data = jaxvam.simulate("VP", n_students=150, class_size=10).data
    best, usual = quiet_plug_in_fit(data, persistence="VP"), loop.moment_start
    first = quiet_plug_in_fit(data, persistence="VP", max_iter=2)
    first._record.estimates.theta[:] *= 1e200
    assert quiet_plug_in_fit(
        data, persistence="VP", start=first, n_starts=3
    ).loglik == pytest.approx(best.loglik, abs=1e-4)
    with pytest.raises(jaxvam.DataError, match="Leave out start="):
        plug_in_fit(data, persistence="VP", start=first)
    monkeypatch.setattr(loop, "moment_start", lambda *arguments: 1e200 * usual(*arguments))
    with pytest.raises(jaxvam.DataError, match=r"not finite\..* look for extreme"):
        plug_in_fit(data, persistence="VP")


def test_steps_that_shrink_to_nothing_end_the_optimisation():
    """Layout 1030 of bench/hard_rosters.py. Rounding passes for gains as R turns singular."""
    data = pd.read_csv(FIXTURES / "singular.csv")
    fit = quiet_plug_in_fit(data, "y ~ 0 + C(year) + x", persistence="CP", slopes="x")
    assert not fit.converged and fit.n_iter < 400 and "Only 9 students" in fit.warnings[0]


@pytest.mark.slow
def test_variances_that_the_data_hardly_tell_from_zero_do_not_hold_the_optimisation_up():
    """A small state of bench/generators.py."""
    grades, fading = np.arange(3, 9), np.array([1, 0.4, 0.3, 0.25, 0.2, 0.15])
    across = np.outer([0.24, 0.16], [0.24, 0.16]) * [[1, 0.6], [0.6, 1]]
    alphas = {int(grade): fading[: len(grades) - n] for n, grade in enumerate(grades)}
    ability = np.kron([[1, 0.8], [0.8, 1]], 0.7 * 0.95 ** abs(grades[:, None] - grades))
    state = jaxvam.simulate(
        "VP",
        n_students=300,
        years=range(2021, 2026),
        grades=grades.tolist(),
        subjects=["math", "reading"],
        class_size=24,
        mobility=0.12,
        missing=0.04,
        leaving=0.05,
        shared=0.05,
        secondary=6,
        lasting=0.55,
        residual_cov=ability + 0.2 * np.eye(len(ability)),
        teacher_cov={grade: np.kron(across, np.outer(own, own)) for grade, own in alphas.items()},
    )
    fit = quiet_plug_in_fit(
        state.data,
        links=state.links,
        subject="subject",
        grade="grade",
        persistence="VP",
        lasting=True,
        n_starts=1,
    )
    assert fit.converged and fit.n_iter < 80
    assert fit.loglik == pytest.approx(-17893.4557, abs=0.005)
