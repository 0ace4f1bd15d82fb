"""The damped Newton step."""

import numpy as np
from jaxtyping import Float


def trust_step(
    information: Float[np.ndarray, "n n"], score: Float[np.ndarray, " n"], radius: float
) -> tuple[Float[np.ndarray, " n"], float]:
    """Maximise score·p − p'·information·p / 2 over |p| ≤ radius; return p and that gain.

    The information may be singular or indefinite (Nocedal and Wright, chapter 4).
    """
    values, vectors = np.linalg.eigh(information)
    slopes = vectors.T @ score
    # A direction that the data says nothing about has a score of rounding noise: stay put.
    rounding = 1e-13 * np.abs(values).max() + 1e-9
    least = max(0.0, -values[0]) + rounding
    step = slopes / (values + least)
    if np.linalg.norm(step) > radius:
        step = _shortened(slopes, values + least, radius)
    elif values[0] < -1000 * rounding:  # a saddle: leave it along the axis that curves upwards
        step[0] = np.copysign(np.sqrt(max(radius**2 - step[1:] @ step[1:], 0.0)), slopes[0])
    return vectors @ step, float(slopes @ step - values @ step**2 / 2)


def _shortened(
    slopes: Float[np.ndarray, " n"], values: Float[np.ndarray, " n"], radius: float
) -> Float[np.ndarray, " n"]:
    """Raise all the values until the step has this length.

    One over the length is concave and nearly linear in that rise, so Newton's method nears the
    root from below, in a few steps.
    """
    values = values + max(0.0, (np.abs(slopes) / radius - values).max())
    while (length := np.linalg.norm(step := slopes / values)) > 1.001 * radius:
        values = values + (length / radius - 1) * length**2 / (step @ (step / values))
    return step * min(1.0, radius / float(length))
