"""What all plots share: their axes, colours and legends, and labels that stay plain text."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.legend import Legend
from matplotlib.ticker import MaxNLocator

from jaxvam.annotations import Label
from jaxvam.errors import DataError
from jaxvam.results.results import Results

# These are from Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, ORANGE = "#0072b2", "#d55e00"
SERIES = (BLUE, ORANGE, "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
INK, GREY, PALE = "#1f2933", "#7b8794", "#c3c9d0"
MANY_POINTS = 2000


def prepare(ax: Axes | None, x_label: str, y_label: str) -> Axes:
    """Label and style the axes, and return them. Without axes, make a new pyplot figure."""
    if ax is None:
        import matplotlib.pyplot as plt  # slow to load, and the report does without it

        ax = plt.subplots(layout="constrained")[1]
    ax.set(xlabel=x_label, ylabel=y_label)
    ax.spines[["top", "right"]].set_visible(False)
    for axis in (ax.xaxis, ax.yaxis):
        if axis.get_scale() == "linear":
            axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    return ax


def use_whole_x_ticks(ax: Axes) -> None:
    ax.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], integer=True, min_n_ticks=1))


def add_legend(ax: Axes, loc: Any = "upper left", **options: Any) -> Legend:
    return ax.legend(loc=loc, frameon=False, fontsize="small", **options)


def plain(label: Label, longest: int = 32) -> str:
    """Return a user's label on one short line, with no dollar sign left to start mathematics."""
    text = "".join(letter if letter.isprintable() else " " for letter in str(label))
    return (text if len(text) <= longest else f"{text[: longest - 1]}…").replace("$", r"\$")


def two_decimals(value: float) -> str:
    """Return the number with two decimals and a true minus sign, or a dash for NaN."""
    return "–" if np.isnan(value) else f"{value:z.2f}".replace("-", "−")


def show_message(ax: Axes, message: str) -> Axes:
    """Write a message in place of a plot that has nothing to show, and return the axes."""
    ax.text(0.5, 0.5, message, ha="center", va="center", color=GREY, transform=ax.transAxes)
    ax.set(xticks=[], yticks=[])
    return ax


def draw_dots(ax: Axes, x: np.ndarray, y: np.ndarray, color: str = BLUE, **options: Any) -> None:
    """Draw a scatter plot. Many dots are small and faint, and are saved as one picture."""
    if len(x) > MANY_POINTS:
        options |= {"markersize": 2, "alpha": 0.35, "rasterized": True}
    else:
        options |= {"markersize": 3.5, "alpha": 0.75}
    ax.plot(x, y, "o", color=color, markeredgewidth=0, **options)


def require_fit(fit: object, needs_scores: bool = True) -> None:
    if not isinstance(fit, Results):
        raise DataError(
            f"This plot is of a fit, not of a {type(fit).__name__}. Pass what jaxvam.fit or "
            "jaxvam.load returns, and axes as ax=.",
            code="bad-option",
        )
    if needs_scores:
        fit.record.roster.options.require_scores("This plot")
