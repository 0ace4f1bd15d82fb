"""The district model against the dense textbook formulas, on a small and awkward district."""

import dataclasses
import functools

import numpy as np
import pandas as pd
import pytest
from naive import Naive, named, random_district
from support import assert_close, case, named_parameters, quiet_plug_in_fit

import jaxvam
from jaxvam.engine.derivatives import score_changes
from jaxvam.engine.engine import Engine
from jaxvam.model import pairs
from jaxvam.options.fitting import RunOptions
from jaxvam.search.geometry.chart import chart_at
from jaxvam.search.geometry.scales import Scales

pytestmark = pytest.mark.slow

FORMULA = "y ~ 0 + C(year):C(grade):C(subject) + x"  # the first factor varies fastest
INDEPENDENT = {"across_subjects": "independent"}
AS_ANY = {"lasting": True, "baseline": "teacher"}
SLOPE = {"slopes": ("x",)}
# Between them: every persistence and residual model, ML and REML, and each extension.
MODELS = {
    "GP": {"persistence": "GP"},
    "VP": {"persistence": "VP", "residual": "toeplitz", "reml": True, "groups": {"school": "ZP"}},
    "VP-independent": {"persistence": "VP", "residual": "intercept", **INDEPENDENT},
    "rGP-slopes": {"persistence": "rGP", "residual": "compound", **SLOPE},
    "decay-slopes": {"persistence": "decay", "residual": "ar1", "reml": True, **SLOPE},
    "CP-recurring": {"persistence": "CP", "residual": "growth", "recurring": True},
    "GP-recurring": {"persistence": "GP", "residual": "diagonal", "recurring": True, **INDEPENDENT},
    "ZP": {"persistence": "ZP", "groups": {"school": "VP"}, **SLOPE},
    "VP-lasting": {"persistence": "VP", **AS_ANY, "groups": {"school": "ZP"}, **SLOPE},
    "GP-lasting": {"persistence": "GP", "residual": "ar1", **AS_ANY, **INDEPENDENT},
    "rGP-lasting": {"persistence": "rGP", "residual": "diagonal", **AS_ANY},
    "decay-lasting": {
        "persistence": "decay",
        "residual": "diagonal",
        **AS_ANY,
        "reml": True,
    },
    "VP-intake": {"persistence": "VP", "residual": "intercept", "lasting": True, **INDEPENDENT},
    "GP-intake": {"persistence": "GP", "residual": "diagonal", "baseline": "intake", **INDEPENDENT},
    "VP-error": {"persistence": "VP", "error": "csem", "reml": True},
    "ar1": {"persistence": "ar1", "residual": "compound", **SLOPE},
    "ar1-lasting": {"persistence": "ar1", "residual": "diagonal", **AS_ANY, "reml": True},
}


@functools.cache
def fitted(model, solver="dense", **options):
    data, links = random_district(0)
    data["csem"] = 0.2 + 0.2 * abs(data["x"])
    model = MODELS[model] | {"subject": "subject", "grade": "grade"}
    options = {"max_iter": 2, "accept": "out-of-steps"} | options
    fit = quiet_plug_in_fit(data, FORMULA, links=links, solver=solver, **model, **options)
    return fit, Naive(data, links, **model)


def assert_effects_match(fit, naive, grouping, relative):
    place, estimate, covariance = naive.effects(named_parameters(fit), grouping)
    table = fit.teacher_effects if grouping == "teacher" else fit.group_effects[grouping]
    model = {"teacher": naive.persistence, **naive.groups}[grouping]
    recurs = naive.recurring and grouping == "teacher"

    def key(row, label):
        unit = getattr(row, grouping)
        return (unit, None, label) if recurs else ((unit, row.year), row.grade, label)

    order = []
    for row in table.itertuples():
        lags = (
            range(row.years_since, 0, -1)
            if model == "rGP" and row.years_since
            else [row.years_since]
        )
        keys = (key(row, (row.subject, lag + (0 if recurs else row.grade))) for lag in lags)
        order.append(place[next(each for each in keys if each in place)])
    found = table[["estimate", "std_error"]].to_numpy()
    if naive.slopes and grouping == "teacher":
        slopes = fit.teacher_slopes
        order += [place[key(row, (row.subject, row.covariate))] for row in slopes.itertuples()]
        found = np.vstack([found, slopes[["estimate", "std_error"]]])
    # A row whose own scores are missing may rest on a covariance that the layout never shows.
    is_shown = np.append(table["n_scored"] > 0, np.ones(len(found) - len(table), bool))
    assert len(set(order)) == len(order) and is_shown.mean() > 0.7
    assert_close(found[is_shown, 0], estimate[order][is_shown], min(relative, 1e-6))
    assert_close(found[is_shown, 1], np.sqrt(np.diag(covariance))[order][is_shown], relative)


def naive_slopes(fit, naive, theta, directions):
    steps = (named_parameters(fit, theta + 1e-20j * direction) for direction in directions)
    return np.array([naive.loglik(parameters).imag for parameters in steps]) / 1e-20


def some_directions(fit, count):
    engine = fit._record.engine
    every = chart_at(fit._record.estimates.theta, Scales(engine.design)).directions
    return np.random.default_rng(0).normal(size=(count, len(every))) @ every, every


@pytest.mark.parametrize(
    ("model", "solver"),
    [
        case(
            m,
            s,
            usual=m in ("VP", "VP-error")
            or (s == "dense" and m not in ("rGP-lasting", "decay-lasting")),
        )
        for m in MODELS
        for s in ("dense", "cholmod")
    ],
)
def test_likelihood_score_and_effects(model, solver):
    fit, naive = fitted(model, solver)
    parameters, theta = named_parameters(fit), fit._record.estimates.theta
    assert fit.loglik == pytest.approx(naive.loglik(parameters), abs=1e-8)
    n = naive.x.shape[1]
    assert fit.n_parameters == n + len(parameters)
    beta, beta_cov = naive.predict(parameters, np.eye(n), np.zeros((n, len(naive.y))), 0)
    order = np.roll(np.arange(n), 1)  # formulaic puts x first
    assert_close(fit.fixed_effects["estimate"], beta[order], 1e-9)
    assert_close(fit.fixed_effects["std_error"], np.sqrt(np.diag(beta_cov))[order], 1e-9)
    assert_close(fit.residual_cov.fillna(0), naive.residual_cov(parameters, np), 1e-12)
    for grouping in ["teacher", *naive.groups]:
        assert_effects_match(fit, naive, grouping, 1e-8)
    directions, every = some_directions(fit, 3)
    point, workspace = fit._record.engine.evaluate(theta)
    assert_close(directions @ point.score, naive_slopes(fit, naive, theta, directions), 1e-8)

    def covariance(theta):
        return naive.covariance(named_parameters(fit, theta))

    inverse, x = np.linalg.inv(covariance(theta)), naive.x
    projector = inverse - inverse @ x @ np.linalg.solve(x.T @ inverse @ x, x.T @ inverse)
    changes = [covariance(theta + 1e-30j * direction).imag * 1e30 for direction in directions]
    columns, weights = np.array(changes) @ projector @ naive.y, directions @ np.linalg.pinv(every)
    average = np.asarray(fit._record.engine.average_information(point, workspace, every).matrix)
    assert_close(weights @ average @ weights.T, columns @ projector @ columns.T / 2, 1e-8)


@pytest.mark.filterwarnings("ignore:Ratings pool tests")
@pytest.mark.parametrize(
    ("model", "solver"),
    [
        *(
            case(m, "dense", usual=m in ("GP-lasting", "VP-lasting", "CP-recurring", "VP-intake"))
            for m in MODELS
        ),
        *(case(m, "cholmod", usual=m == "VP") for m in MODELS),
    ],
)
def test_ratings(model, solver):
    fit, naive = fitted(model, solver)
    requests = [(["teacher"], {}, None), (["year", "teacher", "grade"], {}, None)]
    chosen = {"years": [2019, 2022], "subjects": "math"}
    requests.append((["subject", "grade"], chosen, "year != 2021 and subject == 'math'"))
    requests += [(["school", "teacher"], {}, None)] * bool(naive.groups)
    for by, wanted, kept in requests:
        found, expected = fit.ratings(by, **wanted), naive.ratings(named_parameters(fit), by, kept)
        pd.testing.assert_frame_equal(
            found[expected.columns].dropna().reset_index(drop=True),
            expected,
            check_dtype=False,
            rtol=1e-7,
        )


@pytest.mark.parametrize(
    "model", [case(m, usual=m[:2] in ("VP", "GP")) for m in MODELS if "last" in m]
)
def test_forecasts_and_covariances_with_a_lasting_part(model):
    fit, naive = fitted(model)
    p, forecast = named_parameters(fit), fit.forecast()
    place, estimate, covariance = naive.effects(p)
    taught = naive.links.merge(naive.data)

    def variance(component, subject, at, tag=""):
        return p.get(named(component, (subject, at), (subject, at), tag=tag))

    def mean_own(subject):
        units = taught[taught["subject"] == subject].drop_duplicates(["teacher", "year", "grade"])
        return units["grade"].map(lambda g: variance("teacher", subject, g, f"[{g}]")).mean()

    assert len(forecast) == len(taught.groupby(["teacher", "subject"]))
    for row in forecast.itertuples():
        n = place[row.teacher, None, (row.subject, 0)]
        own = taught[(taught["teacher"] == row.teacher) & (taught["subject"] == row.subject)]
        grade = own[own["year"] == own["year"].max()].groupby("grade")["weight"].sum().idxmax()
        new = variance("teacher", row.subject, grade, f"[{grade}]") or mean_own(row.subject)
        assert (row.estimate, row.std_error**2) == pytest.approx(
            (estimate[n], covariance[n, n] + new)
        )
    for subject, share in fit.lasting_share.items():
        lasting = variance("lasting", subject, 0)
        assert share == pytest.approx(lasting / (lasting + mean_own(subject)))
    whole = variance("lasting", "math", 0) + variance("teacher", "math", 4, "[4]")
    assert fit.teacher_cov[4].loc[("math", 4), ("math", 4)] == pytest.approx(whole)
    if naive.persistence == "VP":
        alpha = fit.persistence.query("subject == 'math' and grade == 4 and years_since == 2")[
            "alpha"
        ]
        assert alpha.item() == pytest.approx(p["persistence[4](math 6, math 4)"])


@pytest.mark.parametrize("model", [case(m, usual=m in ("GP", "CP-recurring")) for m in MODELS])
def test_every_counted_parameter_moves_v(model):
    """That those not counted do not is shown above: the naive likelihood never sees them."""
    fit, naive = fitted(model)
    parameters = named_parameters(fit)
    for name in list(parameters)[:: max(1, len(parameters) // 25)]:
        assert naive.covariance(parameters | {name: parameters[name] + 1e-20j}).imag.any(), name


@pytest.mark.parametrize(("model", "solver"), [("VP", "cholmod"), case("GP", "dense", usual=False)])
def test_the_information_is_the_derivative_of_the_naive_score(model, solver):
    fit, naive = fitted(model, solver)
    theta, (directions, _) = fit._record.estimates.theta, some_directions(fit, 2)
    differences = [
        naive_slopes(fit, naive, theta + 1e-6 * step, directions)
        - naive_slopes(fit, naive, theta - 1e-6 * step, directions)
        for step in directions
    ]
    found = score_changes(fit._record.engine, theta, directions)[0] @ directions.T
    assert_close(found, np.array(differences) / 2e-6, 1e-6)


@pytest.mark.parametrize("model", [case(m, usual=m in ("VP", "VP-error")) for m in MODELS])
def test_cg_agrees_within_its_monte_carlo_error(model):
    fit, naive = fitted(model, "cg", probes=512)
    expected = naive.loglik(named_parameters(fit))
    assert (
        fit.loglik == pytest.approx(expected, abs=4 * fit.loglik_error) and fit.loglik_error < 0.05
    )
    assert_effects_match(fit, naive, "teacher", 0.02)


@pytest.mark.parametrize("model", [case(m, usual=m in ("VP", "ZP")) for m in MODELS])
def test_plain_em_ascends(model):
    fit, naive = fitted(model, method="em", max_iter=5)
    assert fit.n_iter == 5 and fit.history["loglik"].diff().min() > 0
    beta = fit.fixed_effects["estimate"].to_numpy()
    beta = None if naive.reml else np.roll(beta, -1)
    assert fit.loglik == pytest.approx(naive.loglik(named_parameters(fit), beta), abs=1e-8)


@pytest.mark.parametrize("solver", ["dense", "cholmod", "cg"])
def test_bands_of_blocks_change_nothing(solver, monkeypatch):
    fit = fitted("GP")[0]
    design, theta = fit._record.engine.design, fit._record.estimates.theta
    options = RunOptions(solver=solver, probes=8)
    padded = Engine(design, options)
    monkeypatch.setattr(pairs, "SMALL", 0)
    banded = Engine(design, options)
    assert len(padded.problem.bands) == 1 and len(banded.problem.bands) > 2
    assert pairs.count_pairs(design).n_padded < 1.5 * pairs.count_pairs(design).n_nonzero + (
        len(design.units.sizes) * design.structure.width**2
    )
    expected, found = (engine.evaluate(theta)[0] for engine in (padded, banded))
    assert found.loglik == pytest.approx(expected.loglik, abs=1e-8)
    assert_close(found.score, expected.score, 1e-8)
    if solver == "cholmod":
        changes = (score_changes(e, theta, some_directions(fit, 2)[0])[0] for e in (padded, banded))
        assert_close(*changes, 1e-9)


@pytest.mark.parametrize("model", ["VP", "CP-recurring", "rGP-slopes", "VP-lasting"])
def test_predictions_and_residuals(model):
    fit, naive = fitted(model)
    parameters, data = named_parameters(fit), naive.data
    data = data[
        [test in naive.tests for test in data[["topic", "stage", "year"]].itertuples(index=False)]
    ]
    unseen = data["y"].isna().to_numpy()
    new = data[unseen]
    predicted = fit.predict(new, links=naive.links.merge(new[["student", "year", "subject"]]))
    joint = naive.covariance(parameters, rows=data)
    estimate, covariance = naive.predict(
        parameters, naive.covariates(new), joint[unseen][:, ~unseen], joint[unseen][:, unseen]
    )
    assert predicted[["student", "grade", "subject"]].equals(new[["student", "grade", "subject"]])
    assert_close(predicted["estimate"], estimate, 1e-9)
    assert_close(predicted["score_std_error"], np.sqrt(np.diag(covariance)), 1e-8)

    found = fit.residuals.loc[naive.rows.index]
    weighed = np.linalg.solve(naive.covariance(parameters), found["marginal"])
    of_noise = {k: v for k, v in parameters.items() if k.startswith(("residual", "correlation"))}
    noise = naive.covariance(dict.fromkeys(parameters, 0.0) | of_noise)
    assert_close(found["conditional"], noise @ weighed, 1e-8)
    assert (found["scaled"] ** 2).sum() == pytest.approx(weighed @ noise @ weighed)


def test_an_untested_subject_and_grade_gets_no_prediction():
    fit, naive = fitted("VP")
    new = naive.data.query("subject == 'science' and grade == 4").head(2)
    with pytest.warns(jaxvam.FitWarning, match="no prediction"):
        predicted = fit.predict(new, links=naive.links.merge(new[["student", "year", "subject"]]))
    assert predicted["estimate"].isna().all()


def test_difference_takes_a_subject_and_a_grade():
    fit, naive = fitted("VP")
    place, estimate, covariance = naive.effects(named_parameters(fit))
    weights = np.zeros(len(place))
    weights[[place[("a0", 2021), 3, ("math", 3)], place[("a1", 2021), 4, ("math", 4)]]] = 1, -1
    found = fit.difference("a0", ("a1", 2021, "4th"), 2021, grade=3, subject="math")
    assert found["estimate"] == pytest.approx(weights @ estimate)
    assert found["std_error"] == pytest.approx(np.sqrt(weights @ covariance @ weights))
    with pytest.raises(jaxvam.DataError, match="has 2 effects.*subject="):
        fit.difference("a0", "a1", 2021, grade=3)


@pytest.mark.parametrize(
    ("model", "solver"),
    [("VP-intake", "dense"), ("VP-error", "dense"), ("VP-intake", "cholmod"), case("VP", "cg")],
)
def test_an_appeal_is_the_rating_from_the_data_without_those_students(model, solver):
    fit, naive = fitted(model, solver)
    counted = fit.students("a1").query("counted")
    gone = counted.groupby("year")["student"].first().tolist()
    before, found = fit.ratings(), fit.appeal("a1", gone).set_index("rating")
    others = {
        name: t[~t["student"].isin(gone)]
        for name, t in vars(naive).items()
        if name in ("data", "links")
    }
    for row, own in (("published", naive), ("appeal", dataclasses.replace(naive, **others))):
        expected = own.ratings(named_parameters(fit), ["teacher"]).set_index("teacher").loc["a1"]
        relative = 0.02 if solver == "cg" else 1e-7
        np.testing.assert_allclose(found.loc[row, expected.index].astype(float), expected, relative)
    assert abs(found["estimate"].diff().iloc[1]) > 1e-4
    pd.testing.assert_frame_equal(fit.ratings(), before)


@pytest.mark.parametrize("model", ["VP-error", "VP-lasting", "GP"])
def test_expected_scores_rest_on_earlier_scores_and_teachers(model):
    fit, naive = fitted(model)
    p, rows = named_parameters(fit), naive.rows
    v, n_fixed = naive.covariance(p), naive.x.shape[1]
    beta = naive.predict(p, np.eye(n_fixed), np.zeros((n_fixed, len(v))), 0)[0]
    weighed = np.linalg.solve(v, naive.y - naive.x @ beta)
    of_noise = {k: value for k, value in p.items() if k.startswith(("residual", "correlation"))}
    noise = naive.covariance(dict.fromkeys(p, 0.0) | of_noise)
    left, stage = noise @ weighed, rows["stage"].to_numpy()
    place, effects, _ = naive.effects(p)
    now, expected = naive.links.merge(rows.reset_index(drop=True).reset_index()), naive.y - left
    for link in now.itertuples():
        unit = ((link.teacher, link.year), link.stage)
        gain = effects[place[*unit, (link.topic, link.stage)]]
        gain += link.x * effects[place[*unit, (link.topic, "x")]] if naive.slopes else 0
        expected[link.index] -= link.weight * gain
    for n in range(len(rows)):
        past = (noise[n] != 0) & (stage < stage[n])
        expected[n] += noise[n, past] @ np.linalg.solve(noise[np.ix_(past, past)], left[past])
    keys = ["student", "year", "subject"]
    found = rows[keys].merge(fit.students().drop_duplicates(keys))
    assert_close(found["expected"], expected, 1e-8)


@pytest.mark.filterwarnings("ignore:Ratings pool")
def test_a_subgroups_rating_is_of_the_effect_and_its_slope():
    fit, naive = fitted("VP-lasting")
    place, estimate, covariance = naive.effects(named_parameters(fit))
    links = naive.links.merge(naive.data)
    tests = links.groupby(["subject", "grade", "year"])["x"]
    third = (3 * (tests.rank() - 0.5) / tests.transform("size")).astype(int)
    found = fit.ratings(["teacher", "x"]).set_index(["teacher", "x"])
    groups = links.assign(third=third).dropna(subset="y").groupby(["teacher", "third"])
    assert len(found) == len(groups)
    for (teacher, third), own in groups:
        weights = np.zeros(len(estimate))
        for link in own.itertuples():
            for label, value in ((link.stage, 1), ("x", link.x)):
                key = ((teacher, link.year), link.stage, (link.topic, label))
                weights[place[key]] += value * link.weight / own["weight"].sum()
        expected = [weights @ estimate, (weights @ covariance @ weights) ** 0.5]
        row = found.loc[teacher, ("low", "middle", "high")[third]]
        np.testing.assert_allclose(row[["estimate", "std_error"]].astype(float), expected, 1e-7)
