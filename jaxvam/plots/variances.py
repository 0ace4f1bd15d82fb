"""Plots of a fit's covariances: how long effects last, and how effects and scores correlate.

A *stage* is a grade or, in data without grades, a year.
"""

import itertools

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxvam.annotations import Label
from jaxvam.errors import DataError
from jaxvam.plots import canvas
from jaxvam.results.results import Results
from jaxvam.results.summary import spelt

MOST_LABELLED_CELLS = 8
VANISHED = 1e-5  # of a residual standard deviation; a zero variance is held just above zero


def persistence(fit: Results, *, ax: Axes | None = None) -> Axes:
    """Plot the part of a teacher's effect that is left in the scores of each later year.

    There is a line for each subject and each year or grade of the teachers.
    It is drawn on `ax`, or without one on a new figure, and the axes are returned.
    """
    canvas.require_fit(fit)
    ax = canvas.prepare(ax, "Years since contact", "Part of the effect that is left")
    by_subject = _persistence_curves(fit)
    if not by_subject:
        has_later_year = fit.persistence["years_since"].any()
        cause = "the variance is zero" if has_later_year else "there is no later year"
        return canvas.show_message(ax, f"No persistence: {cause}")
    for colour, curves in zip(itertools.cycle(canvas.SERIES), by_subject.values(), strict=False):
        # With too many lines for a colour each, a subject's are shaded, and only the ends named.
        is_shaded = len(by_subject) > 1 or len(curves) > len(canvas.SERIES)
        for number, (label, curve) in enumerate(curves):
            years, part_left = curve[["years_since", "alpha"]].to_numpy(float).T
            (line,) = ax.plot(years, part_left, "o-", markersize=4)
            if is_shaded:
                line.set(color=colour, alpha=1 - 0.8 * (len(curves) - number - 1) / len(curves))
            else:
                line.set_color(canvas.SERIES[number])
            if not is_shaded or number in (0, len(curves) - 1):
                line.set_label(label)
    ax.axhline(0, color=canvas.GREY, linewidth=0.7)
    canvas.use_whole_x_ticks(ax)
    canvas.add_legend(ax, loc=None)
    return ax


def _persistence_curves(fit: Results) -> dict[Label, list[tuple[str, pd.DataFrame]]]:
    """Return for each subject the curves to draw: a label, and a stage's rows of `persistence`."""
    stage_word = fit.record.roster.tests.stage_word
    by_stage = fit.persistence.groupby(stage_word, sort=False, dropna=False)
    by_subject: dict[Label, list[tuple[str, pd.DataFrame]]] = {}
    for (stage, covariance), (_, rows) in zip(fit.teacher_cov.items(), by_stage, strict=True):
        # Persistence divides by the current-year variance, and is noise where that has vanished.
        varies = pd.Series(np.diag(defined_correlations(fit, covariance)) > 0, covariance.index)
        when = "all years" if stage is None else f"{stage_word} {canvas.plain(stage)}"
        for subject, curve in rows.groupby("subject") if "subject" in rows else [(None, rows)]:
            current_varies = (varies if subject is None else varies.loc[subject]).iloc[0]
            if current_varies and curve["alpha"].iloc[1:].notna().any():
                label = "All years" if stage is None else f"Taught in {when}"
                label = label if subject is None else f"{canvas.plain(subject)}, {when}"
                by_subject.setdefault(subject, []).append((label, curve.dropna(subset="alpha")))
    return by_subject


def teacher_correlation(
    fit: Results, year: Label = None, *, grade: Label = None, ax: Axes | None = None
) -> Axes:
    """Plot the correlations among one teacher's effects on current and later scores (Γ).

    In the heat map, a dash marks an effect that does not vary.

    Args:
        year: The year in which the teachers taught. By default it is the first.
        grade: The grade that they taught, which takes the place of `year` in a fit with grades.
        ax: The axes to draw on, which are returned. By default a new figure is made.
    """
    canvas.require_fit(fit)
    stage = next(iter(fit.teacher_cov))
    for key, label in {"year": year, "grade": grade}.items():
        if label is not None:
            stage = _find_stage(fit, key, label)
    table = defined_correlations(fit, fit.teacher_cov[stage])
    rated = fit.record.roster.options.rated
    if stage is None:
        return _heat_map(table, "Years since contact", f"Correlation of {rated} effects", ax)
    stage_word = fit.record.roster.tests.stage_word
    title = f"Correlation of effects, {rated}s of {stage_word} {canvas.plain(stage)}"
    return _heat_map(table, f"{stage_word.capitalize()} of score", title, ax)


def _find_stage(fit: Results, key: str, label: Label) -> Label:
    """Return the key of `fit.teacher_cov` for the "year" or "grade" that the user named."""
    word = fit.record.roster.tests.stage_word
    code = fit.record.find(key, label)
    if key == word and (stage := fit.record.labels.stages[code]) in fit.teacher_cov:
        return stage
    choices = f"Give {word}= as one of {list(fit.teacher_cov)}"
    remedy = f"Leave out {key}=" if None in fit.teacher_cov else choices
    raise DataError(f"The fit has no Γ for {key} {label!r} alone. {remedy}.", code="not-in-fit")


def residual_correlation(fit: Results, *, ax: Axes | None = None) -> Axes:
    """Plot a heat map of the correlations among one student's scores, given the teachers (R).

    It is drawn on `ax`, or without one on a new figure, and the axes are returned.
    """
    canvas.require_fit(fit)
    table = defined_correlations(fit, fit.residual_cov)
    axis_label = f"{fit.record.roster.tests.stage_word.capitalize()} of score"
    return _heat_map(table, axis_label, "Correlation of a student's residuals", ax)


def defined_correlations(fit: Results, covariance: pd.DataFrame) -> pd.DataFrame:
    """Return a covariance as correlations, with NaN in place of the noise of a zero variance."""
    deviation = np.sqrt(np.diag(covariance))
    floor = np.full(len(deviation), VANISHED * np.sqrt(np.diag(fit.residual_cov)).min())
    roster = fit.record.roster
    for name, values in zip(roster.options.slopes, roster.teachers.slopes.T, strict=True):
        is_slope = covariance.index.get_level_values(-1) == name
        floor[is_slope] /= values.std() or 1  # a slope is per unit of covariate
    deviation = np.where(deviation > floor, deviation, np.nan)
    return (covariance / np.outer(deviation, deviation)).clip(-1, 1)


def _heat_map(table: pd.DataFrame, axis_label: str, title: str, ax: Axes | None) -> Axes:
    """Draw a table of correlations. A small one shows its figures, and a large one a colour bar."""
    ax = canvas.prepare(ax, axis_label, axis_label)
    image = ax.imshow(table.to_numpy(), cmap="RdBu", vmin=-1, vmax=1, interpolation="nearest")
    ax.set_facecolor("#e4e7eb")
    ax.set_title(title, fontsize="medium")
    labels = [canvas.plain(label) for label in spelt(table.index)]
    ax.set_xticks(range(len(labels)), labels, rotation=90 if sum(map(len, labels)) > 30 else 0)
    ax.set_yticks(range(len(labels)), labels)
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    if len(labels) > MOST_LABELLED_CELLS:
        ax.figure.colorbar(image, ax=ax)
        return ax
    for (row, column), value in np.ndenumerate(table.to_numpy()):
        colour = "white" if abs(value) > 0.6 else canvas.INK
        text = canvas.two_decimals(value)
        ax.text(column, row, text, ha="center", va="center", color=colour, fontsize="small")
    return ax
