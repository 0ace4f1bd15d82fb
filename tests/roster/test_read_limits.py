"""Each limit is tried in a process that could not survive the allocation it prevents."""

import os
import subprocess
import sys

import pytest

SCRIPT = """
import resource
import numpy as np, pandas as pd, formulaic, psutil
from jaxvam.families.reading import read_roster
from jaxvam.options.reading import ReadOptions
from jaxvam.errors import DataError

rng = np.random.default_rng(0)
student, year = np.divmod(np.arange(120_000), 3)
a, b = rng.integers(400, size=(2, len(year)))
data = pd.DataFrame(dict(student=student, year=year, teacher=a, y=rng.random(len(a)), a=a, b=b))
cap = psutil.Process().memory_info().vms + 2**29
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
try:
    read_roster(data, {links}, ReadOptions({options}))
except DataError as error:
    print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces a cap on address space")
@pytest.mark.parametrize(
    ("links", "options", "expected"),
    [
        (None, "student='year', year='student'", "40,000 different years"),
        (None, "formula='y ~ C(student)'", "40,000 fixed-effect columns"),
        (None, "formula='y ~ C(a):C(b + 1)'", "160,000 fixed-effect columns"),
        (None, "formula='y ~ C(a) + C(b)'", "799 fixed-effect columns"),
        ("data.assign(student=0, teacher=student)", "", "120,000 links"),
    ],
)
def test_a_limit_refuses_before_memory_runs_out(links, options, expected):
    command = [sys.executable, "-c", SCRIPT.format(links=links, options=options)]
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    message = subprocess.check_output(command, text=True, timeout=60, env=environment)
    assert expected in message and "the limit is" in message
