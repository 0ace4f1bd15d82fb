"""Check a GPU's results against the CPU's, and time both. It ends with status 1 if they differ."""

import argparse
import time

import pandas as pd
from common import machine, show

import jaxvam

# Both devices take the same probes, so even CG's results differ by little more than rounding.
SAME_LOGLIK, SAME_EFFECT, SAME_STD_ERROR = 0.01, 1e-3, 1e-3
DISTRICT = {"grades": range(3, 9), "subjects": ["math", "reading"], "n_years": 5}
WORK = {
    "dense": ("dense", "GP", {"n_students": 10_000, "n_years": 4}),
    "cg": ("cg", "GP", {"n_students": 100_000, "n_years": 5}),
    "cg-district": ("cg", "VP", {"n_students": 10_000} | DISTRICT),
}


def timed(data: pd.DataFrame, **options: str) -> tuple[jaxvam.Fit, float]:
    began = time.perf_counter()
    fit = jaxvam.fit(data, **options, intervals="plug-in", progress=False)
    return fit, time.perf_counter() - began


def compare(name: str, device: str, size: float) -> dict:
    solver, model, layout = WORK[name]
    data = jaxvam.simulate(
        model, **layout | {"n_students": round(size * layout["n_students"])}
    ).data
    options = {"persistence": model, "solver": solver}
    options |= {role: role for role in ("subject", "grade") if f"{role}s" in layout}
    (first, first_s), (tried, tried_s), (cpu, first_cpu_s), (_, cpu_s) = (
        timed(data, **options, device=each) for each in (device, device, "cpu", "cpu")
    )
    ours, right = tried.teacher_effects, cpu.teacher_effects
    gaps = {
        "loglik": abs(tried.loglik - cpu.loglik),
        "effect": ((ours["estimate"] - right["estimate"]) / right["std_error"]).abs().max(),
        "std_error": (ours["std_error"] / right["std_error"] - 1).abs().max(),
    }
    limits = (SAME_LOGLIK, SAME_EFFECT, SAME_STD_ERROR)
    agrees = tried.converged and all(a <= b for a, b in zip(gaps.values(), limits, strict=True))
    return {
        "work": name,
        "scores": cpu.n_obs,
        "first, s": first_s,
        "second, s": tried_s,
        "CPU first, s": first_cpu_s,
        "CPU second, s": cpu_s,
        **gaps,
        "repeats exactly": first.teacher_effects.equals(ours),
        "agrees": agrees,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--work", nargs="+", choices=WORK, default=list(WORK))
    parser.add_argument("--size", type=float, default=1.0, help="multiplies the students")
    parser.add_argument("--device", default="gpu", help="'cpu' only tries the script")
    args = parser.parse_args()
    print(machine())
    try:
        rows = [compare(name, args.device, args.size) for name in args.work]
    except jaxvam.DataError as error:
        raise SystemExit(str(error)) from None
    show("A first fit compiles. The gaps are the worst, with effects in standard errors", rows)
    raise SystemExit(not all(row["agrees"] for row in rows))
