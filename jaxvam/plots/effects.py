"""Plots of the teachers' predicted effects: in rank order, and under one fit against another."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxvam.annotations import Label
from jaxvam.errors import DataError, require_choice
from jaxvam.options.fitting import require_count
from jaxvam.plots import canvas
from jaxvam.results import events
from jaxvam.results.comparison import current_effects, distinct_labels, side_by_side
from jaxvam.results.labels import axis_labels
from jaxvam.results.results import Results
from jaxvam.tables.table import listing

MOST_INTERVALS = 2000
MOST_NAMES = 40

Selection = dict[str, Label]  # the "subject", "grade" and "year" to draw; None stands for all


def caterpillar(
    fit: Results,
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
    """Plot effects in rank order, with 95% intervals coloured by whether they exclude the average.

    Of more than 2,000 intervals, 2,000 at evenly spaced ranks are drawn. The legend counts all.

    Args:
        year, subject, grade: Draw only those who taught these. By default all are drawn together.
        years_since: 0 for the effect on the same year's score, 1 for that on the next, and so on.
        group: One of the fit's `groups`, to draw its effects in place of the teachers'.
        min_students: Leave out those with fewer scored students.
        names: Whether to label each interval with its ID, if there are at most 40.
        baseline: Whether to draw the classes that have no earlier scores too.
        on: "outcome" or "attendance" draws the effects on that, in percentage points or, for a
            number, in its own units.
        ax: The axes to draw on, which are returned. By default a new figure is made.
    """
    is_on_scores = on == "scores"
    canvas.require_fit(fit, needs_scores=is_on_scores)
    require_choice("on", on, list(filter(None, ["scores", fit.record.roster.options.event])))
    selection = {"subject": subject, "grade": grade, "year": year}
    if not is_on_scores and subject is not None:
        raise DataError(f"With on={on!r}, leave out subject=.", code="bad-option")
    if on == "attendance" and group is not None:
        raise DataError(f"With on={on!r}, leave out group=.", code="bad-option")
    if group is not None and group not in fit.group_effects:
        text = f"The fit has no grouping {group!r}. Its groups= are {list(fit.group_effects)}."
        raise DataError(text, code="not-in-fit")
    if group is None:
        table = fit.teacher_effects if is_on_scores else events.for_display(fit.event_effects)
    elif is_on_scores:
        table = fit.group_effects[group]
    else:
        table = events.for_display(fit.group_outcome_effects[group])
    table = _select(fit, table, selection | {"years_since": years_since or 0})
    table = table[table["n_scored"] >= require_count("min_students", min_students, 0)]
    if not baseline and group is None:
        table = table[~table["baseline"]]

    unit = group or fit.record.roster.options.rated
    y_label = "Effect on scores"
    if not is_on_scores:
        y_label = canvas.plain(events.axis_title(fit.record), longest=45)
    if years_since:
        y_label += f" {years_since:g} {'year' if years_since == 1 else 'years'} later"
    ax = draw_in_rank_order(fit, table, unit, y_label, selection, is_on_scores, ax=ax)
    if table.empty:
        students = "scored students" if is_on_scores else "students"
        return canvas.show_message(ax, f"None has {min_students:,} {students}")
    if names and len(table) <= MOST_NAMES:
        keys = [key for key in ("subject", "grade") if key in table and selection[key] is None]
        rows = table.sort_values("estimate")[[unit, *keys]].to_numpy(object)
        labels = [canvas.plain(" ".join(map(str, row))) for row in rows]
        ax.set_xticks(1 + np.arange(len(table)), labels, rotation=90, fontsize="small")
        ax.set_xlabel("")
    return ax


def draw_in_rank_order(
    fit: Results,
    table: pd.DataFrame,
    unit: str,
    y_label: str,
    selection: Selection,
    is_on_scores: bool = True,
    *,
    ax: Axes | None,
) -> Axes:
    """Draw these rows of a table of effects, and name nobody. `selection` gives the title."""
    ax = canvas.prepare(ax, f"Rank of {canvas.plain(unit)}", y_label)
    _set_title(ax, selection)
    # A least range keeps the rounding noise of a vanished variance from filling the plot.
    if is_on_scores:
        least_range = 0.01 * np.sqrt(np.diag(fit.residual_cov)).min()
    else:
        least_range = events.least_range(fit.record)
    if len(table):
        _draw_intervals(ax, table.sort_values("estimate"), least_range)
    return ax


def _draw_intervals(ax: Axes, table: pd.DataFrame, least_range: float) -> None:
    """Draw a sorted table's estimates and intervals, on an axis that covers ±`least_range`."""
    estimate, lower, upper = table[["estimate", "lower", "upper"]].to_numpy().T
    count = len(table)
    drawn = np.linspace(0, count - 1, min(count, MOST_INTERVALS)).round().astype(int)
    spacing = ax.bbox.width * 72 / ax.figure.dpi / len(drawn)  # in printer's points
    verdicts = [
        ("Above average", lower > 0, canvas.BLUE, 2),
        ("Unclear", (lower <= 0) & (upper >= 0), canvas.PALE, 1.9),
        ("Below average", upper < 0, canvas.ORANGE, 2),
    ]
    for name, has_verdict, colour, layer in verdicts:
        rows = drawn[has_verdict[drawn]]
        # One line, broken by NaNs, draws much faster than a collection of segments.
        ends = np.column_stack([lower[rows], upper[rows], np.full(len(rows), np.nan)]).ravel()
        (line,) = ax.plot(np.repeat(rows + 1, 3), ends, label=f"{name} ({has_verdict.sum():,})")
        line.set(color=colour, zorder=layer, snap=False, solid_capstyle="butt")
        line.set_linewidth(np.clip(0.9 * spacing, 0.25, 2.5))
    (estimates,) = ax.plot(drawn + 1, estimate[drawn], color=canvas.INK)
    if spacing > 2:
        estimates.set(marker="o", markersize=min(4, spacing), linestyle="none")
    ax.axhline(0, color=canvas.INK, linewidth=0.7)

    low = min(lower.min(), estimate[0], -least_range)
    high = max(upper.max(), estimate[-1], least_range)
    ax.set_ylim(low - 0.04 * (high - low), high + 0.14 * (high - low))
    ax.set_xlim(0.4 - 0.01 * count, 1.01 * count + 0.6)
    canvas.use_whole_x_ticks(ax)
    for line in canvas.add_legend(ax, handlelength=1).get_lines():
        line.set_linewidth(4)


def _set_title(ax: Axes, selection: Selection) -> None:
    """Give the plot a title such as "math, grade 4", unless it draws everything."""
    parts = [
        canvas.plain(label) if key == "subject" else f"{key} {canvas.plain(label)}"
        for key, label in selection.items()
        if label is not None
    ]
    if title := ", ".join(parts):
        ax.set_title(
            title if selection.get("subject") is not None else title[0].upper() + title[1:]
        )


def _select(fit: Results, table: pd.DataFrame, selection: Selection) -> pd.DataFrame:
    """Return the rows of a table of effects that have each selected label."""
    for key, label in selection.items():
        if label is None:
            continue
        is_of_rated = table.columns[0] == fit.record.roster.options.rated
        if key in ("year", "grade") and is_of_rated and fit.record.model.recurring:
            text = f"A recurring effect belongs to no single {key}. Leave out {key}=."
            raise DataError(text, code="not-in-fit")
        if key != "years_since":
            code = fit.record.find(key, label)
            label = axis_labels(fit.record.roster.tests)[key][code]
        if not (table[key] == label).any():
            choices = listing(table[key].unique(), 30)
            text = f"None of these effects has {key}={label}. Use one of {choices}."
            raise DataError(text, code="not-in-fit")
        table = table[table[key] == label]
    return table


def compare_effects(
    first: Results,
    *others: Results,
    year: Label = None,
    subject: Label = None,
    grade: Label = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot each teacher's current-year effect under other fits against that under the first.

    Args:
        first: The fit for the horizontal axis.
        *others: One or more fits of the same data. Each gets a colour, and the legend gives its
            correlation with the first.
        year, subject, grade: Draw only those who taught these. By default all are drawn together.
        ax: The axes to draw on, which are returned. By default a new figure is made.
    """
    selection = {"subject": subject, "grade": grade, "year": year}
    return _compare((first, *others), "estimate", "Effect", selection, ax)


def compare_std_errors(
    first: Results,
    *others: Results,
    year: Label = None,
    subject: Label = None,
    grade: Label = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the standard errors of current-year effects under other fits against the first's.

    The arguments and the result are those of `compare_effects`.
    """
    selection = {"subject": subject, "grade": grade, "year": year}
    return _compare((first, *others), "std_error", "Standard error", selection, ax)


def _compare(
    fits: tuple[Results, ...], column: str, noun: str, selection: Selection, ax: Axes | None
) -> Axes:
    """Plot one column of the later fits' effects against the first's. `noun` labels the axes."""
    for fit in fits:
        canvas.require_fit(fit)
    if len(fits) < 2:
        raise DataError("Give two or more fits, as in compare_effects(gp, vp).", code="bad-option")
    tables = [current_effects(fit) for fit in fits]
    tables[0] = _select(fits[0], tables[0], selection)
    values = side_by_side(tables, column).dropna().to_numpy().T
    if not values.size:
        raise DataError(
            f"These fits have no {fits[0].record.roster.options.rated} in common. Compare fits of "
            "the same data.",
            code="not-comparable",
        )
    first_label, *labels = (canvas.plain(label, 60) for label in distinct_labels(fits))
    others_label = labels[0] if len(labels) == 1 else "the other fits"
    ax = canvas.prepare(ax, f"{noun} under {first_label}", f"{noun} under {others_label}")
    _set_title(ax, selection)
    x = values[0]
    for number, (label, y) in enumerate(zip(labels, values[1:], strict=True)):
        if np.ptp(x) and np.ptp(y):
            label = f"{label}, r = {np.corrcoef(x, y)[0, 1]:.3f}"
        canvas.draw_dots(ax, x, y, canvas.SERIES[number % len(canvas.SERIES)], label=label)
    diagonal = [values.min(), values.max()]
    ax.plot(diagonal, diagonal, color=canvas.GREY, linewidth=0.8, zorder=1)
    canvas.add_legend(ax, markerscale=2, handletextpad=0.2)
    return ax
