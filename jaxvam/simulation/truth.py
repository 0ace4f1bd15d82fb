"""The true parameters of a simulation."""

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxvam.errors import DataError
from jaxvam.model.persistence.base import Persistence

CURRENT_SD, SLOPE_SD = 0.4, 0.25
SLOPE_CORRELATION = 0.3
TEACHERS_ACROSS_SUBJECTS = 0.6  # a correlation
TOLERANCE = 1e-4  # relative to the largest variance; it admits entries that were rounded


def effect_covariance(
    model: Persistence, lags: Float[np.ndarray, " lags"], gap: float, year: int, n_slopes: int
) -> Float[np.ndarray, "effects effects"]:
    """Of a teacher's effect at each lag, then the slopes. `gap` is the least time between years."""
    by_lag = CURRENT_SD**2 * model.example(lags, gap, year)
    # A slope is a multiple of the current effect, plus a part of its own.
    shared = np.zeros((n_slopes, len(lags)))
    shared[:, 0] = SLOPE_CORRELATION * SLOPE_SD / CURRENT_SD
    rows = np.vstack([np.eye(len(lags)), shared])
    own = np.repeat([0, SLOPE_SD**2 * (1 - SLOPE_CORRELATION**2)], [len(lags), n_slopes])
    return rows @ by_lag @ rows.T + np.diag(own)


def subject_blocks(covariance: np.ndarray, n_subjects: int, n_lags: int) -> list[np.ndarray]:
    starts = range(0, len(covariance), len(covariance) // n_subjects)
    return [covariance[n : n + n_lags, n : n + n_lags] for n in starts]


def require_numbers(
    argument: str, value: ArrayLike, shape: tuple[int, ...], layout: str
) -> np.ndarray:
    try:
        numbers = np.array(value, float)
    except (TypeError, ValueError):
        numbers = np.array(np.nan)
    if numbers.shape != shape or not np.isfinite(numbers).all():
        size = " by ".join(map(str, shape))
        raise DataError(
            f"{argument} is not valid. Give {size} finite numbers: {layout}.", code="bad-option"
        )
    return numbers


def require_covariance(
    argument: str, value: ArrayLike, size: int, layout: str
) -> Float[np.ndarray, "size size"]:
    matrix = require_numbers(argument, value, (size, size), layout)
    slack = TOLERANCE * abs(matrix).max()
    if abs(matrix - matrix.T).max() > slack or np.linalg.eigvalsh(matrix)[0] < -slack:
        raise DataError(
            f"{argument} is no covariance. Give a symmetric, positive semidefinite matrix.",
            code="bad-option",
        )
    return matrix


def require_persistence(
    argument: str,
    model: Persistence,
    by_lag: Float[np.ndarray, "lags lags"],
    lags: Float[np.ndarray, " lags"],
) -> None:
    """The true effects are reported as the model has them, so the covariance must be its."""
    if len(lags) > 1 and abs(model.implied(by_lag, lags) - by_lag).max() > TOLERANCE * by_lag.max():
        raise DataError(
            f"{argument} is not a covariance that persistence={model.name!r} can have. "
            "Use persistence='GP', which allows any.",
            code="bad-option",
        )


def symmetric_root(covariance: Float[np.ndarray, "k k"]) -> Float[np.ndarray, "k k"]:
    """A singular covariance has one too, and no LAPACK can flip it."""
    values, vectors = np.linalg.eigh(covariance)
    values = np.where(values > 1e-12 * values[-1], values, 0.0)
    return vectors * np.sqrt(values) @ vectors.T


def draw_normal(
    rng: np.random.Generator, covariance: Float[np.ndarray, "k k"], count: int
) -> Float[np.ndarray, "count k"]:
    return rng.standard_normal((count, len(covariance))) @ symmetric_root(covariance)
