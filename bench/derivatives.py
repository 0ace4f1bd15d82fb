"""All standard errors of STAR GP by autodiff, against central differences of the same score."""

import time
from collections.abc import Callable

import numpy as np
from common import machine, show

import jaxvam
from jaxvam.inference.uncertainty import measure_uncertainty
from jaxvam.search.geometry.chart import chart_at
from jaxvam.search.geometry.scales import Scales


def best_seconds(work: Callable[[], object]) -> float:
    """The first call compiles."""
    times = []
    for _ in range(4):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times[1:])


if __name__ == "__main__":
    record = jaxvam.fit(jaxvam.datasets.star())._record
    engine, theta = record.engine, record.estimates.theta
    steps = 1e-5 * chart_at(theta, Scales(engine.design)).directions

    def differences() -> np.ndarray:
        return np.array(
            [
                engine.evaluate(theta - s)[0].score - engine.evaluate(theta + s)[0].score
                for s in steps
            ]
        )

    exact = best_seconds(lambda: measure_uncertainty(engine, record.estimates, "observed"))
    rough = best_seconds(differences)
    row = {
        "solver": engine.name,
        "autodiff": exact,
        "central differences": rough,
        "ratio": rough / exact,
    }
    show(f"Seconds for {len(steps)} parameters; {machine()}", [row])
