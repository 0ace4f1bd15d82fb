"""Whole commands with and without each piece of speed machinery, taking turns."""

import argparse
import math
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import district_file, machine, measure, show, star_file, state_files

PIECES = {
    "star": ["effort", "side-by-side"],
    "compare": ["side-by-side"],
    "loop": ["padding"],
    "ratings": ["lean", "hubs"],
    "scale-100": ["bands", "head-start", "schedule"],
}


def switch_off(piece: str) -> None:
    from jaxvam.api import head_start
    from jaxvam.engine import compilation, engine, layout, planning
    from jaxvam.model import pairs

    quick = compilation.OPTIONS["quick"]
    changes = {
        "effort": (compilation, "OPTIONS", {effort: [] for effort in compilation.OPTIONS}),
        "side-by-side": (engine.Engine, "compile_iteration", lambda engine: None),
        "schedule": (compilation, "OPTIONS", compilation.OPTIONS | {"large": quick}),
        "lean": (planning, "LEAN", math.inf),
        "hubs": (pairs, "find_hubs", lambda units, shared: np.full(len(units.term), -1)),
        "padding": (layout, "MOSTLY_COMPILING", 0),
        "bands": (pairs, "SMALL", math.inf),
        "head-start": (head_start, "LEAST_SCORES", math.inf),
    }
    if piece != "nothing":
        owner, name, value = changes[piece]
        getattr(owner, name)  # so that a renamed switch is no silent miss
        setattr(owner, name, value)


def run_without(piece: str, arguments: list[str]) -> int:
    """The command or, with no arguments, twenty small rosters in one process."""
    import jaxvam.cli

    switch_off(piece)
    if arguments:
        sys.argv[1:] = arguments
        return jaxvam.cli.main()
    for size in (1500 * np.random.default_rng(0).uniform(0.85, 1.15, 20)).astype(int).tolist():
        data = jaxvam.simulate(n_students=size, seed=size).data
        _ = jaxvam.fit(data, intervals="plug-in").teacher_effects
    return 0


def command(work: str, folder: Path) -> list:
    if work == "loop":
        return []
    if work == "ratings":
        scores, flags, _ = state_files(folder, 10_000, error=0.35)
        data = [scores, *flags, "--school", "school", "--error", "csem"]
    else:
        data = [district_file(folder, 100, 20) if work == "scale-100" else star_file(folder)]
    # The dense solver is the one that a plain install takes.
    verb = ["compare", "--solver", "dense"] if work == "compare" else ["fit"]
    return [*verb, *data, "--no-cache", "--out", folder / "out"]


def compare(work: str, rounds: int, folder: Path) -> list[dict]:
    arguments, runs = command(work, folder), {piece: [] for piece in ["nothing", *PIECES[work]]}
    for n in range(rounds):
        for piece in list(runs)[:: 1 if n % 2 else -1]:
            run = measure([sys.executable, __file__, "--without", piece, *arguments])
            if run.status:
                raise SystemExit(run.output)
            runs[piece].append((run.seconds, run.peak_gb))
    whole = np.array(runs.pop("nothing"))
    return [
        {"work": work, "piece": piece, "s with": np.median(whole[:, 0])}
        | {"s without": np.median(np.array(own)[:, 0])}
        | dict(zip(("time saved", "memory saved"), 1 - np.median(whole / own, 0), strict=True))
        for piece, own in runs.items()
    ]


if __name__ == "__main__":
    if sys.argv[1:2] == ["--without"]:
        sys.exit(run_without(sys.argv[2], sys.argv[3:]))
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--work", nargs="+", choices=PIECES, default=list(PIECES))
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    print(machine())
    with tempfile.TemporaryDirectory() as name:
        rows = [row for work in options.work for row in compare(work, options.rounds, Path(name))]
    show("Medians", rows)
