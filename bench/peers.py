"""Time jaxvam and each installed R peer on the same data, in one run.

Every fit has a mean per year and unstructured residuals, by ML. A peer that hits its time limit,
or fails, gives a lower bound. jaxvam uses a GPU if JAX finds one.
"""

import argparse
import re
import shutil
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from common import HERE, district_file, machine, measure, run_fit, show, star_file

# The data, the model, and the peers that can fit it.
WORK = {
    "star-GP": ("star", "GP", ["lme4", "glmmTMB", "GPvam"]),
    "star-CP": ("star", "CP", ["lme4", "glmmTMB", "GPvam"]),
    "star-VP": ("star", "VP", ["GPvam"]),
    "district-GP": ("district", "GP", ["lme4", "glmmTMB", "GPvam"]),
}
SAME_LOGLIK = 0.01


def is_installed(peer: str) -> bool:
    probe = ["Rscript", "-e", f"library({peer})"]
    return (
        bool(shutil.which("Rscript")) and not subprocess.run(probe, capture_output=True).returncode
    )


def time_jaxvam(data: Path, model: str, folder: Path, options: argparse.Namespace) -> list[dict]:
    """For each way of running it, the median of the repeats."""
    cache = {"JAXVAM_CACHE_DIR": str(folder / "cache")}
    ways = {
        "no cache": (sys.executable, ["--no-cache"]),
        "no cache, no report": (sys.executable, ["--no-cache", "--no-report"]),
        "run again": (sys.executable, []),
    }
    if options.plain:
        ways["plain install, no cache"] = (options.plain, ["--no-cache"])
    run_fit(data, ["--persistence", model], folder / "out", **cache)
    rows = []
    for way, (python, flags) in ways.items():
        runs = [
            run_fit(data, ["--persistence", model, *flags], folder / "out", python, **cache)
            for _ in range(options.repeats)
        ]
        run, summary = sorted(runs, key=lambda pair: pair[0].seconds)[len(runs) // 2]
        rows.append(
            {"program": f"jaxvam, {way}", "seconds": run.seconds, "GB": run.peak_gb}
            | {
                "iterations": summary["n_iter"],
                "loglik": summary["loglik"],
                "note": summary["solver"],
            }
            | {f"{phase} s": seconds for phase, seconds in summary["seconds"].items()}
        )
    command = [sys.executable, HERE / "second_fit.py", data, model]
    seconds = [float(measure(command).output.split()[-1]) for _ in range(options.repeats)]
    return [*rows, {"program": "jaxvam, second fit", "seconds": statistics.median(seconds)}]


def time_peer(peer: str, data: Path, model: str, limit: float, loglik: float) -> dict:
    run = measure(["Rscript", HERE / "r" / "peer.R", peer, data, model], limit)
    row = {"program": peer, "seconds": run.seconds, "GB": run.peak_gb, "cpu": run.cpu_seconds}
    if result := re.search(r"^result (\S+) (\S+)$", run.output, re.MULTILINE):
        gap = float(result[1]) - loglik
        verdict = "same loglik" if abs(gap) < SAME_LOGLIK else f"LOGLIK DIFFERS by {gap:+.3f}"
        return row | {"loglik": float(result[1]), "iterations": float(result[2]), "note": verdict}
    cause = "time limit" if run.timed_out else f"failed ({run.status}): {run.output[-80:]!r}"
    return row | {"note": f"lower bound, {cause}"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--work", nargs="+", choices=WORK, default=list(WORK))
    parser.add_argument("--peers", nargs="*", default=["lme4", "glmmTMB", "GPvam"])
    parser.add_argument("--limit", type=float, default=300, help="seconds for each peer's fit")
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
            ours = time_jaxvam(data, model, folder, options)
            peers = [
                time_peer(peer, data, model, options.limit, ours[0]["loglik"])
                for peer in able
                if peer in installed
            ]
            for row in ours:
                row |= {f"x {peer['program']}": peer["seconds"] / row["seconds"] for peer in peers}
            for row in ours + peers:
                row["loglik"] = f"{row['loglik']:.4f}" if "loglik" in row else ""
            show(work, ours + peers)


if __name__ == "__main__":
    main()
