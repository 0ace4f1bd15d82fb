"""What release e69478c promised in docs/api.md and docs/command.md. Add to it; never take away."""

import inspect
import json
import shutil
from importlib.metadata import entry_points
from pathlib import Path

import pandas as pd
import pytest

import jaxvam
from jaxvam.cli import main
from jaxvam.cli.arguments import build_parser

FIXTURES = Path(__file__).parents[1] / "fixtures"

# Each callable's parameters, with their defaults. After `*` they are keywords only.
SIGNATURES = {
    "fit": "data, formula=None, *, student='student', teacher='teacher', year='year', score='y', "
    "weight=None, persistence=None, residual='unstructured', links=None, groups=None, "
    "recurring=False, slopes=(), reml=False, method='accelerated', solver='auto', tol=1e-07, "
    "max_iter=1000, start=None, seed=0, n_starts=1, probes=None, device='auto', checkpoint=None, "
    "progress=None, year_order=None, duplicates='error', scale_shares=False, encoding=None, "
    "decimal=None, sheet=None",
    "load": "path",
    "compare": "*fits",
    "likelihood": "data, formula=None, *, parameters='paper', profile=False, links=None, "
    "persistence=None, residual='unstructured', groups=None, recurring=False, reml=False, "
    "solver='auto', device='auto', **reading",
    "simulate": "persistence='GP', residual='unstructured', *, n_students=1500, n_years=3, "
    "years=None, class_size=25, classes_per_school=3, mobility=0.15, missing=0.05, groups=None, "
    "recurring=False, slopes=(), teacher_cov=None, residual_cov=None, means=None, seed=0",
    "from_wide": "data, *, score='y_{year}', teacher='teacher_{year}', student='student', "
    "varying=None, encoding=None, decimal=None, sheet=None",
    "datasets.star": "",
    "plots.caterpillar": "fit, year=None, *, years_since=0, group=None, min_students=0, "
    "names=True, ax=None",
    "plots.persistence": "fit, *, ax=None",
    "plots.teacher_correlation": "fit, year=None, *, ax=None",
    "plots.residual_correlation": "fit, *, ax=None",
    "plots.residual_qq": "fit, kind='scaled', *, group_size=1, ax=None",
    "plots.residual_fitted": "fit, kind='scaled', *, group_size=1, ax=None",
    "plots.convergence": "fit, *, ax=None",
    "plots.compare_effects": "first, *others, year=None, ax=None",
    "plots.compare_std_errors": "first, *others, year=None, ax=None",
    "plots.bias_test": "test, contrast=None, *, ax=None",
    "Fit.variance_parameters": "self, information='auto'",
    "Fit.variance_shares": "self, std_errors=False",
    "Fit.covariance": "self, information='auto'",
    "Fit.contrast": "self, weights",
    "Fit.bias_test": "self, contrasts=None, *, n_permutations=10000, seed=0",
    "Fit.difference": "self, first, second, year=None",
    "Fit.likelihood": "self, *, parameters='paper', profile=False",
    "Fit.check_derivatives": "self, step=1e-05",
    "Fit.predict": "self, new_data, *, links=None, formula=None",
    "Fit.summary": "self",
    "Fit.report": "self, path, *, min_students=10",
    "Fit.save": "self, path",
}
ATTRIBUTES = {
    float: "loglik aic aicc bic loglik_error",
    int: "n_obs n_parameters n_iter",
    bool: "converged singular is_maximum",
    str: "solver label",
    list: "warnings",
    dict: "monte_carlo_error options group_effects group_cov teacher_cov teacher_corr",
    pd.Series: "fitted",
    pd.DataFrame: "history ranks fixed_effects teacher_effects teacher_slopes student_effects "
    "residual_cov residual_corr persistence residuals",
}
EFFECT = "estimate std_error lower upper"
COLUMNS = {
    "fixed_effects": "estimate std_error z p_value lower upper",
    "teacher_effects": f"teacher year effect_year {EFFECT} n_students n_scored reliability index "
    "years_since",
    "teacher_slopes": f"teacher year covariate {EFFECT} reliability index",
    "student_effects": "intercept",
    "history": "loglik trial_loglik step accepted",
    "ranks": "component year rank size",
    "persistence": "year effect_year years_since alpha",
    "residuals": "marginal conditional scaled",
}

READING = (
    "f.csv --student a --teacher b --year c --score d --links l.csv --weight w --scale-shares "
    "--year-order x,y --duplicates mean --encoding cp1250 --decimal , --sheet 0 --persistence VP "
    "--residual ar1 --formula y~x --group school:ZP --slope x --recurring --reml"
)
SEARCH = "--method em --solver cg --device cpu --tol 1e-5 --max-iter 5 --n-starts 2 --probes 8 "
SEARCH += "--seed 1"
RUNNING = "--progress --no-progress --no-cache"
RESULTS = "--out o --standard-errors --min-students 5 --no-report"
MACHINES = "--distributed --coordinator 127.0.0.1:7350 --num-processes 2 --process-id 0"
COMMANDS = [
    f"fit {READING} {SEARCH} {RUNNING} {RESULTS} {MACHINES} --start s --checkpoint c",
    f"check {READING} {SEARCH}",
    f"compare {READING} {SEARCH} {RUNNING} --out o --persistence GP CP",
    f"demo {SEARCH} {RUNNING} {RESULTS} --persistence VP",
]
CHOICES = {
    "--persistence": "GP rGP VP CP ZP decay",
    "--residual": "unstructured intercept growth ar1 toeplitz compound diagonal",
    "--method": "accelerated em",
    "--solver": "auto dense cholmod cg",
    "--device": "auto cpu gpu",
    "--duplicates": "error first last mean",
}


@pytest.mark.parametrize("name", SIGNATURES)
def test_every_released_call_still_binds(name):
    def described(function):
        found = inspect.signature(function).parameters.values()
        return [(each.name, each.kind, each.default) for each in found]

    def positional(parameters):
        return [each for each in parameters if each[1] < inspect.Parameter.KEYWORD_ONLY]

    released = described(eval(f"lambda {SIGNATURES[name]}: None"))
    today = described(eval(f"jaxvam.{name}"))
    assert positional(today)[: len(positional(released))] == positional(released)
    assert [each for each in released if each not in today] == []
    required = [each for each in today if each[2] is inspect.Parameter.empty]
    assert [each for each in required if each not in released] == []


def test_the_members_of_a_fit():
    fit = jaxvam.load(FIXTURES / "fit-v1-extended.jaxvam")
    assert isinstance(fit, jaxvam.Fit)
    for kind, names in ATTRIBUTES.items():
        assert [name for name in names.split() if not isinstance(getattr(fit, name), kind)] == []
    for table, columns in COLUMNS.items():
        assert list(getattr(fit, table))[: len(columns.split())] == columns.split()
    assert set(fit.options) <= set(inspect.signature(jaxvam.fit).parameters)


def test_the_other_names():
    assert issubclass(jaxvam.DataError, ValueError) and issubclass(jaxvam.FitWarning, UserWarning)
    assert isinstance(jaxvam.__version__, str)
    truth = jaxvam.simulate(n_students=50).redraw(seed=1)
    assert list(truth.data) == ["student", "year", "teacher", "school", "y"]
    assert list(truth.teacher_effects) == ["teacher", "year", "effect_year", "effect"]
    tables = "teacher_slopes group_effects teacher_cov group_cov residual_cov fixed_effects"
    assert [name for name in tables.split() if not hasattr(truth, name)] == []
    (script,) = entry_points(group="console_scripts", name="jaxvam")
    assert script.load() is main


@pytest.mark.parametrize("words", COMMANDS, ids=lambda words: words.split()[0])
def test_every_released_flag_is_taken(words):
    assert build_parser().parse_args(words.split()).seed == 1


def test_every_released_choice_is_taken():
    for flag, choices in CHOICES.items():
        for choice in choices.split():
            assert vars(build_parser().parse_args(["fit", "f", flag, choice]))[flag[2:]] == choice


def assert_holds(found, released, path="summary"):
    """`found` has all that `released` has, and may have further keys."""
    if isinstance(released, dict):
        for key, value in released.items():
            assert_holds(found[key], value, f"{path}.{key}")
    elif isinstance(released, list):
        for ours, theirs in zip(found, released, strict=True):
            assert_holds(ours, theirs, path)
    elif isinstance(released, float):
        assert found == pytest.approx(released, rel=1e-6, abs=1e-4), path
    else:
        assert found == released, path


def test_a_released_summary_is_understood_and_written_again(tmp_path, monkeypatch):
    """Never regenerate summary-v1.json. It came from this command, with a report and errors."""
    released = json.loads((FIXTURES / "summary-v1.json").read_text())
    shutil.copy(FIXTURES / "summary-v1.json", tmp_path / "summary.json")
    for stale in ("report.html", "variance_parameters.csv"):
        (tmp_path / stale).touch()
        released["files"].remove(stale)
    words = "--persistence CP --group school:ZP --slope x --no-cache --no-report"
    assert main(["fit", str(FIXTURES / "scores.csv"), *words.split(), "--out", str(tmp_path)]) == 0
    found = json.loads((tmp_path / "summary.json").read_text())
    assert sorted(path.name for path in tmp_path.iterdir()) == sorted(found["files"])
    for added in ("ratings.csv", "ratings_last_year.csv", "school_ratings.csv", "settings.toml"):
        found["files"].remove(added)
    found["files"].remove("school_ratings_last_year.csv")
    for varying in ("seconds", "versions"):
        assert set(released.pop(varying)) - {"sksparse"} <= set(found[varying])
    assert found["n_iter"] <= 2 * released.pop("n_iter")
    released["options"]["weight"] = None  # see CHANGELOG.md
    assert_holds(found, released)
