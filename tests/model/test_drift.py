"""Drift and left-out effects, against the dense textbook formulas."""

import functools
import json
import runpy

import numpy as np
import pandas as pd
import pytest
from naive import Naive, random_district
from support import assert_close, case, named_parameters, plug_in_fit, quiet_plug_in_fit

import jaxvam
from jaxvam.cli.arguments import parse

FORMULA = "y ~ 0 + C(year):C(grade):C(subject) + x"
YEARS = np.array([2019, 2021, 2022])
DISTRICT = {"subject": "subject", "grade": "grade"}
MODELS = {
    "VP": {"persistence": "VP", "residual": "intercept"},
    "GP": {"persistence": "GP", "residual": "diagonal", "across_subjects": "independent"},
    "ar1": {"persistence": "ar1", "residual": "diagonal", "reml": True},
}


class Drifting(Naive):
    """A lasting unit has its effects once for each year."""

    def _lasting(self, p, xp, rows, model, links):
        weights = (links["weight"] * (links["year"] == year) for year in YEARS)
        parts = [Naive._lasting(self, p, xp, rows, model, links.assign(weight=w)) for w in weights]
        units, labels, gamma, _ = parts[0]
        correlations = p.get("drift", 1.0) ** abs(YEARS[:, None] - YEARS)
        labels = [(year, label) for year in YEARS for label in labels]
        return (
            units,
            labels,
            np.kron(correlations, gamma),
            np.concatenate([z for *_, z in parts], 2),
        )

    def predicted(self, p, table, freed):
        terms, inverse = list(self.terms(p, np, self.rows)), np.linalg.inv(self.covariance(p))
        return [self._one(terms, inverse, row, freed) for row in table.itertuples()]

    def _one(self, terms, inverse, row, freed):
        """A class's lasting part, or its whole effect. A freed own part is a fixed effect."""
        x, with_scores, variance = self.x, 0, 0
        for grouping, stage, units, labels, gamma, z in terms:
            if grouping == "lasting":
                unit, label = units.index(row.teacher), labels.index((row.year, (row.subject, 0)))
            elif stage == row.grade:
                unit, label = (
                    units.index((row.teacher, row.year)),
                    labels.index((row.subject, stage)),
                )
                is_freed = [
                    own == row.subject or self.across_subjects == "correlated" for own, _ in labels
                ]
                x = np.hstack([x, z[:, unit, is_freed]]) if freed else x
            if grouping == "lasting" or (stage == row.grade and not freed):
                with_scores, variance = (
                    with_scores + z[:, unit] @ gamma[label],
                    variance + gamma[label, label],
                )
        projector = inverse - inverse @ x @ np.linalg.pinv(x.T @ inverse @ x, 1e-11) @ x.T @ inverse
        return with_scores @ projector @ self.y, (
            variance - with_scores @ projector @ with_scores
        ) ** 0.5


@functools.cache
def fitted(model, solver="dense", lasting="drift", **options):
    data, links = random_district(0)
    model = MODELS[model] | DISTRICT | {"baseline": "teacher"}
    options = {"max_iter": 2, "solver": solver, "lasting": lasting} | options
    fit = quiet_plug_in_fit(data, FORMULA, links=links, **model, **options)
    return fit, Drifting(data, links, lasting=True, **model)


@pytest.mark.parametrize(
    ("model", "solver", "lasting"),
    [
        case("VP", "dense", "drift"),
        case("VP", "cholmod", True),
        case("GP", "cholmod", "drift"),
        case("ar1", "dense", "drift", usual=False),
    ],
)
def test_likelihood_effects_and_left_out_effects(model, solver, lasting):
    fit, naive = fitted(model, solver, lasting)
    p = named_parameters(fit)
    assert fit.loglik == pytest.approx(naive.loglik(p), abs=1e-8) and fit.drift == p.get("drift")
    scored = fit.teacher_effects.query("years_since == 0 and n_scored > 0").iloc[::9]
    left_out = scored[["teacher", "year", "grade", "subject"]].merge(fit.left_out())
    for table, freed in ((scored, False), (left_out, True)):
        expected = naive.predicted(p, table, freed)
        assert len(table) > 5
        assert_close(table[["estimate", "std_error"]], expected, 1e-6)


def test_the_score_of_the_drift():
    fit, naive = fitted("VP")
    record = fit._record
    theta, entry = record.estimates.theta, record.structure.drift.start
    moved = named_parameters(fit, theta + 1e-20j * (np.arange(len(theta)) == entry))
    found = record.engine.evaluate(theta)[0].score[entry]
    assert found == pytest.approx(naive.loglik(moved).imag * 1e20, rel=1e-7)


@pytest.mark.slow
def test_cg_and_plain_em():
    fit, naive = fitted("VP", "cg", probes=512)
    p = named_parameters(fit)
    assert fit.loglik == pytest.approx(naive.loglik(p), abs=4 * fit.loglik_error)
    table = fit.left_out().query("subject == 'math'").iloc[::5]
    assert_close(
        table[["estimate", "std_error"]],
        naive.predicted(p, table, True),
        0.03,
    )
    assert fitted("VP", method="em", max_iter=5)[0].history["loglik"].diff().min() > 0


def test_an_own_part_with_no_variance_is_freed_too():
    data = jaxvam.simulate(
        "ZP", n_students=400, n_years=4, grades=[3, 4], recurring=True, seed=3
    ).data
    noise = data["y"] - data.groupby(["teacher", "year"])["y"].transform("mean")
    data["y"] = noise + data.groupby("teacher")["y"].transform("mean")
    model = {"grade": "grade", "persistence": "ZP", "residual": "diagonal", "baseline": "teacher"}
    fit = quiet_plug_in_fit(data, lasting=True, **model)
    assert fit.singular and fit.lasting_share > 0.9999 and np.isnan(fit.lasting_share_std_error)
    row = fit.left_out().iloc[0]
    is_own = (data["teacher"] == row["teacher"]) & (data["year"] == row["year"])
    others = data[(data["teacher"] == row["teacher"]) & ~is_own]["y"].count()
    lasting, noise = fit.teacher_cov[3].iloc[0, 0], fit.residual_cov.iloc[0, 0]
    assert row["std_error"] ** 2 > 1 / (1 / lasting + others / noise)
    whole = fit.teacher_effects.iloc[0]
    assert 1.02 * whole["std_error"] < row["std_error"] < 1.2 * whole["std_error"]


def test_the_reference_study(reference_dir):
    folder, keys = reference_dir / "reference/study", ["teacher", "year", "grade"]
    entry = json.loads((folder / "drift.json").read_text())
    data = runpy.run_path(reference_dir / "tools/make_study.py")["study"](**entry["study"])[0]
    fit = plug_in_fit(data, **DISTRICT, persistence="VP", lasting="drift", baseline="teacher")
    assert fit.loglik == pytest.approx(entry["loglik"], abs=0.01) and fit.warnings == []
    assert fit.drift == pytest.approx(entry["drift"], abs=1e-3)
    for name, ours in (("effects", fit.teacher_effects), ("left_out", fit.left_out())):
        expected = pd.read_csv(folder / f"drift_{name}.csv")
        both = ours.merge(expected, on=keys, suffixes=("", "_expected"))
        assert len(both) == len(expected)
        assert (abs(both["estimate"] - both["estimate_expected"]) / both["std_error"]).max() < 0.03


@pytest.fixture(scope="module")
def drawn():
    return jaxvam.simulate("ZP", n_students=2500, n_years=7, grades=[3, 4], lasting=0.8, drift=0.7)


@pytest.fixture(scope="module")
def fits(drawn):
    data = drawn.data.query("year < 7")
    return [
        jaxvam.fit(data, grade="grade", persistence="ZP", prior=1, lasting=each)
        for each in (False, True, "drift")
    ]


def test_compare_tests_drift_against_both_simpler_models(fits):
    tests = jaxvam.compare(*fits).tests.set_index(["smaller", "larger"])
    plain, lasting, drift = (fit.label for fit in fits)
    assert tests["df"].to_dict() == {(plain, lasting): 1, (plain, drift): 2, (lasting, drift): 1}
    assert tests["boundary"].all() and (tests["p_value"] < 0.01).all()
    assert abs(fits[2].drift - 0.7) < 2.5 * fits[2].drift_std_error < 0.3 and fits[1].drift is None


def test_forecasts_fade_for_each_year_since_the_last(drawn, fits):
    fit, p = fits[2], named_parameters(fits[2])
    forecast = fit.forecast().set_index("teacher")
    effects = fit.teacher_effects.set_index("teacher")
    once = effects[~effects.index.duplicated(keep=False)]
    assert once["year"].nunique() > 3
    faded = once["estimate"] * fit.lasting_share * fit.drift ** (7 - once["year"])
    assert_close(forecast["estimate"][once.index], faded, 1e-6)
    whole = p["lasting(0, 0)"] + p["teacher[4](4, 4)"]
    known = (faded / once["estimate"]) ** 2 * (whole - once["std_error"] ** 2)
    assert_close(forecast["std_error"][once.index] ** 2, whole - known, 1e-6)


def test_the_shares_error_is_the_delta_methods(fits):
    names = ["lasting(0, 0)", "teacher[4](4, 4)"]
    lasting, own = fits[2].variance_parameters()["estimate"][names]
    slopes = np.array([own, -lasting]) / (lasting + own) ** 2
    variance = slopes @ fits[2].covariance().loc[names, names] @ slopes
    assert fits[2].lasting_share_std_error == pytest.approx(variance**0.5)


def test_a_drift_of_one_is_on_the_boundary():
    data = jaxvam.simulate("ZP", n_students=800, n_years=4, grades=[3], recurring=True, seed=1).data
    model = {"grade": "grade", "persistence": "ZP", "baseline": "teacher"}
    fits = [plug_in_fit(data, lasting=each, **model) for each in (True, "drift")]
    assert fits[1].converged and fits[1].warnings == []
    assert fits[1].loglik > fits[0].loglik - 1e-3 and fits[1].drift <= 1
    assert (fits[1].drift > 0.9999) == np.isnan(fits[1].drift_std_error)


def test_drift_has_no_estimate_where_nothing_lasts():
    data = jaxvam.simulate("ZP", n_students=300, n_years=4, grades=[3], recurring=True).data
    data["y"] -= data.groupby("teacher")["y"].transform("mean") + 0.3 * data["teacher"].str[
        -1
    ].astype(int) * (data["year"] % 2 - 0.5)
    with pytest.warns(jaxvam.FitWarning, match="identify drift.*zero.*leave lasting= out"):
        fit = plug_in_fit(
            data, grade="grade", persistence="ZP", lasting="drift", baseline="teacher"
        )
    assert np.isnan(fit.drift) and fit.left_out()["estimate"].abs().max() < 1e-4


def test_a_saved_fit_keeps_its_drift(fits, tmp_path):
    fits[2].save(tmp_path / "fit")
    loaded = jaxvam.load(tmp_path / "fit")
    assert loaded.drift == fits[2].drift and f"{loaded.drift:.2f} from one year" in loaded.summary()
    for method in ("left_out", "forecast", "validate"):
        pd.testing.assert_frame_equal(getattr(loaded, method)(), getattr(fits[2], method)())


def test_refusals(drawn, fits):
    with pytest.raises(jaxvam.DataError, match="three years of classes with a past.*has 2"):
        jaxvam.fit(drawn.data.query("year < 4"), grade="grade", prior=1, lasting="drift")
    with pytest.raises(jaxvam.DataError, match="True, False or 'drift'"):
        jaxvam.fit(drawn.data, lasting="slow")
    with pytest.raises(jaxvam.DataError, match="Fit with lasting=True"):
        fits[0].left_out()


@pytest.mark.parametrize(
    ("words", "lasting"),
    [("--lasting f", True), ("f --lasting", True), ("--lasting drift f", "drift"), ("f", None)],
)
def test_a_bare_flag_takes_no_file_for_its_value(words, lasting):
    found = parse(["fit", *words.split()])
    assert (found.file, found.lasting) == ("f", lasting)
