"""`standardize=`: each test's scores as z-scores, or as normal curve equivalents (NCEs)."""

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxvam.errors import Message
from jaxvam.tables.table import Table, count_of

NCE_MEAN = 50.0
NCE_DEVIATION = 21.063

ByScore = Float[np.ndarray, " scores"]


def standardize(table: Table, y: ByScore, test: Int[np.ndarray, " scores"], scale: str) -> ByScore:
    """Return `standard_scores`. Add a note to `table`, and a warning if a test has no spread."""
    by_test = pd.Series(y).groupby(test)
    if n_flat := by_test.size()[by_test.max() == by_test.min()].sum():
        text = (
            f"standardize= puts {count_of(n_flat, 'score')} at the mean, since no other score of "
            "their subject, grade and year differs from them."
        )
        table.warnings.append(Message("flat-test", text))
    name = "z-scores" if scale == "z" else "normal curve equivalents"
    text = f"Scores are {name}, within each subject, grade and year."
    table.notes.append(Message("reading", text))
    return standard_scores(y, test, scale)


def standard_scores(y: ByScore, test: Int[np.ndarray, " scores"], scale: str) -> ByScore:
    """Return the scores within each test as "z" or as "nce", which rests on their mid-ranks."""
    by_test = pd.Series(y).groupby(test)
    if scale == "z":
        is_flat = by_test.transform("max") == by_test.transform("min")
        z = (y - by_test.transform("mean")) / by_test.transform("std")
        return np.where(is_flat & ~np.isnan(y), 0.0, z)
    from scipy.special import ndtri  # slow to load

    quantile = (by_test.rank() - 0.5) / by_test.transform("size")
    return NCE_MEAN + NCE_DEVIATION * ndtri(quantile.to_numpy())
