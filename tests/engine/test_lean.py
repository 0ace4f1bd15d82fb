"""A large fit that holds β leaves X out of its E-steps. That is tried here on a small one."""

import subprocess
import sys

import numpy as np
import pytest
from support import assert_close, plug_in_fit

import jaxvam
from jaxvam.em import columns
from jaxvam.engine import planning
from jaxvam.storage.checkpoints import Checkpoint

MODEL = {"grade": "grade", "school": "school", "error": "csem"}


@pytest.fixture(scope="module")
def data():
    layout = {"grades": [3, 4, 5], "n_years": 4, "mobility": 0.1, "lasting": 0.6, "error": 0.35}
    return jaxvam.simulate("VP", n_students=4000, **layout).data


@pytest.fixture(scope="module")
def exact(data):
    return plug_in_fit(data, **MODEL, solver="dense")


@pytest.fixture(scope="module")
def as_if_large():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(planning, "LEAN", 0)
        patch.setattr(columns, "COLUMNS_AT_ONCE", 7)
        yield


@pytest.fixture(scope="module")
def lean(data, as_if_large):
    return plug_in_fit(data, **MODEL, solver="cg")


def assert_same_ratings(fit, exact):
    ours, right = fit.ratings(), exact.ratings()
    assert ((ours["estimate"] - right["estimate"]) / right["std_error"]).abs().max() < 0.02
    assert (ours["std_error"] / right["std_error"] - 1).abs().max() < 0.02


def test_a_lean_e_step_is_the_whole_one_less_its_columns(lean):
    theta, whole = lean._record.estimates.theta, lean._record.engine
    engine = whole.lean().with_columns(theta)
    ours, right = engine.evaluate(theta)[0], whole.evaluate(theta)[0]
    assert ours.posterior.solved.shape[-1] == 1 < right.posterior.solved.shape[-1]
    assert whole.design.n_fixed % columns.COLUMNS_AT_ONCE  # so the last batch overlaps
    assert ours.loglik == pytest.approx(right.loglik, abs=1e-4)
    assert np.abs(ours.posterior.beta_score - right.posterior.beta_score).max() < 1e-4
    assert_close(np.linalg.inv(engine.columns.gram), right.posterior.beta_cov, 1e-4)
    for name in ("mean", "shift", "beta", "beta_cov"):
        assert_close(getattr(engine.given_at(ours), name), getattr(right.given, name), 1e-4)


def test_a_lean_fit_is_the_exact_one(lean, exact):
    assert lean.converged and lean.warnings == exact.warnings
    assert abs(lean.loglik - exact.loglik) < 3 * lean.loglik_error < 10
    assert_same_ratings(lean, exact)
    ours, right = lean.fixed_effects, exact.fixed_effects
    assert ((ours["estimate"] - right["estimate"]) / right["std_error"]).abs().max() < 0.05
    assert (ours["std_error"] / right["std_error"] - 1).abs().max() < 0.02


@pytest.mark.filterwarnings("ignore:refit leaves out")  # the scores that serve only as a past
@pytest.mark.exhaustive
def test_a_lean_refit_is_the_exact_one(lean, exact, data):
    scores = data[["y"]] + np.random.default_rng(0).normal(0, 0.2, (len(data), 1))
    ours, right = lean.refit(scores), exact.refit(scores)
    assert list(ours.loglik) == pytest.approx(list(right.loglik), abs=3 * lean.loglik_error)
    errors = ours.teacher_effects["estimate"] - right.teacher_effects["estimate"]
    assert (errors / right.teacher_effects["std_error"]).abs().max() < 0.02


@pytest.mark.parametrize("was_lean", [True, False])
@pytest.mark.exhaustive
def test_a_lean_fit_resumes_a_checkpoint(lean, exact, data, tmp_path, was_lean):
    write = Checkpoint.write

    def write_then_stop(checkpoint, runs):
        write(checkpoint, runs)
        if len(runs[0].history) == 2:
            raise KeyboardInterrupt

    options = MODEL | {"solver": "cg", "checkpoint": tmp_path / "state"}
    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Checkpoint, "write", write_then_stop)
        patch.setattr(planning, "LEAN", 0 if was_lean else np.inf)
        plug_in_fit(data, **options)
    assert_same_ratings(plug_in_fit(data, **options), exact)


@pytest.mark.exhaustive
def test_a_lean_fit_divides_over_devices(exact, data, tmp_path):
    data.to_csv(tmp_path / "scores.csv", index=False)
    program = f"""
import jax
jax.config.update("jax_num_cpu_devices", 2)
import jaxvam
from jaxvam.engine import planning, survey
planning.LEAN = 0
survey.find_devices = lambda device: jax.devices("cpu")
fit = jaxvam.fit("scores.csv", solver="cg", intervals="plug-in", **{MODEL!r})
assert len(fit._record.engine.devices) == 2
fit.save("fit.jaxvam")
"""
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True)
    assert_same_ratings(jaxvam.load(tmp_path / "fit.jaxvam"), exact)
