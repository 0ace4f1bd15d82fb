"""Integrated intervals, against the posterior that docs/inference.md states, found another way."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import brentq
from support import case, quiet_fit

import jaxvam
from jaxvam.cli import main
from jaxvam.engine import choose, planning
from jaxvam.engine.engine import Engine
from jaxvam.inference.integration import chains, normal, sample

VP = {"persistence": "VP"}
SAMPLED = VP | {"intervals": "integrated"}
FOUND = ["integrated_mean", "integrated_sd", "lower", "upper"]
N_STUDENTS, N_TEACHERS, SEED = 36, 3, 0


def school(seed, deviation):
    """Two years of three classes."""
    rng, students = np.random.default_rng(seed), np.arange(N_STUDENTS)
    rooms = np.array([students % N_TEACHERS, rng.permutation(students) % N_TEACHERS])
    first, second = np.take_along_axis(deviation * rng.normal(size=(2, N_TEACHERS)), rooms, 1)
    noise = rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], N_STUDENTS).T
    return pd.DataFrame(
        {
            "student": np.tile(students, 2),
            "year": np.repeat([1, 2], N_STUDENTS),
            "teacher": (rooms + [[0], [N_TEACHERS]]).ravel(),
            "y": np.concatenate(
                [50 + 10 * (first + noise[0]), 3 * (first / 2 + second + noise[1])]
            ),
        }
    )


def importance_sampled(data, sums, n):
    """`FOUND` for sums of the two means and the six effects, from V in full."""
    rng, y = np.random.default_rng(0), data["y"].to_numpy()
    x, own = np.eye(2)[data["year"] - 1], np.eye(2 * N_TEACHERS)[data["teacher"]]
    later = np.roll(own * x[:, :1], N_STUDENTS, 0)
    deviation = y.reshape(2, -1).std(1)

    # In deviations of the scores: the first teachers' two loadings, the second's, and R's factor.
    prior = stats.norm(0, [0.5 / 2**0.5, 0.5, 0.5 / 2**0.5, 2, 2, 2])
    classes = np.hstack([own, later])
    within = (y - classes @ np.linalg.lstsq(classes, y)[0]).reshape(2, -1) / deviation[:, None]
    root = np.linalg.cholesky(np.cov(within, ddof=4))[np.tril_indices(2)]
    proposal = stats.t(6, [0, 0, 0, *root], [0.5, 0.4, 0.5, *[0.13, 0.19, 0.13] * root[[0, 2, 2]]])
    theta = proposal.rvs((n, 6), rng)
    log_weight = (prior.logpdf(theta) - proposal.logpdf(theta)).sum(1)
    log_weight += np.log(abs(theta[:, [0, 2]])).sum(1)
    theta = theta * deviation[[0, 1, 1, 0, 1, 1]]
    factor = np.insert(theta[:, 3:], 1, 0, axis=1).reshape(n, 2, 2)

    means, variances = np.empty((2, n, len(sums)))
    for part in np.array_split(np.arange(n), 40):
        loading = theta[part][:, [0, 2]].repeat(N_TEACHERS, 1)
        z = own * loading[:, None] + later * theta[part, 1, None, None]
        whole = np.dstack([np.broadcast_to(x, (len(z), *x.shape)), z, np.tile(y, (len(z), 1))])
        white = np.linalg.solve(factor[part], whole.reshape(len(z), 2, -1)).reshape(whole.shape)
        gram = white.mT @ white
        precision, rhs = gram[:, :-1, :-1] + np.diag([0, 0] + [1] * 6), gram[:, :-1, -1:]
        covariance = np.linalg.inv(precision)
        squares = gram[:, -1, -1] - (rhs.mT @ covariance @ rhs).ravel()
        log_weight[part] -= (np.linalg.slogdet(precision)[1] + squares) / 2
        log_weight[part] -= N_STUDENTS * np.linalg.slogdet(factor[part])[1]
        weights = sums * np.insert(loading, [0, 0], 1, axis=1)[:, None]
        means[part] = (weights @ covariance @ rhs)[..., 0]
        variances[part] = (weights @ covariance * weights).sum(-1)
    weight = np.exp(log_weight - log_weight.max())
    weight /= weight.sum()
    assert 1 / (weight @ weight) > 1500

    def described(mean, variance):
        def limit(chance):
            return brentq(
                lambda q: weight @ stats.norm.cdf(q, mean, variance**0.5) - chance, -99, 99
            )

        centre = weight @ mean
        return (
            centre,
            (weight @ (variance + (mean - centre) ** 2)) ** 0.5,
            *map(limit, (0.025, 0.975)),
        )

    return np.array(list(map(described, means.T, variances.T)))


@pytest.fixture(scope="module")
def data():
    """The first year's teachers' variance is estimated as zero."""
    return school(SEED, 0.1)


@pytest.fixture(scope="module")
def fit(data):
    return quiet_fit(data, **VP)


@pytest.mark.parametrize(
    ("seed", "deviation", "solver"),
    [
        (SEED, 0.1, "dense"),
        case(1, 0.4, "dense", usual=False),
        (2, 0.3, "cholmod"),
        case(3, 0.3, "cg", usual=False),
    ],
)
def test_they_are_the_posteriors(seed, deviation, solver):
    if solver == "cholmod":
        pytest.importorskip("sksparse")
    errors = off_the_posterior(seed, deviation, **SAMPLED, solver=solver)
    assert errors[:, :2].max() < 0.1 and errors[:, 2:].max() < 0.3


@pytest.mark.parametrize(("seed", "deviation"), [(SEED, 0.1), (2, 0.3), case(1, 0.4, usual=False)])
def test_the_default_is_near_it_even_with_three_teachers(seed, deviation):
    """docs/inference.md states these bounds."""
    errors = off_the_posterior(seed, deviation, **VP)
    assert errors[:, :2].max() < 0.2 and errors[:, 2:].max() < 0.5


def test_the_default_compiles_nothing_more_and_keeps_to_its_budget(monkeypatch):
    data, compiled, calls = school(5, 0.2), [], []

    def listen(event, seconds, fun_name="", **_):
        compiled.extend([fun_name] * event.endswith("backend_compile_duration"))

    def counted(engine, function, split, wholes, *more):
        calls.extend([function.__name__] * len(wholes))
        return run_each(engine, function, split, wholes, *more)

    run_each = Engine.run_each
    monkeypatch.setattr(Engine, "run_each", counted)
    quiet_fit(data, **VP, intervals="plug-in")
    n_plain = calls.count("e_step")
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        fit = quiet_fit(data, **VP)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    added = calls.count("e_step") - 2 * n_plain
    assert fit.intervals == "integrated" and compiled == []
    assert fit.plan.draws < added <= fit.plan.draws + normal.MOST_STEPS + 1


def test_the_centre_allows_for_the_means_as_reml_does():
    data = jaxvam.simulate("ZP", n_students=100, grades=[3, 4], seed=3).data
    widths = [
        quiet_fit(data, grade="grade", persistence="ZP", reml=reml).teacher_effects["integrated_sd"]
        for reml in (False, True)
    ]
    np.testing.assert_allclose(*widths, rtol=0.03)


def off_the_posterior(seed, deviation, **options):
    """In its deviations."""
    data = school(seed, deviation)
    fit = quiet_fit(data, **options)
    sums = np.vstack([np.eye(8), [1, -1, 0, 0, 0, 0, 0, 0], [0, 0, 0, 0, 0, 1, -1, 0]])
    tables = [fit.fixed_effects, fit.teacher_effects, fit.contrast([1, -1])]
    found = np.vstack([*(table[FOUND] for table in tables), fit.difference(3, 4)[FOUND]])
    expected = importance_sampled(data, sums, 200_000 if deviation > 0.3 else 40_000)
    return np.abs(found - expected) / expected[:, 1:2]


def test_the_rest_is_maximum_likelihood(data, fit):
    plug_in = quiet_fit(data, **VP, intervals="plug-in")
    assert (fit.intervals, plug_in.intervals) == ("integrated", "plug-in")
    assert fit.loglik == plug_in.loglik and fit.warnings == plug_in.warnings
    for name in ("teacher_effects", "fixed_effects"):
        ours, theirs = getattr(fit, name), getattr(plug_in, name)
        assert list(ours) == [*theirs, *FOUND[:2]]
        assert ours.drop(columns=FOUND).equals(theirs.drop(columns=FOUND[2:]))
        np.testing.assert_allclose(
            theirs.eval("upper - lower"), 3.919928 * theirs["std_error"], 1e-6
        )
    widths = [each.teacher_effects.eval("upper - lower") for each in (plug_in, fit)]
    assert widths[0].min() < 1e-3 and widths[1].min() > 1
    assert "may be too narrow" in plug_in.summary() and "too narrow" not in fit.summary()


def test_they_are_seeded_and_free_of_units(data, fit):
    effects = fit.teacher_effects
    assert quiet_fit(data, **VP).teacher_effects.equals(effects)
    assert not quiet_fit(data, **VP, seed=1).teacher_effects["lower"].equals(effects["lower"])
    unit = {1: 1e-4, 2: 1e3}
    scaled = quiet_fit(data.assign(y=7 + data["y"] * data["year"].map(unit)), **VP)
    back = scaled.teacher_effects[FOUND].div(effects["year"].map(unit), axis=0)
    assert (back - effects[FOUND]).div(effects["integrated_sd"], axis=0).abs().max(axis=None) < 0.3


def test_a_saved_fit_keeps_them(fit, tmp_path):
    fit.save(tmp_path / "fit")
    loaded = jaxvam.load(tmp_path / "fit")
    assert loaded.intervals == "integrated" and loaded.summary() == fit.summary()
    assert loaded.teacher_effects.equals(fit.teacher_effects)
    pd.testing.assert_series_equal(loaded.difference(0, 1), fit.difference(0, 1))


def test_the_command_says_which_it_used(data, fit, tmp_path, capsys):
    data.to_csv(tmp_path / "scores.csv")
    for flags, kind in (([], "integrated"), (["--intervals", "plug-in"], "plug-in")):
        out = tmp_path / kind
        words = ["fit", tmp_path / "scores.csv", "--persistence", "VP", "--no-cache", "--out", out]
        assert main([*map(str, words), *flags]) == 0
        assert json.loads((out / "summary.json").read_text())["intervals"] == kind
        assert kind in capsys.readouterr().out.partition("Intervals")[2].splitlines()[0]
        assert kind in (out / "report.html").read_text()
    written = pd.read_csv(tmp_path / "integrated" / "teacher_effects.csv")
    np.testing.assert_allclose(written[FOUND], fit.teacher_effects[FOUND], atol=0.5)


def test_the_command_keeps_the_fit_if_sampling_is_interrupted(
    data, fit, tmp_path, monkeypatch, capsys
):
    def interrupt(*given):
        raise KeyboardInterrupt

    data.to_csv(tmp_path / "scores.csv")
    words = ["fit", str(tmp_path / "scores.csv"), "--persistence=VP", "--intervals=integrated"]
    words += ["--no-cache", "--out", str(out := tmp_path / "out")]
    with monkeypatch.context() as patch:
        patch.setattr(chains.Chains, "warm_up", interrupt)
        assert main(words) == 130
    assert "Log-likelihood" in capsys.readouterr().out and (out / "report.html").exists()
    kept = jaxvam.load(out / "fit.jaxvam")
    assert kept.intervals == "plug-in" and kept.loglik == pytest.approx(fit.loglik)
    assert main(words) == 0
    summary = json.loads((out / "summary.json").read_text())
    assert summary["intervals"] == jaxvam.load(out / "fit.jaxvam").intervals == "integrated"
    assert sorted(summary["files"]) == sorted(path.name for path in out.iterdir())
    assert "integrated_sd" in pd.read_csv(out / "ratings.csv")


def test_groups_slopes_and_subjects_get_them_too():
    model = {"persistence": "ZP", "groups": {"school": "ZP"}, "slopes": "x"}
    rows = jaxvam.simulate(**model, subjects=["a", "b"], n_students=120, n_years=1, class_size=10)
    fit = quiet_fit(rows.data, **model, subject="subject")
    for table in (fit.teacher_effects, fit.teacher_slopes, fit.group_effects["school"]):
        assert table["integrated_mean"].between(table["lower"], table["upper"]).all()
        assert table.eval("abs(integrated_mean - estimate) < 1.5 * integrated_sd").all()
        assert table.eval("3 < (upper - lower) / integrated_sd < 5").all()


def test_auto_leaves_a_well_known_variance_alone():
    fit = jaxvam.fit(jaxvam.simulate("CP", n_students=1500).data, persistence="CP")
    assert fit.intervals == "plug-in" and "too narrow" not in fit.summary()


def test_data_too_large_to_integrate_is_told_so(data, monkeypatch):
    monkeypatch.setattr(choose, "TOO_LARGE_TO_COMPARE", 0)
    monkeypatch.setattr(planning, "MOST_COUNTED", 0)
    with pytest.raises(jaxvam.DataError, match="too large.*intervals='auto'"):
        jaxvam.fit(data, **VP, intervals="integrated")
    assert "may be too narrow" in quiet_fit(data, **VP).summary()


def test_chains_that_stick_draw_a_warning(data, fit, monkeypatch):
    monkeypatch.setattr(chains, "ACCEPTANCE", -2)  # so the steps grow until none is taken
    monkeypatch.setattr(sample, "MOST_MOVES", sample.FIRST_LOOK)
    (warning,) = set(quiet_fit(data, **SAMPLED).warnings) - set(fit.warnings)
    assert "poor sample" in warning


@pytest.mark.parametrize("options", [VP, SAMPLED])
def test_a_sampler_that_breaks_down_does_not_cost_the_fit(options, data, fit, monkeypatch):
    monkeypatch.setattr(normal, "_expand", lambda *given: None)
    monkeypatch.setattr(chains.Chains, "warm_up", lambda *given: np.linalg.cholesky([[-1.0]]))
    broken = quiet_fit(data, **options)
    assert (broken.intervals, broken.loglik) == ("plug-in", fit.loglik)
    assert "could not be sampled" in broken.warnings[-1]


def test_copied_scores_are_not_integrated_in_silence(data):
    copied = data.assign(y=np.tile(data["y"].head(N_STUDENTS), 2))
    assert quiet_fit(copied, **VP).intervals == "plug-in"
    insisted = quiet_fit(copied, **VP, intervals="integrated")
    assert any("poor sample" in text or "not be sampled" in text for text in insisted.warnings)
