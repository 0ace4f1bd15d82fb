"""Check four extensions against lme4 and nlme. The tests in tests/model pin what R gives."""

import subprocess
import tempfile
from pathlib import Path

import pandas as pd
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
    "lagged": (
        lambda: (
            jaxvam.simulate(
                "VP", n_students=400, grades=[3, 4, 5], subjects=["math", "reading"], seed=1
            ).data
        ),
        {"subject": "subject", "grade": "grade", "persistence": "ZP", "residual": "diagonal"}
        | {"prior": 1, "needs_prior": "all", "across_subjects": "independent"},
        ["teacher[4](math 4, math 4)", "C(subject)[math]:C(grade)[4]:prior(math, 1)"],
    ),
}

if __name__ == "__main__":
    rows = []
    for case, (make_data, options, names) in CASES.items():
        data = make_data()
        fit = jaxvam.fit(data, **{"persistence": "CP"} | options)
        every = pd.concat([fit.variance_parameters("average"), fit.fixed_effects])
        ours = [fit.loglik, *every["estimate"][names]]
        with tempfile.TemporaryDirectory() as folder:
            data.to_csv(path := Path(folder, "data.csv"), index=False)
            printed = subprocess.check_output(["Rscript", HERE / "r" / "extensions.R", case, path])
        for name, value, theirs in zip(["loglik", *names], ours, printed.split(), strict=True):
            rows.append(
                {"case": case, "quantity": name, "jaxvam": f"{value:.6f}", "R": theirs.decode()}
            )
    show("Agreement with outside programs", rows)
