"""Scores put on one scale, within each subject, grade and year."""

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxvam.errors import Message
from jaxvam.tables.table import Table, counted

NCE_MEAN, NCE_DEVIATION = 50.0, 21.063


def standardize(
    table: Table, y: Float[np.ndarray, " scores"], test: Int[np.ndarray, " scores"], scale: str
) -> Float[np.ndarray, " scores"]:
    tests = pd.Series(y).groupby(test)
    is_flat = (tests.transform("max") == tests.transform("min")).to_numpy()
    if is_flat.any():
        table.warnings.append(
            Message(
                "flat-test",
                f"standardize= puts {counted(is_flat.sum(), 'score')} at the mean, since no other "
                "score of their subject, grade and year differs from them.",
            )
        )
    name = "z-scores" if scale == "z" else "normal curve equivalents"
    table.notes.append(
        Message("reading", f"Scores are {name}, within each subject, grade and year.")
    )
    return standard_scores(y, test, scale)


def standard_scores(
    y: Float[np.ndarray, " scores"], test: Int[np.ndarray, " scores"], scale: str
) -> Float[np.ndarray, " scores"]:
    """z divides by the sample's deviation. An NCE rests on the mid-rank's normal quantile."""
    tests = pd.Series(y).groupby(test)
    if scale == "z":
        z = (y - tests.transform("mean")) / tests.transform("std")
        return np.where((tests.transform("max") == tests.transform("min")) & ~np.isnan(y), 0.0, z)
    from scipy.special import ndtri

    return (
        NCE_MEAN + NCE_DEVIATION * ndtri((tests.rank() - 0.5) / tests.transform("size")).to_numpy()
    )
