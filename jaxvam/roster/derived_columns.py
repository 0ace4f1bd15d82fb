"""The columns that a formula's `prior()` and `class_mean()` stand for."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxvam.data.rows import Sittings
from jaxvam.roster.formula.derived import Derived, Prior
from jaxvam.roster.roster import Roster

Values = Float[np.ndarray, " rows"]


def with_derived(
    roster: Roster,
    rows: Sittings,
    derived: Derived,
    values: pd.DataFrame,
    priors: Float[np.ndarray, "rows priors"] | None,
) -> pd.DataFrame:
    """NaN where a row has no such prior, or no class."""
    values = values.copy()
    names = [] if roster.tests.subjects is None else list(map(str, roster.tests.subjects))
    for name, wanted in derived.items():
        if isinstance(wanted, Prior):
            assert priors is not None
            subject = rows.subject if wanted.subject is None else names.index(wanted.subject)
            by_subject = priors.reshape(len(values), roster.tests.n_subjects, -1)
            values[name] = by_subject[np.arange(len(values)), subject, wanted.back - 1]
        else:
            values[name] = class_mean(roster, rows, values[wanted.column].to_numpy(float))
    return values


def class_mean(roster: Roster, rows: Sittings, values: Values, pools_years: bool = False) -> Values:
    """Average the values over each of a row's classes, and those means over the row's classes.

    Both go by the links' shares. The rows are in the order of scores. With `pools_years`, all of a
    teacher's classes in a subject count as one.
    """
    from scipy import sparse  # slow to load

    links = roster.teachers
    theirs, ours = roster.tests.cells(links), roster.tests.cells(rows)
    row = np.searchsorted(ours, theirs).clip(max=len(ours) - 1)
    taught = links.subject if pools_years else roster.tests.number(links)
    own = pd.factorize(taught.astype(np.int64) * len(links.names) + links.member)[0]
    is_among = ours[row] == theirs
    shares = sparse.csr_array((links.share * is_among, (row, own)), (len(ours), own.max() + 1))
    is_known = ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        means = np.where(is_known, values, 0.0) @ shares / (is_known @ shares)
        return shares @ np.nan_to_num(means) / (shares @ ~np.isnan(means))
