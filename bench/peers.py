"""Time jaxvam and each installed R peer on the same data, in one run.

Every fit has a mean per year and unstructured residuals, by ML. A peer that hits its time limit,
or fails, gives a lower bound. jaxvam uses a GPU if JAX finds one.
"""

import argparse
import re
import shutil
import subprocess
import sys
import tempfile
from collections import defaultdict
from pathlib import Path

import psutil
from common import HERE, district_file, machine, measure, run_fit, show, star_file

# The data, the model, and the peers that can fit it.
WORK = {
    "star-GP": ("star", "GP", ["lme4", "glmmTMB", "GPvam"]),
    "star-CP": ("star", "CP", ["lme4", "glmmTMB", "GPvam"]),
    "star-VP": ("star", "VP", ["GPvam"]),
    "district-GP": ("district", "GP", ["lme4", "glmmTMB", "GPvam"]),
}
SAME_LOGLIK = 0.01
LONGEST_REPEATED = 120.0  # seconds; a slower peer runs once


def is_installed(peer: str) -> bool:
    probe = ["Rscript", "-e", f"library({peer})"]
    return (
        bool(shutil.which("Rscript")) and not subprocess.run(probe, capture_output=True).returncode
    )


def time_jaxvam(data: Path, model: str, folder: Path, plain: str | None) -> list[dict]:
    """One run in each way."""
    ways = {
        "no cache": (sys.executable, ["--no-cache"]),
        "no cache, no report": (sys.executable, ["--no-cache", "--no-report"]),
        "run again": (sys.executable, []),
    }
    if plain:
        ways["plain install, no cache"] = (plain, ["--no-cache"])
        ways["plain install, run again"] = (plain, [])
    rows = []
    for way, (python, flags) in ways.items():
        cache = folder / f"cache-{data.stem}-{model}-{way}"
        arguments = (data, ["--persistence", model, *flags], folder / "out", python)
        if not flags and not cache.exists():
            run_fit(*arguments, JAXVAM_CACHE_DIR=str(cache))
        run, summary = run_fit(*arguments, JAXVAM_CACHE_DIR=str(cache))
        rows.append(
            {"program": f"jaxvam, {way}", "seconds": run.seconds, "GB": run.peak_gb}
            | {"iterations": summary["n_iter"], "loglik": summary["loglik"]}
            | {"note": summary["solver"]}
            | {f"{phase} s": seconds for phase, seconds in summary["seconds"].items()}
        )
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


def compare(
    data: Path, model: str, peers: list[str], folder: Path, options: argparse.Namespace
) -> list[dict]:
    """The programs take turns, since a machine's speed drifts. Each row is a median run."""
    runs: dict[str, list[dict]] = defaultdict(list)
    for _ in range(options.repeats):
        ours = time_jaxvam(data, model, folder, options.plain)
        for row in ours:
            runs[row["program"]].append(row)
        limit = options.stop_at * ours[0]["seconds"] if options.stop_at else options.limit
        for peer in peers:
            if peer not in runs or runs[peer][0]["seconds"] < LONGEST_REPEATED:
                runs[peer].append(time_peer(peer, data, model, limit, ours[0]["loglik"]))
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
    parser.add_argument("--peers", nargs="*", default=["lme4", "glmmTMB", "GPvam"])
    parser.add_argument("--limit", type=float, default=300, help="seconds for each peer's fit")
    parser.add_argument(
        "--stop-at", type=float, metavar="RATIO", help="the limit, in times our whole command"
    )
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--plain", metavar="PYTHON", help="an interpreter with a plain install")
    options = parser.parse_args()
    installed = [peer for peer in options.peers if is_installed(peer)]
    print(machine(), "\nPeers found:", ", ".join(installed) or "none")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for work in options.work:
            source, model, able = WORK[work]
            data = star_file(folder) if source == "star" else district_file(folder)
            peers = [peer for peer in able if peer in installed]
            show(work, compare(data, model, peers, folder, options))


if __name__ == "__main__":
    main()
