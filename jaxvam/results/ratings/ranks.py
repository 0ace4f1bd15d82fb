"""Joint draws of the ratings, and the ranks that follow from them. docs/ranks.md defines both."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxvam.options.rating import RatingOptions
from jaxvam.results.ratings import tables
from jaxvam.results.record import FitRecord

TAIL = 0.025
LEAST_DRAWS = 100  # fewer would hardly reach into the tails
NO_RANK = "there is no rank, because classes did not begin alike"


def draws(
    record: FitRecord, by: Sequence[str], options: RatingOptions, n_draws: int, seed: int
) -> tables.Rated:
    """Return the keys of the ratings, and then a column for each draw, in points."""
    rows, pools = tables.rating_rows(record, by, options)
    values = record.posterior.draw(pools.weights, n_draws, np.random.default_rng(seed))
    values *= np.where(pools.reasons(options.min_students) == "", pools.points, np.nan)[:, None]
    return rows._replace(table=rows.table.join(pd.DataFrame(values, copy=False)))


def rankings(
    record: FitRecord,
    by: Sequence[str],
    options: RatingOptions,
    share: float,
    n_draws: int,
    seed: int,
) -> tables.Rated:
    """Return the table of `Fit.rankings`.

    The ratings are ranked on the model's scale. In points, a change to the scale of one grade's
    test would move the ranks of the ratings model.
    """
    rows, pools = tables.rating_rows(record, by, options)
    reason = pools.reasons(options.min_students)
    if tables.withheld_levels(record.roster):  # a rank says all that a level would
        reason[reason == ""] = NO_RANK
    ranked = np.flatnonzero(reason == "")
    weights = pools.weights[ranked]
    rng = np.random.default_rng(seed)
    ranks = _ranks(record.posterior.draw(weights, n_draws, rng), rng)
    lower, upper = np.quantile(ranks, [TAIL, 1 - TAIL], axis=1, method="inverted_cdf")
    n_in_share = max(1, round(share * len(ranked)))
    estimates = pd.Series(weights @ record.posterior.means)
    figures = {
        "rank": pd.array(estimates.rank(method="min", ascending=False), "Int64"),
        "lower": pd.array(lower, "Int64"),
        "upper": pd.array(upper, "Int64"),
        "p_bottom": (ranks > len(ranked) - n_in_share).mean(1),
        "p_top": (ranks <= n_in_share).mean(1),
    }
    table = rows.table.join(pd.DataFrame(figures, ranked)).assign(reason=reason)
    return rows._replace(table=table)


def _ranks(
    values: Float[np.ndarray, "rows draws"], rng: np.random.Generator
) -> Int[np.ndarray, "rows draws"]:
    """Rank each column from the highest, which is 1. Ties, as under no variance, fall at random."""
    ranks = np.empty(values.shape, np.int32)
    for column, drawn in zip(ranks.T, values.T, strict=True):
        column[np.lexsort((rng.random(len(drawn)), -drawn))] = 1 + np.arange(len(drawn))
    return ranks
