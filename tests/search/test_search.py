"""The two methods, their stopping, and what must not matter to them."""

import io
import subprocess
import sys

import jax
import numpy as np
import pytest
from support import MODELS, assert_close, fit_and_naive, plug_in_fit, quiet_plug_in_fit

import jaxvam
from jaxvam.search import newton
from jaxvam.search.geometry.trust import Proposal


@pytest.fixture(scope="module")
def data():
    return jaxvam.simulate("VP", n_students=400, class_size=16, seed=2).data


@pytest.fixture(scope="module")
def fit(data):
    return plug_in_fit(data, persistence="VP")


@pytest.mark.parametrize(
    "model",
    [
        {"persistence": "GP"},
        {"persistence": "VP"},
        {"persistence": "rGP", "residual": "intercept", "reml": True},
        {"persistence": "decay", "residual": "ar1", "groups": {"school": "ZP"}},
    ],
    ids=lambda model: model["persistence"],
)
def test_plain_em_rises_to_the_same_maximum(model):
    shape = {name: value for name, value in model.items() if name != "reml"}
    data = jaxvam.simulate(**shape, n_students=400, class_size=16, seed=2).data
    best = plug_in_fit(data, **model)
    em = plug_in_fit(data, **model, method="em", tol=1e-9, max_iter=5000)
    assert em.converged and set(em.history["step"]) == {"start", "em"}
    assert em.history["loglik"].diff().min() > -1e-9
    assert best.loglik - 0.005 < em.loglik < best.loglik + 1e-4
    assert best.n_iter < em.n_iter


def test_plain_em_ascends_with_slopes_and_persistence_multipliers():
    em, _ = fit_and_naive(1, MODELS["slopes-VP"], method="em", max_iter=30)
    assert em.n_iter == 30 and em.history["loglik"].diff().min() > 0


def test_the_accelerated_method_falls_back_on_em(data, fit, monkeypatch):
    def downhill(objective, state):
        score = state.model.score
        return Proposal(-0.1 * score / np.linalg.norm(score), 1.0)

    monkeypatch.setattr(newton, "_propose", downhill)
    history = quiet_plug_in_fit(data, persistence="VP", max_iter=13).history
    assert set(history.loc[history["accepted"], "step"]) == {"start", "em"}
    assert history["loglik"].is_monotonic_increasing
    assert history["loglik"].iloc[0] < history["loglik"].iloc[-1] <= fit.loglik


def test_row_order_and_names_change_nothing(data, fit):
    def backwards(ids):
        return ids.astype(str).str[::-1]

    other = data.sample(frac=1, random_state=0)
    other = other.assign(student=backwards(other["student"]), teacher=backwards(other["teacher"]))
    renamed = other.rename(columns={"student": "pupil", "year": "grade", "y": "math score"})
    again = plug_in_fit(
        renamed, student="pupil", year="grade", score="math score", persistence="VP"
    )
    assert again.loglik == pytest.approx(fit.loglik, abs=1e-8)
    effects = again.teacher_effects.set_index(backwards(again.teacher_effects["teacher"]))
    columns = ["estimate", "std_error"]
    assert_close(
        effects.loc[fit.teacher_effects["teacher"], columns], fit.teacher_effects[columns], 1e-8
    )
    assert_close(again.fitted.loc[data.index].fillna(0), fit.fitted.fillna(0), 1e-8)


@pytest.mark.parametrize(("scale", "origin"), [(1e-6, 0.0), (1e5, 1e9)])
def test_units_of_y_change_nothing(data, fit, scale, origin):
    again = plug_in_fit(data.assign(y=data["y"] * scale + origin), persistence="VP")
    assert again.loglik + fit.n_obs * np.log(scale) == pytest.approx(fit.loglik, abs=2e-5)
    columns = ["estimate", "std_error"]
    assert_close(again.teacher_effects[columns] / scale, fit.teacher_effects[columns], 1e-4)


@pytest.mark.parametrize("method", ["accelerated", "em"])
def test_max_iter_is_not_convergence(data, method):
    with pytest.warns(jaxvam.FitWarning, match="max_iter=2"):
        fit = plug_in_fit(data, persistence="VP", max_iter=2, method=method)
    assert not fit.converged and fit.n_iter == len(fit.history) == 2
    assert "NOT CONVERGED" in fit.summary()


@pytest.mark.parametrize(
    "options", [{"method": "em"}, {"solver": "cholmod"}, {"solver": "cg"}], ids=str
)
def test_no_iteration_retraces(data, options, monkeypatch):
    events = []

    def listen(event, seconds, **_):
        events.append(event)

    quiet_plug_in_fit(data, persistence="VP", max_iter=2, **options)
    # After many other tests, the programs may be due to be dropped just now.
    monkeypatch.setattr("jaxvam.engine.engine.forget_programs_if_crowded", lambda: None)
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        longer = plug_in_fit(data.assign(y=data["y"] ** 3), persistence="VP", **options)
        during_fit = list(events)
        jax.jit(lambda x: x + 1)(1)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert longer.converged and longer.n_iter > 2
    assert during_fit == []
    assert any("trace" in event for event in events)


def test_the_users_jax_settings_are_left_alone():
    program = """
import sys, os, jaxvam
assert "jax" not in sys.modules and "pandas" not in sys.modules
import jax
before, environment = dict(jax.config.values), dict(os.environ)
fit = jaxvam.fit(jaxvam.simulate(n_students=200).data, persistence="CP", solver="cholmod")
assert fit.converged and fit.teacher_effects["estimate"].dtype == "float64"
changed = [name for name, value in before.items() if jax.config.values[name] != value]
assert not changed and dict(os.environ) == environment, changed
assert jax.numpy.ones(1).dtype == "float32"
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


def test_progress_shows_only_on_a_terminal(data, monkeypatch):
    for is_terminal in (False, True):
        stream = io.StringIO()
        stream.isatty = lambda is_terminal=is_terminal: is_terminal
        monkeypatch.setattr(sys, "stderr", stream)
        monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
        plug_in_fit(data, persistence="VP")
        assert ("E-steps" in stream.getvalue()) == is_terminal


def test_several_starts_keep_the_highest(data, fit):
    several = plug_in_fit(data, persistence="VP", n_starts=4, seed=1)
    ends = [loglik for loglik, _, _ in several._record.estimates.starts]
    assert len(set(ends)) == 4 and several.loglik == max(ends)
    assert several.loglik == pytest.approx(fit.loglik, abs=1e-4)
    assert "best of 4 starts" in several.summary()


def test_a_fit_starts_another(data, fit):
    assert plug_in_fit(data, persistence="VP", start=fit).n_iter <= 2
    wider = plug_in_fit(data, start=fit)
    assert wider.history["loglik"].iloc[0] == pytest.approx(fit.loglik, abs=0.1)
    assert wider.loglik == pytest.approx(plug_in_fit(data).loglik, abs=1e-4)
    with pytest.raises(jaxvam.DataError, match="same years.*leave start= out"):
        plug_in_fit(data[data["year"] < 3], start=fit)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"persistence": "gp"}, "'GP', 'rGP'"),
        ({"residual": "banded"}, "'unstructured'"),
        ({"solver": "lu"}, "'dense'"),
        ({"method": "newton"}, "'em'"),
        ({"tol": 0}, "positive"),
        ({"max_iter": 2.5}, "whole number"),
        ({"reml": "no"}, "True or False"),
        ({"groups": ["school"]}, "a persistence model for each column"),
        ({"groups": {"school": "XP"}}, "'ZP'"),
        ({"start": [1.0]}, "takes a fit"),
        ({"device": "tpu"}, "'gpu'"),
    ],
)
def test_bad_options_name_the_remedy(data, options, message):
    with pytest.raises(jaxvam.DataError, match=message):
        plug_in_fit(data, **options)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d.assign(y=1e-60 * d["y"]), {}, "Rescale"),
        (lambda d: d.groupby("year").head(3), {}, "scores beyond the fixed effects"),
        (lambda d: d.assign(x=1.0), {"slopes": "x"}, "'x'"),
        (lambda d: d.assign(school=None), {"groups": {"school": "ZP"}}, "school"),
    ],
)
def test_data_that_cannot_carry_the_model_is_refused(data, change, options, message):
    with pytest.raises(jaxvam.DataError, match=message):
        plug_in_fit(change(data), **options)
