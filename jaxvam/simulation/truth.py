"""The true parameters of a simulation. Independent of `jaxvam.model`, which it helps to test."""

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxvam.errors import DataError

CURRENT_SD, FUTURE_SD, SLOPE_SD = 0.4, 0.3, 0.25
SLOPE_CORRELATION = 0.3
RESIDUAL_VARIANCE = 0.7
TEACHERS_ACROSS_SUBJECTS, STUDENTS_ACROSS_SUBJECTS = 0.6, 0.7  # correlations
TOLERANCE = 1e-4  # relative to the largest variance; it admits entries that were rounded


def effect_covariance(
    persistence: str, lags: Float[np.ndarray, " lags"], gap: float, year: int, n_slopes: int
) -> Float[np.ndarray, "effects effects"]:
    """Of a teacher's effect at each lag, then the slopes. `gap` is the least time between years."""
    step = np.arange(len(lags))
    if persistence in ("GP", "rGP"):
        step = step.clip(max=1) if persistence == "rGP" else step
        deviation = np.where(step == 0, CURRENT_SD, FUTURE_SD)
        by_lag = np.outer(deviation, deviation) * (0.3 + 0.7 * 0.25 ** abs(step[:, None] - step))
    else:
        later = {
            "VP": 0.4 + 0.3 / step.clip(min=1) - 0.15 * (year % 2),
            "CP": 1.0,
            "ZP": 0.0,
            "decay": 0.6 ** (lags / gap),
        }[persistence]
        column = CURRENT_SD * np.where(step == 0, 1.0, later)
        by_lag = np.outer(column, column)
    # A slope is a multiple of the current effect, plus a part of its own.
    shared = np.zeros((n_slopes, len(lags)))
    shared[:, 0] = SLOPE_CORRELATION * SLOPE_SD / CURRENT_SD
    rows = np.vstack([np.eye(len(lags)), shared])
    own = np.repeat([0, SLOPE_SD**2 * (1 - SLOPE_CORRELATION**2)], [len(lags), n_slopes])
    return rows @ by_lag @ rows.T + np.diag(own)


def across_subjects(covariance: np.ndarray, n_subjects: int, correlation: float) -> np.ndarray:
    """The same covariance in each subject, the subject varying slowest."""
    return np.kron(np.where(np.eye(n_subjects), 1.0, correlation), covariance)


def subject_blocks(covariance: np.ndarray, n_subjects: int, n_lags: int) -> list[np.ndarray]:
    starts = range(0, len(covariance), len(covariance) // n_subjects)
    return [covariance[n : n + n_lags, n : n + n_lags] for n in starts]


def residual_covariance(
    residual: str, times: Float[np.ndarray, " stages"], gap: float, n_subjects: int = 1
) -> Float[np.ndarray, "measures measures"]:
    step, same = np.arange(len(times)), np.eye(len(times))
    lag = abs(times[:, None] - times) / gap
    variance = RESIDUAL_VARIANCE * (1 + 0.15 * np.cos(2 * step))
    if residual in ("intercept", "growth"):
        design = np.column_stack([np.ones(len(times)), lag[0] / max(lag.max(), 1)])
        student = [[0.3, 0.03], [0.03, 0.25]] if residual == "growth" else [[0.4, 0], [0, 0]]
        shared = design @ np.array(student) @ design.T
        noise = np.diag(np.tile(0.4 * variance, n_subjects))
        return across_subjects(shared, n_subjects, STUDENTS_ACROSS_SUBJECTS) + noise
    loading = 0.62 + 0.12 * np.sin(2 * step)
    between = {
        "unstructured": np.outer(loading, loading) + 0.3 * 0.5**lag,
        "ar1": 0.6**lag,
        "toeplitz": 0.45 + 0.5 * 0.3**lag,
        "compound": 0.5,
        "diagonal": 0.0,
    }[residual]
    within = np.sqrt(np.outer(variance, variance)) * np.where(same, 1.0, between)
    return across_subjects(within, n_subjects, STUDENTS_ACROSS_SUBJECTS * (residual != "diagonal"))


def require_numbers(
    argument: str, value: ArrayLike, shape: tuple[int, ...], layout: str
) -> np.ndarray:
    try:
        numbers = np.array(value, float)
    except (TypeError, ValueError):
        numbers = np.array(np.nan)
    if numbers.shape != shape or not np.isfinite(numbers).all():
        size = " by ".join(map(str, shape))
        raise DataError(f"{argument} is not valid. Give {size} finite numbers: {layout}.")
    return numbers


def require_covariance(
    argument: str, value: ArrayLike, size: int, layout: str
) -> Float[np.ndarray, "size size"]:
    matrix = require_numbers(argument, value, (size, size), layout)
    slack = TOLERANCE * abs(matrix).max()
    if abs(matrix - matrix.T).max() > slack or np.linalg.eigvalsh(matrix)[0] < -slack:
        raise DataError(
            f"{argument} is no covariance. Give a symmetric, positive semidefinite matrix."
        )
    return matrix


def persistence_of(by_lag: Float[np.ndarray, "lags lags"]) -> Float[np.ndarray, " lags"]:
    """α: each effect's regression on the current one."""
    return by_lag[0] / by_lag[0, 0] if by_lag[0, 0] else np.eye(len(by_lag))[0]


def require_persistence(
    argument: str,
    persistence: str,
    by_lag: Float[np.ndarray, "lags lags"],
    lags: Float[np.ndarray, " lags"],
) -> None:
    """The true effects are reported as `persistence` has them, so the covariance must be its."""
    if persistence == "GP" or len(lags) == 1:
        return
    if persistence == "rGP":
        step = np.arange(len(lags)).clip(max=1)
        implied = by_lag[np.ix_(step, step)]
    else:
        alpha = persistence_of(by_lag)
        if persistence != "VP":
            rate = {"CP": 1.0, "ZP": 0.0, "decay": alpha[1]}[persistence]
            steps = lags / lags[1]
            alpha = rate**steps if (steps % 1 == 0).all() else abs(rate) ** steps
        implied = by_lag[0, 0] * np.outer(alpha, alpha)
    if abs(implied - by_lag).max() > TOLERANCE * by_lag.max():
        raise DataError(
            f"{argument} is not a covariance that persistence={persistence!r} can have. "
            "Use persistence='GP', which allows any."
        )


def draw_normal(
    rng: np.random.Generator, covariance: Float[np.ndarray, "k k"], count: int
) -> Float[np.ndarray, "count k"]:
    """By the symmetric root, which a singular covariance has too and which no LAPACK can flip."""
    values, vectors = np.linalg.eigh(covariance)
    values = np.where(values > 1e-12 * values[-1], values, 0.0)
    return rng.standard_normal((count, len(values))) @ (vectors * np.sqrt(values) @ vectors.T)
