"""Time jaxvam and each installed peer on the same data, in one run.

Every fit has a mean per year, by ML. A peer that hits its time limit, or fails,
gives a lower bound. jaxvam uses a GPU if JAX finds one.
"""

import argparse
import re
import shutil
import subprocess
import sys
import tempfile
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import psutil
from common import (
    HERE,
    district_file,
    from_checkout,
    machine,
    measure,
    run_fit,
    show,
    star_file,
)


class Work(NamedTuple):
    data: Callable[[Path], Path]
    model: str
    peers: list[str]  # that can fit it
    flags: tuple[str, ...] = ()
    is_large: bool = False  # then jaxvam runs in one way only


R_PEERS = ["lme4", "glmmTMB", "GPvam"]
WORK = {
    "star-GP": Work(star_file, "GP", [*R_PEERS, "baseline"]),
    "star-CP": Work(star_file, "CP", R_PEERS),
    "star-VP": Work(star_file, "VP", ["GPvam"]),
    "district-GP": Work(district_file, "GP", R_PEERS),
    "scale-10-CP": Work(
        partial(district_file, scale=10),
        "CP",
        ["gpboost", "baseline"],
        ("--residual", "intercept"),
        True,
    ),
    "scale-100-GP": Work(
        partial(district_file, scale=100, districts=20), "GP", ["baseline"], (), True
    ),
}
SAME_LOGLIK = 0.01
LONGEST_REPEATED = 120.0  # seconds; a slower peer runs once


def is_installed(peer: str) -> bool:
    probe = ["Rscript", "-e", f"library({peer})"]
    return (
        bool(shutil.which("Rscript")) and not subprocess.run(probe, capture_output=True).returncode
    )


def time_jaxvam(data: Path, work: Work, folder: Path, plain: str | None) -> list[dict]:
    """One run in each way."""
    ways = {
        "no cache": (sys.executable, ["--no-cache"]),
        "no cache, no report": (sys.executable, ["--no-cache", "--no-report"]),
        "run again": (sys.executable, []),
    }
    if plain:
        ways["plain install, no cache"] = (plain, ["--no-cache"])
        ways["plain install, run again"] = (plain, [])
    rows, model = [], work.model
    for way, (python, flags) in list(ways.items())[: 1 if work.is_large else None]:
        cache = folder / f"cache-{data.stem}-{model}-{way}"
        arguments = (data, ["--persistence", model, *work.flags, *flags], folder / "out", python)
        if not flags and not cache.exists():
            run_fit(*arguments, JAXVAM_CACHE_DIR=str(cache))
        run, summary = run_fit(*arguments, JAXVAM_CACHE_DIR=str(cache))
        rows.append(
            {"program": f"jaxvam, {way}", "seconds": run.seconds, "GB": run.peak_gb}
            | {"iterations": summary["n_iter"], "loglik": summary["loglik"]}
            | {"note": summary["solver"]}
            | {f"{phase} s": seconds for phase, seconds in summary["seconds"].items()}
        )
    if work.is_large:
        return rows
    again = measure([sys.executable, HERE / "second_fit.py", data, model])
    return [*rows, {"program": "jaxvam, second fit", "seconds": float(again.output.split()[-1])}]


def time_peer(peer: str, data: Path, model: str, limit: float, loglik: float) -> dict:
    command = ["Rscript", HERE / "r" / "peer.R", peer, data, model]
    run = measure(command, limit, most_memory=int(0.9 * psutil.virtual_memory().total))
    row = {"program": peer, "seconds": run.seconds, "GB": run.peak_gb, "cpu": run.cpu_seconds}
    if result := re.search(r"^result (\S+) (\S+)$", run.output, re.MULTILINE):
        gap = float(result[1]) - loglik
        verdict = "same loglik" if abs(gap) < SAME_LOGLIK else f"LOGLIK DIFFERS by {gap:+.3f}"
        return row | {"loglik": float(result[1]), "iterations": float(result[2]), "note": verdict}
    cause = "time limit" if run.timed_out else f"failed ({run.status}): {run.output[-200:]!r}"
    return row | {"note": f"lower bound, {cause}"}


def time_gpboost(python: str, data: Path, model: str) -> dict:
    """Its model has one residual variance for all years, so its log-likelihood is lower."""
    run = measure([python, HERE / "gpboost_fit.py", data, model])
    if run.status:
        raise SystemExit(f"gpboost failed:\n{run.output}")
    loglik = float(re.findall(r"^-?\d+\.\d+$", run.output, re.MULTILINE)[0])
    return {"program": "gpboost", "seconds": run.seconds, "GB": run.peak_gb, "loglik": loglik}


def time_baseline(checkout: Path, data: Path, work: Work, folder: Path) -> dict:
    flags = ["--persistence", work.model, *work.flags, "--no-cache"]
    run, summary = run_fit(data, flags, folder / "baseline", **from_checkout(checkout))
    row = {"program": "baseline", "seconds": run.seconds, "GB": run.peak_gb}
    return row | {"iterations": summary["n_iter"], "loglik": summary["loglik"]}


def compare(
    data: Path, work: Work, peers: list[str], folder: Path, options: argparse.Namespace
) -> list[dict]:
    """The programs take turns, since a machine's speed drifts. Each row is a median run."""
    runs: dict[str, list[dict]] = defaultdict(list)
    for _ in range(options.repeats):
        ours = time_jaxvam(data, work, folder, options.plain)
        for row in ours:
            runs[row["program"]].append(row)
        limit = options.stop_at * ours[0]["seconds"] if options.stop_at else options.limit
        for peer in peers:
            if peer in runs and runs[peer][0]["seconds"] >= LONGEST_REPEATED:
                continue
            if peer == "gpboost":
                runs[peer].append(time_gpboost(options.gpboost, data, work.model))
            elif peer == "baseline":
                runs[peer].append(time_baseline(options.baseline, data, work, folder))
            else:
                runs[peer].append(time_peer(peer, data, work.model, limit, ours[0]["loglik"]))
    medians = {}
    for program, rows in runs.items():
        rows.sort(key=lambda row: row["seconds"])
        spread = f"{rows[0]['seconds']:.3g}-{rows[-1]['seconds']:.3g}" if len(rows) > 1 else ""
        medians[program] = rows[len(rows) // 2] | {"range": spread}
    for program, row in medians.items():
        row["loglik"] = f"{row['loglik']:.4f}" if "loglik" in row else ""
        if program not in peers:
            row |= {f"x {peer}": medians[peer]["seconds"] / row["seconds"] for peer in peers}
    return sorted(medians.values(), key=lambda row: row["program"] in peers)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--work", nargs="+", choices=WORK, default=list(WORK))
    parser.add_argument("--peers", nargs="*", default=R_PEERS, help="among those in R")
    parser.add_argument("--gpboost", metavar="PYTHON", help="an interpreter that has gpboost")
    parser.add_argument("--baseline", type=Path, metavar="CHECKOUT", help="of an earlier jaxvam")
    parser.add_argument("--limit", type=float, default=300, help="seconds for an R peer's fit")
    parser.add_argument(
        "--stop-at", type=float, metavar="RATIO", help="the limit, in times our whole command"
    )
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--plain", metavar="PYTHON", help="an interpreter with a plain install")
    options = parser.parse_args()
    installed = [peer for peer in options.peers if is_installed(peer)]
    installed += [peer for peer in ("gpboost", "baseline") if getattr(options, peer)]
    print(machine(), "\nPeers found:", ", ".join(installed) or "none")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for title, work in ((title, WORK[title]) for title in options.work):
            peers = [peer for peer in work.peers if peer in installed]
            show(title, compare(work.data(folder), work, peers, folder, options))


if __name__ == "__main__":
    main()
