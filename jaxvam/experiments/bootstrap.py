"""`compare`, with likelihood-ratio tests by parametric bootstrap."""

import functools
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from jaxvam.errors import DataError, Message, no_effect, warn
from jaxvam.experiments.scores import Drawn
from jaxvam.options.fitting import require_count
from jaxvam.results.comparison import Comparison, compare_fits, distinct_labels
from jaxvam.results.nesting import score_order
from jaxvam.results.results import Results

TIE = 1e-3  # statistics this close are equal: on the boundary, many are zero but for rounding
MOST_BELOW = 0.02  # a statistic further below zero shows that a search missed its maximum
MOST_LOST = 0.01  # the share of draws that may fail without a warning


def compare(
    *fits: Results, bootstrap: int = 0, seed: int = 0, progress: bool | None = None
) -> Comparison:
    """Compare fits: the agreement of their effects and, for the same scores, nested tests.

    Args:
        fits: two or more fits.
        bootstrap: how many times to draw scores from the smaller of each nested pair, and refit
            both. That gives `tests` a p-value that holds on the boundary too.
        seed: for those draws.
        progress: whether to show a bar for the refits; by default on a terminal or in a notebook.

    Returns:
        A `Comparison`. With `bootstrap`, its `tests` also have `bootstrap_p_value`, and
        `n_bootstrap`, the number of draws on which both refits succeeded.
    """
    n = require_count("bootstrap", bootstrap, 0)
    seed = require_count("seed", seed, 0)
    results = [fit for fit in fits if isinstance(fit, Results)]
    if len(results) < max(2, len(fits)):
        raise DataError("compare takes two or more fits, as in compare(gp, vp).", code="bad-option")
    comparison = compare_fits(results)
    if not n:
        for name, value in (("seed=", seed), ("progress=", progress)):
            if value:
                warn(no_effect(name, "there is no bootstrap="))
        return comparison
    for fit in results:
        fit.record.roster.options.refuse_with_events("bootstrap=")
    if comparison.tests.empty:
        warn(no_effect("bootstrap=", "no model is nested in another"))
    records = {
        name: fit.record for name, fit in zip(distinct_labels(results), results, strict=True)
    }

    @functools.cache
    def logliks(truth: str, model: str) -> Float[np.ndarray, " draws"]:
        """Refit `model` to scores drawn from `truth`, and return its log-likelihoods."""
        drawn = Drawn(records[truth], seed)
        order = score_order(records[truth])[np.argsort(score_order(records[model]))]
        refits = records[model].refit((drawn[k][order] for k in range(n)), n, progress)
        return np.array([np.nan if refit.failure else refit.loglik for refit in refits])

    p_values = []
    counts = []
    for test in comparison.tests.itertuples():
        drawn = 2 * (logliks(test.smaller, test.larger) - logliks(test.smaller, test.smaller))
        drawn = drawn[drawn >= -MOST_BELOW - 4 * test.statistic_error]
        n_beyond = (drawn.clip(0) >= test.statistic - TIE).sum()
        p_values.append((1 + n_beyond) / (1 + len(drawn)) if len(drawn) else np.nan)
        counts.append(len(drawn))
        if n - len(drawn) > MOST_LOST * n:
            warn(
                Message(
                    "refits-failed",
                    f"The bootstrap of {test.smaller} within {test.larger} leaves out "
                    f"{n - len(drawn):,} of {n:,} draws, on which a refit failed, so its p-value "
                    "may be biased. The larger model may have too many parameters for this roster.",
                )
            )
    tests = comparison.tests.assign(bootstrap_p_value=p_values, n_bootstrap=counts)
    return replace(comparison, tests=tests)
