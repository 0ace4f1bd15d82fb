"""Saved fits, including the files of every released format version."""

import json
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import FORMULA, quiet_fit

import jaxvam

FIXTURES = Path(__file__).parents[1] / "fixtures"
TABLES = [
    "fixed_effects", "teacher_effects", "teacher_slopes", "student_effects", "residual_cov",
    "persistence", "residuals", "history", "ranks",
]  # fmt: skip


def tables_of(fit):
    tables = {name: getattr(fit, name) for name in TABLES}
    tables |= {f"teacher_cov {year}": table for year, table in fit.teacher_cov.items()}
    tables |= fit.group_effects | {"variance_parameters": fit.variance_parameters()}
    tables["ratings"] = fit.ratings()
    if fit.options["lasting"]:
        tables |= {"forecast": fit.forecast(), "schools": fit.ratings("school")}
    return {name: table for name, table in tables.items() if table is not None}


def rewritten(source, target, change):
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w") as new:
        for name in old.namelist():
            content = old.read(name)
            if name == "header.json":
                content = change(content.decode())
            new.writestr(name, content)
    return target


@pytest.fixture(scope="module")
def data():
    return pd.read_csv(FIXTURES / "scores.csv")


@pytest.fixture(scope="module")
def fit(data):
    return jaxvam.fit(data, "y ~ 0 + C(year) + center(x)", persistence="VP")


@pytest.fixture(scope="module")
def saved(fit, tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "fit.jaxvam"
    fit.save(path)
    return path


def test_a_loaded_fit_is_whole(data, fit, saved):
    for loaded in (jaxvam.load(saved), pickle.loads(pickle.dumps(fit))):
        for name, table in tables_of(fit).items():
            pd.testing.assert_frame_equal(tables_of(loaded)[name], table)
        assert loaded.summary() == fit.summary() and loaded.options == fit.options
    again = jaxvam.fit(data, start=saved, **jaxvam.load(saved).options)
    assert again.n_iter <= 2 and again.loglik == pytest.approx(fit.loglik, abs=1e-5)


def test_a_stored_formula_is_never_evaluated(data, fit, saved, tmp_path):
    witness = tmp_path / "witness"
    code = f"open('{witness}', 'w')"
    loaded = jaxvam.load(rewritten(saved, tmp_path / "a", lambda h: h.replace("center(x)", code)))
    assert code in loaded.summary()
    with pytest.raises(jaxvam.DataError, match="formula="):
        loaded.predict(data.head(3))
    assert not witness.exists()
    predicted = jaxvam.load(saved).predict(data.head(3), formula=fit.options["formula"])
    pd.testing.assert_frame_equal(predicted, fit.predict(data.head(3)))


def test_damaged_and_later_files_are_refused(saved, tmp_path):
    content, broken = saved.read_bytes(), tmp_path / "broken"
    middle = content.index(b"roster/y.npy") + 400
    flipped = content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]
    for damaged in (b"", content[: len(content) // 2], content[:-30], flipped):
        broken.write_bytes(damaged)
        with pytest.raises(jaxvam.DataError, match="truncated, damaged"):
            jaxvam.load(broken)
    rewritten(saved, broken, lambda header: json.dumps(json.loads(header) | {"version": 99}))
    with pytest.raises(jaxvam.DataError, match="version 99.*Upgrade"):
        jaxvam.load(broken)
    with pytest.raises(jaxvam.DataError, match="Check the path"):
        jaxvam.load(tmp_path / "absent")


def test_a_failed_save_keeps_the_earlier_file(fit, tmp_path, monkeypatch):
    def disk_full(*arguments, **options):
        raise OSError(28, "No space left on device")

    path = tmp_path / "fit.jaxvam"
    path.write_text("earlier")
    monkeypatch.setattr(np.lib.format, "write_array", disk_full)
    with pytest.raises(jaxvam.DataError, match="No space left"):
        fit.save(path)
    assert path.read_text() == "earlier" and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    "name",
    [
        "fit-v1-paper",
        "fit-v1-extended",
        "fit-v1-recurring",
        "fit-v2-district",
        "fit-v3-integrated",
        "fit-v4-lasting",
        "fit-v5-lagged",
        "fit-v6-ratings",
    ],
)
def test_released_fits_still_open(name):
    """Never regenerate these files: they stand for what users have stored."""
    fit = jaxvam.load(FIXTURES / f"{name}.jaxvam")
    expected = json.loads((FIXTURES / f"{name}.json").read_text())
    assert fit.loglik == expected.pop("loglik")
    tables = tables_of(fit)
    for table, columns in expected.items():
        found = tables[table].rename(columns=str)
        for column, values in columns.items():
            np.testing.assert_allclose(
                found[column].head(len(values)), np.array(values, float), 1e-9, 1e-12
            )


def test_an_earlier_releases_fit_rates_every_class_and_its_report_warns(tmp_path):
    for name, is_earlier in (("fit-v4-lasting", True), ("fit-v5-lagged", False)):
        fit = jaxvam.load(FIXTURES / f"{name}.jaxvam")
        fit.report(tmp_path / "report.html")
        assert (
            "from an earlier release" in (tmp_path / "report.html").read_text("utf-8")
        ) == is_earlier
        assert (fit.options["baseline"] == "teacher") == is_earlier
        assert fit.ratings()["estimate"].notna().all() == is_earlier


def test_a_released_checkpoint_still_resumes(data, tmp_path):
    checkpoint = tmp_path / "state"
    checkpoint.write_bytes((FIXTURES / "checkpoint-v1.jaxvam").read_bytes())
    with zipfile.ZipFile(checkpoint) as archive:
        stored = np.load(archive.open("0.history.npy"))[:, 0]
    fit = jaxvam.fit(data, "y ~ 0 + C(year) + x", persistence="VP", checkpoint=checkpoint)
    assert fit.converged and fit.history["loglik"].head(len(stored)).tolist() == stored.tolist()


def test_a_checkpoint_of_the_lagged_model_names_the_keyword_that_resumes_it(tmp_path):
    data = jaxvam.simulate("VP", n_students=100, grades=[3, 4]).data
    options = {"grade": "grade", "prior": 1, "checkpoint": tmp_path / "state"}
    quiet_fit(data, persistence="ZP", max_iter=1, **options)
    with pytest.raises(jaxvam.DataError, match=r"it has persistence='ZP'\).* Repeat the orig"):
        jaxvam.fit(data, **options)


def test_a_released_checkpoint_is_of_a_model_without_a_lasting_part(data, tmp_path):
    checkpoint = tmp_path / "state"
    checkpoint.write_bytes((FIXTURES / "checkpoint-v1.jaxvam").read_bytes())
    data = data.assign(teacher=data.groupby("year")["teacher"].rank(method="dense"))
    with pytest.raises(jaxvam.DataError, match="differs in lasting"):
        quiet_fit(data, FORMULA, persistence="VP", lasting=True, checkpoint=checkpoint)


def test_a_released_em_checkpoint_goes_on_as_that_release_did(data, tmp_path):
    """It holds β. The figures are e69478c's fourth and fifth steps."""
    checkpoint = tmp_path / "state"
    checkpoint.write_bytes((FIXTURES / "checkpoint-v1-em.jaxvam").read_bytes())
    fit = quiet_fit(data, FORMULA, persistence="VP", checkpoint=checkpoint, max_iter=5, method="em")
    expected = [-298.2497861036077, -298.2152685121679]
    assert fit.history["loglik"].tolist()[3:] == pytest.approx(expected, abs=1e-6)


def resumed_to_the_end(fixture, folder, data, **options):
    """Newton's next steps may differ between releases. Where they start from must not."""
    checkpoint = folder / "state"
    checkpoint.write_bytes((FIXTURES / fixture).read_bytes())
    with zipfile.ZipFile(checkpoint) as archive:
        theta, history = (np.load(archive.open(f"0.{name}.npy")) for name in ("theta", "history"))
    options |= {"checkpoint": checkpoint, "max_iter": len(history)}
    stopped = quiet_fit(data, **options)
    assert stopped._record.estimates.theta.tolist() == theta.tolist()
    fit = quiet_fit(data, **options | {"max_iter": 100})
    assert fit.converged and fit.n_iter > len(history)
    assert fit.history["loglik"].head(len(history)).tolist() == history[:, 0].tolist()
    return stopped.loglik - history[-1, 0], fit.loglik


def test_a_released_cg_checkpoint_still_resumes(data, tmp_path):
    """It holds warm starts."""
    options = {"formula": FORMULA, "persistence": "VP"}
    _, end = resumed_to_the_end("checkpoint-v1-cg.jaxvam", tmp_path, data, solver="cg", **options)
    assert end == pytest.approx(jaxvam.fit(data, **options).loglik, abs=1e-3)


def test_a_districts_checkpoint_still_resumes(tmp_path):
    saved, data = jaxvam.load(FIXTURES / "fit-v2-district.jaxvam"), FIXTURES / "district.csv"
    jump, end = resumed_to_the_end(
        "checkpoint-v2.jaxvam", tmp_path, pd.read_csv(data), **saved.options
    )
    assert jump == pytest.approx(0, abs=1e-6) and end == pytest.approx(saved.loglik, abs=1e-4)
