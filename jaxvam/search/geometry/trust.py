"""The Newton step within a trust region (Nocedal and Wright, chapter 4)."""

from typing import NamedTuple

from jaxvam.search.control import repeat_while
from jaxvam.search.geometry.arrays import Flag, Matrix, Scalar, Vector, dot, matvec, namespace, norm


class Proposal(NamedTuple):
    step: Vector
    gain: Scalar  # in the log-likelihood, as the model predicts it


def trust_step(information: Matrix, score: Vector, radius: Scalar | float) -> Proposal:
    """Maximise score·p − p'·information·p / 2 over the steps p with |p| ≤ radius.

    `score` is the log-likelihood's gradient. The information may be singular or indefinite.
    """
    xp = namespace(score)
    radius = xp.asarray(radius)
    values, vectors = xp.linalg.eigh(information)
    slopes = matvec(vectors.mT, score)
    # Without this floor, a direction that the data says nothing about would follow rounding noise.
    rounding = 1e-13 * abs(values).max(-1) + 1e-9
    damped = values + (xp.maximum(0.0, -values[..., 0]) + rounding)[..., None]
    is_inside = norm(slopes / damped) <= radius

    # All the values are raised equally, until the step is within the radius.
    least_rise = (abs(slopes) / radius[..., None] - damped).max(-1, keepdims=True)
    damped = repeat_while(_is_too_long, _raised, damped + xp.maximum(0, least_rise), slopes, radius)
    step = slopes / damped
    step /= xp.maximum(1.0, norm(step) / radius)[..., None]

    # At a saddle, what is left of the radius is spent along the axis that curves upwards.
    is_saddle = is_inside & (values[..., 0] < -1000 * rounding)
    spare = xp.sqrt(xp.maximum(radius**2 - dot(step[..., 1:], step[..., 1:]), 0.0))
    first = xp.where(is_saddle, xp.copysign(spare, slopes[..., 0]), step[..., 0])
    step = xp.concatenate([first[..., None], step[..., 1:]], -1)
    return Proposal(matvec(vectors, step), dot(slopes - values * step / 2, step))


def _is_too_long(values: Vector, slopes: Vector, radius: Scalar) -> Flag:
    return norm(slopes / values) > 1.001 * radius


def _raised(values: Vector, slopes: Vector, radius: Scalar) -> Vector:
    """Take a step of Newton's method on 1 / length, which is concave and nearly linear."""
    step = slopes / values
    length = norm(step)
    return values + ((length / radius - 1) * length**2 / dot(step, step / values))[..., None]
