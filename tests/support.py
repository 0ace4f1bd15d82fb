"""Short cuts shared by the tests of the fit."""

import warnings

import numpy as np
import pytest
from naive import Naive, random_roster

import jaxvam
from jaxvam.model.parameters import to_paper

FORMULA = "y ~ 0 + C(year) + x"

# Between them: every persistence and residual model, ML and REML, and each extension.
PAPER_MODELS = {
    "GP": {"persistence": "GP"},
    "rGP": {"persistence": "rGP", "residual": "intercept", "reml": True},
    "VP": {"persistence": "VP", "reml": True},
    "CP": {"persistence": "CP", "residual": "intercept"},
    "ZP": {"persistence": "ZP"},
}
EXTENSIONS = {
    "decay-ar1": {"persistence": "decay", "residual": "ar1", "groups": {"school": "VP"}},
    "recurring-GP": {"persistence": "GP", "residual": "toeplitz", "recurring": True, "reml": True},
    "recurring-CP": {
        "persistence": "CP",
        "residual": "compound",
        "recurring": True,
        "slopes": ("x",),
    },
    "slopes-VP": {"persistence": "VP", "residual": "growth", "slopes": ("x",)},
    "slopes-rGP": {
        "persistence": "rGP",
        "residual": "diagonal",
        "slopes": ("x",),
        "groups": {"school": "ZP"},
    },
    "ar1": {"persistence": "ar1", "slopes": ("x",), "groups": {"school": "ar1"}},
}
MODELS = PAPER_MODELS | EXTENSIONS


def case(*values, usual=True):
    """A test case; one that is not `usual` runs only with `-m ""`."""
    return pytest.param(*values, marks=[] if usual else [pytest.mark.exhaustive])


def quiet_fit(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxvam.FitWarning)
        return jaxvam.fit(*arguments, **options)


def plug_in_fit(*arguments, **options):
    """For tests of the maximum alone. Integrated intervals would double their time."""
    return jaxvam.fit(*arguments, **{"intervals": "plug-in"} | options)


def quiet_plug_in_fit(*arguments, **options):
    return quiet_fit(*arguments, **{"intervals": "plug-in"} | options)


def fit_and_naive(seed, model, roster=None, **options):
    data, links = roster or random_roster(seed)
    fit = quiet_plug_in_fit(data, FORMULA, links=links, **model, **options)
    return fit, Naive(data, links, **model)


def named_parameters(fit, theta=None):
    """The paper's parameters by name, without the cost of their standard errors."""
    record = fit._record
    values = to_paper(record.structure, record.estimates.theta if theta is None else theta)
    return {
        parameter.name: value
        for parameter, value, absent in zip(
            record.parameters, values, record.structure.absent, strict=True
        )
        if not absent
    }


def assert_close(actual, expected, relative):
    """Within `relative` of the largest expected magnitude."""
    expected = np.asarray(expected, float)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=relative * np.abs(expected).max())


def rows(table):
    """Of a table in a browser."""
    cells = "rows => rows.map(row => [...row.cells].map(cell => cell.textContent))"
    return table.locator("tbody tr").evaluate_all(cells)
