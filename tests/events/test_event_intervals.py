"""Intervals for effects on an event, whose variance the data often hardly shows."""

import numpy as np
import pandas as pd
import pytest
from event_study import event_study
from support import case, plug_in_fit

import jaxvam
from jaxvam.engine import planning
from jaxvam.engine.engine import Engine
from jaxvam.inference.integration.draws import mixture_of_each


def weak_study(kind, seed):
    """Return data in which effects on the event have a deviation of 0.2, options and the truth."""
    data, event, truth = event_study(kind, 0.2, seed)
    model = {"persistence": "CP"} if kind == "attendance" else {"score": None}
    return data, model | event, truth


def coverage(fit, truth):
    both = fit.event_effects.merge(truth)
    return both["effect"].between(both["lower"], both["upper"]).mean()


@pytest.mark.parametrize("kind", ["yes or no", "number", case("attendance", usual=False)])
def test_weak_effects_are_covered(kind):
    by_default, plugged_in, widths = [], [], []
    for seed in range(6):
        data, options, truth = weak_study(kind, seed)
        fit = jaxvam.fit(data, **options)
        assert fit.intervals == "integrated" and not fit.warnings
        by_default.append(coverage(fit, truth))
        plugged_in.append(coverage(plug_in_fit(data, **options), truth))
        widths.append((fit.event_effects["upper"] - fit.event_effects["lower"]).mean())
    assert np.mean(by_default) > 0.93 and np.mean(plugged_in) < 0.85
    # A width of 1.2 is what no evidence at all would leave of effects half again as large.
    assert np.mean(widths) < 1.2


def test_an_exact_fit_draws_whatever_the_budget_and_stores_the_limits(monkeypatch, tmp_path):
    monkeypatch.setattr(planning, "INTERVAL_BUDGET", 0)
    data, options, _ = weak_study("yes or no", 0)
    fit = jaxvam.fit(data, **options)
    assert (fit.intervals, fit.plan.draws) == ("integrated", planning.DRAWS[0])
    effects = fit.outcome_effects
    assert (np.sign(effects["points_lower"]) == np.sign(effects["lower"])).all()
    fit.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(jaxvam.load(tmp_path / "fit").outcome_effects, effects)


def test_a_draw_without_a_mode_has_no_effects(monkeypatch):
    data, options, _ = weak_study("yes or no", 0)
    record = jaxvam.fit(data, **options)._record
    run_each = Engine.run_each

    def fail_first(*arguments):
        (posterior, workspace), *others = run_each(*arguments)
        return [(posterior._replace(logliks=np.array([np.nan])), workspace), *others]

    monkeypatch.setattr(Engine, "run_each", fail_first)
    mixture = mixture_of_each(record.posterior.engine, record.integrated.thetas[:3])
    assert np.isfinite(mixture.means).all(1).tolist() == [False, True, True]
