"""Plots of the covariance parameters."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxvam.annotations import Label
from jaxvam.errors import DataError
from jaxvam.plots import canvas

if TYPE_CHECKING:
    from jaxvam.api.fit import Fit

MOST_LABELLED_CELLS = 8
VANISHED = 1e-5  # of a residual standard deviation; a zero variance is held just above zero


def persistence(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """The part α of a current effect that is left in each later year; a line per teachers' year."""
    canvas.require_fits(fit)
    ax = canvas.prepare(ax, "Years since contact", "Part of the effect that is left")
    table = fit.persistence
    # α divides by the current-year variance, and is noise where that has vanished.
    varies = [defined_correlations(fit, each).iloc[0, 0] > 0 for each in fit.teacher_cov.values()]
    by_year = table.groupby("year", sort=False, dropna=False)
    curves = [
        (year, curve)
        for (year, curve), is_known in zip(by_year, varies, strict=True)
        if is_known and curve["alpha"].iloc[1:].notna().any()
    ]
    if not curves:
        cause = "the variance is zero" if table["years_since"].any() else "there is no later year"
        return canvas.say(ax, f"No persistence: {cause}")
    # Too many years for a colour and a legend entry each: shade them, and name the two ends.
    shaded = len(curves) > len(canvas.SERIES)
    for n, (year, curve) in enumerate(curves):
        label = "All years" if pd.isna(year) else f"Taught in year {canvas.plain(year)}"
        ax.plot(
            curve["years_since"].to_numpy(float), curve["alpha"].to_numpy(float), marker="o",
            markersize=4, color=canvas.BLUE if shaded else canvas.SERIES[n],
            alpha=0.2 + 0.8 * (n + 1) / len(curves) if shaded else 1,
            label=None if shaded and 0 < n < len(curves) - 1 else label,
        )  # fmt: skip
    ax.axhline(0, color=canvas.GREY, linewidth=0.7)
    canvas.whole_numbers(ax)
    ax.legend(frameon=False, fontsize="small")
    return ax


def teacher_correlation(fit: Fit, year: Label = None, *, ax: Axes | None = None) -> Axes:
    """Γ as correlations: among one teacher's effects. `year` is by default the first."""
    canvas.require_fits(fit)
    key = next(iter(fit.teacher_cov))
    if year is not None:
        if key is None:
            raise DataError("Recurring teachers have one Γ for all years. Leave out year=.")
        key = fit._record.years[fit._record.find_year(year)]
        if key not in fit.teacher_cov:
            known = ", ".join(map(repr, fit.teacher_cov))
            raise DataError(f"The fit has no teachers in year {year!r}. Use one of {known}.")
    table = defined_correlations(fit, fit.teacher_cov[key])
    if key is None:
        return _heat_map(table, "Years since contact", "Correlation of teacher effects", ax)
    title = f"Correlation of effects, teachers of year {canvas.plain(key)}"
    return _heat_map(table, "Year of score", title, ax)


def residual_correlation(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """R as correlations: among one student's scores, given the teachers."""
    canvas.require_fits(fit)
    table = defined_correlations(fit, fit.residual_cov)
    return _heat_map(table, "Year of score", "Correlation of a student's residuals", ax)


def defined_correlations(fit: Fit, covariance: pd.DataFrame) -> pd.DataFrame:
    """NaN where a variance is zero, since its correlations would be rounding noise."""
    deviation = np.sqrt(np.diag(covariance))
    floor = np.full(len(deviation), VANISHED * np.sqrt(np.diag(fit.residual_cov)).min())
    roster = fit._record.roster
    for name, values in zip(roster.options.slopes, roster.teachers.slopes.T, strict=True):
        floor[covariance.index == name] /= values.std() or 1  # a slope is per unit of covariate
    deviation = np.where(deviation > floor, deviation, np.nan)
    return (covariance / np.outer(deviation, deviation)).clip(-1, 1)


def _heat_map(table: pd.DataFrame, meaning: str, title: str, ax: Axes | None) -> Axes:
    ax = canvas.prepare(ax, meaning, meaning)
    values, labels = table.to_numpy(), [canvas.plain(label) for label in table.index]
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
