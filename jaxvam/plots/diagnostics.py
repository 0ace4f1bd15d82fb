"""Plots that check a fit: its residuals, its search, and the test for bias."""

from statistics import NormalDist

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes

from jaxvam.annotations import Label
from jaxvam.errors import DataError, require_choice
from jaxvam.inference.bias import BiasTest
from jaxvam.options.fitting import require_count
from jaxvam.plots import canvas
from jaxvam.results.record import find_label
from jaxvam.results.results import Fitted

KINDS = ("scaled", "conditional", "marginal")
WORTH_LOADING_SCIPY = 400_000  # scores
Values = Float[np.ndarray, " scores"]


def residual_qq(
    fit: Fitted, kind: str = "scaled", *, group_size: int = 1, ax: Axes | None = None
) -> Axes:
    """Sorted residuals against normal quantiles, with the line of their mean and deviation.

    `kind` is a column of `fit.residuals`. With `group_size` above 1, each point is the mean of at
    least that many neighbours, and no single score is shown.
    """
    residuals = np.sort(_residuals(fit, kind, group_size)[1])
    ax = canvas.prepare(ax, "Normal quantile", f"{kind.capitalize()} residual")
    if len(residuals) < group_size:
        return canvas.say(ax, f"Fewer than {group_size:,} scores")
    shares = (np.arange(len(residuals)) + 0.5) / len(residuals)
    x = _group_means(_normal_quantiles(shares), group_size)
    canvas.dots(ax, x, _group_means(residuals, group_size))
    ends = x[[0, -1]]
    ax.plot(ends, residuals.mean() + residuals.std() * ends, color=canvas.INK, linewidth=0.8)
    return ax


def _normal_quantiles(shares: Values) -> Values:
    if len(shares) < WORTH_LOADING_SCIPY:
        return np.fromiter(map(NormalDist().inv_cdf, shares.data), np.float64)
    from scipy.special import ndtri

    return ndtri(shares)


def residual_fitted(
    fit: Fitted, kind: str = "scaled", *, group_size: int = 1, ax: Axes | None = None
) -> Axes:
    """Residuals against fitted values.

    With `group_size` above 1, scores with neighbouring fitted values are pooled in groups of at
    least that many, and each group's mean and standard deviation are drawn instead.
    """
    fitted, residuals = _residuals(fit, kind, group_size)
    ax = canvas.prepare(ax, "Fitted score", f"{kind.capitalize()} residual")
    if len(residuals) < group_size:
        return canvas.say(ax, f"Fewer than {group_size:,} scores")
    if group_size == 1:
        canvas.dots(ax, fitted, residuals)
    else:
        order = np.argsort(fitted)
        x, mean, square = (
            _group_means(values[order], group_size) for values in (fitted, residuals, residuals**2)
        )
        spread = np.sqrt((square - mean**2).clip(0))
        canvas.dots(ax, x, mean, label="Mean")
        ax.fill_between(
            x, mean - spread, mean + spread, color=canvas.BLUE, alpha=0.15, linewidth=0,
            label="± 1 standard deviation",
        )  # fmt: skip
        ax.margins(y=0.2)
        ax.legend(loc="upper left", ncols=2, frameon=False, fontsize="small", borderaxespad=0.1)
    ax.axhline(0, color=canvas.INK, linewidth=0.8)
    return ax


def _residuals(fit: Fitted, kind: str, group_size: int) -> tuple[Values, Values]:
    """Fitted values and residuals, once for each score, though several rows may have given it."""
    fit = canvas.results_of(fit)
    require_choice("kind", kind, KINDS)
    require_count("group_size", group_size, 1)
    return fit.by_score["fitted"], fit.by_score[kind]


def _group_means(values: Values, group_size: int) -> Float[np.ndarray, " groups"]:
    count = len(values) // group_size
    edges = np.arange(count + 1) * len(values) // count
    return np.add.reduceat(values, edges[:-1]) / np.diff(edges)


def convergence(fit: Fitted, *, ax: Axes | None = None) -> Axes:
    """How far each E-step's log-likelihood lay below the highest, on a logarithmic scale."""
    fit = canvas.results_of(fit, needs_scores=False)
    ax = canvas.prepare(ax, "E-step", "Log-likelihood below the highest")
    history = fit.history
    steps, highest = history.index.to_numpy(), history["loglik"].max()
    ax.plot(
        steps, highest - history["loglik"].to_numpy(), color=canvas.BLUE, markersize=4,
        marker="o" if len(steps) <= 60 else "", label="Best so far", clip_on=False,
    )  # fmt: skip
    trial = highest - history["trial_loglik"].to_numpy()
    rejected = ~history["accepted"].to_numpy(bool) & np.isfinite(trial)
    if rejected.any():
        gaps = trial[rejected].clip(0)
        ax.plot(steps[rejected], gaps, "x", color=canvas.ORANGE, label="Rejected step")
        ax.legend(loc="upper right", frameon=False, fontsize="small")
    # Linear next to zero, so that the last step can be drawn too.
    smallest = 1e-4
    ax.set_yscale("symlog", linthresh=smallest)
    top = max(0, int(np.ceil(np.log10(max(ax.dataLim.ymax, smallest)))))
    ticks = 10.0 ** np.arange(top, -4.5, -((top + 4) // 5 + 1))
    labels = [f"{tick:,.0f}" if 1 <= tick < 1e5 else f"{tick:.1g}" for tick in ticks]
    ax.set_yticks([*ticks, 0], [*labels, "0"])
    ax.minorticks_off()
    ax.set_ylim(0, 2 * 10.0**top)
    canvas.whole_numbers(ax)
    if not fit.converged:
        ax.set_title("Not converged", color=canvas.ORANGE)
    return ax


def bias_test(test: BiasTest, contrast: Label = None, *, ax: Axes | None = None) -> Axes:
    """The permutation distribution from `fit.bias_test()` for a contrast, by default the first."""
    if not isinstance(test, BiasTest):
        raise DataError(
            f"This plot is of a bias test, not of a {type(test).__name__}. Pass fit.bias_test().",
            code="bad-option",
        )
    if test.table.empty:
        raise DataError(
            "This test has no contrast to draw. Fit a formula with fixed effects.",
            code="not-in-fit",
        )
    position = 0 if contrast is None else find_label(test.table.index, contrast, "tested contrast")
    row = test.table.iloc[position]
    ax = canvas.prepare(ax, f"Bias of {canvas.plain(row.name, 60)}", "Permutations")
    permuted = test.permutations.iloc[:, position].to_numpy()
    # In a balanced design the permutations differ by rounding alone, too little to cut into bins.
    pad = 1e-9 * max(abs(row["estimate"]), np.abs(permuted).max()) or 1.0
    span = (permuted.min() - pad, permuted.max() + pad)
    ax.stairs(*np.histogram(permuted, 40, span), fill=True, color=canvas.PALE, label="Permuted")
    observed = f"Observed, p = {row['p_value']:.2g}"
    ax.axvline(row["bias"], ymax=0.87, color=canvas.ORANGE, label=observed)
    ax.set_ylim(0, 1.2 * ax.dataLim.ymax)
    ax.legend(loc="upper left", ncols=2, frameon=False, fontsize="small")
    return ax
