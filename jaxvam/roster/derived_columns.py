"""The values that a formula's `prior()` and `class_mean()` stand for."""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy import sparse

from jaxvam.annotations import Json
from jaxvam.data.keys import positions
from jaxvam.data.rows import Memberships, Sittings
from jaxvam.errors import DataError
from jaxvam.roster.formula.derived import Derived, EarlierScore, prior_title
from jaxvam.roster.formula.parse import Formula
from jaxvam.roster.keys import RowValues
from jaxvam.roster.roster import Roster

PriorValues = Float[np.ndarray, "rows priors"]  # earlier scores, in the order of `roster.history`


def with_formula_columns(
    roster: Roster,
    formula: Formula,
    values: pd.DataFrame,
    priors: PriorValues | None = None,
    counts: Bool[np.ndarray, " scores"] | slice = slice(None),
) -> tuple[pd.DataFrame, Json]:
    """Add the formula's `prior()` and `class_mean()` columns to the observations' `values`.

    This also returns their part of `FixedEffects.encoding`: each column's mean, which fills its
    blanks, and its range among the scores that count.
    """
    if not formula.derived:
        return values, {}
    _require_derivable(roster, formula.derived, values, priors)
    values = with_derived(roster, roster.observations, formula.derived, values, priors)
    # Where a grade has no such prior, the test's mean takes up whatever stands for it.
    means = {name: float(np.nan_to_num(values[name].mean())) for name in formula.derived}
    values = values.fillna(means)
    summaries = {name: [means[name], *values[name][counts].agg(["min", "max"])] for name in means}
    return values, {"derived": summaries}


def _require_derivable(
    roster: Roster, derived: Derived, values: pd.DataFrame, priors: PriorValues | None
) -> None:
    """Refuse a class mean of categories, and a prior() of a year or subject that is not there."""
    subjects = [] if roster.tests.subjects is None else list(map(str, roster.tests.subjects))
    for call in derived.values():
        if not isinstance(call, EarlierScore):
            if call.column in values and values[call.column].dtype.kind not in "fi":
                raise DataError(
                    f"class_mean() needs numbers, and column {call.column!r} holds categories. "
                    "Make a column of 0 and 1 from it.",
                    code="bad-formula",
                )
        elif priors is None or not 1 <= call.back <= priors.shape[1] // roster.tests.n_subjects:
            raise DataError(
                f"The formula's prior({prior_title(*call)}) needs scores from that many years "
                f"back. Give prior={max(1, call.back)} or more, with data that has them.",
                code="bad-formula",
            )
        elif call.subject is not None and call.subject not in subjects:
            raise DataError(
                f"The formula's prior() names {call.subject!r}, which is no subject. Name one of "
                "the data's subjects, or write prior() for the score's own.",
                code="bad-formula",
            )


def with_derived(
    roster: Roster,
    rows: Sittings,
    derived: Derived,
    values: pd.DataFrame,
    priors: PriorValues | None,
) -> pd.DataFrame:
    """Return `values` with a column for each call: NaN where the score or the class is unknown."""
    values = values.copy()
    subjects = [] if roster.tests.subjects is None else list(map(str, roster.tests.subjects))
    for name, call in derived.items():
        if isinstance(call, EarlierScore):
            assert priors is not None
            subject = rows.subject if call.subject is None else subjects.index(call.subject)
            by_subject = priors.reshape(len(values), roster.tests.n_subjects, -1)
            values[name] = by_subject[np.arange(len(values)), subject, call.back - 1]
        else:
            values[name] = class_mean(roster, rows, values[call.column].to_numpy(float))
    return values


def class_mean(
    roster: Roster,
    rows: Sittings,
    values: RowValues,
    pools_years: bool = False,
    links: Memberships | None = None,
) -> RowValues:
    """Return, for each row, the mean of the known values in its student's class.

    The rows must be sorted as scores are. A student with several classes gets the mean of their
    means, and all means are weighted by the links' shares. With `pools_years`, all of a teacher's
    classes in a subject count as one. `links` make the classes, and are by default the teachers'.
    """
    tests = roster.tests
    links = roster.teachers if links is None else links
    row = positions(tests.cells(rows), tests.cells(links))
    taught = links.subject if pools_years else tests.number(links)
    link_class = pd.factorize(taught.astype(np.int64) * len(links.names) + links.member)[0]
    entries = (np.where(row >= 0, links.share, 0.0), (row.clip(0), link_class))
    shares = sparse.csr_array(entries, (len(rows), link_class.max() + 1))
    is_known = ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        means = np.where(is_known, values, 0.0) @ shares / (is_known @ shares)
        return shares @ np.nan_to_num(means) / (shares @ ~np.isnan(means))
