"""The true means and covariances of a simulation: typical ones, or the user's after a check.

The covariance of a teacher's effects runs subject by subject. Within a subject it has a row for
each *lag*, which is the time from the class to a score, and then a row for each random slope.
"""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxvam.annotations import Label
from jaxvam.errors import DataError
from jaxvam.model.persistence import find_persistence
from jaxvam.model.residual import find_residual
from jaxvam.model.residual.base import across_subjects
from jaxvam.simulation.arguments import Settings
from jaxvam.simulation.calendar import Calendar

CURRENT_SD = 0.4  # of a teacher's effect on the scores of the same year
SLOPE_SD = 0.25
SLOPE_CORRELATION = 0.3  # with the current effect
SUBJECT_CORRELATION = 0.6  # of one teacher's effects in two subjects
SCHOOL_VARIANCE = 0.5  # as a multiple of the teachers'
TOLERANCE = 1e-4  # relative to the largest variance; it admits entries that were rounded

# The covariance of the effects of each stage's teachers or, under None, of all recurring ones.
Covariances: TypeAlias = dict[int | None, np.ndarray]


def typical_covariances(settings: Settings, grouping: str) -> Covariances:
    """Return the default covariances of the effects of each "teacher" or each "school"."""
    calendar, model = settings.calendar, settings.model
    is_teacher = grouping == "teacher"
    persistence = find_persistence(model.persistence if is_teacher else model.groups[grouping])
    n_slopes = len(settings.slopes) if is_teacher else 0
    scale = 1.0 if is_teacher else SCHOOL_VARIANCE
    correlation = SUBJECT_CORRELATION if model.across_subjects == "correlated" else 0.0
    covariances = {}
    for stage, lags in calendar.lags_by_stage(is_teacher and model.recurring).items():
        by_lag = CURRENT_SD**2 * persistence.example(lags, _least_gap(calendar), stage or 0)
        one_subject = scale * _with_slopes(by_lag, n_slopes)
        covariances[stage] = across_subjects(one_subject, calendar.n_subjects, correlation)
    return covariances


def _with_slopes(by_lag: Float[np.ndarray, "lags lags"], n_slopes: int) -> np.ndarray:
    """Extend a covariance by slopes, each a multiple of the current effect plus its own part."""
    n_lags = len(by_lag)
    loadings = np.eye(n_lags + n_slopes, n_lags)
    loadings[n_lags:, 0] = SLOPE_CORRELATION * SLOPE_SD / CURRENT_SD
    independent = np.repeat([0, SLOPE_SD**2 * (1 - SLOPE_CORRELATION**2)], [n_lags, n_slopes])
    return loadings @ by_lag @ loadings.T + np.diag(independent)


def _least_gap(calendar: Calendar) -> float:
    """Return the shortest time between two stages, which typical covariances take for a year."""
    return float(min(np.diff(calendar.stage_times), default=1.0))


def teacher_covariances(
    settings: Settings, teacher_cov: Mapping[Label, ArrayLike] | None
) -> Covariances:
    """Return the user's `teacher_cov` after checking it, or else the typical covariances."""
    if teacher_cov is None:
        return typical_covariances(settings, "teacher")
    calendar = settings.calendar
    lags = calendar.lags_by_stage(settings.model.recurring)
    keys = [None] if settings.model.recurring else calendar.stages.tolist()
    if not isinstance(teacher_cov, Mapping) or set(teacher_cov) != set(keys):
        raise DataError(
            f"teacher_cov is not valid. Give a dict of matrices with the keys {keys}.",
            code="bad-option",
        )
    return {
        stage: _read_teacher_matrix(f"teacher_cov[{key}]", teacher_cov[key], lags[stage], settings)
        for stage, key in zip(lags, keys, strict=True)
    }


def _read_teacher_matrix(
    argument: str, value: ArrayLike, lags: Float[np.ndarray, " lags"], settings: Settings
) -> np.ndarray:
    """Check one matrix of `teacher_cov`. It must be one that the simulated model can have."""
    calendar, model = settings.calendar, settings.model
    subject = np.arange(calendar.n_subjects).repeat(len(lags) + len(settings.slopes))
    layout = "in each subject, a row for that year or grade and each later one, then for each slope"
    matrix = _read_covariance(argument, _sort_by_subject(value, calendar), len(subject), layout)
    persistence = find_persistence(model.persistence)
    for block in subject_blocks(matrix, calendar.n_subjects, len(lags)):
        slack = TOLERANCE * block.max()
        if len(lags) > 1 and abs(persistence.implied(block, lags) - block).max() > slack:
            raise DataError(
                f"{argument} is not a covariance that persistence={persistence.name!r} can have. "
                "Use persistence='GP', which allows any.",
                code="bad-option",
            )
    between_subjects = abs(matrix[subject[:, None] != subject]).max(initial=0)
    if model.across_subjects == "independent" and between_subjects > 1e-9 * matrix.max():
        raise DataError(
            f"{argument} has covariances between subjects, and across_subjects='independent'. "
            "Set them to 0, or leave across_subjects= out.",
            code="bad-option",
        )
    return matrix


def score_distribution(
    settings: Settings, means: ArrayLike | None, residual_cov: ArrayLike | None
) -> tuple[Float[np.ndarray, " scores"], Float[np.ndarray, "scores scores"]]:
    """Return the means and the covariance of a student's scores, before any teacher's effect.

    They run by subject and then by stage. What the user gave is checked, and the rest is typical.
    """
    calendar = settings.calendar
    n_subjects, n_stages, _ = calendar.shape
    if means is None:
        means = np.tile(0.5 * np.arange(n_stages), n_subjects)
    if residual_cov is None:
        residual = find_residual(settings.model.residual)
        residual_cov = residual.example(calendar.stage_times, _least_gap(calendar), n_subjects)
    size = n_subjects * n_stages
    test = f"subject and {calendar.stage_word}" if n_subjects > 1 else calendar.stage_word
    residual_cov = _sort_by_subject(residual_cov, calendar)
    covariance = _read_covariance("residual_cov", residual_cov, size, f"a row for each {test}")
    return _read_numbers("means", means, (size,), f"one for each {test}"), covariance


def _sort_by_subject(covariance: ArrayLike, calendar: Calendar) -> ArrayLike:
    """Put a fit's table, whose subjects are sorted, into the order of `subjects=`."""
    if calendar.subjects is None or not isinstance(covariance, pd.DataFrame):
        return covariance
    if covariance.index.nlevels == 1 or covariance.shape[0] != covariance.shape[1]:
        return covariance
    subjects = covariance.index.get_level_values(0)
    if set(subjects) != set(calendar.subjects):
        raise DataError(
            f"A covariance is for the subjects {subjects.unique().tolist()}. Give those as "
            "subjects=.",
            code="bad-option",
        )
    order = np.argsort(calendar.subjects.get_indexer(subjects), kind="stable")
    return covariance.iloc[order, order]


def _read_numbers(argument: str, value: ArrayLike, shape: tuple, layout: str) -> np.ndarray:
    """Return the value as finite numbers of this shape, or refuse it and explain the `layout`."""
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


def _read_covariance(argument: str, value: ArrayLike, size: int, layout: str) -> np.ndarray:
    matrix = _read_numbers(argument, value, (size, size), layout)
    slack = TOLERANCE * abs(matrix).max()
    if abs(matrix - matrix.T).max() > slack or np.linalg.eigvalsh(matrix)[0] < -slack:
        raise DataError(
            f"{argument} is no covariance. Give a symmetric, positive semidefinite matrix.",
            code="bad-option",
        )
    return matrix


def subject_blocks(covariance: np.ndarray, n_subjects: int, n_lags: int) -> list[np.ndarray]:
    """Return each subject's part of a teacher's covariance, without the rows of the slopes."""
    starts = range(0, len(covariance), len(covariance) // n_subjects)
    return [covariance[start : start + n_lags, start : start + n_lags] for start in starts]


def symmetric_root(covariance: Float[np.ndarray, "k k"]) -> Float[np.ndarray, "k k"]:
    """Return the symmetric square root, which is unique even where the covariance is singular."""
    values, vectors = np.linalg.eigh(covariance)
    values = np.where(values > 1e-12 * values[-1], values, 0.0)
    return vectors * np.sqrt(values) @ vectors.T
