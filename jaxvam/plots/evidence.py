"""The pictures of the checks that `fit.validate` makes of the ratings.

Most checks are the slope of one figure of a class on another. A *tilt* is the slope of the effects
on where the classes began. *Tracking* is the sorting of students into classes by earlier scores.
"""

import numpy as np
from matplotlib.axes import Axes

from jaxvam.errors import DataError
from jaxvam.plots import canvas
from jaxvam.results.evidence.findings import Finding, Points
from jaxvam.results.results import Results
from jaxvam.results.words import in_words_of

MOST_DOTS = 20
LEAST_CLASSES, LEAST_STUDENTS = 5, 30  # behind one dot
AXIS_LABELS = {
    "tracking": ("Classes, in order", "Earlier scores less the school’s"),
    "tilt": ("Class’s mean of {}, in deviations", "Effect, in teacher deviations"),
    "test_tilt": ("Class’s mean of {}, in one test", "Effect, in teacher deviations"),
    "school_tilt": ("School’s mean of {}, in deviations", "Mean effect, in teacher deviations"),
    "stability": ("Effect in one year, in deviations", "Effect in the next"),
    "forecast": ("Foretold by other years, in teacher deviations", "Score less expected"),
    "switchers": ("Change of teachers, in teacher deviations", "Change in scores"),
    "placebo": ("Change of teachers, in teacher deviations", "Change in earlier scores"),
}


def validation(fit: Results, check: str = "tilt", *, ax: Axes | None = None) -> Axes:
    """Plot the figures behind one check of the ratings, beside what fair ratings would give.

    A dot is the mean of at least five classes and 30 students.

    Args:
        check: The name of a row of `fit.validate()`.
        ax: The axes to draw on, which are returned. By default a new figure is made.
    """
    canvas.require_fit(fit)
    findings = {finding.name: finding for finding in fit.cheap_checks}
    if check not in findings:
        findings |= {finding.name: finding for finding in fit.checks()}
    if check not in findings:
        raise DataError(
            f"The fit has no check {check!r}. Use one of {', '.join(map(repr, findings))}; a "
            "column's tilt needs compare_by= in the fit.",
            code="not-in-fit",
        )
    return draw_check(findings[check], ax=ax)


def draw_check(finding: Finding, min_students: int = 0, *, ax: Axes | None = None) -> Axes:
    """Draw one check, with at least `min_students`, and never under 30, behind each dot."""
    x_label, y_label = (in_words_of(finding.rated, text) for text in AXIS_LABELS[finding.family])
    trait = canvas.plain(finding.trait or "earlier scores", 18)
    ax = canvas.prepare(ax, x_label.format(trait), y_label)
    if finding.points is None:
        return canvas.show_message(ax, "Not available for this fit")
    x, y = _pool_classes(finding.points, max(LEAST_STUDENTS, min_students))
    if len(x) < 2:
        return canvas.show_message(ax, "Too few classes to draw")
    if finding.family == "tracking":
        _draw_tracking(ax, x, finding.points.y)
    else:
        _draw_slope(ax, x, y, finding)
    canvas.add_legend(ax)
    return ax


def _draw_tracking(ax: Axes, pooled_means: np.ndarray, deviations: np.ndarray) -> None:
    """Draw the classes' earlier scores in order, beside those that random classes would have.

    `deviations` has the standard deviation that each class's mean has by chance alone.
    """
    n_dots, n_classes = len(pooled_means), len(deviations)
    normals = np.random.default_rng(0).standard_normal((1 + 5000 // n_classes, n_classes))
    by_chance = np.array_split(np.sort(normals * deviations, axis=None), n_dots)
    percentiles = 100 * (np.arange(n_dots) + 0.5) / n_dots
    ax.plot(percentiles, list(map(np.mean, by_chance)), "--", color=canvas.GREY, label="By chance")
    ax.plot(percentiles, pooled_means, "o-", color=canvas.BLUE, markersize=3.5, label="Found")
    ax.set_xlabel(f"{ax.get_xlabel()} (%)")


def _draw_slope(ax: Axes, x: np.ndarray, y: np.ndarray, finding: Finding) -> None:
    """Draw the dots, with lines of the slope that was found and of the one that is expected."""
    ends = np.array([x.min(), x.max()])
    if np.isfinite(expected := finding.kind.expected):
        ax.plot(ends, expected * ends, "--", color=canvas.GREY, label=f"Expected, {expected:g}")
    label = f"Found, {canvas.two_decimals(finding.estimate)}"
    ax.plot(ends, finding.estimate * ends, color=canvas.BLUE, label=label)
    ax.plot(x, y, "o", color=canvas.INK, markersize=3.5)
    # The axis is tall enough that a slope near zero looks flat.
    limit = 1.15 * max(abs(y).max(), abs(ends).max() * (0.5 if finding.is_tilt else 1))
    ax.set_ylim(-limit, limit)


def _pool_classes(points: Points, min_students: int) -> np.ndarray:
    """Return the mean x and mean y of as many runs of neighbouring classes as are large enough."""
    order = np.argsort(points.x, kind="stable")
    xy = np.stack([points.x, points.y])
    for n_dots in range(min(MOST_DOTS, len(order) // LEAST_CLASSES), 0, -1):
        runs = np.array_split(order, n_dots)
        if min(points.weight[run].sum() for run in runs) >= min_students:
            return np.transpose([np.average(xy[:, run], 1, points.weight[run]) for run in runs])
    return np.zeros((2, 0))
