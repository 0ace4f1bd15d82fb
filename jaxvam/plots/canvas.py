"""What all plots share: axes, colours, and labels that stay text."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxvam.annotations import Label
from jaxvam.errors import DataError
from jaxvam.results.results import Results, results_in

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, PINK, AMBER, SKY = (
    "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9",
)  # fmt: skip
SERIES = (BLUE, ORANGE, GREEN, PINK, AMBER, SKY)
INK, GREY, PALE = "#1f2933", "#7b8794", "#c3c9d0"
LONGEST_LABEL = 32
MANY_POINTS = 2000


def prepare(ax: Axes | None, x_label: str, y_label: str) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt  # slow to load, and the report does without it

        ax = plt.subplots(layout="constrained")[1]
    ax.set_xlabel(x_label)
    ax.set_ylabel(y_label)
    ax.spines[["top", "right"]].set_visible(False)
    for axis in (ax.xaxis, ax.yaxis):
        if axis.get_scale() == "linear":
            axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    return ax


def whole_numbers(ax: Axes) -> None:
    ax.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], integer=True, min_n_ticks=1))


def plain(label: Label, longest: int = LONGEST_LABEL) -> str:
    """A user's label, on one line, with no dollar sign left to start mathematics."""
    text = "".join(letter if letter.isprintable() else " " for letter in str(label))
    return (text if len(text) <= longest else f"{text[: longest - 1]}…").replace("$", r"\$")


def say(ax: Axes, message: str) -> Axes:
    """In place of a plot that has nothing to show."""
    ax.text(0.5, 0.5, message, ha="center", va="center", color=GREY, transform=ax.transAxes)
    ax.set_xticks([])
    ax.set_yticks([])
    return ax


def dots(
    ax: Axes, x: np.ndarray, y: np.ndarray, colour: str = BLUE, label: str | None = None
) -> None:
    many = len(x) > MANY_POINTS
    ax.plot(
        x, y, "o", color=colour, markersize=2 if many else 3.5, markeredgewidth=0,
        alpha=0.35 if many else 0.75, rasterized=many, label=label,
    )  # fmt: skip


def diagonal(ax: Axes, *values: np.ndarray) -> None:
    ends = [min(each.min() for each in values), max(each.max() for each in values)]
    ax.plot(ends, ends, color=GREY, linewidth=0.8, zorder=1)


def results_of(fit: object, needs_scores: bool = True) -> Results:
    if (found := results_in(fit)) is None:
        raise DataError(
            f"This plot is of a fit, not of a {type(fit).__name__}. Pass what jaxvam.fit or "
            "jaxvam.load returns, and axes as ax=.",
            code="bad-option",
        )
    if needs_scores:
        found.record.roster.options.require_scores("This plot")
    return found
