"""How often default 95% intervals cover the truth, from one school to a district.

Each cell is one roster of three years and classes of 22, with new effects and scores for each
district. Plug-in intervals come from refits of the same scores. Cells are appended to a file, and
those already there are not run again.
"""

import argparse
import itertools
import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import machine, show

import jaxvam
from jaxvam.inference.integration.draws import mixture_of_each
from jaxvam.model.parameters import from_paper
from jaxvam.results.contrasts import Z_95
from jaxvam.results.effects import NUMBER, addressed_effects
from jaxvam.simulation.truth import CURRENT_SD

CLASS_SIZE, SCORE_CORRELATION, ACROSS_SUBJECTS = 22, 0.74, 0.7
KEYS = ("model", "subjects", "teachers", "deviation")
CELLS = [
    *itertools.product(("VP", "GP"), [1], (10, 25, 4, 100), (0.1, 0.2, 0.4)),
    ("VP", 2, 10, 0.2),
]


def first_district(model: str, n_subjects: int, n_teachers: int, deviation: float) -> object:
    """The first year's scores have a deviation of 1."""
    layout = {
        "n_students": CLASS_SIZE * n_teachers, "class_size": CLASS_SIZE, "n_years": 3,
        "subjects": ["math", "reading"] if n_subjects == 2 else None,
    }  # fmt: skip
    usual = jaxvam.simulate(model, **layout).teacher_cov
    teacher_cov = {year: table * (deviation / CURRENT_SD) ** 2 for year, table in usual.items()}
    correlation = np.kron(
        np.where(np.eye(n_subjects), 1, ACROSS_SUBJECTS), np.where(np.eye(3), 1, SCORE_CORRELATION)
    )
    residual_cov = (1 - deviation**2) * correlation
    return jaxvam.simulate(model, **layout, teacher_cov=teacher_cov, residual_cov=residual_cov)


def known_width(fit: jaxvam.Fit, truth: object) -> float:
    """Of the current effects' intervals at the true variances. It depends on the roster alone."""
    record, values = fit._record, []
    for component, year, *sides in record.parameters:
        row, column = (side[1] if side[0] is None else side for side in sides)
        table = truth.residual_cov if component == "residual" else truth.teacher_cov[year]
        if component == "persistence":
            current = year if sides[0][0] is None else (sides[0][0], year)
            values.append(table.loc[row, column] / table.loc[current, current])
        else:
            values.append(table.loc[row, column])
    theta = from_paper(record.structure, np.array(values))
    given = mixture_of_each(record.engine, theta[None])
    rows = addressed_effects(record, "teacher").query("years_since == 0")
    numbers = len(fit.fixed_effects) + rows[NUMBER].to_numpy()
    return 2 * Z_95 * np.sqrt(given.variances[0, numbers]).mean()


def covered(table: pd.DataFrame) -> float:
    return 100 * table["effect"].between(table["lower"], table["upper"]).mean()


def one_cell(cell: tuple, n_districts: int) -> dict:
    first, rows = first_district(*cell), []
    options = {"persistence": cell[0], "subject": "subject" if cell[1] == 2 else None}
    # No two cells share a seed, so that their luck is not the same.
    seeds = 10_000 * CELLS.index(cell) + np.arange(1, n_districts + 1)
    truths = [first.redraw(seed) for seed in seeds]
    base = jaxvam.fit(first.data, **options, intervals="plug-in")
    refits = base.refit(np.column_stack([truth.data["y"] for truth in truths]))
    for n, truth in enumerate(truths):
        fit = jaxvam.fit(truth.data, **options)
        effects = fit.teacher_effects.merge(truth.teacher_effects)
        current = effects[effects["years_since"] == 0]
        plug_in = refits.teacher_effects.loc[n].merge(truth.teacher_effects)
        rows.append(
            {
                "current": covered(current),
                "plug-in": covered(plug_in[plug_in["years_since"] == 0]),
                "later": covered(effects[effects["years_since"] > 0]),
                "fixed": covered(fit.fixed_effects.join(truth.fixed_effects)),
                "width": (current["upper"] - current["lower"]).mean(),
                "least width": (effects["upper"] - effects["lower"]).min(),
                "integrated": 100 * (fit.intervals == "integrated"),
                "poor samples": any("poor sample" in text for text in fit.warnings),
                "refits apart": not abs(refits.loglik[n] - fit.loglik) <= 0.01,
            }
        )
    table, width = pd.DataFrame(rows), known_width(base, first)
    found = table.mean().to_dict() | table[["poor samples", "refits apart"]].sum().to_dict()
    found |= {"width": found["width"] / width, "least width": table["least width"].min() / width}
    error = table["current"].std() / np.sqrt(n_districts)
    return dict(zip(KEYS, cell, strict=True)) | {"districts": n_districts, "error": error} | found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", type=Path, help="a file to append to, and to summarise")
    parser.add_argument("--districts", type=int, default=200)
    parser.add_argument("--teachers", type=int, nargs="*", default=(4, 10, 25, 100))
    parser.add_argument("--models", nargs="*", default=("VP", "GP"))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", jaxvam.FitWarning)
    print(machine())
    arguments.results.touch()
    for cell in CELLS:
        done = [json.loads(line) for line in arguments.results.read_text().splitlines()]
        is_asked = cell[0] in arguments.models and cell[2] in arguments.teachers
        if is_asked and cell not in [tuple(map(d.get, KEYS)) for d in done]:
            row = one_cell(cell, arguments.districts)
            with arguments.results.open("a") as file:
                print(json.dumps(row, default=float), file=file)
    results = pd.read_json(arguments.results, lines=True).sort_values(list(KEYS))
    show("Coverage in %, and widths over that with the true variances known", results)
