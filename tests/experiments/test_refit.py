"""`simulate` against the naive V, and `refit` and the bootstrap against single fits."""

import numpy as np
import pandas as pd
import pytest
from support import case, named_parameters, plug_in_fit, quiet_plug_in_fit

import jaxvam
from jaxvam.engine import batches
from jaxvam.inference import refitting
from jaxvam.simulation.truth import CURRENT_SD

FORMULA = "y ~ 0 + C(year) + x"


@pytest.fixture(scope="module")
def data():
    """Shuffled, with labels of its own and some scores missing."""
    rows = jaxvam.simulate("VP", n_students=160, class_size=10, seed=3).data
    rng = np.random.default_rng(0)
    rows = rows.assign(x=rng.normal(size=len(rows)), y=rows["y"].mask(rng.random(len(rows)) < 0.1))
    return rows.rename(index="row {}".format).sample(frac=1, random_state=0)


@pytest.fixture(scope="module")
def fit(data):
    return plug_in_fit(data, FORMULA, persistence="VP")


def test_draws_are_seeded_and_stand_in_the_inputs_rows(data, fit):
    scores = fit.simulate(3, seed=1)
    assert scores.index.equals(data.index) and list(scores) == [0, 1, 2]
    assert (scores.isna().to_numpy() == data[["y"]].isna().to_numpy()).all()
    assert scores.iloc[:, :2].equals(fit.simulate(2, seed=1))
    assert not np.isin(scores.dropna(), fit.simulate(3)).any()
    with pytest.raises(jaxvam.DataError, match="n=0"):
        fit.simulate(0)


def test_draws_have_the_models_mean_and_covariance(data, fit):
    scored = data.dropna(subset="y")
    year, links = scored["year"].to_numpy(), data.pivot(index="student", columns="year")["teacher"]
    student, residual = scored["student"].to_numpy(), fit.residual_cov
    v = (student[:, None] == student) * residual.loc[year, year].to_numpy()
    for taught, covariance in fit.teacher_cov.items():
        teacher = links.loc[student, taught].to_numpy()
        shared = covariance.reindex(index=year, columns=year, fill_value=0).to_numpy()
        v += (teacher[:, None] == teacher) * shared
    mean = scored["y"] - fit.residuals["marginal"].dropna()
    draws = fit.simulate(4000).dropna().sub(mean, axis=0).to_numpy()
    white = np.linalg.solve(np.linalg.cholesky(v), draws)
    assert np.abs(white.mean(1)).max() < 4.5 / np.sqrt(4000)
    assert np.abs(white @ white.T / 4000 - np.eye(len(v))).max() < 6.5 / np.sqrt(4000)
    # Each teacher's part is too small to show in one entry.
    strongest = np.linalg.eigh(v)[1][:, -40:]
    seen = ((strongest.T @ draws) ** 2).mean()
    assert seen == pytest.approx(np.trace(strongest.T @ v @ strongest) / 40, rel=0.02)


@pytest.mark.parametrize("is_batched", [True, False])
def test_refits_are_the_single_fits(data, fit, monkeypatch, is_batched):
    if is_batched:
        monkeypatch.setattr(refitting, "search", lambda *_, **__: pytest.fail("searched alone"))
    else:
        monkeypatch.setattr(batches, "TINY", 0)
    scores = fit.simulate(3).set_axis(["a", "b", "c"], axis=1)
    refits = fit.refit(scores.iloc[::-1])
    assert refits.converged.all() and refits.failures.empty and len(refits) == 3
    n_compared = 0
    for name in scores:
        single = quiet_plug_in_fit(data.assign(y=scores[name]), FORMULA, persistence="VP")
        assert refits.loglik[name] == pytest.approx(single.loglik, abs=1e-4)
        for ours, theirs in (
            (refits.fixed_effects.loc[name], single.fixed_effects),
            (refits.teacher_effects.loc[name], single.teacher_effects),
        ):
            for column in ("estimate", "std_error"):
                np.testing.assert_allclose(ours[column], theirs[column], atol=2e-3)
        assert ours["teacher"].tolist() == theirs["teacher"].tolist()
        parameters, expected = refits.variance_parameters.loc[name], named_parameters(single)
        if not single.warnings:  # an α that the data cannot bound has no one value
            assert parameters.to_dict() == pytest.approx(expected, abs=0.01)
            n_compared += 1
    assert n_compared


def test_a_failure_is_marked_and_spoils_no_other(data, fit):
    good = fit.simulate(2)
    first = data["student"].map(data[data["year"] == 1].set_index("student")["y"])
    scores = good.assign(
        gap=good[0].mask(data["year"] == 2),
        flat=good[0] * 0 + 7,
        copied=good[0].where(data["year"] == 3, first.fillna(0)).where(data["y"].notna()),
        scaled=1000 * good[1],
    )
    with pytest.warns(jaxvam.FitWarning, match="3 of 6 refits failed.*'gap': It lacks a finite"):
        refits = fit.refit(scores)
    assert refits.failures.index.tolist() == ["gap", "flat", "copied"]
    assert "do not vary" in refits.failures["flat"] and "singular" in refits.failures["copied"]
    assert refits.loglik.isna().tolist() == (~refits.converged).tolist()
    assert refits.teacher_effects.loc["copied", "estimate"].isna().all()
    assert refits.loglik[[0, 1]].tolist() == pytest.approx(fit.refit(good).loglik.tolist())
    rescaled = refits.loglik[1] - fit.n_obs * np.log(1000)
    assert refits.loglik["scaled"] == pytest.approx(rescaled, abs=1e-3)


def test_the_fits_own_scores_give_the_fit_even_when_loaded(data, fit, tmp_path, capsys):
    fit.save(tmp_path / "fit")
    loaded = jaxvam.load(tmp_path / "fit")
    assert loaded.simulate(1).equals(fit.simulate(1))
    for scores in (data["y"], data["y"].to_numpy(), data[["y"]].astype("Float64")):
        assert loaded.refit(scores, progress=True).loglik.item() == pytest.approx(fit.loglik)
    assert "refitting" in capsys.readouterr().err
    with pytest.warns(jaxvam.FitWarning, match="leaves out the values in .* rows"):
        assert fit.refit(data["y"].fillna(9)).loglik.item() == pytest.approx(fit.loglik)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda data: data[["y"]].head(9), "the 480 rows of the fit's data"),
        (lambda data: data[["y"]].reset_index(drop=True), "row labels"),
        (lambda data: data[["y", "teacher"]], "'teacher' does not hold numbers"),
        (lambda data: data[["y", "y"]], "a name of its own"),
        (lambda data: data[[]], "one or more columns"),
        (lambda data: "scores.csv", "takes a frame"),
    ],
)
def test_scores_that_do_not_suit_are_refused(data, fit, change, message):
    with pytest.raises(jaxvam.DataError, match=message):
        fit.refit(change(data))


@pytest.mark.parametrize(
    "model",
    [
        case({"persistence": "CP", "residual": "intercept", "reml": True}),
        case({"persistence": "decay", "residual": "ar1"}, usual=False),
        case({"persistence": "GP", "groups": {"school": "ZP"}}, usual=False),
    ],
    ids=["CP", "decay", "GP"],
)
def test_refits_of_a_district(model):
    keys = {"subject": "subject", "grade": "grade"}
    rows = jaxvam.simulate(
        "VP", grades=[3, 4], subjects=["math", "reading"], n_students=60, class_size=10, n_years=2
    ).data
    rows["school"] = pd.factorize(rows["student"])[0] % 5
    fit = quiet_plug_in_fit(rows, **keys, **model)
    scores = fit.simulate(2)
    refits, single = fit.refit(scores), quiet_plug_in_fit(rows.assign(y=scores[1]), **keys, **model)
    assert refits.loglik[1] == pytest.approx(single.loglik, abs=1e-3)
    for name, table in ({"teacher": single.teacher_effects} | single.group_effects).items():
        ours = ({"teacher": refits.teacher_effects} | refits.group_effects)[name].loc[1]
        np.testing.assert_allclose(ours["estimate"], table["estimate"], atol=5e-3)


def test_a_batch_fits_in_memory(fit, monkeypatch):
    engine = fit._record.engine
    monkeypatch.setattr(batches, "available_memory", lambda device: 13 * engine.cost.memory)
    assert batches.count_searches(engine) == 3


@pytest.mark.exhaustive
def test_the_bootstrap_counts_draws_beyond_the_statistic(data, fit):
    """The larger fit has its rows in another order, and its students under other codes."""
    other = data.iloc[::-1].assign(student=data["student"].astype(str))
    large = quiet_plug_in_fit(other, FORMULA, persistence="GP")
    comparison = jaxvam.compare(fit, large, bootstrap=39, seed=2)
    (test,) = comparison.tests.itertuples()
    scores = fit.simulate(39, seed=2)
    drawn = 2 * (large.refit(scores).loglik - fit.refit(scores).loglik)
    assert drawn.min() > -1e-3 and test.n_bootstrap == 39
    assert test.bootstrap_p_value == (1 + (drawn >= test.statistic - 1e-3).sum()) / 40
    assert "bootstrap_p_value" in repr(comparison)
    assert "bootstrap_p_value" not in jaxvam.compare(fit, large).tests


def test_a_bootstrap_that_cannot_apply_says_so(fit):
    with pytest.warns(jaxvam.FitWarning, match="no model is nested"):
        jaxvam.compare(fit, fit, bootstrap=9)
    with pytest.warns(jaxvam.FitWarning, match="seed= has no effect"):
        jaxvam.compare(fit, fit, seed=1)
    with pytest.raises(jaxvam.DataError, match="bootstrap=-1"):
        jaxvam.compare(fit, fit, bootstrap=-1)


def test_a_bootstrap_names_the_draws_that_it_loses(data, fit):
    stopped = quiet_plug_in_fit(data, FORMULA, persistence="GP", max_iter=2)
    with pytest.warns(jaxvam.FitWarning, match="leaves out 3 of 3 draws"):
        tests = jaxvam.compare(fit, stopped, bootstrap=3).tests
    assert tests["bootstrap_p_value"].isna().all()


@pytest.mark.exhaustive
def test_a_refit_does_not_stop_in_a_flat_valley():
    """With weak effects, these scores have a nearly level ridge 0.04 below their maximum."""
    layout = {"n_students": 550, "class_size": 22}
    usual = jaxvam.simulate(**layout).teacher_cov
    first = jaxvam.simulate(
        **layout,
        teacher_cov={year: table * (0.1 / CURRENT_SD) ** 2 for year, table in usual.items()},
        residual_cov=0.99 * np.where(np.eye(3), 1, 0.74),
    )
    data = first.redraw(150_137).data
    found = quiet_plug_in_fit(first.data).refit(data["y"]).loglik.item()
    assert found == pytest.approx(quiet_plug_in_fit(data).loglik, abs=0.002)


@pytest.mark.parametrize(
    "options",
    [
        {"standardize": "z"},
        {"standardize": "nce"},
        {"formula": "np.log(y) ~ 0 + C(year)"},
        {"standardize": "z", "prior": 1},
    ],
)
@pytest.mark.filterwarnings("ignore:refit leaves out")
def test_scores_as_the_data_has_them_are_put_on_the_fits_scale(options):
    data = jaxvam.simulate("ZP", n_students=300).data
    data["y"] = 500 + 50 * data["y"]
    fit = plug_in_fit(data, persistence="ZP", **options)
    assert fit.refit(data["y"]).loglik["y"] == pytest.approx(fit.loglik, abs=1e-3)
    draws = fit.simulate(2)
    np.testing.assert_allclose(fit.refit(draws.to_numpy()).loglik, fit.refit(draws).loglik)
    assert (fit.refit(3 * draws).loglik < fit.refit(draws).loglik - 300).all()


def test_a_gain_cannot_be_made_from_one_column():
    data = jaxvam.simulate("ZP", n_students=300).data.assign(before=500.0)
    data["y"] += data["before"]
    fit = plug_in_fit(data, "y - before ~ 0 + C(year)", persistence="ZP")
    with pytest.warns(jaxvam.FitWarning, match="do not look like the fit's"):
        fit.refit(data["y"])
