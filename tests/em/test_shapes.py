"""The annotated shapes are true. jaxtyping's hook checks them, in a process of its own."""

import subprocess
import sys

import pytest
from support import case

# `model` names the roster only in annotations, which the checker must be able to look up.
HOOKED = """
import sys, warnings
from beartype import BeartypeConf, beartype
from jaxtyping import install_import_hook
def check(function):
    # These hold NumPy's arrays until they are put on a device.
    if function.__qualname__.startswith(("CGSolver.__init__", "Counts.__init__", "Runs.__init__")):
        return function
    if function.__name__ == "build":  # beartype knows `Self` only in a class that it decorates
        return function
    return beartype(function, conf=BeartypeConf(is_pep484_tower=True))  # an int is a float
folders = ["model", "solvers", "em", "engine", "search"]
install_import_hook([f"jaxvam.{name}" for name in folders], "__main__.check")
import jaxvam
warnings.simplefilter("ignore", jaxvam.FitWarning)
"""


def run(program):
    command = [sys.executable, "-c", HOOKED + program]
    return subprocess.run(command, capture_output=True, text=True)


@pytest.mark.parametrize(
    "options",
    [
        {"persistence": "GP", "solver": "dense", "reml": True},
        {"persistence": "decay", "residual": "ar1", "solver": "cholmod", "slopes": "x"},
        {"persistence": "VP", "solver": "cg", "method": "em", "groups": {"school": "ZP"}},
        {"prior": 2, "solver": "auto", "reliability": 0.9, "intervals": "plug-in"},
        case({"persistence": "CP", "solver": "dense", "missing": "both"}, usual=False),
        case({"score": None, "solver": "cg", "outcome": "passed"}, usual=False),
    ],
    ids=lambda options: options["solver"],
)
@pytest.mark.slow
def test_a_fit_has_the_annotated_shapes(options):
    done = run(f"""
data = jaxvam.simulate(n_students=150, n_years=4, slopes="x", outcome=True).data
jaxvam.fit(data, max_iter=3, **{options!r}).variance_parameters("average")
""")
    assert done.returncode == 0, done.stderr[-3000:]


def test_the_hook_catches_a_wrong_shape():
    done = run("""
import numpy as np
from jaxvam.search.geometry.trust import trust_step
trust_step(np.eye(2), np.ones(3), 1.0)
""")
    assert "TypeCheckError" in done.stderr
