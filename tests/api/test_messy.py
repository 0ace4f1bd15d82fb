"""Whatever a small roster looks like, it gives finite results or a DataError."""

import os

import numpy as np
import pandas as pd
from hypothesis import event, given, settings
from hypothesis import strategies as st
from support import quiet_fit

import jaxvam
from jaxvam.options.fitting import PERSISTENCES, RESIDUALS

FAULTS = {
    "one teacher": lambda d, rng: d.assign(teacher="T"),
    "own teachers": lambda d, rng: d.assign(teacher=d["student"]),
    "no mixing": lambda d, rng: d.assign(teacher=d["student"] % 3),
    "blank teachers": lambda d, rng: d.assign(teacher=d["teacher"].where(rng.random(len(d)) < 0.5)),
    "a year without teachers": lambda d, rng: d.assign(teacher=d["teacher"].where(d["year"] > 1)),
    "a year without scores": lambda d, rng: d.assign(
        y=d["y"].where(d["year"] != rng.integers(1, 4))
    ),
    "a year with one score": lambda d, rng: d[(d["year"] != 2) | (d["student"] == 0)],
    "copied scores": lambda d, rng: d.assign(y=d.groupby("student")["y"].transform("first")),
    "no noise": lambda d, rng: d.assign(y=d.groupby("teacher")["y"].transform("first")),
    "coarse scores": lambda d, rng: d.assign(y=np.sign(d["y"])),
    "an outlier": lambda d, rng: d.assign(y=d["y"].mask(np.arange(len(d)) == 1, 1e9)),
    "huge units": lambda d, rng: d.assign(y=d["y"] * 1e30),
    "sparse": lambda d, rng: d[rng.random(len(d)) < 0.5],
    "repeated rows": lambda d, rng: pd.concat([d, d.head(3)]),
    "a retest": lambda d, rng: pd.concat([d, d.head(1).assign(y=7.0)]),
    "missing covariates": lambda d, rng: d.assign(x=d["x"].where(rng.random(len(d)) < 0.7)),
}


@settings(max_examples=int(os.environ.get("JAXVAM_MESSY_EXAMPLES", 14)))
@given(seed=st.integers(0, 2**32))
def test_messy_rosters(seed):
    rng = np.random.default_rng(seed)
    n_students, n_years = rng.choice([3, 8, 20, 40]), rng.choice([1, 2, 3, 3])
    student, year = np.divmod(np.arange(n_students * n_years), n_years)
    data = pd.DataFrame({"student": student, "year": year + 1})
    data["teacher"], data["school"] = (
        rng.integers(4, size=len(data)),
        rng.integers(2, size=len(data)),
    )
    data["y"], data["x"] = rng.normal(size=(2, len(data)))
    faults = rng.choice(list(FAULTS), rng.integers(1, 4))
    for fault in faults:
        data = FAULTS[fault](data, rng)
    options = {
        "formula": [None, None, "y ~ x", "y ~ 0"][rng.integers(4)],
        "persistence": str(rng.choice(PERSISTENCES)),
        "residual": str(rng.choice(RESIDUALS + ("unstructured",) * 3)),
        "solver": str(rng.choice(["dense", "cholmod", "cg"], p=[0.45, 0.45, 0.1])),
        "reml": rng.random() < 0.3,
        "recurring": rng.random() < 0.2,
        "slopes": ["x"] * int(rng.random() < 0.15),
        "groups": {"school": "ZP"} if rng.random() < 0.15 else None,
    }
    try:
        fit = quiet_fit(data, **options, max_iter=19)
    except jaxvam.DataError:
        event("refused")
        return
    assert np.isfinite(fit.loglik) and (fit.converged or fit.warnings)
    for table in (fit.teacher_effects, fit.fixed_effects):
        assert np.isfinite(table[["estimate", "std_error"]]).all(axis=None), (faults, options)
    assert np.isfinite(fit.residuals.dropna(subset="marginal")).all(axis=None)
    assert "Log-likelihood" in fit.summary()
