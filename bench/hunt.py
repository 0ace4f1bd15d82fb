"""Hunt for default fits that miss the maximum, warnings that are false, and CG's errors.

Each default fit is set against many starts and against the models nested in it; or, with --cg,
against the same fit by CG. Results are appended to a file, so that runs can share the work.
"""

import argparse
import json
import time
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from cg_errors import errors
from common import machine, show
from hard_rosters import Layout, draw_layout
from oracle import unidentified

import jaxvam
from jaxvam.solvers.cg import blocks

NESTED = {"GP": ["VP", "rGP"], "rGP": ["CP", "ZP"], "VP": ["decay"], "decay": ["CP", "ZP"]}
NESTED_WITH_SLOPES = NESTED | {"GP": ["rGP"], "rGP": ["ZP"]}  # there a slope acts for one year
MISS = 0.01
KINDS = {
    "singular R": "residual covariance is singular",
    "not converged": "did not converge",
    "α of a zero variance": "multiplies is estimated as zero",
    "unidentified": "does not identify",
    "unbounded α": "cannot bound",
    "many maxima": "so many maxima",
    "Monte Carlo": "Monte Carlo error is large",
    "other": "",
}


def fit(data: pd.DataFrame, layout: Layout, **changes: object) -> jaxvam.Fit:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxvam.FitWarning)
        return jaxvam.fit(data, intervals="plug-in", **layout.options | changes)


def kinds(result: jaxvam.Fit) -> list[str]:
    return sorted({next(k for k in KINDS if KINDS[k] in text) for text in result.warnings})


def against_rivals(data: pd.DataFrame, layout: Layout, default: jaxvam.Fit, known: dict) -> dict:
    models = [layout.options["persistence"], *layout.options.get("groups", {}).values()]
    many = fit(data, layout, n_starts=9 if {"VP", "decay"} & set(models) else 4, seed=1)
    table = NESTED_WITH_SLOPES if "slopes" in layout.options else NESTED
    nested = [fit(data, layout, persistence=name) for name in table.get(models[0], [])]
    regular = [each for each in (many, *nested) if "singular R" not in kinds(each)]
    if "unidentified" not in known:
        known["unidentified"] = unidentified(default)
    estimates, found = default._record.estimates, kinds(default)
    false = {
        "unidentified": (estimates.confounded & ~known["unidentified"]).any(),
        "singular R": many.converged and many in regular and many.loglik > default.loglik + MISS,
        "not converged": many.converged and many.loglik < default.loglik + MISS,
        "other": True,  # the files are clean
    }
    silent = known["unidentified"] & ~estimates.confounded & ~estimates.baseless
    return {
        "below": max([0, *(each.loglik - default.loglik for each in regular)]),
        "below nested": max([0, *(n.loglik - default.loglik for n in nested if n in regular)]),
        "first below": default.loglik - estimates.starts[0][0],
        "false": [kind for kind in found if false.get(kind)],
        "unidentified in silence": bool(silent.any()),
    }


def against_cg(data: pd.DataFrame, layout: Layout, exact: jaxvam.Fit, known: dict) -> dict:
    cg = fit(data, layout, solver="cg")
    return errors(cg, exact) | {"cg kinds": kinds(cg)}


def hunt(seeds: range, n_draws: int, is_cg: bool, path: Path) -> None:
    for seed in seeds:
        layout, known = draw_layout(seed), {}
        for number in range(n_draws):
            data, began = layout.draw(number), time.process_time()
            row = {"layout": seed, "draw": number, "model": layout.options["persistence"]}
            try:
                default = fit(data, layout)
                row |= {"seconds": time.process_time() - began, "kinds": kinds(default)}
                row |= (against_cg if is_cg else against_rivals)(data, layout, default, known)
            except jaxvam.DataError as error:
                row |= {"refused": str(error)}
            with path.open("a") as file:
                print(json.dumps(row, default=float), file=file)
        jax.clear_caches()


def summarise(path: Path) -> None:
    rows = pd.read_json(path, lines=True)
    if "refused" in rows:
        show("Refused", rows.groupby("refused").size().reset_index())
        rows = rows[rows["refused"].isna()]
    kinds_seen = rows["kinds"].explode().value_counts()
    show(f"Warnings of {len(rows)} default fits", kinds_seen.reset_index())
    if "effect" in rows:
        sound = rows[
            ~rows["kinds"]
            .map({"singular R", "not converged", "unidentified"}.intersection)
            .astype(bool)
        ]
        bounds = {"effect": 0.1, "std_error": 0.05, "loglik": 3}
        figures = sound[list(bounds)].quantile([0.5, 0.99, 1]).reset_index(names="quantile")
        show(f"CG's errors on {len(sound)} identified fits that converged", figures)
        show("Beyond the bounds", sound[(sound[list(bounds)] > pd.Series(bounds)).any(axis=1)])
        return
    missed = rows["below"] > MISS
    counts = {
        "draws": np.ones(len(rows), int),
        "first start missed": missed | (rows["first below"] > MISS),
        "missed": missed,
        "missed with no warning": missed & ~rows["kinds"].astype(bool),
        "below a nested model": rows["below nested"] > MISS,
        "false warning": rows["false"].astype(bool),
        "unidentified in silence": rows["unidentified in silence"].astype(bool),
    }
    table = pd.DataFrame(counts).groupby(rows["model"]).sum()
    show("Counts", pd.concat([table, table.sum().rename("all").to_frame().T]).reset_index())
    show("Failures", rows[missed | counts["false warning"] | counts["unidentified in silence"]])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", type=Path, help="a file to append to, and to summarise")
    parser.add_argument("--layouts", type=int, nargs=2, default=(1000, 1080), metavar="SEED")
    parser.add_argument("--draws", type=int, default=25, help="of scores, for each layout")
    parser.add_argument("--cg", action="store_true")
    parser.add_argument(
        "--small-blocks", action="store_true", help="split even a small roster, as CG does a state"
    )
    options = parser.parse_args()
    if options.small_blocks:
        blocks.BLOCK_BUDGET = 0
    print(machine())
    hunt(range(*options.layouts), options.draws, options.cg, options.results)
    summarise(options.results)
