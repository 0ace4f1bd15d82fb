"""Plots of the covariance parameters."""

import itertools

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxvam.annotations import Label
from jaxvam.errors import DataError
from jaxvam.plots import canvas
from jaxvam.results.results import Fitted, Results
from jaxvam.results.summary import spelt

MOST_LABELLED_CELLS = 8
VANISHED = 1e-5  # of a residual standard deviation; a zero variance is held just above zero


def persistence(fit: Fitted, *, ax: Axes | None = None) -> Axes:
    """The part α of a current effect that is left in each later year.

    There is a line for each year or grade of the teachers, and each subject.
    """
    fit = canvas.results_of(fit)
    ax = canvas.prepare(ax, "Years since contact", "Part of the effect that is left")
    table, word = fit.persistence, fit.record.roster.tests.stage_word
    by_subject: dict[Label, list[tuple[Label, pd.DataFrame]]] = {}
    by_stage = (rows for _, rows in table.groupby(word, sort=False, dropna=False))
    for (stage, covariance), rows in zip(fit.teacher_cov.items(), by_stage, strict=True):
        # α divides by the current-year variance, and is noise where that has vanished.
        varies = pd.Series(np.diag(defined_correlations(fit, covariance)) > 0, covariance.index)
        for subject, curve in rows.groupby("subject") if "subject" in rows else [(None, rows)]:
            is_known = (varies if subject is None else varies.loc[subject]).iloc[0]
            if is_known and curve["alpha"].iloc[1:].notna().any():
                by_subject.setdefault(subject, []).append((stage, curve.dropna(subset="alpha")))
    if not by_subject:
        cause = "the variance is zero" if table["years_since"].any() else "there is no later year"
        return canvas.say(ax, f"No persistence: {cause}")
    for colour, (subject, curves) in zip(
        itertools.cycle(canvas.SERIES), by_subject.items(), strict=False
    ):
        # Too many lines for a colour and a legend entry each: shade them, and name the two ends.
        shaded = len(by_subject) > 1 or len(curves) > len(canvas.SERIES)
        for n, (stage, curve) in enumerate(curves):
            when = "all years" if stage is None else f"{word} {canvas.plain(stage)}"
            label = "All years" if stage is None else f"Taught in {when}"
            label = label if subject is None else f"{canvas.plain(subject)}, {when}"
            ax.plot(
                curve["years_since"].to_numpy(float), curve["alpha"].to_numpy(float), marker="o",
                markersize=4, color=colour if shaded else canvas.SERIES[n],
                alpha=1 - 0.8 * (len(curves) - n - 1) / len(curves) if shaded else 1,
                label=None if shaded and 0 < n < len(curves) - 1 else label,
            )  # fmt: skip
    ax.axhline(0, color=canvas.GREY, linewidth=0.7)
    canvas.whole_numbers(ax)
    ax.legend(frameon=False, fontsize="small")
    return ax


def teacher_correlation(
    fit: Fitted, year: Label = None, *, grade: Label = None, ax: Axes | None = None
) -> Axes:
    """Γ as correlations: among one teacher's effects. By default of the first year or grade."""
    fit = canvas.results_of(fit)
    record, key = fit.record, next(iter(fit.teacher_cov))
    word = record.roster.tests.stage_word
    for role, label in {"year": year, "grade": grade}.items():
        if label is None:
            continue
        position = record.find(role, label)
        if key is None:
            raise DataError(
                f"Recurring teachers have one Γ for all {role}s. Leave out {role}=.",
                code="not-in-fit",
            )
        if role != word:
            raise DataError(
                "A grade's teachers have one Γ for all years. Give grade=, not year=.",
                code="not-in-fit",
            )
        key = record.labels.stages[position]
        if key not in fit.teacher_cov:
            known = ", ".join(map(repr, fit.teacher_cov))
            raise DataError(
                f"The fit has no teachers in {role} {label!r}. Use one of {known}.",
                code="not-in-fit",
            )
    table = defined_correlations(fit, fit.teacher_cov[key])
    if key is None:
        return _heat_map(table, "Years since contact", "Correlation of teacher effects", ax)
    title = f"Correlation of effects, teachers of {word} {canvas.plain(key)}"
    return _heat_map(table, f"{word.capitalize()} of score", title, ax)


def residual_correlation(fit: Fitted, *, ax: Axes | None = None) -> Axes:
    """R as correlations: among one student's scores, given the teachers."""
    fit = canvas.results_of(fit)
    table, word = defined_correlations(fit, fit.residual_cov), fit.record.roster.tests.stage_word
    title = "Correlation of a student's residuals"
    return _heat_map(table, f"{word.capitalize()} of score", title, ax)


def defined_correlations(fit: Results, covariance: pd.DataFrame) -> pd.DataFrame:
    """NaN where a variance is zero, since its correlations would be rounding noise."""
    deviation = np.sqrt(np.diag(covariance))
    floor = np.full(len(deviation), VANISHED * np.sqrt(np.diag(fit.residual_cov)).min())
    roster = fit.record.roster
    for name, values in zip(roster.options.slopes, roster.teachers.slopes.T, strict=True):
        is_slope = covariance.index.get_level_values(-1) == name
        floor[is_slope] /= values.std() or 1  # a slope is per unit of covariate
    deviation = np.where(deviation > floor, deviation, np.nan)
    return (covariance / np.outer(deviation, deviation)).clip(-1, 1)


def _heat_map(table: pd.DataFrame, meaning: str, title: str, ax: Axes | None) -> Axes:
    ax = canvas.prepare(ax, meaning, meaning)
    values, labels = table.to_numpy(), [canvas.plain(label) for label in spelt(table.index)]
    image = ax.imshow(values, cmap="RdBu", vmin=-1, vmax=1, interpolation="nearest")
    ax.set_facecolor("#e4e7eb")
    ax.set_title(title, fontsize="medium")
    crowded = sum(map(len, labels)) > 30
    ax.set_xticks(range(len(labels)), labels, rotation=90 * crowded)
    ax.set_yticks(range(len(labels)), labels)
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    if len(labels) > MOST_LABELLED_CELLS:
        ax.figure.colorbar(image, ax=ax)
        return ax
    for (row, column), value in np.ndenumerate(values):
        text = "–" if np.isnan(value) else f"{value:z.2f}".replace("-", "−")
        colour = "white" if abs(value) > 0.6 else canvas.INK
        ax.text(column, row, text, ha="center", va="center", color=colour, fontsize="small")
    return ax
