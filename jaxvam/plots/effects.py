"""Plots of the predicted effects."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxvam.annotations import Label
from jaxvam.errors import DataError, require_choice
from jaxvam.options.fitting import require_count
from jaxvam.plots import canvas
from jaxvam.results.comparison import current_effects, distinct_labels, side_by_side
from jaxvam.results.events import in_points
from jaxvam.results.results import Fitted, Results

MOST_INTERVALS = 2000
MOST_NAMES = 40


def caterpillar(
    fit: Fitted,
    year: Label = None,
    *,
    subject: Label = None,
    grade: Label = None,
    years_since: float = 0,
    group: str | None = None,
    min_students: int = 0,
    names: bool = True,
    baseline: bool = True,
    on: str = "scores",
    ax: Axes | None = None,
) -> Axes:
    """Effects in rank order, with 95% intervals coloured by whether they exclude the average.

    Args:
        year: the year in which the teachers taught; by default all years together.
        subject, grade: likewise, for a fit that has them.
        years_since: 0 for the current-year effect, 1 for that on the next year's score, and so on.
        group: one of the fit's `groups`, to draw its effects in place of the teachers'.
        min_students: leave out those with fewer scored students.
        names: label each interval, if there are at most 40.
        baseline: whether to draw the classes with no earlier scores too.
        on: "outcome" or "attendance" for the effects on that, in percentage points.

    Of more than 2,000 intervals, 2,000 at evenly spaced ranks are drawn; the legend counts all.
    """
    fit = canvas.results_of(fit, on == "scores")
    require_choice("on", on, list(filter(None, ["scores", fit.record.roster.options.event])))
    wanted = {"subject": subject, "grade": grade, "year": year}
    table = (_chosen_effects if on == "scores" else _in_points)(fit, wanted, years_since, group)
    table = table[table["n_scored"] >= require_count("min_students", min_students, 0)]
    unit = group or "teacher"
    table = table if baseline or group else table[~table["baseline"]]
    when = f" {years_since:g} year{'s' * (years_since != 1)} later" if years_since else ""
    ax = canvas.prepare(
        ax,
        f"Rank of {canvas.plain(unit)}",
        f"Effect on {on}{when}{', in points' * (on != 'scores')}",
    )
    _title(ax, wanted)
    if table.empty:
        return canvas.say(ax, f"None has {min_students:,} {'scored ' * (on == 'scores')}students")

    table = table.sort_values("estimate")
    estimate, lower, upper = table[["estimate", "lower", "upper"]].to_numpy().T
    count = len(table)
    drawn = np.linspace(0, count - 1, min(count, MOST_INTERVALS)).round().astype(int)
    room = ax.bbox.width * 72 / ax.figure.dpi / len(drawn)  # points for each interval
    classes = [
        ("Above average", lower > 0, canvas.BLUE, 2),
        ("Unclear", (lower <= 0) & (upper >= 0), canvas.PALE, 1.9),
        ("Below average", upper < 0, canvas.ORANGE, 2),
    ]
    for name, member, colour, layer in classes:
        own = drawn[member[drawn]]
        # One broken line draws much faster than a collection of segments.
        ends = np.column_stack([lower[own], upper[own], np.full(len(own), np.nan)])
        ax.plot(
            np.repeat(own + 1, 3), ends.ravel(), color=colour, zorder=layer, snap=False,
            linewidth=np.clip(0.9 * room, 0.25, 2.5), solid_capstyle="butt",
            label=f"{name} ({member.sum():,})",
        )  # fmt: skip
    style: dict[str, Any] = {"marker": "o", "markersize": min(4, room), "linestyle": "none"}
    ax.plot(drawn + 1, estimate[drawn], color=canvas.INK, **(style if room > 2 else {}))
    ax.axhline(0, color=canvas.INK, linewidth=0.7)

    # The floor keeps the rounding noise of a vanished variance from filling the plot.
    floor = 0.01 * np.sqrt(np.diag(fit.residual_cov)).min() if on == "scores" else 0.1
    low, high = min(lower.min(), estimate[0], -floor), max(upper.max(), estimate[-1], floor)
    ax.set_ylim(low - 0.04 * (high - low), high + 0.14 * (high - low))
    ax.set_xlim(0.4 - 0.01 * count, 1.01 * count + 0.6)
    canvas.whole_numbers(ax)
    if names and count <= MOST_NAMES:
        keys = [
            unit,
            *(key for key in ("subject", "grade") if key in table and wanted[key] is None),
        ]
        labels = [canvas.plain(" ".join(map(str, row))) for row in table[keys].to_numpy(object)]
        ax.set_xticks(drawn + 1, labels, rotation=90, fontsize="small")
        ax.set_xlabel("")
    legend = ax.legend(loc="upper left", frameon=False, fontsize="small", handlelength=1)
    for line in legend.get_lines():
        line.set_linewidth(4)
    return ax


def _title(ax: Axes, wanted: dict[str, Label]) -> None:
    parts = [
        canvas.plain(label) if role == "subject" else f"{role} {canvas.plain(label)}"
        for role, label in wanted.items()
        if label is not None
    ]
    if title := ", ".join(parts):
        ax.set_title(title if wanted["subject"] is not None else title[0].upper() + title[1:])


def _chosen_effects(
    fit: Results, wanted: dict[str, Label], years_since: float, group: str | None
) -> pd.DataFrame:
    if group is not None and not fit.group_effects:
        raise DataError(
            f"The fit has no groups, so no {group!r}. Fit with groups=, or omit group=.",
            code="not-in-fit",
        )
    if group is not None:
        require_choice("group", group, list(fit.group_effects))
    table = fit.teacher_effects if group is None else fit.group_effects[group]
    table = _narrowed(fit, table, wanted, group is None and fit.record.model.recurring)
    chosen = table[table["years_since"] == years_since]
    if chosen.empty:
        known = ", ".join(f"{lag:g}" for lag in sorted(table["years_since"].unique()))
        raise DataError(
            f"These effects have no years_since={years_since!r}. Use one of {known}.",
            code="not-in-fit",
        )
    return chosen


def _in_points(
    fit: Results, wanted: dict[str, Label], years_since: float, group: str | None
) -> pd.DataFrame:
    if years_since or group is not None or wanted["subject"] is not None:
        raise DataError(
            "A teacher has one effect on an event. Leave out subject=, years_since= and group=.",
            code="bad-option",
        )
    return _narrowed(fit, in_points(fit.event_effects), wanted, fit.record.model.recurring)


def _narrowed(
    fit: Results, table: pd.DataFrame, wanted: dict[str, Label], recurs: bool
) -> pd.DataFrame:
    for role, label in wanted.items():
        if label is None:
            continue
        position = fit.record.find(role, label)
        if recurs and role != "subject":
            raise DataError(
                f"A recurring effect belongs to no single {role}. Leave out {role}=.",
                code="not-in-fit",
            )
        own = table[table[role] == getattr(fit.record.roster.tests, f"{role}s")[position]]
        if own.empty:
            known = ", ".join(map(repr, table[role].drop_duplicates().tolist()))
            raise DataError(
                f"The fit has no effects of {role} {label!r}. Use one of {known}.",
                code="not-in-fit",
            )
        table = own
    return table


def compare_effects(
    first: Fitted,
    *others: Fitted,
    year: Label = None,
    subject: Label = None,
    grade: Label = None,
    ax: Axes | None = None,
) -> Axes:
    """Each teacher's current-year effect under other fits, against that under the first."""
    wanted = {"subject": subject, "grade": grade, "year": year}
    return _compare((first, *others), "estimate", "Effect", wanted, ax)


def compare_std_errors(
    first: Fitted,
    *others: Fitted,
    year: Label = None,
    subject: Label = None,
    grade: Label = None,
    ax: Axes | None = None,
) -> Axes:
    """The standard errors of those effects under other fits, against those under the first."""
    wanted = {"subject": subject, "grade": grade, "year": year}
    return _compare((first, *others), "std_error", "Standard error", wanted, ax)


def _compare(
    given: tuple[Fitted, ...], column: str, noun: str, wanted: dict[str, Label], ax: Axes | None
) -> Axes:
    fits = [canvas.results_of(fit) for fit in given]
    if len(fits) < 2:
        raise DataError(
            "A comparison takes two or more fits, as in compare_effects(gp, vp).", code="bad-option"
        )
    tables = [current_effects(fit) for fit in fits]
    tables[0] = _narrowed(fits[0], tables[0], wanted, fits[0].record.model.recurring)
    values = side_by_side(tables, column).dropna().to_numpy().T
    if not values.size:
        raise DataError(
            "These fits have no teacher in common. Compare fits of the same data.",
            code="not-comparable",
        )
    base, *labels = (canvas.plain(label, 60) for label in distinct_labels(fits))
    other = labels[0] if len(labels) == 1 else "the other fits"
    ax = canvas.prepare(ax, f"{noun} under {base}", f"{noun} under {other}")
    _title(ax, wanted)
    for n, (label, own) in enumerate(zip(labels, values[1:], strict=True)):
        if np.ptp(own) and np.ptp(values[0]):
            label = f"{label}, r = {np.corrcoef(values[0], own)[0, 1]:.3f}"
        canvas.dots(ax, values[0], own, canvas.SERIES[n % len(canvas.SERIES)], label)
    canvas.diagonal(ax, values)
    ax.legend(loc="upper left", frameon=False, fontsize="small", markerscale=2, handletextpad=0.2)
    return ax
