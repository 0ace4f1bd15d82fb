"""Plots that check a fit: its residuals, its search for the maximum, and the test for bias."""

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from scipy.special import ndtri

from jaxvam.annotations import Label
from jaxvam.errors import DataError, require_choice
from jaxvam.inference.bias import BiasTest
from jaxvam.options.fitting import require_count
from jaxvam.plots import canvas
from jaxvam.results.labels import find_label
from jaxvam.results.results import Results

KINDS = ("scaled", "conditional", "marginal")
Values = Float[np.ndarray, " scores"]


def residual_qq(
    fit: Results, kind: str = "scaled", *, group_size: int = 1, ax: Axes | None = None
) -> Axes:
    """Plot the sorted residuals against normal quantiles. Normal residuals follow the line.

    Args:
        kind: The column of `fit.residuals` to draw: "scaled", "conditional" or "marginal".
        group_size: Above 1, a dot is the mean of at least that many neighbouring residuals, so
            that no single score is shown.
        ax: The axes to draw on, which are returned. By default a new figure is made.
    """
    residuals = np.sort(_fitted_and_residuals(fit, kind, group_size)[1])
    ax = canvas.prepare(ax, "Normal quantile", f"{kind.capitalize()} residual")
    if len(residuals) < group_size:
        return canvas.show_message(ax, f"Fewer than {group_size:,} scores")
    quantiles = _group_means(ndtri((np.arange(len(residuals)) + 0.5) / len(residuals)), group_size)
    canvas.draw_dots(ax, quantiles, _group_means(residuals, group_size))
    ends = quantiles[[0, -1]]
    ax.plot(ends, residuals.mean() + residuals.std() * ends, color=canvas.INK, linewidth=0.8)
    return ax


def residual_fitted(
    fit: Results, kind: str = "scaled", *, group_size: int = 1, ax: Axes | None = None
) -> Axes:
    """Plot the residuals against the fitted scores. A model that suits gives a level, even band.

    Args:
        kind: The column of `fit.residuals` to draw: "scaled", "conditional" or "marginal".
        group_size: Above 1, scores with neighbouring fitted values are pooled in groups of at
            least that many, and each group's mean and standard deviation are drawn.
        ax: The axes to draw on, which are returned. By default a new figure is made.
    """
    fitted, residuals = _fitted_and_residuals(fit, kind, group_size)
    ax = canvas.prepare(ax, "Fitted score", f"{kind.capitalize()} residual")
    if len(residuals) < group_size:
        return canvas.show_message(ax, f"Fewer than {group_size:,} scores")
    if group_size == 1:
        canvas.draw_dots(ax, fitted, residuals)
    else:
        order = np.argsort(fitted)
        x, mean, mean_square = (
            _group_means(values[order], group_size) for values in (fitted, residuals, residuals**2)
        )
        spread = np.sqrt((mean_square - mean**2).clip(0))
        canvas.draw_dots(ax, x, mean, label="Mean")
        band = ax.fill_between(x, mean - spread, mean + spread, label="± 1 standard deviation")
        band.set(color=canvas.BLUE, alpha=0.15, linewidth=0)
        ax.margins(y=0.2)
        canvas.add_legend(ax, ncols=2, borderaxespad=0.1)
    ax.axhline(0, color=canvas.INK, linewidth=0.8)
    return ax


def _fitted_and_residuals(fit: Results, kind: str, group_size: int) -> tuple[Values, Values]:
    """Check a residual plot's arguments, and return each score's fitted value and residual."""
    canvas.require_fit(fit)
    require_choice("kind", kind, KINDS)
    require_count("group_size", group_size, 1)
    return fit._by_score["fitted"], fit._by_score[kind]


def _group_means(values: Values, group_size: int) -> Float[np.ndarray, " groups"]:
    """Cut the values into runs of at least `group_size`, and return the mean of each run."""
    n_groups = len(values) // group_size
    edges = np.arange(n_groups + 1) * len(values) // n_groups
    return np.add.reduceat(values, edges[:-1]) / np.diff(edges)


def convergence(fit: Results, *, ax: Axes | None = None) -> Axes:
    """Plot how far the log-likelihood lay below its highest value at each step of the search.

    The scale is logarithmic, and a cross marks a step that was tried and rejected.
    It is drawn on `ax`, or without one on a new figure, and the axes are returned.
    """
    canvas.require_fit(fit, needs_scores=False)
    ax = canvas.prepare(ax, "E-step", "Log-likelihood below the highest")
    history = fit.history
    steps = history.index.to_numpy()
    gaps, trial_gaps = history["loglik"].max() - history[["loglik", "trial_loglik"]].to_numpy().T
    (line,) = ax.plot(steps, gaps, color=canvas.BLUE, label="Best so far", clip_on=False)
    line.set(marker="o" if len(steps) <= 60 else "", markersize=4)
    is_rejected = ~history["accepted"].to_numpy(bool) & np.isfinite(trial_gaps)
    if is_rejected.any():
        heights = trial_gaps[is_rejected].clip(0)
        ax.plot(steps[is_rejected], heights, "x", color=canvas.ORANGE, label="Rejected step")
        canvas.add_legend(ax, "upper right")
    ax.set_yscale("symlog", linthresh=1e-4)  # linear below that, so that zero can be shown
    ax.yaxis.set_major_formatter("{x:g}")
    ax.set_ylim(0, 2 * max(ax.dataLim.ymax, 1))
    canvas.use_whole_x_ticks(ax)
    if not fit.converged:
        ax.set_title("Not converged", color=canvas.ORANGE)
    return ax


def bias_test(test: BiasTest, contrast: Label = None, *, ax: Axes | None = None) -> Axes:
    """Plot a contrast's observed bias against a histogram of those that permutations give.

    Args:
        test: What `fit.bias_test()` returns.
        contrast: The label of a row of `test.table`. By default it is the first.
        ax: The axes to draw on, which are returned. By default a new figure is made.
    """
    if not isinstance(test, BiasTest) or test.table.empty:
        text = "This plot is of a bias test. Pass fit.bias_test(), of a fit with fixed effects."
        raise DataError(text, code="bad-option")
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
    canvas.add_legend(ax, ncols=2)
    return ax
