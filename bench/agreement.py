"""Check three extensions against lme4 and nlme. tests/test_extensions.py pins what R gives."""

import subprocess
import tempfile
from pathlib import Path

from common import HERE, show

import jaxvam

CASES = {
    "schools": (
        jaxvam.datasets.star,
        {"groups": {"school": "ZP"}},
        ["teacher[0](0, 0)", "school[0](0, 0)"],
    ),
    "recurring": (
        lambda: jaxvam.simulate("CP", recurring=True, n_students=600, seed=1).data,
        {"recurring": True},
        ["teacher(0, 0)"],
    ),
    "ar1": (
        lambda: jaxvam.simulate("CP", "ar1", years=[2019, 2021, 2022], n_students=300, seed=1).data,
        {"residual": "ar1"},
        ["correlation"],
    ),
}

if __name__ == "__main__":
    rows = []
    for case, (make_data, options, names) in CASES.items():
        data = make_data()
        fit = jaxvam.fit(data, persistence="CP", **options)
        ours = [fit.loglik, *fit.variance_parameters("average")["estimate"][names]]
        with tempfile.TemporaryDirectory() as folder:
            data.to_csv(path := Path(folder, "data.csv"), index=False)
            printed = subprocess.check_output(["Rscript", HERE / "r" / "extensions.R", case, path])
        for name, value, theirs in zip(["loglik", *names], ours, printed.split(), strict=True):
            rows.append(
                {"case": case, "quantity": name, "jaxvam": f"{value:.6f}", "R": theirs.decode()}
            )
    show("Agreement with outside programs", rows)
